"""What a detector sees."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import moved
from thiruwb_torch._support.memory import remember
from thiruwb_torch.frontend.chips import Chips, ChipSource, observe_chips
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.shapes import PerPacket, PerPulse


@dataclass(frozen=True)
class Observation:
    """One combined sample for each pulse: samples = amplitude·bit + collisions.interference(bits) + noise.

    Tensors are [users, frames, batch, symbols], or broadcast to that; `frames` are those of one symbol.

    >>> import thiruwb_torch as uwb
    >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
    >>> observation = packets.observe(snr_db=10)
    >>> observation.samples.shape, observation.to(torch.float64).amplitude.dtype
    (torch.Size([5, 5, 2, 200]), torch.float64)
    """

    samples: PerPulse  # y
    amplitude: PerPulse  # A
    noise_variance: PerPulse  # σ²E, the variance of a sample's noise
    chip_noise_variance: PerPacket  # σ², as [batch]
    collisions: Collisions
    source: ChipSource | None = field(default=None, repr=False)
    # What detectors have worked out, shared by the iterations.
    memo: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of per-pulse tensors."""
        return tuple(self.samples.shape)

    def to(self, *args: Any, **kwargs: Any) -> "Observation":
        """On another device or in another precision, as `Tensor.to` takes them."""
        return moved(self, *args, **kwargs)

    def chips(self, taps: int | None = None) -> Chips:
        """The chips behind these samples, with each bit's signature over all its taps or the first few."""
        if self.source is None:
            raise InputError("observation has no chips; take it from Rake, or from Packets.observe")
        collisions, variance = self.collisions, self.chip_noise_variance
        received, starts = self.source.read(collisions, variance)
        once = functools.partial(remember, collisions.memo)
        return observe_chips(received, starts, collisions.pulses, collisions.taps, variance, taps, once)

    def believing(self, noise: Tensor | float, interference: Tensor | float) -> "Observation":
        """That of a detector that takes the noise variance and the colliders' gains to be that much larger."""
        # Shrinking everything else is the same as growing the gains, and touches far fewer numbers.
        return replace(
            self,
            samples=self.samples / interference,
            amplitude=self.amplitude / interference,
            noise_variance=self.noise_variance * (noise / interference**2),
        )

    def of_first_user(self) -> "Observation":
        """The pulses of user 0 alone. It spares a sweep that scores only that user the others' last iteration."""
        parts = (self.samples[:1], self.amplitude[:1], self.noise_variance[:1])
        return Observation(*parts, self.chip_noise_variance, self.collisions.on_first_user())


def own_amplitude(collisions: Collisions) -> Tensor:
    captured = collisions.captured()
    if isinstance(collisions.pulses, Alphabet):
        # With this, the LLR of an antipodal bit is a value's log-likelihood: its correlation over σ².
        return captured / 2
    return collisions.pulses.spreading[: len(captured)] * captured


def sample_variance(collisions: Collisions, chip_noise_variance: Tensor) -> Tensor:
    captured = collisions.captured()
    # A silent user has no signal and no noise. Any positive variance gives its LLRs their right value of zero.
    return torch.where(captured > 0, captured, 1) * chip_noise_variance[:, None]
