"""Looking for a SYNC: any code, any carrier offset, in blocks as short as the shortest."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._kernels import repeatable
from thiruwb_torch._kernels.arithmetic import single_matmul
from thiruwb_torch.channels.base import energy
from thiruwb_torch.estimation.carrier import moving_sum, turn
from thiruwb_torch.recordings.hrp.preambles import preamble_code, preamble_symbol
from thiruwb_torch.recordings.hrp.source import PER_CHIP

BLOCK_SYMBOLS = 16
# A response's energy may lie in one chip or in many.
_REACHES = (1, 16)
# For each lag, code, offset and block: about once in a minute of noise.
_FALSE_ALARM = 1e-13
_BLOCKS_AT_ONCE = 4
# This quantile of the power is the same for real and for complex noise, and lies below a response's lags.
_FLOOR_QUANTILE = 0.8


class Candidate(NamedTuple):
    energy: float  # of the response there
    code: int
    peak: int  # where the strongest part of the block's first symbol would start
    offset: float  # of the carrier, in radians a sample


@functools.cache
def symbol_length(code: int) -> int:
    return PER_CHIP * len(preamble_symbol(code))


def candidates(samples: Tensor, first: int, codes: Sequence[int], most_offset: float) -> list[Candidate]:
    """The strongest of each block and code that stands out from the other lags, the strongest first."""
    thresholds, found = _thresholds(samples), list[Candidate]()
    for _, family in itertools.groupby(codes, symbol_length):
        found += _of_one_length(samples, first, tuple(family), most_offset, thresholds)
    return sorted(found, reverse=True)


def _of_one_length(
    samples: Tensor, first: int, codes: tuple[int, ...], most_offset: float, thresholds: list[float]
) -> Iterator[Candidate]:
    length, device, hop = symbol_length(codes[0]), samples.device, BLOCK_SYMBOLS // 2
    spacing = math.pi / (BLOCK_SYMBOLS * length)
    count = math.ceil(most_offset / spacing - 0.5)
    offsets = spacing * torch.arange(-count, count + 1, device=device)
    across = turn(-offsets[:, None] * (length * torch.arange(BLOCK_SYMBOLS, device=device))) / BLOCK_SYMBOLS
    within, shifted = turn(-offsets[:, None] * torch.arange(length, device=device)), _shifted_codes(codes, device)
    blocks = samples[: len(samples) // length * length].view(-1, length).unfold(0, BLOCK_SYMBOLS, hop).mT
    for number, group in enumerate(blocks.split(_BLOCKS_AT_ONCE)):
        means = torch.view_as_real(single_matmul(across, group) * within).unflatten(2, (shifted.shape[1], -1))
        # [codes * shifts, blocks * offsets * the samples between two pulses], for the real and the imaginary part
        parts = single_matmul(shifted, means.permute(4, 2, 0, 1, 3).flatten(2))
        power = (
            parts[0]
            .square_()
            .addcmul_(parts[1], parts[1])
            .view(len(codes), -1, len(group), len(offsets), means.shape[3])
        )
        usual, highest = power.mean((1, 4)), power.amax(1).amax(3)
        # No window stands out unless one of its lags does.
        places = (highest > min(thresholds) * usual).nonzero().T
        if places.numel():
            rows = power[places[0], :, places[1], places[2]]
            for (code, block, offset), (height, lag) in _standing_out(rows, places, thresholds):
                start = first + (number * _BLOCKS_AT_ONCE + block) * hop * length
                yield Candidate(height, codes[code], start + lag, (offset - count) * spacing)


def _standing_out(rows: Tensor, places: Tensor, thresholds: list[float]) -> list[tuple[list[int], tuple[float, int]]]:
    """`rows` are [places, shifts of the code, samples between two pulses]."""
    # Another frame's STS has its pulses on the same few samples, so those have a higher floor at every shift.
    quantile = repeatable.kth_smallest(rows, round(_FLOOR_QUANTILE * rows.shape[1]), 1)
    floor = quantile[:, None] / -math.log(1 - _FLOOR_QUANTILE)
    relative = (rows / floor.maximum(rows.mean((1, 2), keepdim=True))).flatten(1)
    each = zip(_REACHES, thresholds, strict=True)
    passes = torch.stack([_highest(relative, reach) > threshold * (2 * reach + 1) for reach, threshold in each]).any(0)
    rows = rows[passes].flatten(1)
    peaks = zip(_highest(rows, _REACHES[-1]).tolist(), rows.argmax(1).tolist(), strict=True)
    best = sorted(zip(places.T[passes].tolist(), peaks, strict=True), key=lambda one: one[1])
    return list({tuple(place[:2]): (place, peak) for place, peak in best}.values())


def _highest(rows: Tensor, reach: int) -> Tensor:
    """The largest sum of each row's values within `reach` of one lag, round the circle."""
    return moving_sum(torch.cat([rows[:, -reach:], rows, rows[:, :reach]], 1), reach)[:, reach:-reach].amax(1)


def _thresholds(samples: Tensor) -> list[float]:
    """Over the mean, for each window. Noise that fills only part of the band has fewer independent lags."""
    from scipy import special

    total = max(float(energy(samples)), 1e-30)
    alike = [float((samples[lag:] * samples[:-lag].conj()).sum().abs()) / total for lag in range(1, 5)]
    counts = [max(1.0, (2 * reach + 1) / (1 + 2 * sum(one**2 for one in alike))) for reach in _REACHES]
    return [float(special.gammainccinv(count, _FALSE_ALARM)) / count for count in counts]


@functools.lru_cache(8)
def _shifted_codes(codes: tuple[int, ...], device: torch.device) -> Tensor:
    """[codes * shifts, entries], scaled so that a symbol gives its response."""
    rows = [
        np.roll(entries, shift) / np.abs(entries).sum()
        for entries in map(preamble_code, codes)
        for shift in range(len(entries))
    ]
    return torch.from_numpy(np.array(rows)).float().to(device)
