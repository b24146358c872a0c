"""A user's response and carrier from its first symbols, and whether it is there at all.

With their pulses added, the symbols are the rows of a matrix of rank one: a bit and a phase, times the response.
"""

import math

import torch
from torch import Tensor

from thiruwb_torch.channels.base import energy
from thiruwb_torch.estimation.carrier import moving_sum, turn, turning_rate
from thiruwb_torch.estimation.solve import best_span
from thiruwb_torch.recordings.captures.pilots.track import Residual, Sender, Track

_SYMBOLS = 256
_SAMPLES_AT_ONCE = 2**21
_BASELINES = 8
# By how many symbols the search may miss the start of a code that repeats.
_MOST_SLIP = 12
_TINY = 1e-30


def first_look(residual: Residual, sender: Sender, peak: int, offset: float, most_offset: float, taps: int) -> Track:
    """At a response of `taps` samples whose strongest part starts near `peak`."""
    cycle = sender.cycle if sender.delay is None else None
    slips = [0] if cycle is None else [cycle * step for step in range(-_MOST_SLIP // cycle, 1 - -_MOST_SLIP // cycle)]
    symbols = torch.arange(sender.symbols, device=sender.hops.device)
    head, tail = symbols[:_SYMBOLS], symbols[_SYMBOLS:][-4 * _MOST_SLIP :]

    def explained(track: Track) -> float:
        """The energy at both ends of the packet, of which a start that has slipped loses some."""
        own = energy(track.taps).clamp(min=_TINY)
        if cycle is None or not len(tail):
            return float(own)
        rows = _Look(residual, sender, tail, track.start + taps, track.offset, taps).rows[:, :taps]
        return float(len(head) * own + energy((rows * track.taps.conj()).sum(1)) / own)

    looks = (_Look(residual, sender, head, peak + slip * sender.period, offset, taps) for slip in slips)
    return max((look.track(most_offset) for look in looks), key=explained)


class _Look:
    def __init__(
        self, residual: Residual, sender: Sender, symbols: Tensor, peak: int, offset: float, taps: int
    ) -> None:
        self._residual, self._sender, self._offset, self._taps = residual, sender, offset, taps
        self._symbols, self._first = symbols, peak - taps
        self._pulses = self._under_pulses(self._first, 2 * taps)
        self.rows = self._added(self._pulses, offset)

    def _under_pulses(self, first: int, length: int) -> Tensor:
        """[frames, symbols, length], with the polarities taken off."""
        sender, parts = self._sender, []
        for group in self._symbols.split(max(1, _SAMPLES_AT_ONCE // sender.period)):
            times = sender.times(group)
            low, high = int(times.min()), int(times.max())
            parts.append(self._residual.read(first + low, high - low + length).unfold(0, length, 1)[times - low])
        return torch.cat(parts, 1) * sender.spreading[:, self._symbols, None]

    def _added(self, pulses: Tensor, offset: float) -> Tensor:
        if not pulses.is_complex():
            return pulses.sum(0)
        return (pulses * turn(-offset * self._sender.times(self._symbols).to(pulses.real.dtype))[..., None]).sum(0)

    def track(self, most_offset: float) -> Track:
        sender, offset, count = self._sender, self._offset, len(self._symbols)
        response = _common_row(self.rows)
        for _ in range(2):
            matched = (self._pulses * response.conj()).sum(2, keepdim=True)
            offset = max(self._offsets(matched, offset, most_offset), key=lambda one: self._decide(matched, one)[0])
            bits = self._decide(matched, offset)[1]
            response = _without_noise((bits[:, None] * self._added(self._pulses, offset)).mean(0))
        first = best_span(response.abs().square(), self._taps)
        phase = offset * sender.period * torch.arange(sender.symbols, dtype=bits.dtype, device=bits.device)
        soft_bits = torch.nn.functional.pad(sender.pilots, (0, sender.symbols - len(sender.pilots)))
        taps = response[first : first + self._taps]
        return Track(sender, self._first + first, taps, offset, phase, soft_bits, *self._score(count))

    def _offsets(self, matched: Tensor, offset: float, most: float) -> list[float]:
        """Squaring removes the bits, and with them any half turn from one symbol to the next."""
        if not matched.is_complex() or not most:
            return [0.0]
        period = self._sender.period
        rate = turning_rate(self._added(matched, offset)[:, 0] ** 2) / 2
        found = sorted((offset + (rate + half * math.pi) / period for half in range(-2, 3)), key=abs)
        return [one for one in found if abs(one) <= most + 0.25 * math.pi / period] or found[:1]

    def _decide(self, matched: Tensor, offset: float) -> tuple[float, Tensor]:
        """How well the symbols and the pilots fit that offset, and the bits."""
        values, pilots = self._added(matched, offset)[:, 0], self._sender.pilots[: len(self._symbols)]
        if values.is_complex():
            values = (values * turn(-values.square().sum().angle() / 2)).real
        agreement = (values[: len(pilots)] * pilots).sum()
        bits = torch.cat([pilots, torch.where(values[len(pilots) :] * agreement < 0, -1.0, 1.0)])
        return float(agreement.abs() + values[len(pilots) :].abs().sum()), bits

    def _score(self, count: int) -> tuple[float, float]:
        """Each half of the symbols through the other half's response, against the same filters at other times.

        Logarithms keep a few collisions from counting for much. The other times also give the noise variance.
        """
        length = 2 * self._taps
        filters = torch.stack([_common_row(self.rows[half::2]) for half in (1, 0)])[self._symbols % 2].conj()
        elsewhere = self._under_pulses(self._first + length, _BASELINES * length).split(length, 2)
        here, *others = (
            (self._added(one, self._offset) * filters).sum(1).abs().square() for one in (self._pulses, *elsewhere)
        )
        baseline = torch.cat(others)
        unit = baseline.median().maximum(1e-6 * here.mean()).clamp(min=_TINY)
        found, usual = (here / unit).log1p(), (baseline / unit).log1p()
        score = (found.mean() - usual.mean()) / usual.std().clamp(min=0.4) * math.sqrt(count)
        return float(score), float(baseline.mean().maximum(unit)) / (2 if filters.is_complex() else 1)


def _common_row(rows: Tensor) -> Tensor:
    """Of unit energy. No row counts for much more than another, and a column by the signal that it seems to hold."""
    sizes = energy(rows)
    rows = rows / (sizes + sizes.median()).sqrt().clamp(min=_TINY)[:, None]
    power = moving_sum(energy(rows.T), 1)
    excess = (power - power.median()).clamp(min=0)
    weighted = rows * (excess / excess.max().clamp(min=_TINY) + 0.01).pow(0.25)
    common = (torch.linalg.svd(weighted, full_matrices=False).U[:, :1].conj() * weighted).sum(0)
    return common / energy(common).sqrt().clamp(min=_TINY)


def _without_noise(response: Tensor) -> Tensor:
    """Half of the span holds noise alone, and each tap is shrunk by that."""
    power = moving_sum(response.abs().square(), 2)
    return response * (1 - 1.5 * power.quantile(0.25) / power.clamp(min=_TINY)).clamp(min=0)
