"""Interference suppressors that follow a fixed rule with a few constants.

The defaults were tuned with 16 users on `crowded`, each for its own impairments.
"""

import math

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch.channels.layout import CHIP_RATE, Sampling
from thiruwb_torch.detectors.cleaners.base import (
    Cleaner,
    by_chip,
    chip_power,
    chips_of,
    cleaned_by,
    local_mean,
    on_samples,
    over_the_median,
    spectrum_of,
)

# A chip whose noise is this many times its expected variance says nothing.
_ERASED = 1e6


class Blanking(Cleaner):
    """An impulse suppressor that erases each chip whose residual is too large.

    Args:
        threshold: A chip is erased where its squared residual is over this many times
            the expected variance, both as means over the chip's samples.

    Examples:
        >>> residual = torch.tensor([[[1.0], [4.0]]])
        >>> variances = torch.ones(1, 2, 1), torch.ones(1, 1, 1)
        >>> _, noise_variance = Blanking(threshold=9)(residual, *variances)
        >>> noise_variance.flatten()
        tensor([1.0000e+00, 1.0000e+06])
    """

    def __init__(self, threshold: float = 16.0) -> None:
        super().__init__()
        self.threshold = require_number("threshold", threshold, 0, 1e12)

    def forward(
        self,
        residual: Tensor,
        variance: Tensor,
        noise_variance: Tensor,
        sampling: Sampling = CHIP_RATE,
    ) -> tuple[Tensor, Tensor]:
        most_power = self.threshold * by_chip(variance, sampling).mean(2, keepdim=True)
        is_outlier = chip_power(by_chip(residual, sampling)) > most_power
        is_erased = on_samples(is_outlier, sampling)
        return residual, torch.where(is_erased, _ERASED * variance, noise_variance)


class Huber(Cleaner):
    """An impulse suppressor that clips the residual.

    This is Huber's robust estimate, and the usual rival in the literature.

    Args:
        clip: The residual is kept within this many of its expected standard deviations.

    Examples:
        >>> residual = torch.tensor([[[1.0], [-4.0]]])
        >>> variances = torch.ones(1, 2, 1), torch.ones(1, 1, 1)
        >>> clipped, _ = Huber(clip=2)(residual, *variances)
        >>> clipped.flatten()
        tensor([ 1., -2.])
    """

    def __init__(self, clip: float = 2.0) -> None:
        super().__init__()
        self.clip = require_number("clip", clip, 1e-3, 1e6)

    def forward(
        self,
        residual: Tensor,
        variance: Tensor,
        noise_variance: Tensor,
        sampling: Sampling = CHIP_RATE,
    ) -> tuple[Tensor, Tensor]:
        limit = self.clip * variance.sqrt()
        return residual.clamp(-limit, limit), noise_variance


class LocalVariance(Cleaner):
    """A suppressor that distrusts the chips of a burst, such as a hidden user's pulse.

    It adds to the noise variance σ² whatever local power the residual e has beyond its
    expected variance s:

        σ² + max(0, the mean of e² − margin·s over `width` chips)

    Args:
        width: The chips in that mean, an odd number.
        margin: The factor on the expected variance s.

    Examples:
        >>> residual = torch.tensor([[[0.5], [3.0]]])
        >>> variances = torch.ones(1, 2, 1), torch.ones(1, 1, 1)
        >>> _, noise_variance = LocalVariance(1, margin=1)(residual, *variances)
        >>> noise_variance.flatten()
        tensor([1., 9.])
    """

    def __init__(self, width: int = 5, margin: float = 1.0) -> None:
        super().__init__()
        self.width = require_integer("width", width, maximum=10_001)
        self.margin = require_number("margin", margin, 0, 1e6)
        if self.width % 2 == 0:
            raise InputError(
                "width must be odd, so that a chip is in the middle of its window, "
                f"not {width}"
            )

    def forward(
        self,
        residual: Tensor,
        variance: Tensor,
        noise_variance: Tensor,
        sampling: Sampling = CHIP_RATE,
    ) -> tuple[Tensor, Tensor]:
        excess = residual**2 - self.margin * variance
        chip_excess = by_chip(excess, sampling).mean(2, keepdim=True)
        added_variance = local_mean(chip_excess, self.width).relu()
        return residual, noise_variance + on_samples(added_variance, sampling)


