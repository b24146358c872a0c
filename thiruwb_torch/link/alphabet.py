"""M-ary symbols, which are one of several waveforms, such as pulse positions.

A detector returns a log-likelihood for each value of such a symbol, in place of one
LLR. They lie along the last axis of every tensor, as [values * symbols]: the first
value of all symbols, then the second value of all symbols, and so on.
"""

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch.link.pulses import Pulses


@dataclass(frozen=True, kw_only=True, eq=False)
class Alphabet(Pulses):
    """All the pulses that any value of a symbol would send. A `Modulation` makes it.

    Attributes:
        offset: Chips from the start of the pulse's symbol, as integers
            [users, pulses of a symbol, batch, symbols].
        spreading: Each pulse's amplitude before the value's weight, in the same shape.
        chips_per_frame: The length of a whole symbol.
        reach: The largest difference between two offsets of a packet.
        is_even: As for `Pulses`.
        carrier: None, as recordings with carrier offsets have antipodal symbols.
        delays: The part of the offsets that is each user's delay, [batch, users].
        weights: The amplitude that each value puts on each pulse,
            [values, pulses of a symbol].
        pattern: The pulses come in runs. This holds each pulse's distance in chips
            from the first pulse of its run.
        sampling: As in `Pulses`. A modulation has one sample of each chip.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(modulation=uwb.Ppm(4))
        >>> packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0))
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
        mean_square_weight = self.weights.square().mean(0)
        return self.spreading**2 * mean_square_weight[:, None, None]

    def starts(self) -> Tensor:
        symbol = torch.arange(self.offset.shape[3], device=self.offset.device)
        return self.offset + self.period * symbol

    def sent(self, symbols: Tensor) -> Tensor:
        weights = self.weights[symbols.long()]  # [batch, users, symbols, pulses]
        return self.spreading * weights.permute(1, 3, 0, 2)

    def expected(self, llr: Tensor) -> Tensor:
        # [batch, users, values, symbols]
        probabilities = llr.unflatten(2, (self.values, -1)).softmax(2)
        mean_weights = matmul(self.weights.T.to(probabilities.dtype), probabilities)
        return self.spreading * mean_weights.permute(1, 2, 0, 3)

    def matched(self, combined: Tensor) -> Tensor:
        # Return each value's correlation, as [users, 1, batch, values * symbols].
        despread = (self.spreading * combined).transpose(1, 2)
        correlations = matmul(self.weights.to(combined.dtype), despread)
        return correlations.flatten(2)[:, None]

    def own_amplitude(self, captured: Tensor) -> Tensor:
        # Halved, so that the formula for an antipodal bit's LLR gives a value's
        # log-likelihood, which is its correlation over σ².
        return captured / 2

    def width(self, taps: int) -> int:
        runs = self.offset.shape[1] // len(self.pattern)
        return covered_chips(runs, self.pattern, taps)


def covered_chips(runs: int, pattern: tuple[int, ...], taps: int) -> int:
    """Return the most chips that the pulses of all values of one symbol can cover."""
    gaps = [later - earlier for earlier, later in itertools.pairwise(pattern)]
    # Each further pulse of a run adds the chips that the one before it did not reach.
    chips_of_a_run = taps + sum(min(gap, taps) for gap in gaps)
    return runs * chips_of_a_run
