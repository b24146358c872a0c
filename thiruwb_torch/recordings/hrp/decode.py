"""A frame's header and payload, by the toolkit's own Rake, chip canceller and decoder."""

import copy
from typing import NamedTuple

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
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, observe_pulses
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.modulation.bursts import TAIL_BITS, BurstCode
from thiruwb_torch.recordings.hrp import fields
from thiruwb_torch.recordings.hrp.frame import laid_out, sections, symbol_values
from thiruwb_torch.recordings.hrp.preambles import (
    DECODED_RATES_KBPS,
    HEADER_RATE_KBPS,
    HEADER_SYMBOLS,
    HPRF_CODES,
    SFDS,
    SLOW_SFD,
    STS_GAP,
    has_high_prf,
)
from thiruwb_torch.recordings.hrp.search import symbol_length
from thiruwb_torch.recordings.hrp.source import PER_CHIP, Readable
from thiruwb_torch.recordings.hrp.sts import append_sts
from thiruwb_torch.recordings.hrp.trace import Trace

_ITERATIONS = 4
_LEAST_LEVEL = 0.6
# The tail, and what the Reed–Solomon code can restore.
_MOST_MISSING = 26
# No model of a real radio is better than this, as a share of its signal's power.
_LEAST_NOISE = 1e-2


def decode(trace: Trace, source: Readable, recorded: int) -> None:
    """Fill in what can be read of the frame, and extend its pulses by the decisions: soft ones, unless it decodes."""
    if trace.sfd in (None, SLOW_SFD) or trace.code in HPRF_CODES:
        return
    preamble = trace.pulses[: (trace.sync_symbols + len(SFDS[trace.sfd])) * symbol_length(trace.code)]
    # Another frame's STS can pass for this one's, so a payload that decodes comes first.
    trace.pulses, gain = preamble, trace.gain
    _read_data(trace, source)
    leading = None
    if not trace.is_decoded:
        without_sts = copy.copy(trace)
        trace.pulses, trace.gain = preamble, gain
        if (leading := append_sts(trace, source, recorded)) is None:
            vars(trace).update(vars(without_sts))
        else:
            _read_data(trace, source)
    trace.layout, trace.sts_units = None, leading
    if leading is not None:
        trace.length = trace.length if trace.header_rate_kbps else len(trace.pulses)
        is_inside = trace.end - PER_CHIP * STS_GAP - len(trace.taps) <= recorded
        trace.layout = "SP1" if trace.header_rate_kbps else "SP3" if is_inside else None
    elif trace.psdu is not None:
        trace.data_length = trace.length
        read_trailing_sts(trace, source, recorded)


def read_trailing_sts(trace: Trace, source: Readable, recorded: int) -> None:
    """Tell SP2 from SP0, by what follows the payload."""
    trace.pulses = trace.pulses[: trace.data_length]
    trace.sts_units = append_sts(trace, source, recorded)
    trace.layout, trace.length = "SP2" if trace.sts_units else "SP0", len(trace.pulses)


def _read_data(trace: Trace, source: Readable) -> None:
    """Read the header and the payload that follow the trace's pulses."""
    device, first = trace.taps.device, len(trace.pulses)
    rates = DECODED_RATES_KBPS if has_high_prf(trace.code) else (HEADER_RATE_KBPS,)
    tries = [_try_header(trace, source, rate) for rate in rates]
    best = max(tries, key=lambda one: (one.level > _LEAST_LEVEL, one.header is not None, one.level))
    is_there = best.level > _LEAST_LEVEL
    trace.header, trace.header_rate_kbps = (best.header, best.rate_kbps) if is_there else (None, None)
    if is_there:
        trace.pulses = torch.cat([trace.pulses, best.pulses])
    trace.length, trace.psdu, trace.corrected = first + len((best if is_there else tries[0]).pulses), None, None
    if trace.header is None or trace.header.rate_kbps not in DECODED_RATES_KBPS:
        return
    symbols = fields.HEADER_BITS + fields.coded_length(trace.header.octets) + TAIL_BITS
    if symbols == HEADER_SYMBOLS:
        # With no payload to check, it does not count as decoded: a third of all random headers are valid.
        trace.psdu = b""
        return
    parts = sections(trace.code, (best.rate_kbps, trace.header.rate_kbps), symbols, PER_CHIP, device)
    trace.length += _length(parts[1])
    _follow_carrier(trace, source, parts[1])
    observation, code = _observe(trace, source, parts[1]), _AfterHeader(symbols, best.metrics).to(device)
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


class _HeaderTry(NamedTuple):
    rate_kbps: int
    header: fields.Header | None
    metrics: Tensor
    pulses: Tensor  # as they are expected
    level: float  # how much of the decided bursts the samples hold: about 1 if a header is there


def _try_header(trace: Trace, source: Readable, rate_kbps: int) -> _HeaderTry:
    section = sections(trace.code, (rate_kbps, rate_kbps), HEADER_SYMBOLS, PER_CHIP, trace.taps.device)[0]
    observation = _observe(trace, source, section)
    metrics = TurboDetector(ChipCancellation(), 2)(observation).llr
    found = BurstCode(HEADER_SYMBOLS, terminated=False).to(metrics.device)(metrics)
    header = None if _missing(observation) else fields.read_header(_decided(found.message)[: fields.HEADER_BITS])
    if header is not None and header.rate_kbps < rate_kbps != HEADER_RATE_KBPS:
        header = None
    beliefs = metrics + found.extrinsic
    decided = trace.shaped(laid_out(section, section.sent(beliefs.unflatten(2, (section.values, -1)).argmax(2))))
    samples = trace.read_on(source, _length(section))[: len(decided)]
    level = float((samples * decided.conj()).sum().real / energy(decided).clamp(min=1e-30))
    return _HeaderTry(rate_kbps, header, metrics, laid_out(section, section.expected(beliefs)), level)


def _length(section: Alphabet) -> int:
    return section.offset.shape[3] * section.period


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


def _observe(trace: Trace, source: Readable, section: Alphabet) -> Observation:
    samples, size = trace.read_on(source, _length(section)), float(energy(trace.taps).sqrt())
    # At unit energy the pulses' mean power is their density. All else in the samples counts as noise.
    samples, taps, own = samples / size, trace.taps / size, section.offset.shape[1] / (2 * section.period)
    noise = max(float(energy(samples)) / len(samples) - own, trace.noise / size**2, _LEAST_NOISE * own)
    return observe_pulses(
        Rake(), Recorded(samples[None]), section, taps[None, None], taps.real.new_full((1,), noise / 2)
    )


def _follow_carrier(trace: Trace, source: Readable, section: Alphabet) -> None:
    """Into the payload, before it is decided: the squares of its bursts' matches have twice the carrier's phase."""
    starts, samples = section.starts(), trace.read_on(source, _length(section))
    matches = correlate(samples[None], starts, trace.taps[None, None]) * section.spreading
    bursts = matches.view(2, -1, starts.shape[3]).sum(1).square().sum(0) / (starts.shape[1] // 2 * energy(trace.taps))
    trace.follow_carrier(source, starts[0, 0, 0], bursts, trace.length)
