"""The files that report the frames of a recording."""

import itertools
import struct
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thiruwb_torch._support.files.storage import atomic_write, header, write_json
from thiruwb_torch.recordings.captures.findings import complex_json
from thiruwb_torch.recordings.hrp.find import FoundFrame
from thiruwb_torch.recordings.hrp.preambles import CHIP_RATE, SFDS, preamble_symbol
from thiruwb_torch.recordings.hrp.source import RATE
from thiruwb_torch.reports.figures import COLOURS, new_axes, save_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.transforms import Bbox

FRAME_FILES = ("frames.json", "frames.pcap", "frames.png")
_VERSION = 1
_PCAP_IN_NANOSECONDS, _IEEE_802_15_4_WITH_FCS = 0xA1B23C4D, 195
_MOST_LABELS = 30
# In points from a frame's bar, the nearest first.
_LABEL_RISES = [rise for line in range(8) for rise in (7 + 11 * line, -14 - 11 * line)]


def write_frame_reports(
    frames: list[FoundFrame],
    sample_rate: float,
    samples: int,
    is_complete: bool,
    folder: Path,
) -> None:
    record, packets, picture = (folder / name for name in FRAME_FILES)
    recording = {
        "sample_rate": sample_rate,
        "samples": samples,
        "complete": is_complete,
        "response_rate": RATE,
    }
    write_json(
        record,
        {
            **header("frames", _VERSION),
            **recording,
            "frames": list(map(_as_json, frames)),
        },
    )
    with atomic_write(packets) as file:
        file.write(
            struct.pack(
                "<IHHiIII",
                _PCAP_IN_NANOSECONDS,
                2,
                4,
                0,
                0,
                65535,
                _IEEE_802_15_4_WITH_FCS,
            )
        )
        for frame in frames:
            if frame.psdu:
                time = divmod(max(0, round(1e9 * frame.start / sample_rate)), 10**9)
                file.write(
                    struct.pack("<IIII", *time, len(frame.psdu), len(frame.psdu))
                    + frame.psdu
                )
    save_figure(plot_frames(frames, sample_rate, samples), picture)


def _as_json(frame: FoundFrame) -> dict[str, Any]:
    return asdict(frame) | {
        "psdu": None if frame.psdu is None else frame.psdu.hex(),
        "response": complex_json(frame.response),
    }


def plot_frames(frames: list[FoundFrame], sample_rate: float, samples: int) -> "Figure":
    """Each frame as a bar at its power: pale for the preamble, and solid after it."""
    from matplotlib.lines import Line2D

    good = sum(frame.fcs_ok for frame in frames)
    title = f"{len(frames)} frame{'s' * (len(frames) != 1)}, {good} with a good FCS"
    figure, axes = new_axes("time (µs)", "energy of a pulse (dB)", title, (8, 4))
    labels = []
    for number, frame in enumerate(frames):
        start, colour = (
            1e6 * frame.start / sample_rate,
            COLOURS[2 if frame.fcs_ok else 1 if frame.layout == "SP3" else 0],
        )
        symbols = frame.sync_symbols + len(SFDS.get(frame.sfd or "", ""))
        times = [
            start,
            start + 1e6 * symbols * len(preamble_symbol(frame.code)) / CHIP_RATE,
            start + frame.duration_us,
        ]
        for span, alpha in ((times[:2], 0.35), (times[1:], 0.9)):
            axes.plot(
                span,
                [frame.power_db] * 2,
                color=colour,
                alpha=alpha,
                linewidth=7,
                solid_capstyle="butt",
            )
        # On a long recording a frame is narrower than a pixel.
        axes.plot(start, frame.power_db, "|", color=colour, markersize=10)
        layout = f", {frame.layout}" * (
            frame.sts_units is not None and frame.layout is not None
        )
        text = f"{number}: code {frame.code}{layout}" + f", {frame.status}" * (
            not frame.fcs_ok
        )
        labels.append((text, max(start, 0), frame.power_db))
    powers = [frame.power_db for frame in frames] or [0]
    axes.set(
        xlim=(0, 1e6 * samples / sample_rate), ylim=(min(powers) - 4, max(powers) + 5)
    )
    keys = {
        "preamble": (2, 0.35),
        "STS, header and payload": (2, 0.9),
        "STS only": (1, 0.9),
        "without a good FCS": (0, 0.9),
    }
    handles = [
        Line2D([], [], color=COLOURS[colour], alpha=alpha, linewidth=7)
        for colour, alpha in keys.values()
    ]
    figure.legend(
        handles,
        list(keys),
        loc="outside lower center",
        ncols=4,
        fontsize=8,
        frameon=False,
    )
    _label_without_overlaps(axes, labels if len(labels) <= _MOST_LABELS else [])
    return figure


def _label_without_overlaps(
    axes: "Axes", labels: list[tuple[str, float, float]]
) -> None:
    """Put each label on the nearest free line to its frame, if it finds any room."""
    axes.figure.draw_without_rendering()  # type: ignore[union-attr]
    frame, taken = axes.get_window_extent(), list["Bbox"]()
    for text, *place in labels:
        label = axes.annotate(
            text, (place[0], place[1]), (0, 0), textcoords="offset points", fontsize=8
        )
        label.set_in_layout(False)
        for rise, side in itertools.product(_LABEL_RISES, ("left", "right")):
            label.set(
                position=(-2 if side == "right" else 2, rise), horizontalalignment=side
            )
            box = label.get_window_extent().padded(1)
            if (
                box.x1 < frame.x1
                and frame.y0 < box.y0 < box.y1 < frame.y1
                and (side == "left" or box.x0 > frame.x0)
                and not box.count_overlaps(taken)
            ):
                taken.append(box)
                if rise not in _LABEL_RISES[:2]:
                    line = {"arrowstyle": "-", "linewidth": 0.4, "color": "grey"}
                    axes.annotate(
                        "",
                        (place[0], place[1]),
                        (0, rise),
                        textcoords="offset points",
                        arrowprops=line,
                    )
                break
        else:
            label.remove()
