"""The files that report the frames of a recording."""

import struct
from dataclasses import asdict
from pathlib import Path
from typing import Any

from thiruwb_torch._support.files.storage import atomic_write, header, write_json
from thiruwb_torch.recordings.captures.findings import complex_json
from thiruwb_torch.recordings.hrp.find import FoundFrame
from thiruwb_torch.recordings.hrp.source import RATE
from thiruwb_torch.reports.figures import save_figure
from thiruwb_torch.reports.frame_plot import plot_frames

FRAME_FILES = ("frames.json", "frames.pcap", "frames.png")
_VERSION = 1

_PCAP_IN_NANOSECONDS = 0xA1B23C4D
_PCAP_VERSION = (2, 4)
_LONGEST_PCAP_PACKET = 65535
_IEEE_802_15_4_WITH_FCS = 195
# The two zeros are reserved.
_PCAP_HEADER = struct.pack(
    "<IHHiIII",
    _PCAP_IN_NANOSECONDS,
    *_PCAP_VERSION,
    0,
    0,
    _LONGEST_PCAP_PACKET,
    _IEEE_802_15_4_WITH_FCS,
)


def write_frame_reports(
    frames: list[FoundFrame],
    sample_rate: float,
    samples: int,
    is_complete: bool,
    folder: Path,
) -> None:
    """Write the `FRAME_FILES` of a recording of so many samples."""
    record, packets, picture = (folder / name for name in FRAME_FILES)
    details = {
        "sample_rate": sample_rate,
        "samples": samples,
        "complete": is_complete,
        "response_rate": RATE,
        "frames": list(map(_as_json, frames)),
    }
    write_json(record, header("frames", _VERSION) | details)
    _write_pcap(frames, sample_rate, packets)
    save_figure(plot_frames(frames, sample_rate, samples), picture)


def _as_json(frame: FoundFrame) -> dict[str, Any]:
    return asdict(frame) | {
        "psdu": None if frame.psdu is None else frame.psdu.hex(),
        "response": complex_json(frame.response),
    }


def _write_pcap(frames: list[FoundFrame], sample_rate: float, path: Path) -> None:
    """Write each frame that has a payload, at its time in the recording."""
    with atomic_write(path) as file:
        file.write(_PCAP_HEADER)
        for frame in frames:
            if not frame.psdu:
                continue
            start_ns = max(0, round(1e9 * frame.start / sample_rate))
            seconds, nanoseconds = divmod(start_ns, 10**9)
            # The length is given twice: as it was kept, and as it was sent.
            length = len(frame.psdu)
            file.write(struct.pack("<IIII", seconds, nanoseconds, length, length))
            file.write(frame.psdu)