class Notch(Cleaner):
    """A suppressor of narrowband interference, such as a tone.

    It cuts down the peaks of the residual's spectrum over the whole packet, at each
    antenna by itself.

    Args:
        threshold: A bin is cut if its power is over this many times the median bin's.
        level: The power that a cut bin is left with, over that median.

    Examples:
        >>> tone = torch.cos(torch.arange(64.0) * math.pi / 4)[None, :, None]
        >>> left, _ = Notch()(tone, torch.ones(1, 64, 1), torch.ones(1, 1, 1))
        >>> bool(left.abs().max() < 1e-3)
        True
    """

    def __init__(self, threshold: float = 10.0, level: float = 1.0) -> None:
        super().__init__()
        self.threshold = require_number("threshold", threshold, 1, 1e12)
        self.level = require_number("level", level, 0, self.threshold)

    def forward(
        self,
        residual: Tensor,
        variance: Tensor,
        noise_variance: Tensor,
        sampling: Sampling = CHIP_RATE,
    ) -> tuple[Tensor, Tensor]:
        batch, _, parts = residual.shape
        by_antenna = residual.unflatten(1, (-1, sampling.antennas)).transpose(1, 2)
        signals = by_antenna.flatten(0, 1)
        spectrum = spectrum_of(signals)
        power = over_the_median(spectrum, sampling.samples_per_chip, parts == 2)
        gain_to_level = math.sqrt(self.level) * power.clamp(min=1).rsqrt()
        gain = torch.where(power > self.threshold, gain_to_level, 1)
        notched = chips_of(spectrum * gain, signals).unflatten(0, (batch, -1))
        return notched.transpose(1, 2).flatten(1, 2), noise_variance


class Robust(Cleaner):
    """A suppressor for interference of an unknown kind: `Notch`, then `LocalVariance`.

    Args:
        threshold: The notch cuts a bin with over this many times the median power.
        level: The power that the notch leaves in such a bin, over that median.
        width: The chips over which the local variance is taken, an odd number.
        margin: The share of the expected variance that is taken off the local one.

    Examples:
        >>> Robust(width=5).local.width
        5
    """

    def __init__(
        self,
        threshold: float = 10.0,
        level: float = 1.0,
        width: int = 3,
        margin: float = 0.0,
    ) -> None:
        super().__init__()
        self.notch = Notch(threshold, level)
        self.local = LocalVariance(width, margin)
        self.threshold = self.notch.threshold
        self.level = self.notch.level
        self.width = self.local.width
        self.margin = self.local.margin

    def forward(
        self,
        residual: Tensor,
        variance: Tensor,
        noise_variance: Tensor,
        sampling: Sampling = CHIP_RATE,
    ) -> tuple[Tensor, Tensor]:
        notched, _ = cleaned_by(
            self.notch, residual, variance, noise_variance, sampling
        )
        return cleaned_by(self.local, notched, variance, noise_variance, sampling)


class KnownImpulses(Cleaner):
    """An impulse suppressor that is told the distribution of `Impulsive` noise.

    It is therefore the mark for the other suppressors to aim at. Each chip's precision
    becomes its posterior mean, over whether the chip has an impulse.

    Args:
        probability: The chance of an impulse on each chip.
        power_db: The variance of an impulse, over σ².

    Examples:
        >>> residual = torch.tensor([[[0.0], [9.0]]])
        >>> variances = torch.ones(1, 2, 1), torch.ones(1, 1, 1)
        >>> _, noise_variance = KnownImpulses(0.02, 20)(residual, *variances)
        >>> noise_variance.flatten().round()
        tensor([  1., 101.])
    """

    def __init__(self, probability: float = 0.02, power_db: float = 25.0) -> None:
        super().__init__()
        self.probability = require_number("probability", probability, 0, 1)
        self.power_db = require_number("power_db", power_db, -100, 100)

    def forward(
        self,
        residual: Tensor,
        variance: Tensor,
        noise_variance: Tensor,
        sampling: Sampling = CHIP_RATE,
    ) -> tuple[Tensor, Tensor]:
        impulse = noise_variance * 10 ** (self.power_db / 10)
        # The LLR of the variance `variance + impulse` against `variance` alone.
        share = impulse / (variance + impulse)
        by_part = residual**2 * share / variance - torch.log1p(impulse / variance)
        # An impulse strikes all samples of its chip, so their evidence adds up.
        llr = on_samples(by_chip(by_part, sampling).sum(2, keepdim=True), sampling) / 2

        probability = torch.tensor(self.probability, dtype=torch.float64)
        log_odds = llr + probability.logit(eps=1e-15).item()
        hit = torch.sigmoid(log_odds)
        missed = torch.sigmoid(-log_odds)
        added_variance = hit * impulse * variance / (variance + missed * impulse)
        return residual, noise_variance + added_variance
