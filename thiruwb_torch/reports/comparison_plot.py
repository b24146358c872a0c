"""Errors against cost, for each scenario of a comparison."""

import math
from typing import TYPE_CHECKING, Any

from thiruwb_torch.evaluation.results import BOUND
from thiruwb_torch.evaluation.standings import Comparison, ComparisonRow
from thiruwb_torch.reports.figures import detector_style, legend_as_typed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 4
_OWN_MARKERS = ("*", "h", "p", "d", "<", ">")
_OWN_STYLE = {
    "color": "black",
    "markersize": 13,
    "markerfacecolor": "none",
    "zorder": 5,
}


def plot_comparison(comparison: Comparison) -> "Figure":
    """Draw a panel for each scenario, in which a user's detectors stand out."""
    from thiruwb_torch.reports.notebook_figure import NotebookFigure

    scenarios = list(dict.fromkeys(row.scenario for row in comparison.rows))
    columns = min(len(scenarios), _COLUMNS)
    lines = math.ceil(len(scenarios) / columns)
    inches = (max(3.2 * columns, 7), 1.3 + 2.9 * lines)
    figure = NotebookFigure(figsize=inches, layout="constrained")

    own_rows = [row for row in comparison.rows if row.role == "yours"]
    yours = list(dict.fromkeys(row.detector for row in own_rows))
    handles: dict[str, Any] = {}
    for place, scenario in enumerate(scenarios, 1):
        axes = figure.add_subplot(lines, columns, place)
        for row in comparison.rows:
            if row.scenario == scenario and row.ber is not None:
                handle = _draw(axes, row, yours)
                handles.setdefault(_legend_text(row), handle)
        _finish_panel(axes, scenario)

    for axes in figure.axes[-columns:]:
        axes.set_xlabel("time over that of sic")
    figure.supylabel("bit error rate", fontsize="medium")
    legend_as_typed(
        figure,
        list(handles.values()),
        list(handles),
        loc="outside lower center",
        ncols=max(4, 2 * columns - 1),
        fontsize=8,
    )
    return figure


def _legend_text(row: ComparisonRow) -> str:
    return f"{row.detector} (yours)" if row.role == "yours" else row.detector


def _finish_panel(axes: "Axes", scenario: str) -> None:
    axes.set(xscale="log", yscale="log")
    axes.set_title(scenario, fontsize="medium")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(_minor_tick_text)
    axes.tick_params(which="both", labelsize=8)
    axes.grid(alpha=0.3, linewidth=0.6)


def _minor_tick_text(time: float, _: float) -> str:
    """Label only the ticks at 0.3, 3, 30 and so on."""
    leading_digit = f"{time:e}"[0]
    return f"{time:g}" if leading_digit == "3" else ""


def _draw(axes: "Axes", row: ComparisonRow, yours: list[str]) -> Any:
    """Draw a bound as a line, and a detector as a point with its interval."""
    ber = row.ber or 0.0
    if row.role == "bound":
        dashes = "--" if row.detector == BOUND else ":"
        return axes.axhline(ber, color="black", linewidth=0.8, linestyle=dashes)

    low = row.ber_low or 0.0
    high = row.ber_high or 0.0
    if ber:
        level = ber
        error_bar = [[ber - low], [high - ber]]
    else:
        # Without errors, an arrow hangs from the upper end of the interval.
        level = high
        error_bar = [[high / 2], [0.0]]
    return axes.errorbar(
        [row.time or 1],
        [level],
        error_bar,
        uplims=not ber,
        linestyle="",
        elinewidth=0.8,
        **_style(row, yours),
    )


def _style(row: ComparisonRow, yours: list[str]) -> dict[str, Any]:
    if row.role != "yours":
        return detector_style(row.detector) | {"markersize": 5}
    marker = _OWN_MARKERS[yours.index(row.detector) % len(_OWN_MARKERS)]
    return _OWN_STYLE | {"marker": marker}
