"""thiruwb-eval: a BER sweep."""

import difflib
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.building import build
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.settings import flattened
from thiruwb_torch.cli.build import SCENARIO_KEYS, build_detectors, build_grids, build_scenario
from thiruwb_torch.cli.console import print_table, say, sweep_progress, with_margin
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.cli.torchrun import joined_ranks
from thiruwb_torch.evaluation.notes import budget_mark, notes_on, title_of, value_text
from thiruwb_torch.evaluation.results import BOUND, Results, Row
from thiruwb_torch.evaluation.sweep import Stop
from thiruwb_torch.reports.sweep_files import loss_rows
from thiruwb_torch.sweeps.arguments import GAUSSIAN_BOUNDS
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
    require_known_keys(config, (*SWEEP_KEYS, "vary"))
    sweeps, place = _sweeps(config, folder), folder
    with joined_ranks(resolve_device(config["device"])):
        try:
            for own, place in sweeps:
                _report(run_sweep(own, place), place)
        except Interrupted as interrupted:
            if any(row.bits for row in interrupted.results.rows):
                _report(interrupted.results, place)
                say(f"To carry on, run the same command with output_dir={folder}")
            raise


def _report(results: Results, folder: Path) -> None:
    axis = results.config["axis"]
    level, varied = {"snr_db": "SNR", "ebn0_db": "Eb/N0"}[axis], [results.varied] if results.varied else []
    header = ("detector", "iter.", *varied, f"{level} dB", "BER", "95 % interval", "errors", "bits", "stopped on")
    columns: list[tuple[tuple[str, ...], Callable[[Row], tuple[object, ...]]]] = [
        (header, lambda row: _cells(row, results))
    ]
    if results.counts_blocks:
        columns.append((("BLER", "lost blocks"), _block_cells))
    if any(row.tap_mse is not None for row in results.rows):
        columns.append((("tap MSE",), lambda row: ("" if row.tap_mse is None else f"{row.tap_mse:.2e}",)))
    rows = ([cell for _, cells in columns for cell in cells(row)] for row in results.rows)
    print_table([name for names, _ in columns for name in names], rows)
    for note in notes_on(results):
        say(note)
    _print_losses(results, level)
    if beyond := [label for label in results.config["bounds"] if results.bound_of(label) != BOUND]:
        say(
            f"{BOUND} is no bound for {', '.join(beyond)}: other pulses' fingers catch energy that a user's own miss. "
            f"{results.bound_of(beyond[0])}, a lone user with all its taps, holds for every detector."
        )
    if GAUSSIAN_BOUNDS in results.config["cautions"]:
        say(f"Note that {GAUSSIAN_BOUNDS}.")
    if not all(row.trusted for row in results.rows if row.bits):
        say(
            "? This interval lies under a true bound, or rests on a few large importance weights, so it cannot be "
            "trusted. Carry on with a smaller stop.precision and a larger stop.max_bits."
        )
    if not all(row.trusted for row in results.rows if not row.bits):
        say("? This bound is made by fades too rare to draw, so only its upper end can be trusted.")
    say(f"Simulated in {results.timing['seconds']:.0f} s on {results.device}. Results and ber.png are in {folder}")


def _print_losses(results: Results, level: str) -> None:
    """Print the table of loss.csv, if any curve crosses the target BER."""
    axis = results.config["axis"]
    target_ber = results.config["target_ber"]
    varied = [results.varied] if results.varied else []
    rows = loss_rows(results, target_ber)
    if all(math.isnan(row[axis]) for row in rows):
        return
    header = ["detector", "iter.", *varied, f"{level} at BER {target_ber:g}", "dB lost", "to the bound"]
    if results.optima:
        header.append(f"dB lost to {title_of(results.optima[0], results)}")
    lines = []
    has_a_star = False
    for row in rows:
        line = [title_of(row["detector"], results), row["iteration"], *(row[key] for key in varied)]
        line.append(with_margin(row[axis], row[axis] + row["snr_db_high"] - row["snr_db"]))
        line += [with_margin(row["loss_db"], row["loss_db_high"]), row["bound"]]
        if results.optima:
            loss = row["loss_to_optimum_db"]
            is_starred = row["optimum_unsettled"] > 0 and not math.isnan(loss)
            has_a_star |= is_starred
            line.append(with_margin(loss, row["loss_to_optimum_db_high"]) + " *" * is_starred)
        lines.append(line)
    print_table(header, lines)
    if has_a_star:
        say(
            f"* {results.optima[0]} ran out of budget at a point next to this BER, so the loss to it may be too high. "
            "Give it a larger width."
        )


def _cells(row: Row, results: Results) -> tuple[object, ...]:
    axis = results.config["axis"]
    ber = f"{row.ber:.2e}" if row.ber or not row.bits else f"< {row.ber_high:.1e}"
    interval = f"{row.ber_low:.2e} .. {row.ber_high:.2e}" + ("" if row.trusted else " ?")
    counts = (f"{row.errors:,}", f"{row.bits:,}") if row.bits else ("", "")
    place = (value_text(value) for value in (row.value, getattr(row, axis)) if value is not None)
    interval += budget_mark(row, results)
    return title_of(row.detector, results), row.iteration, *place, ber, interval, *counts, row.stop_reason


def _block_cells(row: Row) -> tuple[str, str]:
    if not row.blocks:
        return "", ""
    return f"{row.bler:.2e}" if row.bler else f"< {row.bler_high:.1e}", f"{row.block_errors:,}/{row.blocks:,}"
