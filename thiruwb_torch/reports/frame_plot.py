"""The frames of a recording, along its time."""

import itertools
from typing import TYPE_CHECKING, Any

from thiruwb_torch.recordings.hrp.find import FoundFrame
from thiruwb_torch.recordings.hrp.preambles import CHIP_RATE, SFDS, preamble_symbol
from thiruwb_torch.reports.figures import BLUE, GREEN, RED, new_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox

_PALE = 0.35
_SOLID = 0.9
_BAR_WIDTH = 7
_LEGEND = {
    "preamble": (GREEN, _PALE),
    "STS, header and payload": (GREEN, _SOLID),
    "STS only": (BLUE, _SOLID),
    "without a good FCS": (RED, _SOLID),
}
_MOST_LABELS = 30
# In points from a frame's bar, the nearest first.
_LABEL_RISES = [rise for line in range(8) for rise in (7 + 11 * line, -14 - 11 * line)]
_NEXT_TO_THE_BAR = _LABEL_RISES[:2]
_LABEL_SHIFTS = {"left": 2, "right": -2}  # in points, by the label's alignment
_POINTER = {"arrowstyle": "-", "linewidth": 0.4, "color": "grey"}
_IN_POINTS: dict[str, Any] = {"textcoords": "offset points"}


def plot_frames(frames: list[FoundFrame], sample_rate: float, samples: int) -> "Figure":
    """Draw each frame as a bar at its power: pale for the preamble, and then solid."""
    good = sum(frame.fcs_ok for frame in frames)
    noun = "frame" if len(frames) == 1 else "frames"
    title = f"{len(frames)} {noun}, {good} with a good FCS"
    figure, axes = new_axes("time (µs)", "energy of a pulse (dB)", title, (8, 4))

    places = {}  # of the labels, by their texts
    for number, frame in enumerate(frames):
        start_us = 1e6 * frame.start / sample_rate
        _draw_bar(axes, frame, start_us)
        places[_label(number, frame)] = (max(start_us, 0), frame.power_db)

    powers = [frame.power_db for frame in frames] or [0]
    axes.set_xlim(0, 1e6 * samples / sample_rate)
    axes.set_ylim(min(powers) - 4, max(powers) + 5)
    _add_legend(figure)

    # Only the layout tells where there is room for the labels.
    figure.draw_without_rendering()
    if len(places) <= _MOST_LABELS:
        taken: list[Bbox] = []
        for text, place in places.items():
            _add_label(axes, text, place, taken)
    return figure


def _draw_bar(axes: "Axes", frame: FoundFrame, start_us: float) -> None:
    sfd = SFDS.get(frame.sfd or "", "")
    symbols = frame.sync_symbols + len(sfd)
    symbol_chips = len(preamble_symbol(frame.code))
    preamble_end_us = start_us + 1e6 * symbols * symbol_chips / CHIP_RATE
    end_us = start_us + frame.duration_us

    colour = _colour(frame)
    level = [frame.power_db] * 2
    bar: dict[str, Any] = {"linewidth": _BAR_WIDTH, "solid_capstyle": "butt"}
    axes.plot([start_us, preamble_end_us], level, color=colour, alpha=_PALE, **bar)
    axes.plot([preamble_end_us, end_us], level, color=colour, alpha=_SOLID, **bar)
    # On a long recording a frame is narrower than a pixel.
    axes.plot(start_us, frame.power_db, "|", color=colour, markersize=10)


def _colour(frame: FoundFrame) -> str:
    if frame.fcs_ok:
        return GREEN
    return BLUE if frame.layout == "SP3" else RED


def _label(number: int, frame: FoundFrame) -> str:
    phrases = [f"{number}: code {frame.code}"]
    if frame.sts_units is not None and frame.layout is not None:
        phrases.append(frame.layout)
    if not frame.fcs_ok:
        phrases.append(frame.status)
    return ", ".join(phrases)


def _add_legend(figure: "Figure") -> None:
    from matplotlib.lines import Line2D

    bars = [
        Line2D([], [], color=colour, alpha=alpha, linewidth=_BAR_WIDTH)
        for colour, alpha in _LEGEND.values()
    ]
    look: dict[str, Any] = {"ncols": 4, "fontsize": 8, "frameon": False}
    figure.legend(bars, list(_LEGEND), loc="outside lower center", **look)


def _add_label(
    axes: "Axes", text: str, place: tuple[float, float], taken: list["Bbox"]
) -> None:
    """Put a label on the nearest free line, if there is one, and add it to `taken`."""
    area = axes.get_window_extent()
    label = axes.annotate(text, place, (0, 0), fontsize=8, **_IN_POINTS)
    label.set_in_layout(False)
    for rise, side in itertools.product(_LABEL_RISES, _LABEL_SHIFTS):
        label.set(position=(_LABEL_SHIFTS[side], rise), horizontalalignment=side)
        box = label.get_window_extent().padded(1)
        if _fits(box, area, side) and not box.count_overlaps(taken):
            taken.append(box)
            if rise not in _NEXT_TO_THE_BAR:
                axes.annotate("", place, (0, rise), arrowprops=_POINTER, **_IN_POINTS)
            return
    label.remove()


def _fits(box: "Bbox", area: "Bbox", side: str) -> bool:
    """Return whether a label lies within the axes. It may start on their left edge."""
    fits_left = side == "left" or box.x0 > area.x0
    fits_right = box.x1 < area.x1
    fits_in_height = area.y0 < box.y0 < box.y1 < area.y1
    return fits_left and fits_right and fits_in_height
