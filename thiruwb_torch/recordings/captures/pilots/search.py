"""Where in a recording a user may start.

Each symbol's pulses are added with their polarities, and the symbols' energies are added. So the data help as much as
the pilots do, and the carrier need hold its phase only for one symbol.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels import repeatable
from thiruwb_torch._kernels.arithmetic import single_matmul, widest
from thiruwb_torch.estimation.carrier import moving_sum, turn
from thiruwb_torch.recordings.captures.pilots.track import Residual, Sender

_SYMBOLS = 256
_STARTS_AT_ONCE = 2**15
_LEAST_STARTS = 2**11
_SAMPLES_AT_ONCE = 2**21
# A response's energy may lie in one chip or in many.
_REACHES_IN_CHIPS = (0, 1, 4, 12)
_CANDIDATES = 3


class Candidate(NamedTuple):
    height: float  # in standard deviations of the starts around it
    start: int  # of the strongest part of the response
    offset: float


def coarse_offsets(period: int, most: float) -> list[float]:
    """Half a turn in a symbol apart, so that the nearest loses under 1 dB."""
    count = math.ceil(most * period / math.pi - 0.5)
    return [step * math.pi / period for step in range(-count, count + 1)]


def likely_starts(residual: Residual, sender: Sender, most_offset: float, per_chip: int, taps: int) -> list[Candidate]:
    device, offsets = sender.hops.device, coarse_offsets(sender.period, most_offset)
    symbols = torch.arange(sender.symbols, device=device)
    if sender.symbols > _SYMBOLS:
        # With both ends, a code that repeats has one peak too.
        symbols = torch.cat([symbols[: _SYMBOLS // 2], symbols[-_SYMBOLS // 2 :]])
    starts = residual.recording.length - int(sender.times(symbols[-1:]).max()) + taps
    blocks = math.ceil(starts / _STARTS_AT_ONCE)
    size, found = max(math.ceil(starts / blocks), _LEAST_STARTS * per_chip) + 2 * taps, []
    for middle in (round((block + 0.5) * starts / blocks) for block in range(blocks)):
        first = middle - size // 2
        energy = _energy(residual, sender, symbols, offsets, first, size)
        place = torch.arange(first, first + size, device=device)
        possible = (place >= -taps) & (place < starts)
        peaks = [_peak(moving_sum(energy, reach * per_chip), possible, taps) for reach in _REACHES_IN_CHIPS]
        found += [(Candidate(height, first + at, offsets[row]), total) for height, total, row, at in peaks]
    # Where a recording is all but silent, a trifle stands out. So the most energy is tried too.
    ranked = [max(found, key=lambda one: one[1])[0], *sorted((one for one, _ in found), reverse=True)]
    chosen: list[Candidate] = []
    for candidate in ranked:
        if len(chosen) <= _CANDIDATES and all(abs(candidate.start - other.start) > taps // 2 for other in chosen):
            chosen.append(candidate)
    return chosen


def _energy(residual: Residual, sender: Sender, symbols: Tensor, offsets: list[float], first: int, size: int) -> Tensor:
    """[offsets, starts]. With several frames, each pulse's own energy is left out, since any signal has that."""
    total: Tensor | float = 0.0
    halves = symbols.tensor_split(2 if sender.symbols > _SYMBOLS else 1)
    for group in (group for half in halves for group in half.split(max(1, _SAMPLES_AT_ONCE // sender.period))):
        times, spreading = sender.times(group), sender.spreading[:, group].float()
        low, high = int(times.min()), int(times.max())
        samples = residual.read(first + low, high - low + size)
        samples, weights = samples.to(torch.complex64 if samples.is_complex() else torch.float32), spreading[None]
        if samples.is_complex():
            weights = weights * turn(
                -torch.tensor(offsets, device=spreading.device)[:, None, None] * sender.within(group)
            )
        power, own = _power(samples), samples.real.new_zeros(size)
        energy = own.new_zeros(len(weights), size)
        for places, factors, squares in zip(
            (times - low).T.tolist(), weights.permute(2, 0, 1), spreading.square().T.tolist(), strict=True
        ):
            energy += _power(single_matmul(factors, torch.stack([samples[at : at + size] for at in places])))
            for at, square in zip(places, squares, strict=True) if len(places) > 1 else ():
                own.add_(power[at : at + size], alpha=square)
        total = total + energy - own
    assert isinstance(total, Tensor)
    return total


def _power(values: Tensor) -> Tensor:
    return values.real.square().addcmul_(values.imag, values.imag) if values.is_complex() else values.square()


def _peak(energy: Tensor, possible: Tensor, taps: int) -> tuple[float, float, int, int]:
    """The highest: over the spread of the other starts, as it is, and its row and column."""
    energy = energy - repeatable.median(energy, 1)[:, None]
    row, at = divmod(int(torch.where(possible, energy, -torch.inf).argmax()), energy.shape[1])
    spread = (
        torch.cat([energy[row, : max(0, at - taps)], energy[row, at + taps :]])
        .to(widest(energy.dtype, energy.device))
        .std()
    )
    return float(energy[row, at] / (spread + 1e-30)), float(energy[row, at]), row, at
