"""What thiruwb-eval prints when a sweep has ended."""

import math
from pathlib import Path
from typing import Any

from thiruwb_torch._support.display import Table
from thiruwb_torch.cli.console import print_table, say, with_margin
from thiruwb_torch.evaluation.crossings import why_not_crossed
from thiruwb_torch.evaluation.notes import budget_mark, notes_on, title_of, value_text
from thiruwb_torch.evaluation.result_tables import further_tables, rate_table
from thiruwb_torch.evaluation.results import BOUND, Results, Row
from thiruwb_torch.reports.sweep_files import loss_rows
from thiruwb_torch.sweeps.arguments import GAUSSIAN_BOUNDS

TABLES = ("last", "all")
_LEVELS = {"snr_db": "SNR", "ebn0_db": "Eb/N0"}
# A table is printed in parts of at most so many characters to a line.
_WIDEST_TABLE = 120
_COLUMN_GAP = 2


def print_report(results: Results, folder: Path, table: str) -> None:
    """Print the results of the "last" iteration or of "all", and what to beware of."""
    if table == "all":
        _print_every_row(results)
    else:
        for one in (rate_table(results), *further_tables(results)):
            _print_in_parts(one, place_columns=2 if results.varied else 1)
        say("table=all prints every iteration, with its counts and why it stopped.")
    for note in notes_on(results):
        say(note)
    _print_losses(results, every_iteration=table == "all")
    _print_cautions(results)
    seconds = results.timing["seconds"]
    say(f"Simulated in {seconds:.0f} s on {results.device}. Results and ber.png are in {folder}")


def _print_in_parts(table: Table, place_columns: int) -> None:
    """Print a table a few curves at a time, each time beside the places of the points."""
    say(f"\n{table.caption}:")
    lines = [table.header, *table.rows]
    widths = [max(map(len, column)) + _COLUMN_GAP for column in zip(*lines, strict=True)]
    places = list(range(place_columns))

    parts = [places.copy()]
    for curve in range(place_columns, len(widths)):
        width = sum(widths[column] for column in [*parts[-1], curve])
        if width > _WIDEST_TABLE and parts[-1] != places:
            parts.append(places.copy())
        parts[-1].append(curve)

    for part in parts:
        header, *rows = ([line[column] for column in part] for line in lines)
        print_table(header, rows, text_columns=len(header))


def _print_every_row(results: Results) -> None:
    varied = [results.varied] if results.varied else []
    level = _LEVELS[results.config["axis"]]
    header = ["detector", "iter.", *varied, f"{level} dB", "BER", "95 % interval", "errors", "bits", "stopped on"]
    lines = [_cells(row, results) for row in results.rows]
    if results.counts_blocks:
        header += ["BLER", "lost blocks"]
        for line, row in zip(lines, results.rows, strict=True):
            line += _block_cells(row)
    if any(row.tap_mse is not None for row in results.rows):
        header.append("tap MSE")
        for line, row in zip(lines, results.rows, strict=True):
            line.append("" if row.tap_mse is None else f"{row.tap_mse:.2e}")
    print_table(header, lines)


def _cells(row: Row, results: Results) -> list[object]:
    coordinates = (row.value, getattr(row, results.config["axis"]))
    place = [value_text(value) for value in coordinates if value is not None]
    ber = f"{row.ber:.2e}" if row.ber or not row.bits else f"< {row.ber_high:.1e}"
    doubt = "" if row.trusted else " ?"
    interval = f"{row.ber_low:.2e} .. {row.ber_high:.2e}{doubt}{budget_mark(row, results)}"
    counts = (f"{row.errors:,}", f"{row.bits:,}") if row.bits else ("", "")
    return [title_of(row.detector, results), row.iteration, *place, ber, interval, *counts, row.stop_reason]


def _block_cells(row: Row) -> list[str]:
    if not row.blocks:
        return ["", ""]
    bler = f"{row.bler:.2e}" if row.bler else f"< {row.bler_high:.1e}"
    return [bler, f"{row.block_errors:,}/{row.blocks:,}"]


def _print_losses(results: Results, every_iteration: bool) -> None:
    """Print the rows of loss.csv, and which points the curves without one lack."""
    axis = results.config["axis"]
    target_ber = results.config["target_ber"]
    varied = [results.varied] if results.varied else []
    rows = loss_rows(results, target_ber)
    # A later iteration takes the place of an earlier one.
    last_rows = {(row["detector"], *(row[key] for key in varied)): row for row in rows}
    if not every_iteration:
        rows = list(last_rows.values())

    if not all(math.isnan(row[axis]) for row in rows):
        header = ["detector", "iter.", *varied, f"{_LEVELS[axis]} at BER {target_ber:g}", "dB lost", "to the bound"]
        if results.optima:
            header.append(f"dB lost to {title_of(results.optima[0], results)}")
        print_table(header, [_loss_cells(row, results) for row in rows])
    if any(map(_is_starred, rows)):
        say(
            f"* {results.optima[0]} ran out of budget at a point next to this BER, so the loss to it may be too high. "
            "Give it a larger width."
        )
    for row in last_rows.values():
        curve = results.curve(row["detector"])
        if math.isnan(row[axis]) and len(curve) > 1 and not results.varied:
            places = [getattr(point, axis) for point in curve]
            say(f"{why_not_crossed(curve, places, axis, target_ber)}.")


def _loss_cells(row: dict[str, Any], results: Results) -> list[object]:
    level = row[results.config["axis"]]
    margin = row["snr_db_high"] - row["snr_db"]
    cells = [title_of(row["detector"], results), row["iteration"]]
    if results.varied:
        cells.append(row[results.varied])
    cells.append(with_margin(level, level + margin))
    cells += [with_margin(row["loss_db"], row["loss_db_high"]), row["bound"]]
    if results.optima:
        loss = with_margin(row["loss_to_optimum_db"], row["loss_to_optimum_db_high"])
        cells.append(f"{loss} *" if _is_starred(row) else loss)
    return cells


def _is_starred(row: dict[str, Any]) -> bool:
    """Return whether a loss is to an optimum whose search ran out of budget."""
    return row.get("optimum_unsettled", 0) > 0 and not math.isnan(row["loss_to_optimum_db"])


def _print_cautions(results: Results) -> None:
    if beyond := [label for label in results.config["bounds"] if results.bound_of(label) != BOUND]:
        say(
            f"{BOUND} is no bound for {', '.join(beyond)}: each sees more of a user's signal than its own fingers. "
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
