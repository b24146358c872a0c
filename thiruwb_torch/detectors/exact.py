"""The exact pulse detector, and the base of all that enumerate their colliders."""

from dataclasses import replace

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_memory_budget
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit, PerPulse, PulsePriors

# With more colliders than this, a count of multiplications could overflow an integer.
_MOST_COUNTED_EXACTLY = 40


class Enumerating(PulseDetector):
    """A pulse detector that sums over the signs of its strong colliders.

    The power of the weak ones is added to the noise. A subclass defines `split`.
    """

    separable = True
    _derived = ("_memory_mb",)

    def __init__(self, memory_mb: float | None) -> None:
        super().__init__()
        self._memory_mb = require_memory_budget(memory_mb)

    def forward(self, observation: Observation, prior: PulsePriors | None) -> PerPulse:
        """Return the extrinsic LLRs λ₁ for the priors λ₂."""
        strong, weak_power = self.split(observation.collisions)
        variance = observation.noise_variance + weak_power
        return strong.marginalise(
            observation.samples,
            observation.amplitude,
            variance,
            prior,
            memory_mb=self._memory_mb,
        )

    def without_prior(self, observation: Observation) -> PerPulse:
        return Enumerating.forward(self, observation, None)

    def split(self, collisions: Collisions) -> tuple[Collisions, Tensor | float]:
        # Return the collisions to enumerate, and each pulse's power from the others.
        raise NotImplementedError

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), static_shapes=_can_compile)

    def prepare(self, collisions: Collisions) -> None:
        self.split(collisions)

    def multiplications(self, observation: Observation) -> PerBit:
        strong, _ = self.split(observation.collisions)
        colliders = strong.count()
        if bool((colliders > _MOST_COUNTED_EXACTLY).any()):
            colliders = colliders.float()
        enumerating = 2**colliders * (colliders + 5) + 1
        per_pulse = torch.where(colliders == 0, 2, enumerating)
        return per_pulse.sum(1).transpose(0, 1)


def _can_compile(collisions: Collisions) -> bool:
    return collisions.can_compile_marginalise


class Exact(Enumerating):
    """The paper's exact pulse detector, which sums over all signs of the colliders.

    With all as [users, frames, batch, symbols]:

        λ₁ = log Σ exp(−(y − A − Σ g·b)²/2σ²E)·ΠP(b), less the same with +A

    The cost doubles with each collider, and a pulse with more than 18 is refused.

    Args:
        memory_mb: The memory for one chunk of hypotheses. None suits the device.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = uwb.TurboDetector(Exact())(packets.observe(snr_db=20)).llr
        >>> llr.shape, bool((llr * packets.bits > 0).all())
        (torch.Size([2, 5, 200]), True)
    """

    def __init__(self, *, memory_mb: float | None = None) -> None:
        super().__init__(memory_mb)

    def split(self, collisions: Collisions) -> tuple[Collisions, Tensor | float]:
        return collisions, 0.0
