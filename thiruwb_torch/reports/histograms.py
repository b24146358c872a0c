"""Overlaid histograms on a symmetric logarithmic axis."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from thiruwb_torch.reports.figures import BESIDE, COLOURS
from thiruwb_torch.reports.symlog import counts_in, symlog_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ITERATIONS_DRAWN = 4
_MOST_TICKS_ON_A_SIDE = 3


class Sample(NamedTuple):
    """The values of one histogram, with its name in the legend and its colour."""

    values: np.ndarray
    name: str
    colour: str


def drawn_iterations(iterations: Sequence[int]) -> list[tuple[int, str]]:
    """Return the few iterations that an overlaid plot shows, each with its colour."""
    evenly_spaced = np.linspace(0, len(iterations) - 1, _MOST_ITERATIONS_DRAWN)
    places = np.unique(evenly_spaced.round().astype(int))
    return [
        (iterations[at], colour) for at, colour in zip(places, COLOURS, strict=False)
    ]


def draw_by_iteration(
    by_iteration: Mapping[int, np.ndarray], label: str, smallest: float, axes: "Axes"
) -> None:
    """Draw the histograms of a few iterations."""
    samples = [
        Sample(by_iteration[iteration], str(iteration), colour)
        for iteration, colour in drawn_iterations(list(by_iteration))
    ]
    draw_histograms(samples, label, smallest, axes)
    axes.legend(title="iter.", **BESIDE)


def draw_histograms(
    samples: Sequence[Sample], label: str, smallest: float, axes: "Axes"
) -> None:
    """Draw histograms in the same bins, which are even within ±`smallest`."""
    edges = symlog_edges(np.concatenate([one.values for one in samples]), smallest)
    for values, name, colour in samples:
        shares = counts_in(values, edges) / max(1, len(values))
        axes.stairs(shares, edges, color=colour, label=name)
    axes.axvline(0, color="black", linewidth=0.7)
    axes.set_xscale("symlog", linthresh=smallest, linscale=0.5)
    axes.set(ylabel="share in a bin", yscale="log", xlim=(edges[0], edges[-1]))
    axes.set_xlabel(label, parse_math=False)

    # The ticks are counted from the outside, so that those beside 0 never touch it.
    decades = math.floor(math.log10(edges[-1] / smallest) + 1e-9)
    step = math.ceil(decades / _MOST_TICKS_ON_A_SIDE)
    ticks = smallest * 10.0 ** np.arange(decades, 0, -step)
    axes.set_xticks(np.sort([*-ticks, 0, *ticks]))
