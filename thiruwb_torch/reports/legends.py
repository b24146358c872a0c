"""Placing a legend where it hides no data."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from thiruwb_torch.reports.figures import add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend
    from matplotlib.path import Path

Entries = list[tuple[Any, str]]

# In the order in which "auto" tries them. Error rates fall to the right.
_INSIDE: tuple[Any, ...] = (
    "lower left",
    "upper right",
    "lower right",
    "upper left",
    "center left",
    "center right",
    "lower center",
    "upper center",
)
LEGEND_PLACES = ("auto", "below", "none", *_INSIDE)
# The room for a marker around its point.
_CLEARANCE_POINTS = 3
_MOST_COLUMNS = 4


def place_legend(
    axes: "Axes", entries: Entries, place: str, may_grow: bool, **look: Any
) -> None:
    """Add a legend at one of `LEGEND_PLACES`.

    "auto" takes a free place inside the axes. If there is none, the legend goes below
    them in a figure that `may_grow`, and otherwise where it hides the least.
    """
    if place == "none":
        return
    if place in _INSIDE:
        add_legend(axes, entries, loc=place, **look)
        return

    figure: Any = axes.get_figure(root=True)
    # Only the layout tells how large the axes are.
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    if place == "auto":
        legend = add_legend(axes, entries, **look)
        for inside in _INSIDE:
            legend.set_loc(inside)
            if _is_clear(legend, axes):
                return
        if not may_grow:
            legend.set_loc("best")
            return

    legend = _add_below(axes, entries, **look)
    if may_grow:
        inches = legend.get_window_extent().height / figure.dpi
        figure.set_figheight(figure.get_figheight() + inches)


def _is_clear(legend: "Legend", axes: "Axes") -> bool:
    """Return whether a legend fits into the axes, and touches nothing that is drawn."""
    box = legend.get_window_extent()
    if not (axes.bbox.contains(*box.min) and axes.bbox.contains(*box.max)):
        return False
    box = box.padded(_CLEARANCE_POINTS * axes.figure.dpi / 72)
    if any(box.overlaps(text.get_window_extent()) for text in axes.texts):
        return False
    for path in _drawn_paths(axes):
        if box.count_contains(path.vertices) or path.intersects_bbox(box, filled=False):
            return False
    return True


def _drawn_paths(axes: "Axes") -> Iterator["Path"]:
    """Yield the lines, error bars and bands of some axes, in pixels."""
    for line in axes.lines:
        yield line.get_transform().transform_path(line.get_path())
    for collection in axes.collections:
        yield from map(
            collection.get_transform().transform_path, collection.get_paths()
        )


def _add_below(axes: "Axes", entries: Entries, **look: Any) -> "Legend":
    """Add a legend under the label of the x axis, in as many columns as fit."""
    from matplotlib.transforms import ScaledTranslation

    figure: Any = axes.get_figure(root=True)
    labels: Any = axes.xaxis.get_tightbbox()
    drop_inches = (axes.bbox.y0 - labels.y0) / figure.dpi
    drop = ScaledTranslation(0, -drop_inches, figure.dpi_scale_trans)
    below = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": axes.transAxes + drop,
        "frameon": False,
        "columnspacing": 1.0,
    }
    for columns in range(_MOST_COLUMNS, 0, -1):
        legend = add_legend(axes, entries, ncols=columns, **below, **look)
        if legend.get_window_extent().width <= axes.bbox.width:
            break
    return legend
