"""Detection of a whole capture, packet by packet."""

import copy
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import has_double_precision
from thiruwb_torch.coding.interleaved import InterleavedCode
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.iterative import IterativeDetector
from thiruwb_torch.detectors.serial import SerialDetector
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.link.link import Link, symbols_of
from thiruwb_torch.recordings.captures.capture import Capture
from thiruwb_torch.recordings.captures.findings import Finding
from thiruwb_torch.recordings.captures.fit import Fit, measure_fit
from thiruwb_torch.recordings.captures.noise import estimate_noise_variance
from thiruwb_torch.recordings.captures.variables import as_double

# A window holds at most about this many chips, or values per pair of pulses.
_WINDOW_VALUES = 2**21
# A decoder in the loop needs its packet whole, which may then be this many windows.
_WINDOWS_IN_A_LOOP = 16


@dataclass(frozen=True)
class CaptureDetection:
    llr: dict[str, Tensor]  # [packets, users, symbols] for each detector
    noise_variance: Tensor  # [packets]
    serial: bool  # whether the packets were too long for one window
    fits: list[Fit]
    users: list[Finding] | None = None  # of all packets, if the capture has pilots


def detect_capture(
    capture: Capture,
    detectors: Mapping[str, Detector],
    rake: Rake,
    device: torch.device,
    noise_variance: float | None = None,
    step: int | None = None,
    lookahead: int | None = None,
    code: InterleavedCode | None = None,
    in_loop: bool = True,
) -> CaptureDetection:
    """A packet that fits one window is detected whole, and a longer one serially. A code's message is what it finds."""
    link = capture.link
    window = window_symbols(link, link.taps.shape[2])
    if needs_whole_packets(detectors, code, in_loop, step, link.symbols, window):
        step = link.symbols
    step = window if step is None else step
    # MPS has no double precision.
    narrow = not has_double_precision(device)

    def on_device(values: Tensor) -> Tensor:
        return values.to(device, (torch.complex64 if values.is_complex() else torch.float32) if narrow else None)

    def chunks(packet: int, chips: int) -> Iterator[Tensor]:
        return (on_device(as_double(chunk))[None] for chunk in capture.samples.chunks(packet, chips))

    precision = torch.float32 if narrow else torch.float64
    detectors = {label: copied(detector).to(device, precision).eval() for label, detector in detectors.items()}
    if code is not None:
        code = copy.deepcopy(code).to(device, precision).eval()
        receivers = {label: CodedDetector(detector, code, in_loop) for label, detector in detectors.items()}
        detectors = {label: one if one.in_loop else one.detector for label, one in receivers.items()}
    llrs: dict[str, list[Tensor]] = {label: [] for label in detectors}
    variances = []
    for packet in range(link.batch):
        part = slice(packet, packet + 1)
        codes = (link.hops[part].to(device), link.polarity[part].real.float().to(device))
        delays = None if link.delays is None else link.delays[part].to(device)
        own = Link(on_device(link.taps[part]), *codes, link.frames_per_symbol, link.chips_per_frame, delays)
        variance = noise_variance_of(capture, packet) if noise_variance is None else noise_variance
        variances.append(variance)
        serial = {
            label: SerialDetector(detector, own, rake, variance, step=step, lookahead=lookahead)
            for label, detector in detectors.items()
        }
        parts = [[detector.push(chunk).cpu() for detector in serial.values()] for chunk in chunks(packet, own.chips)]
        for label, pieces in zip(serial, zip(*parts, strict=True), strict=True):
            found = torch.cat(pieces, 2)
            if code is not None and not isinstance(detectors[label], CodedDetector):
                found = code(found.to(device)).message.detach().cpu()
            llrs[label].append(found)
            require_no_nan(found, label, packet)
    llr = {label: torch.cat(packets) for label, packets in llrs.items()}
    used = torch.tensor(variances, dtype=torch.float64)
    fits = measure_fit(capture, None if noise_variance is None and capture.noise_variance is None else used)
    warn_of_misfits(fits)
    return CaptureDetection(llr, used, step < link.symbols, fits)


def noise_variance_of(capture: Capture, packet: int) -> float:
    """Return a packet's noise variance as the capture states it, or else as its first window shows it."""
    if capture.noise_variance is not None:
        return float(capture.noise_variance[packet])
    link = capture.link[packet]
    head = symbols_of(link, 0, min(window_symbols(link, link.taps.shape[2]), link.symbols))
    # Past this chip lie pulses of later symbols, which would count as noise.
    clean = head.symbols * link.frames_per_symbol * link.chips_per_frame
    clean += 0 if link.delays is None else int(link.delays.min())
    chips = capture.samples.read(packet, 0, head.chips if head.symbols == link.symbols else clean)
    return float(estimate_noise_variance(as_double(chips)[None], head))


def needs_whole_packets(
    detectors: Mapping[str, Detector],
    code: InterleavedCode | None,
    in_loop: bool,
    step: int | None,
    symbols: int,
    window: int,
) -> bool:
    if code is None or not in_loop or not any(isinstance(one, IterativeDetector) for one in detectors.values()):
        return False
    if step is not None or symbols > _WINDOWS_IN_A_LOOP * window:
        raise InputError(
            f"a decoder in the loop needs whole packets, here of up to {_WINDOWS_IN_A_LOOP * window:,} symbols and "
            "without a step; set fec.in_loop=false to detect serially and decode afterwards"
        )
    return True


def require_no_nan(llr: Tensor, label: str, packet: int) -> None:
    if bool(llr.isnan().any()):
        raise InputError(f"detector {label!r} gave NaN LLRs in packet {packet}, which is a fault in that detector")


def warn_of_misfits(fits: list[Fit]) -> None:
    if misfits := [fit for fit in fits if fit.problem]:
        worst = misfits[0]
        warnings.warn(
            f"the link does not fit the capture in {len(misfits)} of the {len(fits)} stretches checked, so its bits "
            f"and LLRs may be wrong. The likely cause is the {worst.problem}: in packet {worst.packet} from symbol "
            f"{worst.first_symbol}, {worst.advice}",
            stacklevel=3,
        )


def window_symbols(link: Link, taps: int, samples_per_chip: int = 1) -> int:
    frame = link.chips_per_frame * samples_per_chip
    overlapping = link.users * max(1, 2 * taps / frame)
    return math.ceil(_WINDOW_VALUES / (link.frames_per_symbol * max(frame, link.users * max(overlapping, taps))))


@torch.no_grad()
def message_of(capture: Capture, code: InterleavedCode | None) -> Tensor | None:
    """What the capture's true symbols encode."""
    symbols = None if capture.bits is None else capture.bits[..., -capture.data_symbols :]
    if code is None or symbols is None:
        return symbols
    message = torch.where(code(30 * symbols.float()).message < 0, -1.0, 1.0)
    if not bool((code.encode(message) == symbols).all()):
        raise InputError("the capture's bits are no codewords of this fec; check its settings and the interleavers")
    return message
