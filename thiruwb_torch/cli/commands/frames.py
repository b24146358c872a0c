"""thiruwb-frames: the 802.15.4 HRP frames in a recording."""

from pathlib import Path

from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder, require_absent
from thiruwb_torch._support.signals import on_stop_signals
from thiruwb_torch.cli.console import print_table, say, show_progress
from thiruwb_torch.cli.launch import Config, require_known_keys
from thiruwb_torch.recordings.hrp.find import FoundFrame, Search
from thiruwb_torch.recordings.hrp.source import Source, open_recording
from thiruwb_torch.reports.frame_files import FRAME_FILES, write_frame_reports

_SEARCH_KEYS = ("codes", "max_offset_khz", "response_chips")
_RECORDING_KEYS = ("capture", "datatype", "variable", "sample_rate", "centre_mhz")
_SHOWN_OCTETS = 12


def command(config: Config, folder: Path) -> None:
    require_known_keys(config, (*_SEARCH_KEYS, *_RECORDING_KEYS, "device", "output_dir"))
    search = Search(*(config[key] for key in _SEARCH_KEYS))
    samples = open_recording(str(config["capture"]), config["datatype"], config["variable"])
    source = Source(samples, config["sample_rate"], resolve_device(config["device"]), config["centre_mhz"])
    duration = f"{1e3 * source.recorded / source.rate:.3g} ms"
    say(f"Read {source.recorded:,} samples from {samples.how}: {duration} at {source.rate / 1e6:g} MS/s.")
    frames, is_complete = list[FoundFrame](), False
    with locked_folder(folder):
        require_absent(folder, *FRAME_FILES)
        try:
            with on_stop_signals(_interrupt), show_progress(1.0) as show:
                search.collect(frames, source, lambda share: show(share, f"{share:.0%} searched"))
            is_complete = True
        finally:
            # Ctrl-C and SIGTERM keep the frames so far, and a second one cannot cut the files short.
            with on_stop_signals(lambda: None):
                write_frame_reports(frames, source.rate, source.recorded, is_complete, folder)
    if frames:
        header = ("status", "start", "code", "layout", "kb/s", "offset, kHz", "power, dB", "octets", "PSDU")
        print_table(header, map(_cells, frames))
    else:
        say("No frame was found. If there is one, check sample_rate, centre_mhz and datatype.")
    say(f"{', '.join(FRAME_FILES)} are in {folder}")


def _interrupt() -> None:
    raise KeyboardInterrupt


def _cells(frame: FoundFrame) -> tuple[object, ...]:
    psdu = frame.psdu
    content = ("", "") if psdu is None else (len(psdu), psdu[:_SHOWN_OCTETS].hex() + "…" * (len(psdu) > _SHOWN_OCTETS))
    levels = (f"{frame.offset_khz:+.1f}", f"{frame.power_db:.1f}")
    return frame.status, f"{frame.start:,}", frame.code, frame.layout or "", frame.rate_kbps or "", *levels, *content
