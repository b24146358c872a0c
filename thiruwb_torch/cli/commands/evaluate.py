"""thiruwb-eval: a BER sweep."""

import difflib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from thiruwb_torch._support.checks import InputError, require_choice
from thiruwb_torch._support.description.building import build
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.settings import flattened
from thiruwb_torch.cli.build import SCENARIO_KEYS, build_detectors, build_grids, build_scenario
from thiruwb_torch.cli.console import announce_compiling, say, sweep_progress
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.cli.sweep_report import TABLES, print_report
from thiruwb_torch.cli.torchrun import joined_ranks
from thiruwb_torch.evaluation.results import Results
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.sweeps.run import Interrupted, evaluate
from thiruwb_torch.sweeps.varied import NAMED_SETTINGS, listed_values, run_cases

_OPTIONS = ("seed", "estimator", "target_ber", "matched_filter", "device", "compile", "block_packets")
_VARIABLE = (
    "system.",
    "rake.",
    "channel.",
    "pulse.",
    "modulation.",
    "fec.",
    "impairments.",
    "detectors.",
    "iterations",
    "estimation_",
    "seed",
)
SWEEP_KEYS = (*SCENARIO_KEYS, *_OPTIONS, "stop")


def run_sweep(config: Config, folder: Path) -> Results:
    max_bits = build("stop", Stop, config["stop"]).max_bits
    key, values = build("vary", _varied_setting, config.get("vary") or {}, config=config)
    with sweep_progress(max_bits) as progress:
        if key is None:
            return evaluate(**_arguments(config, say), output_dir=folder, progress=progress)
        say_once = functools.cache(say)
        return run_cases(
            key, values, lambda value: _arguments(config.replacing(key, value), say_once), folder, progress
        )


def _arguments(config: Config, tell: Callable[[str], None]) -> dict[str, Any]:
    built = {"stop": build("stop", Stop, config["stop"]), "detectors": build_detectors(config, tell), "config": config}
    scenario = build_scenario(config, tell)
    return {**built, "scenario": scenario, **build_grids(config, scenario), **{key: config[key] for key in _OPTIONS}}


def _sweeps(config: Config, folder: Path) -> list[tuple[Config, Path]]:
    """A second varied setting is a sweep of its own, in a subfolder of its name."""
    vary = config.get("vary") or {}
    if not isinstance(vary, dict) or vary.get("second_key") is None:
        return [(config, folder)]
    second = config.replacing("vary.key", vary["second_key"]).replacing("vary.values", vary.get("second_values"))
    build("vary", _varied_setting, second["vary"], config=second)
    listed_values(vary["second_key"], second["vary"]["values"], "vary.second_values")
    return [(config, folder), (second, folder / vary["second_key"])]


def _varied_setting(
    config: Config, key: str | None = None, values: Any = None, second_key: Any = None, second_values: Any = None
) -> tuple[str | None, Any]:
    if (key is None) != (values is None):
        raise InputError("key and vary.values go together, as in vary.key=system.users vary.values=[2,4,8]")
    numeric = [
        name
        for name, value in flattened(config)
        if name.startswith(_VARIABLE) and isinstance(value, int | float | None) and not isinstance(value, bool)
    ]
    variable = [*numeric, *NAMED_SETTINGS]
    if key is not None and key not in variable:
        close = difflib.get_close_matches(str(key), variable, 1)
        advice = f"did you mean {close[0]}?" if close else "choose one like system.users or detectors.sic.damping"
        raise InputError(f"key={key} is no numeric setting of the scenario or of a listed detector; {advice}")
    return key, values


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, (*SWEEP_KEYS, "vary", "table"))
    table = require_choice("table", config.get("table", "last"), TABLES)
    sweeps, place = _sweeps(config, folder), folder
    with joined_ranks(resolve_device(config["device"])):
        if config.get("compile"):
            announce_compiling()
        try:
            for own, place in sweeps:
                print_report(run_sweep(own, place), place, table)
        except Interrupted as interrupted:
            if any(row.bits for row in interrupted.results.rows):
                print_report(interrupted.results, place, table)
                say(f"To carry on, run the same command with output_dir={folder}")
            raise
