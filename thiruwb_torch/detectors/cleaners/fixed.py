"""Cleaners with a few constants. The defaults were tuned with 16 users on `crowded`, each for its own impairments."""

import math

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch.detectors.cleaners.base import (
    Cleaner,
    chip_power,
    chips_of,
    local_mean,
    over_the_median,
    spectrum_of,
)

# A chip whose noise is this many times its expected variance says nothing.
_ERASED = 1e6


class Blanking(Cleaner):
    """Erase each chip whose residual is too large, as an impulse makes it.

    Args:
        threshold: A chip is erased where e² is over this many times its expected variance s.

    Examples:
        >>> Blanking(threshold=9)(torch.tensor([[[1.0], [4.0]]]), torch.ones(1, 2, 1), torch.ones(1, 1, 1))[1].flatten()
        tensor([1.0000e+00, 1.0000e+06])
    """

    def __init__(self, threshold: float = 16.0) -> None:
        super().__init__()
        self.threshold = require_number("threshold", threshold, 0, 1e12)

    def forward(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        is_outlier = chip_power(residual) > self.threshold * variance.mean(2, keepdim=True)
        return residual, torch.where(is_outlier, _ERASED * variance, noise_variance)


class Huber(Cleaner):
    """Clip the residual, which is Huber's robust estimate and the usual rival in the literature.

    Args:
        clip: The residual is kept within this many of its expected standard deviations.

    Examples:
        >>> Huber(clip=2)(torch.tensor([[[1.0], [-4.0]]]), torch.ones(1, 2, 1), torch.ones(1, 1, 1))[0].flatten()
        tensor([ 1., -2.])
    """

    def __init__(self, clip: float = 2.0) -> None:
        super().__init__()
        self.clip = require_number("clip", clip, 1e-3, 1e6)

    def forward(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        limit = self.clip * variance.sqrt()
        return residual.clamp(-limit, limit), noise_variance


class LocalVariance(Cleaner):
    """Add to the noise variance whatever the residual has locally beyond what is expected, as under a hidden pulse.

        σ² + max(0, the mean of e² − margin·s over `width` chips)

    Args:
        width: The chips in that mean, an odd number.
        margin: The factor on the expected variance s.

    Examples:
        >>> residual = torch.tensor([[[0.5], [3.0]]])
        >>> LocalVariance(1, margin=1)(residual, torch.ones(1, 2, 1), torch.ones(1, 1, 1))[1].flatten()
        tensor([1., 9.])
    """

    def __init__(self, width: int = 5, margin: float = 1.0) -> None:
        super().__init__()
        self.width, self.margin = (
            require_integer("width", width, maximum=10_001),
            require_number("margin", margin, 0, 1e6),
        )
        if self.width % 2 == 0:
            raise InputError(f"width must be odd, so that a chip is in the middle of its window, not {width}")

    def forward(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        excess = (residual**2 - self.margin * variance).mean(2, keepdim=True)
        return residual, noise_variance + local_mean(excess, self.width).relu()


class Notch(Cleaner):
    """Cut down the peaks of the residual's spectrum over the whole packet, as a tone makes them.

    Args:
        threshold: A bin is cut if its power is over this many times the median bin's.
        level: The power that it is left with, over that median.

    Examples:
        >>> tone = torch.cos(torch.arange(64.0) * math.pi / 4)[None, :, None]
        >>> bool(Notch()(tone, torch.ones(1, 64, 1), torch.ones(1, 1, 1))[0].abs().max() < 1e-3)
        True
    """

    def __init__(self, threshold: float = 10.0, level: float = 1.0) -> None:
        super().__init__()
        self.threshold = require_number("threshold", threshold, 1, 1e12)
        self.level = require_number("level", level, 0, self.threshold)

    def forward(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        power = over_the_median(spectrum := spectrum_of(residual))
        gain = torch.where(power > self.threshold, math.sqrt(self.level) * power.clamp(min=1).rsqrt(), 1)
        return chips_of(spectrum * gain, residual), noise_variance


class Robust(Cleaner):
    """`Notch` and then `LocalVariance`, for when it is not known what is present.

    Args:
        threshold: That of the notch.
        level: That of the notch.
        width: That of the local variance.
        margin: That of the local variance.

    Examples:
        >>> Robust(width=5).local.width
        5
    """

    def __init__(self, threshold: float = 10.0, level: float = 1.0, width: int = 3, margin: float = 0.0) -> None:
        super().__init__()
        self.notch, self.local = Notch(threshold, level), LocalVariance(width, margin)
        self.threshold, self.level = self.notch.threshold, self.notch.level
        self.width, self.margin = self.local.width, self.local.margin

    def forward(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        return self.local(self.notch(residual, variance, noise_variance)[0], variance, noise_variance)


class KnownImpulses(Cleaner):
    """The cleaner that is told the law of `Impulsive` noise, and so the mark for the others to aim at.

    Each chip's precision becomes its posterior mean, over whether it has an impulse.

    Args:
        probability: The chance of an impulse on each chip.
        power_db: Its variance, over σ².

    Examples:
        >>> noise = KnownImpulses(0.02, 20)(torch.tensor([[[0.0], [9.0]]]), torch.ones(1, 2, 1), torch.ones(1, 1, 1))[1]
        >>> noise.flatten().round()
        tensor([  1., 101.])
    """

    def __init__(self, probability: float = 0.02, power_db: float = 25.0) -> None:
        super().__init__()
        self.probability = require_number("probability", probability, 0, 1)
        self.power_db = require_number("power_db", power_db, -100, 100)

    def forward(self, residual: Tensor, variance: Tensor, noise_variance: Tensor) -> tuple[Tensor, Tensor]:
        impulse = noise_variance * 10 ** (self.power_db / 10)
        share = impulse / (variance + impulse)
        evidence = (residual**2 * share / variance - torch.log1p(impulse / variance)).sum(2, keepdim=True) / 2
        odds = evidence + torch.tensor(self.probability, dtype=torch.float64).logit(1e-15).item()
        hit, missed = torch.sigmoid(odds), torch.sigmoid(-odds)
        return residual, noise_variance + hit * impulse * variance / (variance + missed * impulse)
