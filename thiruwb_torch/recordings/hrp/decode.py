"""A frame's header and payload, by the toolkit's own Rake, chip canceller and decoder."""

import math

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import correlate
from thiruwb_torch.channels.base import energy
from thiruwb_torch.coding.base import Decoded
from thiruwb_torch.coding.interleaved import EVERYONE
from thiruwb_torch.detectors.chip_cancellation import ChipCancellation
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.mrc import MrcRake
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.estimation.carrier import track_phase, turn
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, observe_pulses
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.modulation.bursts import TAIL_BITS, BurstCode
from thiruwb_torch.recordings.hrp import fields
from thiruwb_torch.recordings.hrp.frame import laid_out, sections, symbol_values
from thiruwb_torch.recordings.hrp.preambles import DECODED_RATES_KBPS, HEADER_RATE_KBPS, HEADER_SYMBOLS, SFDS, SLOW_SFD
from thiruwb_torch.recordings.hrp.search import symbol_length
from thiruwb_torch.recordings.hrp.source import PER_CHIP, Readable
from thiruwb_torch.recordings.hrp.trace import BLOCK, Trace

_ITERATIONS = 4
_PHASE_REACH = 48
# The tail, and what the Reed–Solomon code can restore.
_MOST_MISSING = 26
# No model of a real radio is better than this, as a share of its signal's power.
_LEAST_NOISE = 1e-2


def decode(trace: Trace, source: Readable) -> None:
    """Fill in what can be read of the frame, and extend its pulses by the decisions: soft ones, unless it decodes."""
    if trace.sfd in (None, SLOW_SFD):
        return
    device, first = trace.taps.device, (trace.sync_symbols + len(SFDS[trace.sfd])) * symbol_length(trace.code)
    trace.pulses = trace.pulses[:first]
    section = sections(trace.code, HEADER_RATE_KBPS, HEADER_SYMBOLS, PER_CHIP, device)[0]
    observation = _observe(trace, source, section)
    metrics = TurboDetector(ChipCancellation(), 2)(observation).llr
    found = BurstCode(HEADER_SYMBOLS, terminated=False).to(device)(metrics)
    trace.pulses = torch.cat([trace.pulses, laid_out(section, section.expected(metrics + found.extrinsic))])
    header = _decided(found.message)[: fields.HEADER_BITS]
    trace.header = None if _missing(observation) else fields.read_header(header)
    trace.length, trace.psdu, trace.corrected = len(trace.pulses), None, None
    if trace.header is None or trace.header.rate_kbps not in DECODED_RATES_KBPS:
        return
    symbols = fields.HEADER_BITS + fields.coded_length(trace.header.octets) + TAIL_BITS
    if symbols == HEADER_SYMBOLS:
        # With no payload to check, it does not count as decoded: a third of all random headers are valid.
        trace.psdu = b""
        return
    parts = sections(trace.code, trace.header.rate_kbps, symbols, PER_CHIP, device)
    trace.length += parts[1].offset.shape[3] * parts[1].period
    _follow_carrier(trace, source, parts[1])
    observation, code = _observe(trace, source, parts[1]), _AfterHeader(symbols, metrics).to(device)
    # The Rake is enough for most frames, and costs a fraction of the loop.
    for detector in (MrcRake(), TurboDetector(ChipCancellation(), _ITERATIONS, damping=0.2)):
        result = CodedDetector(detector, code)(observation)
        bits = _decided(result.llr)
        if _missing(observation) > _MOST_MISSING:
            break
        trace.psdu, trace.corrected = fields.read_payload(bits[fields.HEADER_BITS :])
        if trace.corrected == 0 or (trace.corrected is not None and fields.fcs_holds(trace.psdu)):
            trace.is_decoded, bits[fields.HEADER_BITS :] = True, fields.payload_bits(trace.psdu)
            values = symbol_values(bits).to(device)[None, None].tensor_split([HEADER_SYMBOLS], 2)
            sent = [laid_out(part, part.sent(own)) for part, own in zip(parts, values, strict=True)]
            trace.pulses = torch.cat([trace.pulses[:first], *sent])
            return
    assert result.symbol_llr is not None
    trace.pulses = torch.cat([trace.pulses, laid_out(parts[1], parts[1].expected(result.symbol_llr))])


