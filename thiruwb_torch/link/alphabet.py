"""Symbols that are one of several waveforms, such as positions.

What a detector says of such a symbol is a log-likelihood for each of its values. Those take the place of one LLR along
the last axis of every tensor, as [values * symbols]: all symbols' first value, then all their second, and so on.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch.link.pulses import Pulses


@dataclass(frozen=True, kw_only=True, eq=False)
class Alphabet(Pulses):
    """All the pulses that any value of a symbol would send, which is what a `Modulation` makes.

    Attributes:
        offset: Chips from the start of the pulse's symbol, as integers [users, pulses of a symbol, batch, symbols].
        spreading: Each pulse's amplitude before the value's weight, in the same shape.
        chips_per_frame: The length of a whole symbol.
        reach: The most by which two offsets of a packet differ.
        is_even: As for `Pulses`.
        carrier: None, as recordings with carrier offsets have antipodal symbols.
        delays: The part of the offsets that is each user's delay, [batch, users].
        weights: What each value puts on each pulse, [values, pulses of a symbol].
        pattern: The pulses come in runs of this many, at these distances in chips from the first of their run.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(modulation=uwb.Ppm(4)), 2, torch.Generator().manual_seed(0))
        >>> packets.collisions.pulses.weights.shape
        torch.Size([4, 20])
    """

    weights: Tensor
    pattern: tuple[int, ...]

    @property
    def values(self) -> int:
        return len(self.weights)

    @property
    def period(self) -> int:
        return self.chips_per_frame

    @property
    def mean_power(self) -> Tensor:
        return self.spreading**2 * self.weights.square().mean(0)[:, None, None]

    def starts(self) -> Tensor:
        return self.offset + self.period * torch.arange(self.offset.shape[3], device=self.offset.device)

    def sent(self, symbols: Tensor) -> Tensor:
        return self.spreading * self.weights[symbols.long()].permute(1, 3, 0, 2)

    def expected(self, llr: Tensor) -> Tensor:
        chances = llr.unflatten(2, (self.values, -1)).softmax(2)
        return self.spreading * matmul(self.weights.T.to(chances.dtype), chances).permute(1, 2, 0, 3)

    def matched(self, combined: Tensor) -> Tensor:
        # Each value's correlation, as [users, 1, batch, values * symbols].
        return matmul(self.weights.to(combined.dtype), (self.spreading * combined).transpose(1, 2)).flatten(2)[:, None]

    def own_amplitude(self, captured: Tensor) -> Tensor:
        # With this, the LLR of an antipodal bit is a value's log-likelihood: its correlation over σ².
        return captured / 2

    def width(self, taps: int) -> int:
        return covered_chips(self.offset.shape[1] // len(self.pattern), self.pattern, taps)


def covered_chips(runs: int, pattern: tuple[int, ...], taps: int) -> int:
    """The most chips that the pulses of all of a symbol's values reach."""
    return runs * (taps + sum(min(later - earlier, taps) for earlier, later in itertools.pairwise(pattern)))
