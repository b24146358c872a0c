"""Errors against cost, for each scenario of a comparison."""

from typing import TYPE_CHECKING, Any

from thiruwb_torch.evaluation.standings import Comparison, ComparisonRow
from thiruwb_torch.reports.figures import detector_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLUMNS = 4
_OWN_MARKERS = ("*", "h", "p", "d", "<", ">")
_BOUND_LINES = ("--", ":")


def plot_comparison(comparison: Comparison) -> "Figure":
    """Draw a panel for each scenario, in which a user's detectors stand out."""
    from thiruwb_torch.reports.notebook_figure import NotebookFigure

    names = list(dict.fromkeys(row.scenario for row in comparison.rows))
    columns = min(len(names), _COLUMNS)
    lines = -(-len(names) // columns)
    figure = NotebookFigure(
        figsize=(max(3.2 * columns, 7), 1.3 + 2.9 * lines), layout="constrained"
    )
    yours = list(
        dict.fromkeys(row.detector for row in comparison.rows if row.role == "yours")
    )
    handles: dict[str, Any] = {}
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(lines, columns, place)
        for row in (
            row
            for row in comparison.rows
            if row.scenario == name and row.ber is not None
        ):
            handles.setdefault(
                row.detector + " (yours)" * (row.role == "yours"),
                _draw(axes, row, yours),
            )
        axes.set(xscale="log", yscale="log")
        axes.set_title(name, fontsize="medium")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(
            lambda x, _: f"{x:g}" if f"{x:e}"[0] == "3" else ""
        )
        axes.tick_params(which="both", labelsize=8)
        axes.grid(alpha=0.3, linewidth=0.6)
    for axes in figure.axes[-columns:]:
        axes.set_xlabel("time over that of sic")
    figure.supylabel("bit error rate", fontsize="medium")
    legend = figure.legend(
        handles.values(),
        ["label"] * len(handles),
        loc="outside lower center",
        ncols=max(4, 2 * columns - 1),
        fontsize=8,
    )
    for text, label in zip(legend.get_texts(), handles, strict=True):
        text.set(text=label, parse_math=False)
    return figure


def _draw(axes: "Axes", row: ComparisonRow, yours: list[str]) -> Any:
    ber, low, high = row.ber or 0.0, row.ber_low or 0.0, row.ber_high or 0.0
    if row.role == "bound":
        return axes.axhline(
            ber,
            color="black",
            linewidth=0.8,
            linestyle=_BOUND_LINES[row.detector != "single_user"],
        )
    style: dict[str, Any] = detector_style(row.detector) | {"markersize": 5}
    if row.role == "yours":
        marker = _OWN_MARKERS[yours.index(row.detector) % len(_OWN_MARKERS)]
        style = {
            "color": "black",
            "marker": marker,
            "markersize": 13,
            "markerfacecolor": "none",
            "zorder": 5,
        }
    # Without errors, an arrow hangs from the upper end of the interval.
    value, below, above = (ber, ber - low, high - ber) if ber else (high, high / 2, 0.0)
    return axes.errorbar(
        [row.time or 1],
        [value],
        [[below], [above]],
        uplims=not ber,
        linestyle="",
        elinewidth=0.8,
        **style,
    )
