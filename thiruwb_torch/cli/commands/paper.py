"""thiruwb-paper: the paper's figures, and a verdict on each of its claims."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig

from thiruwb_torch._support.checks import InputError, require_choice, require_integer
from thiruwb_torch._support.description.building import build
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import header, locked_folder, read_json, reading, require_same_run, write_json
from thiruwb_torch._support.settings import as_json, differences, flattened
from thiruwb_torch.cli.build import build_detectors, build_grids, build_scenario
from thiruwb_torch.cli.commands.evaluate import SWEEP_KEYS, run_sweep
from thiruwb_torch.cli.console import print_table, say
from thiruwb_torch.cli.launch import Config, require_known_keys, typed_overrides
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.paper.claims import judge_claims
from thiruwb_torch.paper.collisions import count_worst_collisions, write_collision_figure
from thiruwb_torch.paper.complexity import measure_trade, write_trade_figure
from thiruwb_torch.reports.ber_plot import plot_ber
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.reports.figures import save_figure
from thiruwb_torch.reports.sweep_files import result_rows
from thiruwb_torch.reports.tables import write_csv

PRESETS = ("figure2", "figure3", "figure4", "figure5", "figure6", "figure7", "figure8", "cm3", "asynchronous")
# These may change when a folder is carried on.
_FREE_KEYS = ("stop", "compile", "device", "deterministic", "output_dir")


def command(config: Config, folder: Path) -> None:
    if config.get("modulation") or (isinstance(config["system"], dict) and config["system"].get("pilots")):
        raise InputError("the paper's figures and claims have antipodal symbols and no pilots; use thiruwb-eval")
    chosen = HydraConfig.get().runtime.choices["experiment"]
    configs = {Path(chosen).name: config} if chosen else {name: _compose(name) for name in PRESETS}
    jobs = {name: _prepare(name, preset, folder) for name, preset in configs.items()}
    found = {}
    with locked_folder(folder):
        settings = _require_same_settings(folder, configs)
        for name, job in jobs.items():
            say(f"{name} …")
            found[name] = job()
            write_json(folder / "settings.json", settings)
        claims = judge_claims(found)
        # A preset that is run alone must not replace the verdicts on the others.
        write_json(folder / "claims.json", _merged(folder / "claims.json", claims))
    if claims:
        print_table(
            ("claim", "measured [95 % interval]", "verdict"),
            ([c["claim"], c["measured"], c["verdict"]] for c in claims),
            3,
        )
    say(f"The figures, their CSV files and claims.json are in {folder}")


def _compose(name: str) -> Config:
    return Config(hydra.compose("paper", [*typed_overrides(), f"experiment={name}"]))


def _prepare(name: str, config: Config, folder: Path) -> Callable[[], Any]:
    """Check a preset now, and return the work, which gives what the claims need."""
    require_known_keys(config, (*SWEEP_KEYS, "figure"))
    for key in filter(config.get, ("vary", "fec")):
        raise InputError(f"{key} is for thiruwb-eval; run this experiment with that")
    scenario, device = build_scenario(config, lambda _: None), resolve_device(config["device"])
    build("stop", Stop, config["stop"])
    seed, figure = require_integer("seed", config["seed"], 0), dict(config.get("figure") or {"kind": "ber"})
    kind = require_choice("figure.kind", figure.pop("kind", None), ("ber", "trade", "collisions"))

    def collisions() -> Any:
        counts = build("figure", functools.partial(count_worst_collisions, scenario, seed, device), figure)
        write_channel_plot(scenario.channel, folder)
        write_collision_figure(counts, folder, name)
        return counts

    if kind == "collisions":
        return collisions
    for key in figure:
        raise InputError(f"figure.{key} is a setting only of figure.kind=collisions; remove it")
    detectors = build_detectors(config)
    build_grids(config, scenario)

    def sweep() -> Any:
        results = run_sweep(config, folder / "sweeps" / name)
        if kind == "trade":
            trade = measure_trade(results, scenario, detectors, config["target_ber"], seed, device)
            write_trade_figure(trade, config["target_ber"], folder, name)
            return trade
        save_figure(plot_ber(results), folder / f"{name}.png", folder / f"{name}.pdf")
        write_csv(folder / f"{name}.csv", result_rows(results))
        return results

    return sweep


def _require_same_settings(folder: Path, configs: dict[str, Config]) -> dict[str, Any]:
    """The folder's record of its figures' settings, with these added."""
    path = folder / "settings.json"
    stored = read_json(path, "paper", 1)["figures"] if path.exists() else {}
    current = as_json(
        {
            name: {key: value for key, value in config.items() if key not in _FREE_KEYS}
            for name, config in configs.items()
        }
    )
    earlier = {key: value for key, value in flattened(stored) if key.partition(".")[0] in current}
    # A budget of memory changes no count, so it may differ from run to run.
    earlier = {key: value for key, value in earlier.items() if not key.endswith(".memory_mb")}
    require_same_run(folder, differences(earlier, dict(flattened(current))))
    return {**header("paper", 1), "figures": stored | current}


def _merged(path: Path, claims: list[dict[str, Any]]) -> list[dict[str, Any]]:
    with reading(path, "a list of claims"):
        earlier = json.loads(path.read_bytes()) if path.exists() else []
        by_number = {claim["number"]: claim for claim in [*earlier, *claims]}
    return [by_number[number] for number in sorted(by_number)]
