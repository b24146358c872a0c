"""The exact pulse detector, and what all that enumerate share."""

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_memory_budget
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit, PerPulse, PulsePriors


class Enumerating(PulseDetector):
    """A pulse detector that sums over the signs of some colliders, and adds the power of the others to the noise."""

    separable = True
    _derived = ("_memory_mb",)

    def __init__(self, memory_mb: float | None) -> None:
        super().__init__()
        self._memory_mb = require_memory_budget(memory_mb)

    def forward(self, observation: Observation, prior: PulsePriors | None) -> PerPulse:
        """Return λ₁ for the priors λ₂."""
        strong, weak_power = self.split(observation.collisions)
        variance = observation.noise_variance + weak_power
        return strong.marginalise(
            observation.samples, observation.amplitude, variance, prior, memory_mb=self._memory_mb
        )

    def without_prior(self, observation: Observation) -> PerPulse:
        return Enumerating.forward(self, observation, None)

    def split(self, collisions: Collisions) -> tuple[Collisions, Tensor | float]:
        # The collisions that are enumerated, and each pulse's power from the others.
        raise NotImplementedError

    def is_static(self, collisions: Collisions) -> bool:
        return collisions.can_compile_marginalise

    def prepare(self, collisions: Collisions) -> None:
        self.split(collisions)

    def multiplications(self, observation: Observation) -> PerBit:
        count = self.split(observation.collisions)[0].count()
        # Past this a count would overflow an integer.
        count = count.float() if bool((count > 40).any()) else count
        return torch.where(count == 0, 2, 2**count * (count + 5) + 1).sum(1).transpose(0, 1)


class Exact(Enumerating):
    """The paper's exact pulse detector, which sums over every sign of every colliding pulse.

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
