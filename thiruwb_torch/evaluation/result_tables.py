"""A sweep's last iterations, with a line for each point and a column for each curve."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from thiruwb_torch._support.display import Table
from thiruwb_torch.evaluation.notes import budget_mark, title_of, value_text

if TYPE_CHECKING:
    from thiruwb_torch.evaluation.results import Results, Row

_AXIS_TITLES = {"snr_db": "SNR dB", "ebn0_db": "Eb/N0 dB"}
_LAST = "after the last iteration, with its 95 % margin"


def rate_table(results: "Results") -> Table:
    """Return the table of the bit error rates."""

    def cell(row: "Row") -> str:
        text = _with_margin(row.ber, row.ber_low, row.ber_high, is_counted=row.bits > 0)
        doubt = "" if row.trusted else " ?"
        return text + doubt + budget_mark(row, results)

    return _table(results, f"BER {_LAST}", cell)


def further_tables(results: "Results") -> list[Table]:
    """Return the tables of the block error rates and tap errors, where those matter."""
    tables = []
    if results.counts_blocks and any(row.blocks for row in results.rows):
        tables.append(_table(results, f"BLER {_LAST}", _block_cell))
    if any(row.tap_mse is not None for row in results.rows):
        tables.append(_table(results, f"Tap MSE {_LAST}", _tap_cell))
    return tables


def _table(results: "Results", caption: str, cell: Callable[["Row"], str]) -> Table:
    axis = results.config.get("axis", "snr_db")
    cells_by_point: dict[tuple[float | str, ...], dict[str, str]] = {}
    labels = []
    for label in dict.fromkeys(row.detector for row in results.rows):
        curve = [row for row in results.curve(label) if cell(row)]
        if curve:
            labels.append(label)
        for row in curve:
            snr = getattr(row, axis)
            point = (snr,) if row.value is None else (row.value, snr)
            cells_by_point.setdefault(point, {})[label] = cell(row)

    lines = []
    for coordinates, cells in sorted(cells_by_point.items()):
        place = [value_text(coordinate) for coordinate in coordinates]
        lines.append(place + [cells.get(label, "") for label in labels])

    titles = [_AXIS_TITLES[axis], *(title_of(label, results) for label in labels)]
    if results.varied:
        titles.insert(0, results.varied)
    return Table(caption, titles, lines)


def _block_cell(row: "Row") -> str:
    return _with_margin(row.bler, row.bler_low, row.bler_high)


def _tap_cell(row: "Row") -> str:
    return _with_margin(row.tap_mse, row.tap_mse_low, row.tap_mse_high)


def _with_margin(
    rate: float | None, low: float | None, high: float | None, is_counted: bool = True
) -> str:
    """Return a rate as text, with the wider side of its interval in per cent."""
    if rate is None:
        return ""
    if low is None or high is None:
        return f"{rate:.2e}"
    if rate == 0:
        return f"< {high:.1e}"
    if not is_counted:
        return f"{rate:.2e}"
    margin = max(high - rate, rate - low) / rate
    # No rate is negative, so a margin this wide can only be upwards.
    sign = "±" if margin < 1 else "+"
    return f"{rate:.2e} {sign} {100 * margin:.0f} %"
