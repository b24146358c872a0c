"""Detection of a capture with pilots, by any detectors, once its users have been found."""

import cmath
import copy
import math
from collections.abc import Mapping

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch.channels.base import energy
from thiruwb_torch.coding.base import Decoded
from thiruwb_torch.coding.interleaved import EVERYONE, InterleavedCode, SymbolCode
from thiruwb_torch.detectors.base import Detector, detect
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.recordings.captures.capture import Capture
from thiruwb_torch.recordings.captures.detect import (
    CaptureDetection,
    needs_whole_packets,
    require_no_nan,
    warn_of_misfits,
    window_symbols,
)
from thiruwb_torch.recordings.captures.findings import Finding, first_path
from thiruwb_torch.recordings.captures.pilots.acquire import Acquisition, Search
from thiruwb_torch.recordings.captures.pilots.timeline import Window, slots_of, windows
from thiruwb_torch.recordings.captures.pilots.track import Track
from thiruwb_torch.recordings.captures.recording import Recording


@torch.no_grad()
def detect_from_pilots(
    search: Search,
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
    """As `detect_capture`. The LLRs are those of the symbols after the pilots, and an absent user's are 0."""
    link, taps = capture.link, search.taps(capture)
    require_fingers(rake, taps)
    window = window_symbols(link, taps, capture.samples_per_chip)
    size = window if step is None else require_integer("step", step)
    lookahead = None if lookahead is None else require_integer("lookahead", lookahead, 0)
    needs_whole_packets(detectors, code, in_loop, step, link.symbols, window)
    bits = capture.data_symbols if code is None else code.fec.message_bits
    llr = {label: torch.zeros(link.batch, link.users, bits, dtype=torch.float64) for label in detectors}
    variances, fits, users, serial = [], [], [], False
    for packet in range(link.batch):
        recording = Recording(capture.samples, packet, device)
        found, precision = Acquisition(search, capture, packet, recording), recording.dtype.to_real()
        variance = variance_in(capture, packet, found, recording, noise_variance)
        variances.append(variance * recording.scale * recording.scale)
        users += [_finding(search, capture, recording, found, packet, user, variance) for user in range(link.users)]
        if found.last is None:
            continue
        present, tracks = list(found.tracks), list(found.tracks.values())
        fits += found.last.fits(packet, present, recording.scale)
        own_code = code and InterleavedCode(copy.deepcopy(code.fec), len(present), code.interleavers[present])
        own_code = own_code and own_code.to(device, precision).eval()
        whole = needs_whole_packets(detectors, code, in_loop, step, slots_of(tracks), window)
        serial |= not whole and size < slots_of(tracks)
        for label, detector in detectors.items():
            detector = copied(detector).to(device, precision).eval()
            cut = windows(tracks, slots_of(tracks) if whole else size, detector.iterations, lookahead)
            values = tracks[0].phase.new_zeros(len(tracks), link.symbols)
            for part in cut:
                observation = part.observe(recording, rake, variance)
                if whole and own_code is not None:
                    values = CodedDetector(detector, InSlots(own_code, part))(observation).llr[0]
                else:
                    part.store(detect(detector, observation).llr[0], list(values), part.in_core(part.is_data))
            if not whole:
                values = values[:, -capture.data_symbols :]
                values = values if own_code is None else own_code(values[None]).message[0]
            require_no_nan(values, label, packet)
            llr[label][packet, present] = values.cpu().double()
    warn_of_misfits(fits)
    return CaptureDetection(llr, torch.tensor(variances, dtype=torch.float64), serial, fits, users)


class InSlots(SymbolCode):
    """A code whose words lie in different slots for each user."""

    _slots: Tensor

    def __init__(self, code: InterleavedCode, window: Window) -> None:
        super().__init__()
        self._code = code
        self.register_buffer("_slots", window.is_data.nonzero()[:, 1].view(1, len(window.tracks), -1))

    def forward(self, llr: Tensor, users: slice = EVERYONE) -> Decoded:
        slots = self._slots[:, users].expand(len(llr), -1, -1)
        message, extrinsic = self._code(llr.gather(2, slots), users)
        return Decoded(message, torch.zeros_like(llr).scatter(2, slots, extrinsic))


def require_fingers(rake: Rake, taps: int) -> None:
    if rake.fingers is not None and (rake.select == "first" or rake.fingers > taps):
        raise InputError(
            "an estimated response starts before its first path; set rake.fingers=null, or rake.select=strongest with "
            f"at most {taps} fingers"
        )


def variance_in(
    capture: Capture, packet: int, found: Acquisition, recording: Recording, given: float | None = None
) -> float:
    """Return the noise variance on the recording's scale: as given, as the capture states it, or as measured."""
    if stated := given or (None if capture.noise_variance is None else float(capture.noise_variance[packet])):
        return stated / recording.scale / recording.scale
    if found.last is not None:
        return found.last.noise_variance
    head = recording.read(0, min(recording.length, 2**20))
    return float(energy(head)) / len(head) / (2 if recording.is_complex else 1)


def _finding(
    search: Search, capture: Capture, recording: Recording, found: Acquisition, packet: int, user: int, variance: float
) -> Finding:
    if found.last is None or user not in found.tracks:
        return Finding(packet, user, False, found.scores[user])
    track, per_chip = found.tracks[user], capture.samples_per_chip
    response = track.taps.cpu().numpy() * recording.scale
    matches = found.last.matches[list(found.tracks).index(user)]
    return Finding(
        packet,
        user,
        True,
        track.score,
        start_chips=(track.start + first_path(response)) / per_chip,
        offset_khz=_mean_offset(track) / search.radians_per_khz(capture),
        snr_db=10 * math.log10(max(float(energy(track.taps)) / variance, 1e-30)),
        wrong_pilots=int((matches[: len(track.sender.pilots)].real < 0).sum()),
        response_start_chips=track.start / per_chip,
        response_step_chips=1 / per_chip,
        response=response * cmath.exp(1j * float(track.phase[0])) if recording.is_complex else response,
    )


def _mean_offset(track: Track) -> float:
    return float(track.phase[-1] - track.phase[0]) / ((track.sender.symbols - 1) * track.sender.period)
