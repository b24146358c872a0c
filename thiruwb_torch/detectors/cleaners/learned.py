"""The learned cleaner."""

import math

import torch
from torch import Tensor, nn

from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.cleaners.base import (
    Cleaner,
    chip_power,
    chips_of,
    local_mean,
    over_the_median,
    spectrum_of,
)
from thiruwb_torch.detectors.cleaners.repeats import find_repeats


class LearnedCleaner(Cleaner):
    """A cleaner that is not told what is present. It takes three steps, each of which starts near a fixed rule.

    1. A convolutional network masks the residual's spectrum.
    2. It looks for one response that repeats all through the packet, as a hidden user's does, and finds each of its
       pulses. A small network decides whether to trust them, and they are subtracted.
    3. A convolutional network sets each chip's noise variance from what is left.

    `load_detector("chip_learned")` has the shipped weights.

    Args:
        width: The channels of the networks.
        taps: The length of the repeating response.
        rounds: The rounds of expectation maximisation that look for it. 0 leaves that step out.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> type(uwb.load_detector("chip_learned").pulse_detector.cleaner).__name__
        'LearnedCleaner'
    """

    def __init__(self, width: int = 12, taps: int = 32, rounds: int = 4) -> None:
        super().__init__()
        self.width, self.taps = require_integer("width", width, maximum=1024), require_integer("taps", taps, 16, 1024)
        self.rounds = require_integer("rounds", rounds, 0, 100)
        self.mask, self.spread = _Convolutions(2, self.width, 1), _Convolutions(4, self.width, 3)
        self.trust = nn.Sequential(nn.Linear(4, self.width), nn.Tanh(), _zeroed(nn.Linear(self.width, 2)))
        self.outliers = nn.Parameter(torch.zeros(self.rounds))

    def forward(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        residual, unsure = self._masked(residual), torch.zeros_like(residual)
        if self.rounds:
            residual, unsure = self._without_repeats(residual, variance, noise_variance)
        expected = (variance + unsure).mean(2, keepdim=True)
        power = chip_power(residual) / expected
        nearby = local_mean(power.clamp(max=100), 5)
        seen = (power, nearby, expected / noise_variance - 1, unsure.mean(2, keepdim=True) / noise_variance)
        impulse, burst, floor = self.spread(torch.log1p(torch.cat(seen, 2).clamp(min=0))).split(1, 2)
        excess = (
            power * torch.sigmoid(3 * (torch.log1p(power) - math.log(11)) + 3 * impulse)
            + (nearby - 1).relu() * torch.sigmoid(3 * burst - 2)
            + nn.functional.softplus(3 * floor - 4)
        )
        return residual, noise_variance + unsure + expected * excess

    def _masked(self, residual: Tensor) -> Tensor:
        level = torch.log1p(over_the_median(spectrum := spectrum_of(residual)))[..., None]
        change = self.mask(torch.cat([level, local_mean(level, 33)], 2))
        return chips_of(spectrum * torch.sigmoid(3 * (math.log(17) - level) + 3 * change)[..., 0], residual)

    def _without_repeats(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        found = find_repeats(residual, variance, self.taps, 9 * self.outliers.exp())
        # The known users' own pulses repeat too, but they leave the residual no larger than is expected.
        surprise = torch.log1p((residual.square() / variance).clamp(max=16)).mean((1, 2)) / 0.53
        seen = (found.snr + 0.1, 50 * found.rate + 0.01, surprise + 0.01, (variance / noise_variance).mean((1, 2)))
        change, doubt = self.trust(torch.stack(seen, 1).log()).T[..., None, None]
        trust = torch.sigmoid(
            3 * change + 2 * (seen[0].log() - 2)[:, None, None] + 10 * (surprise - 1.1).clamp(max=0.2)[:, None, None]
        )
        return residual - trust * found.mean, trust * 4 * torch.sigmoid(doubt - 1) * found.variance


class _Convolutions(nn.Module):
    """Two layers along [batch, length, channels]. The second also hears the mean of the first over the whole length."""

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first, self.second = (
            nn.Conv1d(inputs, width, 5, padding=2),
            nn.Conv1d(width, width, 3, padding=2, dilation=2),
        )
        self.whole, self.last = nn.Linear(width, width), _zeroed(nn.Linear(width, outputs))

    def forward(self, values: Tensor) -> Tensor:
        hidden = self.first(values.mT).relu()
        return self.last((self.second(hidden) + 4 * self.whole(hidden.mean(2))[..., None]).relu().mT)


def _zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
