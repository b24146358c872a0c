"""The scrambled timestamp sequence of 802.15.4z, found and estimated without its key."""

import torch
from torch import Tensor

from thiruwb_torch.channels.base import energy
from thiruwb_torch.recordings.hrp.frame import sts_pulses
from thiruwb_torch.recordings.hrp.preambles import STS_GAP, STS_SPACING, STS_UNIT, STS_UNITS, has_high_prf
from thiruwb_torch.recordings.hrp.source import PER_CHIP, Readable
from thiruwb_torch.recordings.hrp.trace import Trace

_GAP, _UNIT, _STEP = (PER_CHIP * chips for chips in (STS_GAP, STS_UNIT, STS_SPACING))
_ITERATIONS = 6
# A carrier and a clock that are only known from the preamble lose part of the sum. Noise passes once in 200,000 frames.
_LEAST_SHARE, _DEVIATIONS = 0.3, 3.5
_LEAST_NOISE = 1e-2


def append_sts(trace: Trace, source: Readable, recorded: int) -> int | None:
    """Extend a trace's pulses by the STS that follows them, if one does, and return its length in units.

    An STS is known by its pulses on every eighth chip. Its length doubles for as long as they go on.
    """
    if not has_high_prf(trace.code):
        return None
    known, units = trace.pulses, 0
    inside = int(((recorded - trace.origin) / (1 + trace.drift) - len(known) - _GAP) // _UNIT)
    for longer in STS_UNITS:
        seen = min(longer, inside)
        if seen <= units or not _is_there(trace, source, len(known) + _GAP + units * _UNIT, seen - units):
            break
        trace.pulses, units = known, longer
        trace.pulses = torch.cat([known, sts_pulses(_signs(trace, source, units), PER_CHIP)])
        # The clock and the carrier must hold over the next stretch, which is as long again.
        trace.fit(source, recorded)
    return units or None


def _matched(trace: Trace, samples: Tensor) -> Tensor:
    """For a pulse on each sample, its match with the samples, which is 1 if it is alone there."""
    size = len(samples) + len(trace.taps)
    spectrum = torch.fft.fft(samples, size) * torch.fft.fft(trace.taps, size).conj()
    return torch.fft.ifft(spectrum)[: len(samples)] / energy(trace.taps).clamp(min=1e-30)


def _overlaps(trace: Trace, size: int) -> Tensor:
    """The match of two pulses at each lag, round a circle of that size."""
    return torch.fft.ifft(torch.fft.fft(trace.taps, size).abs().square()) / energy(trace.taps).clamp(min=1e-30)


def _is_there(trace: Trace, source: Readable, first: int, units: int) -> bool:
    """Whether the squares of the matches on every eighth chip add up as an STS's would.

    Squares have no sign, and those of noise and of other carriers cancel. Bursts fill the chips between an STS's as
    often as its own, so they cancel in the difference.
    """

    def contrast(matches: Tensor) -> Tensor:
        by_place = matches.square().view(-1, _STEP).sum(0)
        return by_place[0] - by_place[_STEP // 2]

    matches = _matched(trace, trace.read(source, first, units * _UNIT + len(trace.taps)))[: units * _UNIT]
    expected = contrast(_overlaps(trace, 2 * _UNIT)).abs().clamp(min=0.25) * (units * _UNIT // _STEP)
    chance = energy(matches[:: _STEP // 2].square()).sqrt()
    return bool(contrast(matches).abs() > (_LEAST_SHARE * expected).maximum(_DEVIATIONS * chance))


def _signs(trace: Trace, source: Readable, units: int) -> Tensor:
    """The expected sign of each pulse: a linear estimate, and then soft cancellation of its neighbours' echoes."""
    end, count = units * _UNIT + 2 * _GAP, units * _UNIT // _STEP
    starts = _GAP + _STEP * torch.arange(count, device=trace.taps.device)
    squares = _matched(trace, trace.read_on(source, end))[starts].square() * energy(trace.taps)
    trace.follow_carrier(source, starts, squares, len(trace.pulses) + end)
    matches = _matched(trace, trace.read_on(source, end))[starts]
    # With the gaps, the pulses are a circle on which the echoes are one convolution.
    size = end // _STEP
    overlaps = _overlaps(trace, end)[::_STEP]
    crossed = float(overlaps.imag.square().sum())
    noise = max(float(matches.imag.square().mean()) - crossed, _LEAST_NOISE)
    matches, spectrum = matches.real, torch.fft.rfft(overlaps.real).real

    def filtered(values: Tensor, by: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(values, size) * by, size)[:count]

    signs, doubt = torch.zeros_like(matches), 1.0
    for _ in range(_ITERATIONS):
        inverse = 1 / (doubt * spectrum + noise)
        precision = float((spectrum * inverse).mean())
        evidence = filtered(matches - filtered(signs, spectrum), inverse) + precision * signs
        signs = torch.tanh(evidence / max(1 - doubt * precision, 1e-3))
        doubt = float(1 - signs.square().mean())
    # Soft signs follow the noise, so a fit to them as they are would find too strong a response.
    return signs / max(1 - doubt, 0.3)
