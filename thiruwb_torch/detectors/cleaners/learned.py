"""The learned interference suppressor."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from thiruwb_torch._kernels.arithmetic import convolved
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

# About the mean of log(1 + z²) for a standard normal z.
_SURPRISE_OF_NOISE = 0.53


class LearnedCleaner(Cleaner):
    """An interference suppressor that is trained, and is not told what is present.

    It takes three steps, each of which starts near a fixed rule.

    1. A convolutional network masks the residual's spectrum.
    2. It looks for one response that repeats all through the packet, as a hidden user's
       does, and finds each of its pulses. A small network decides whether to trust
       them, and they are subtracted.
    3. A convolutional network sets each chip's noise variance from what is left.

    `load_detector("chip_learned")` has the shipped weights. It needs one antenna, and
    one sample a chip.

    Args:
        width: The channels of the networks.
        taps: The length of the repeating response.
        rounds: The rounds of expectation maximisation that look for that response.
            0 leaves the step out.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> type(uwb.load_detector("chip_learned").pulse_detector.cleaner).__name__
        'LearnedCleaner'
    """

    def __init__(self, width: int = 12, taps: int = 32, rounds: int = 4) -> None:
        super().__init__()
        self.width = require_integer("width", width, maximum=1024)
        self.taps = require_integer("taps", taps, 16, 1024)
        self.rounds = require_integer("rounds", rounds, 0, 100)
        # Each network's output starts at zero, and adjusts its step's fixed rule.
        self.mask = _Convolutions(inputs=2, width=self.width, outputs=1)
        self.spread = _Convolutions(inputs=4, width=self.width, outputs=3)
        self.trust = nn.Sequential(
            nn.Linear(4, self.width), nn.Tanh(), _zeroed(nn.Linear(self.width, 2))
        )
        self.outliers = nn.Parameter(torch.zeros(self.rounds))

    def forward(
        self, residual: Tensor, variance: Tensor, noise_variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        # The variance that is left by subtracting pulses which are not certain.
        uncertainty = torch.zeros_like(residual)
        residual = self._masked(residual)
        if self.rounds:
            residual, uncertainty = self._without_repeats(
                residual, variance, noise_variance
            )
        return residual, self._noise_variance(
            residual, variance, noise_variance, uncertainty
        )

    def _masked(self, residual: Tensor) -> Tensor:
        """Return the residual without the peaks of its spectrum."""
        spectrum = spectrum_of(residual)
        level = torch.log1p(over_the_median(spectrum))[..., None]
        change = self.mask(torch.cat([level, local_mean(level, 33)], 2))
        # The fixed rule halves a bin that has 16 times the median power.
        gain = torch.sigmoid(3 * (math.log(17) - level) + 3 * change)
        return chips_of(spectrum * gain[..., 0], residual)

    def _without_repeats(
        self, residual: Tensor, variance: Tensor, noise_variance: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the residual less any repeating pulses, and their uncertainty."""
        found = find_repeats(residual, variance, self.taps, 9 * self.outliers.exp())
        # The known users' own pulses repeat too, but they leave the residual no larger
        # than is expected. The surprise is then about 1.
        power = (residual.square() / variance).clamp(max=16)
        surprise = torch.log1p(power).mean((1, 2)) / _SURPRISE_OF_NOISE

        snr = found.snr + 0.1
        features = [
            snr,
            50 * found.rate + 0.01,
            surprise + 0.01,
            (variance / noise_variance).mean((1, 2)),
        ]
        outputs = self.trust(torch.stack(features, 1).log())
        change, doubt = outputs.T[..., None, None]

        # The fixed rule trusts strong pulses in a residual larger than expected.
        by_strength = 2 * (snr.log() - 2)[:, None, None]
        by_surprise = 10 * (surprise - 1.1).clamp(max=0.2)[:, None, None]
        trust = torch.sigmoid(3 * change + by_strength + by_surprise)
        cleaned = residual - trust * found.mean
        uncertainty = trust * 4 * torch.sigmoid(doubt - 1) * found.variance
        return cleaned, uncertainty

    def _noise_variance(
        self,
        residual: Tensor,
        variance: Tensor,
        noise_variance: Tensor,
        uncertainty: Tensor,
    ) -> Tensor:
        """Return each chip's noise variance, with impulses, bursts and a floor."""
        expected = (variance + uncertainty).mean(2, keepdim=True)
        power = chip_power(residual) / expected
        nearby_power = local_mean(power.clamp(max=100), 5)
        features = [
            power,
            nearby_power,
            expected / noise_variance - 1,
            uncertainty.mean(2, keepdim=True) / noise_variance,
        ]
        outputs = self.spread(torch.log1p(torch.cat(features, 2).clamp(min=0)))
        impulse, burst, floor = outputs.split(1, 2)

        # The fixed rule takes a chip for an impulse from 10 times the expected power.
        past_threshold = torch.log1p(power) - math.log(11)
        excess = power * torch.sigmoid(3 * past_threshold + 3 * impulse)
        excess = excess + (nearby_power - 1).relu() * torch.sigmoid(3 * burst - 2)
        excess = excess + softplus(3 * floor - 4)
        return noise_variance + uncertainty + expected * excess


class _Convolutions(nn.Module):
    """Two convolutions along values [batch, length, channels], and a linear output.

    The second layer is also given the mean of the first over the whole length.
    """

    def __init__(self, inputs: int, width: int, outputs: int) -> None:
        super().__init__()
        self.first = nn.Conv1d(inputs, width, kernel_size=5, padding=2)
        self.second = nn.Conv1d(width, width, kernel_size=3, padding=2, dilation=2)
        self.whole = nn.Linear(width, width)
        self.last = _zeroed(nn.Linear(width, outputs))

    def forward(self, values: Tensor) -> Tensor:
        hidden = convolved(self.first, values.mT).relu()
        of_the_whole = 4 * self.whole(hidden.mean(2))[..., None]
        hidden = convolved(self.second, hidden) + of_the_whole
        return self.last(hidden.relu().mT)


def _zeroed(layer: nn.Linear) -> nn.Linear:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
