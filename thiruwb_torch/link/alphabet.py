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


@dataclass(frozen=True, kw_only=True)
class Alphabet(Pulses):
    """All pulses that any value of a symbol would send. Their offsets count from the start of the symbol.

    They come in runs, each with the same `pattern` of distances from its first. `chips_per_frame` is a whole symbol.
    """

    weights: Tensor  # [values, pulses]: what each value puts on each pulse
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
        """From each pulse's combined sample, each value's correlation, as [users, 1, batch, values * symbols]."""
        return matmul(self.weights.to(combined.dtype), (self.spreading * combined).transpose(1, 2)).flatten(2)[:, None]

    def width(self, taps: int) -> int:
        return covered_chips(self.offset.shape[1] // len(self.pattern), self.pattern, taps)


def covered_chips(runs: int, pattern: tuple[int, ...], taps: int) -> int:
    """The most chips that the pulses of all of a symbol's values reach."""
    return runs * (taps + sum(min(later - earlier, taps) for earlier, later in itertools.pairwise(pattern)))
