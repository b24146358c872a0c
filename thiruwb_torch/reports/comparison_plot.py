"""Errors against cost, for each scenario of a comparison."""

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from thiruwb_torch.evaluation.comparison_rows import ComparisonRow
from thiruwb_torch.evaluation.results import ALL_TAPS_BOUND
from thiruwb_torch.evaluation.standings import Comparison
from thiruwb_torch.reports.figures import detector_style, legend_as_typed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_COLUMNS = 4
# A rival is drawn if it is one of this many best, if it is within this factor of the
# best, or if it beats a detector of yours.
_BEST_RIVALS = 6
_CLOSE_FACTOR = 2
# Each rival gets one of these, first filled and then hollow, to differ in greyscale.
_RIVAL_MARKERS = ("o", "s", "^", "D", "v", "P", "X", "<", ">", "p", "d", "h")
_OWN_MARKERS = ("*", "h", "p", "d", "<", ">")
_OWN_STYLE = {
    "color": "black",
    "markersize": 13,
    "markerfacecolor": "none",
    "zorder": 5,
}

Style = dict[str, Any]


def plot_comparison(comparison: Comparison) -> "Figure":
    """Draw a panel for each scenario, in which a user's detectors stand out."""
    from thiruwb_torch.reports.notebook_figure import NotebookFigure

    scenarios = list(dict.fromkeys(row.scenario for row in comparison.rows))
    columns = min(len(scenarios), _COLUMNS)
    lines = math.ceil(len(scenarios) / columns)
    has_room_in_the_grid = columns * lines - len(scenarios) >= 3
    legend_inches = 0 if has_room_in_the_grid else 1.3
    inches = (max(3.2 * columns, 7), legend_inches + 2.9 * lines)
    figure = NotebookFigure(figsize=inches, layout="constrained")

    drawn = {
        scenario: _serious([row for row in comparison.rows if row.scenario == scenario])
        for scenario in scenarios
    }
    styles = _styles([row for rows in drawn.values() for row in rows])
    handles: dict[str, Any] = dict.fromkeys(styles)
    for place, (scenario, rows) in enumerate(drawn.items(), 1):
        axes = figure.add_subplot(lines, columns, place)
        for row in rows:
            name = _legend_text(row)
            handles[name] = _draw(axes, row, styles[name])
        _finish_panel(axes, scenario)

    for axes in figure.axes[-columns:]:
        axes.set_xlabel("time over that of sic")
    figure.supylabel("bit error rate", fontsize="medium")
    legend_as_typed(
        figure,
        list(handles.values()),
        list(handles),
        loc="lower right" if has_room_in_the_grid else "outside lower center",
        ncols=4 if has_room_in_the_grid else max(4, 2 * columns - 1),
        fontsize=8,
        title="Rivals that are far behind the best are not drawn.",
        title_fontsize=8,
    )
    return figure


def _serious(rows: list[ComparisonRow]) -> list[ComparisonRow]:
    """Return those of a scenario's rows that are drawn, and so set its scale."""
    bers = [row.ber for row in rows if row.role == "rival" and row.ber is not None]
    own_bers = [row.ber or 0 for row in rows if row.role == "yours"]
    last_of_the_best = sorted(bers)[:_BEST_RIVALS][-1]
    ceiling = max(last_of_the_best, _CLOSE_FACTOR * min(bers), *own_bers)
    of_verdicts = {row.equal_time_rival for row in rows if row.role == "yours"}

    def is_drawn(row: ComparisonRow) -> bool:
        if row.ber is None:
            return False
        if row.role == "rival":
            return row.ber <= ceiling or row.detector in of_verdicts
        return row.role != "bound" or row.detector == ALL_TAPS_BOUND

    return list(filter(is_drawn, rows))


def _legend_text(row: ComparisonRow) -> str:
    kinds = {"yours": " (yours)", "reference": " (estimate)", "bound": " (bound)"}
    return row.detector + kinds.get(row.role, "")


def _finish_panel(axes: "Axes", scenario: str) -> None:
    axes.set(xscale="log", yscale="log")
    axes.set_title(scenario, fontsize="medium")
    axes.margins(0.1)
    _label_ticks(axes.xaxis, "{:g}".format)
    _label_ticks(axes.yaxis, _ber_tick_text)
    axes.tick_params(which="both", labelsize=8)
    axes.grid(alpha=0.3, linewidth=0.6)


def _ber_tick_text(ber: float) -> str:
    mantissa, _, exponent = f"{ber:.2e}".partition("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def _label_ticks(axis: "Axis", text: Callable[[float], str]) -> None:
    """Give a logarithmic axis a few labels, however narrow or wide its range is."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < 5 * low:
        axis.set_major_locator(ticker.MaxNLocator(5))
    elif high < 30 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    elif high < 1000 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1,)))
    axis.set_major_formatter(lambda value, _: text(value))
    axis.set_minor_formatter(ticker.NullFormatter())


def _draw(axes: "Axes", row: ComparisonRow, style: Style) -> Any:
    """Draw a detector as a point with its interval, and the others as lines."""
    ber = row.ber or 0.0
    low = row.ber_low or 0.0
    high = row.ber_high or 0.0
    if row.role in ("bound", "reference"):
        # An optimum without errors has no level to draw, but keeps its legend.
        return axes.axhline(ber or math.nan, **style)
    if row.time is None:
        # Its time is not known, so it could lie anywhere along this line.
        return axes.axhline(ber or high, linewidth=0.8, **style)

    if ber:
        level = ber
        error_bar = [[ber - low], [high - ber]]
    else:
        # Without errors, an arrow hangs from the upper end of the interval.
        level = high
        error_bar = [[high / 2], [0.0]]
    return axes.errorbar(
        [row.time],
        [level],
        error_bar,
        uplims=not ber,
        linestyle="",
        elinewidth=0.8,
        **style,
    )


def _styles(rows: list[ComparisonRow]) -> dict[str, Style]:
    """Return the style of each item of the legend, in the legend's order."""

    def items(role: str) -> list[str]:
        names = (_legend_text(row) for row in rows if row.role == role)
        return list(dict.fromkeys(names))

    styles: dict[str, Style] = {}
    for name, marker in zip(items("yours"), itertools.cycle(_OWN_MARKERS)):
        styles[name] = _OWN_STYLE | {"marker": marker}
    shapes = itertools.cycle(itertools.product(("full", "none"), _RIVAL_MARKERS))
    for name, (fill, marker) in zip(sorted(items("rival")), shapes, strict=False):
        styles[name] = detector_style(name) | {"marker": marker, "fillstyle": fill}
    for role, dashes in (("reference", ":"), ("bound", "--")):
        for name in items(role):
            styles[name] = {"color": "black", "linewidth": 0.8, "linestyle": dashes}
    return styles
