"""The frames of a recording, as they are reported."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from thiruwb_torch._support.checks import require_integer, require_number, require_numbers
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch.recordings.captures.findings import first_path
from thiruwb_torch.recordings.hrp.diagnosis import diagnose
from thiruwb_torch.recordings.hrp.fields import fcs_holds
from thiruwb_torch.recordings.hrp.preambles import CODES, DECODED_RATES_KBPS, HPRF_CODES, SLOW_SFD
from thiruwb_torch.recordings.hrp.receiver import Receiver
from thiruwb_torch.recordings.hrp.search import symbol_length
from thiruwb_torch.recordings.hrp.source import PER_CHIP, RATE, RecordingLike, Source, open_recording
from thiruwb_torch.recordings.hrp.trace import Trace

# What a wrong rate or carrier makes of a frame.
_UNREAD = ("no SFD", "bad header")


@dataclass(frozen=True)
class FoundFrame:
    """A frame that `find_frames` found in a recording. What could not be read of it is None.

    Attributes:
        status: "ok", "STS only", "bad FCS", "cut off", "bad header", "no SFD", "rate not decoded" or "HPRF not
            decoded".
        psdu: The payload, with its check sequence.
        fcs_ok: Whether that check holds.
        start: The recording's sample on which its first path arrives.
        duration_us: Its length in microseconds.
        code: The number of its preamble code.
        sfd: The name of its start-of-frame delimiter.
        sync_symbols: The preamble symbols that are in the recording.
        rate_kbps: The payload's rate.
        ranging: The header's ranging flag.
        corrected_symbols: How many symbols the Reed–Solomon code corrected.
        offset_khz: Its carrier offset.
        clock_ppm: By how much its chips are longer than the recorder's clock makes them.
        power_db: The energy of one pulse's response at two samples a chip, in the recording's units.
        snr_db: That energy over the power which its fit leaves on a sample.
        response: Its impulse response, at two samples a chip.
        response_first_path: The place of the first path in `response`.
        layout: Where its STS lies, from "SP0" to "SP3", as for `HrpFrame`.
        sts_units: The length of its STS in units of 512 chips, if it has one.
        header_rate_kbps: The header's rate.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> (frame,) = uwb.find_frames(uwb.HrpFrame(b"no FCS", sync_symbols=16).chips() + 0j, 499.2e6)
        >>> frame.status, frame.psdu, frame.rate_kbps
        ('bad FCS', b'no FCS', 6810)
    """

    status: str
    psdu: bytes | None
    fcs_ok: bool
    start: int
    duration_us: float
    code: int
    sfd: str | None
    sync_symbols: int
    rate_kbps: int | None
    ranging: bool | None
    corrected_symbols: int | None
    offset_khz: float
    clock_ppm: float
    power_db: float
    snr_db: float
    response: np.ndarray = field(repr=False, compare=False)
    response_first_path: int = field(repr=False)
    layout: str | None = None
    sts_units: int | None = None
    header_rate_kbps: int | None = None


def find_frames(
    recording: RecordingLike,
    sample_rate: float | None = None,
    *,
    codes: int | str | Sequence[int] | None = None,
    max_offset_khz: float = 330.0,
    centre_mhz: float = 0.0,
    response_chips: int = 64,
    datatype: str | None = None,
    variable: str | Sequence[str] | None = None,
    device: str | torch.device = "auto",
    progress: Callable[[float], None] | None = None,
) -> list[FoundFrame]:
    """Find and decode all the IEEE 802.15.4 HRP frames in a recording, those under other frames too.

    If none can be read though a preamble shows, a warning names the likely cause.

    Args:
        recording: Complex samples [samples], or a file: SigMF, `.npy`, `.mat`, `.wav`, or raw samples.
        sample_rate: In Hz, from 480e6 up. None takes the recording's own.
        codes: The preamble codes to look for: one, a list or a range. None takes 1 to 32.
        max_offset_khz: The largest carrier offset to search for, of either sign. The default covers channel 9.
        centre_mhz: The channel's frequency less the one that the receiver was tuned to.
        response_chips: The length of the responses to estimate and cancel.
        datatype: That of raw samples, such as "sc16" or "cf64". None goes by the extension or the file's header.
        variable: The array of a `.mat` file that holds the samples, or [I, Q]. None takes the longest.
        device: Where to compute. "auto" takes CUDA if it is present.
        progress: A function of the share that has been searched.

    Returns:
        The frames, in the order of their starts.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> strong, weak = (uwb.HrpFrame(uwb.with_fcs(text), sync_symbols=16).chips() for text in (b"loud", b"soft"))
        >>> air = torch.zeros(33_000, dtype=torch.complex64)
        >>> air[100 : 100 + len(strong)] += 10 * strong
        >>> air[1900 : 1900 + len(weak)] += 1j * weak
        >>> [(frame.start, frame.psdu[:-2]) for frame in find_frames(air, 499.2e6)]
        [(100, b'loud'), (1900, b'soft')]
    """
    search = Search(codes, max_offset_khz, response_chips)
    source = Source(open_recording(recording, datatype, variable), sample_rate, resolve_device(device), centre_mhz)
    frames: list[FoundFrame] = []
    search.collect(frames, source, progress or (lambda _: None))
    return frames


class Search:
    def __init__(self, codes: int | str | Sequence[int] | None, max_offset_khz: float, response_chips: int) -> None:
        listed = (
            (*CODES, *HPRF_CODES) if codes is None else require_numbers("codes", codes, min(CODES), max(HPRF_CODES))
        )
        self._codes = sorted({require_integer("codes", code) for code in listed})
        self._max_offset_khz = require_number("max_offset_khz", max_offset_khz, 0, 480)
        self._taps = PER_CHIP * require_integer("response_chips", response_chips, 8, 240)

    def receiver(self, source: Source) -> Receiver:
        return Receiver(source, self._codes, 2e3 * math.pi * self._max_offset_khz / RATE, self._taps)

    def collect(self, frames: list[FoundFrame], source: Source, progress: Callable[[float], None]) -> None:
        """Add the frames to a list in the order of their starts, so that it holds those so far if this is stopped."""
        receiver = self.receiver(source)
        try:
            for trace in receiver.traces(progress):
                frames.append(described(trace, source))
        finally:
            frames += [described(trace, source) for trace in receiver.held()]
            frames.sort(key=lambda frame: frame.start)
        if all(frame.status in _UNREAD for frame in frames) and (cause := diagnose(source, self._max_offset_khz)):
            warnings.warn(f"no frame could be read: {cause}", stacklevel=3)


def described(trace: Trace, source: Source) -> FoundFrame:
    response, header = trace.taps.cpu().numpy().astype(complex), trace.header
    power, path = float(np.vdot(response, response).real), first_path(response)
    fcs_ok = trace.psdu is not None and fcs_holds(trace.psdu)
    status = "ok" if fcs_ok else "STS only" if trace.layout == "SP3" else _fault(trace, source.length - path)
    return FoundFrame(
        status=status,
        psdu=None if status == "cut off" else trace.psdu,
        fcs_ok=fcs_ok,
        start=round((trace.origin + path) * source.step),
        duration_us=1e6 * trace.length / RATE,
        code=trace.code,
        sfd=trace.sfd,
        sync_symbols=trace.sync_symbols,
        rate_kbps=110 if trace.sfd == SLOW_SFD else header and header.rate_kbps,
        ranging=header and header.ranging,
        corrected_symbols=trace.corrected,
        offset_khz=trace.offset * RATE / (2e3 * math.pi),
        clock_ppm=1e6 * trace.drift,
        power_db=10 * math.log10(max(power, 1e-30)) + 20 * math.log10(source.scale),
        snr_db=10 * math.log10(max(power, 1e-30) / max(trace.noise, 1e-30)),
        response=response * source.scale,
        response_first_path=path,
        layout=trace.layout,
        sts_units=trace.sts_units,
        header_rate_kbps=trace.header_rate_kbps if header else None,
    )


def _fault(trace: Trace, recorded: int) -> str:
    if trace.code in HPRF_CODES:
        return "HPRF not decoded"
    # Without its delimiter, a frame may reach that much further.
    unseen = 8 * symbol_length(trace.code) * (trace.sfd is None)
    if trace.end + unseen > recorded + 2 * PER_CHIP and not trace.is_decoded:
        return "cut off"
    if trace.sfd is None:
        return "no SFD"
    if trace.header is None:
        return "rate not decoded" if trace.sfd == SLOW_SFD else "bad header"
    return "bad FCS" if trace.header.rate_kbps in DECODED_RATES_KBPS else "rate not decoded"
