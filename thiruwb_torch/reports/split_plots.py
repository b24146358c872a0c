"""The picture of an inspection's split of errors, and the marks of its two kinds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from thiruwb_torch.evaluation.error_split import KINDS, ErrorSplit
from thiruwb_torch.reports.figures import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = {"shared": (COLOURS[1], "--"), "search": (COLOURS[0], "-")}


def draw_error_split(split: ErrorSplit, axes: "Axes") -> None:
    """Draw the count of each kind of error by iteration, with its interval."""
    summary = split.summary()
    iterations = np.arange(len(split.shared)) + 1
    # Side by side, so that neither interval hides the other.
    for kind, shift in {"shared": -0.06, "search": 0.06}.items():
        colour, line = _LINES[kind]
        places = iterations + shift
        axes.vlines(places, summary[f"{kind}_low"], summary[f"{kind}_high"], colour)
        axes.plot(places, summary[f"{kind}_errors"], line, color=colour, linewidth=1)
        mark(axes, kind, places, summary[f"{kind}_errors"], size=6, ink=colour)

    highest = max(summary[f"{kind}_high"].max() for kind in KINDS)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set(xlim=(0.5, len(iterations) + 0.5), ylim=(-0.3, 2 * max(1, highest)))
    axes.locator_params("x", integer=True, min_n_ticks=1)
    unsettled = f"{split.unsettled:,} of {split.searched:,} symbols unsettled"
    axes.set(xlabel=f"iteration ({unsettled})", ylabel="errors (95 % intervals)")
    add_key(axes)


def mark(
    axes: "Axes", kind: str, x: np.ndarray, y: np.ndarray, size: float, ink: str = "k"
) -> None:
    """Put the mark of one kind of error at some points."""
    # Shared errors are the rarer ones under a heavy load, so they lie on top.
    zorder = 5 if kind == "shared" else 4
    axes.plot(x, y, zorder=zorder, gid=kind, **_style(kind, size, ink))


def add_key(axes: "Axes") -> None:
    """Name the two marks in one row above the axes, and keep any legend."""
    from matplotlib.legend import Legend
    from matplotlib.lines import Line2D

    marks = [Line2D([], [], **_style(kind, 7, "black")) for kind in KINDS]
    key = Legend(
        axes,
        marks,
        list(KINDS.values()),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2,
        fontsize=9,
        frameon=False,
        borderpad=0,
        borderaxespad=0.2,
        handletextpad=0,
        columnspacing=0.8,
    )
    axes.add_artist(key).set_clip_on(False)
    axes.set_title(axes.get_title(), fontsize="medium", parse_math=False, pad=17)


def _style(kind: str, size: float, ink: str) -> dict[str, Any]:
    """Return a ring or a cross, which stay apart in greyscale and on any background."""
    if kind == "shared":
        mark = {"marker": "o", "mfc": "white", "mec": ink, "mew": size / 6}
    else:
        mark = {"marker": "X", "mfc": ink, "mec": "white", "mew": size / 12}
    return {"linestyle": "", "markersize": size, **mark}
