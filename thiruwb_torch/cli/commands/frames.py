"""thiruwb-frames: the 802.15.4 HRP frames in a recording."""

from pathlib import Path

from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder, require_absent
from thiruwb_torch.cli.console import print_table, say, show_progress
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.recordings.hrp.find import FoundFrame, Search
from thiruwb_torch.recordings.hrp.source import Source
from thiruwb_torch.reports.frame_files import FRAME_FILES, write_frame_reports

_SEARCH_KEYS = ("codes", "max_offset_khz", "response_chips")
_SHOWN_OCTETS = 12


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, (*_SEARCH_KEYS, "capture", "sample_rate", "device", "output_dir"))
    search = Search(*(config[key] for key in _SEARCH_KEYS))
    source, frames = Source(str(config["capture"]), config["sample_rate"], resolve_device(config["device"])), []
    is_complete = False
    with locked_folder(folder):
        require_absent(folder, *FRAME_FILES)
        try:
            with show_progress(1.0) as show:
                for frame in search.frames(source, lambda share: show(share, f"{share:.0%} searched")):
                    frames.append(frame)
            is_complete = True
        finally:
            # Ctrl-C keeps the frames so far.
            frames.sort(key=lambda frame: frame.start)
            write_frame_reports(frames, source.rate, source.recorded, is_complete, folder)
    if frames:
        header = ("status", "start", "code", "kb/s", "offset, kHz", "power, dB", "octets", "PSDU")
        print_table(header, map(_cells, frames))
    if all(frame.psdu is None for frame in frames):
        say(f"No payload was read in {1e3 * source.recorded / source.rate:.3g} ms. If there is one, check sample_rate.")
    say(f"{', '.join(FRAME_FILES)} are in {folder}")


def _cells(frame: FoundFrame) -> tuple[object, ...]:
    psdu = frame.psdu
    content = ("", "") if psdu is None else (len(psdu), psdu[:_SHOWN_OCTETS].hex() + "…" * (len(psdu) > _SHOWN_OCTETS))
    levels = (f"{frame.offset_khz:+.1f}", f"{frame.power_db:.1f}")
    return frame.status, f"{frame.start:,}", frame.code, frame.rate_kbps or "", *levels, *content
