"""Why a recording gave no frame. A SYNC repeats, whatever its code and carrier, and its period shows the true rate."""

import math

import torch
from torch import Tensor

from thiruwb_torch.channels.base import energy
from thiruwb_torch.estimation.carrier import peak_offset
from thiruwb_torch.recordings.hrp.search import symbol_length
from thiruwb_torch.recordings.hrp.source import Source

_BLOCK, _MOST_BLOCKS = 2**15, 256
_PERIODS = range(400, 4200)
# In standard deviations of what noise gives.
_STANDS_OUT = 8
# Two clocks within the standard differ by less than this.
_SAME_RATE = 1e-4


def diagnose(source: Source, max_offset_khz: float) -> str | None:
    """Return what a repeating preamble says of the settings, or None if the recording shows none."""
    if (period := _period(source)) is None:
        return None
    # Codes of 62.4 MHz are by far the most used, so others must fit closely to be believed.
    length = next((n for n in map(symbol_length, (1, 25)) if abs(n / period - 1) < 3e-3), symbol_length(9))
    if abs(length / period - 1) < _SAME_RATE:
        return (
            f"a preamble repeats at the right rate, so its carrier may be more than {max_offset_khz:g} kHz off, or its "
            "code not listed. Set centre_mhz if the receiver was tuned off centre, raise max_offset_khz, check codes, "
            "and check that I and Q are not swapped"
        )
    return (
        f"a preamble repeats {abs(period / length - 1):.2%} too {'slowly' if period > length else 'quickly'} for "
        f"sample_rate={source.rate / 1e6:g}e6. Try sample_rate={source.rate * period / length / 1e6:.5g}e6"
    )


def _period(source: Source) -> float | None:
    """In samples, from the block of the recording that repeats most clearly."""
    firsts = range(0, min(source.length, _MOST_BLOCKS * _BLOCK), _BLOCK // 2)
    likeness = max((_likeness(source.read(first, _BLOCK)) for first in firsts), key=lambda one: float(_clarity(one)))
    if _clarity(likeness) < _STANDS_OUT:
        return None
    near = likeness[_PERIODS.start : _PERIODS.stop]
    first = _PERIODS.start + int((near > 0.7 * near.max()).int().argmax())
    period, multiple = _peak(likeness, first + 2, 4), 2
    # Each multiple gives the period more finely.
    while multiple * period < _BLOCK / 2 and likeness[round(multiple * period)] > near.max() / 4:
        period, multiple = _peak(likeness, round(multiple * period), 2) / multiple, 2 * multiple
    return period


def _likeness(samples: Tensor) -> Tensor:
    """The size of the samples' correlation with themselves, by lag."""
    return torch.fft.ifft(torch.fft.fft(samples, 2 * _BLOCK).abs().square())[:_BLOCK].abs() / energy(samples).clamp(
        min=1e-30
    )


def _clarity(likeness: Tensor) -> Tensor:
    near = likeness[_PERIODS.start : _PERIODS.stop]
    return near.max() / near.square().mean().sqrt().clamp(min=1 / math.sqrt(_BLOCK))


def _peak(values: Tensor, near: int, reach: int) -> float:
    at = near - reach + int(values[near - reach : near + reach + 1].argmax())
    return at + peak_offset(*values[at - 1 : at + 2].tolist())