class _AfterHeader(BurstCode):
    """The code runs on from the header, whose symbols have already been detected."""

    def __init__(self, symbols: int, header: Tensor) -> None:
        super().__init__(symbols)
        self._header = header.unflatten(2, (-1, HEADER_SYMBOLS))

    def forward(self, llr: Tensor, users: slice = EVERYONE) -> Decoded:
        shape = (self._header.shape[2], -1)
        header = self._header.expand(len(llr), -1, -1, -1)
        message, extrinsic = super().forward(torch.cat([header, llr.unflatten(2, shape)], 3).flatten(2))
        return Decoded(message, extrinsic.unflatten(2, shape)[..., HEADER_SYMBOLS:].flatten(2))


def _missing(observation: Observation) -> int:
    """Symbols that lie past the recording or in a gap. They would decode as zeros, which pass every check."""
    by_value = observation.samples.view(observation.collisions.pulses.values, -1)
    return int((by_value == 0).all(0).sum())


def _decided(llr: Tensor) -> np.ndarray:
    return (llr[0, 0] < 0).cpu().numpy().astype(int)


def _after_known(trace: Trace, source: Readable, section: Alphabet) -> Tensor:
    """The samples of the section that follows the trace's pulses, without their echoes."""
    taps = len(trace.taps)
    samples = trace.read(source, len(trace.pulses), section.offset.shape[3] * section.period + taps)
    samples[: taps - 1] -= trace.shaped(trace.pulses[-taps:])[taps:]
    return samples


def _observe(trace: Trace, source: Readable, section: Alphabet) -> Observation:
    samples, size = _after_known(trace, source, section), float(energy(trace.taps).sqrt())
    # At unit energy the pulses' mean power is their density. All else in the samples counts as noise.
    samples, taps, own = samples / size, trace.taps / size, section.offset.shape[1] / (2 * section.period)
    noise = max(float(energy(samples)) / len(samples) - own, trace.noise / size**2, _LEAST_NOISE * own)
    return observe_pulses(
        Rake(), Recorded(samples[None]), section, taps[None, None], taps.real.new_full((1,), noise / 2)
    )


def _follow_carrier(trace: Trace, source: Readable, section: Alphabet) -> None:
    """Into the payload, before it is decided: the squares of its bursts' matches have twice the carrier's phase."""
    starts, known = section.starts(), len(trace.pulses)
    matches = correlate(_after_known(trace, source, section)[None], starts, trace.taps[None, None]) * section.spreading
    bursts = matches.view(2, -1, starts.shape[3]).sum(1).square().sum(0) / (starts.shape[1] // 2 * energy(trace.taps))
    blocks = torch.arange(math.ceil(trace.length / BLOCK), device=starts.device)
    expected = torch.nn.functional.pad(trace.shaped(trace.pulses)[:known], (0, -known % BLOCK)).view(-1, BLOCK)
    samples = trace.read(source, 0, expected.numel()).view(-1, BLOCK)
    squares = (samples * expected.conj()).sum(1).square() / energy(expected).maximum(energy(trace.taps))
    squares = torch.nn.functional.pad(squares, (0, len(blocks) - len(squares)))
    squares.index_add_(0, (known + starts[0, 0, 0]) // BLOCK, bursts)
    phase = track_phase(squares, _PHASE_REACH, 0.2)
    phase = phase - 2 * math.pi * torch.round(phase[len(expected) // 2] / (2 * math.pi))
    trace.gain = trace.gain[blocks.clamp(max=len(trace.gain) - 1)] * turn(phase / 2)
