"""Enumeration of the strongest colliders, with soft cancellation of the rest."""

from torch import Tensor

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.exact import Enumerating
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit, PerPulse, PulsePriors


class Hybrid(Enumerating):
    """A pulse detector that enumerates the strongest colliders and cancels the others.

    It is not in the paper. Priors and LLRs are [users, frames, batch, symbols].

    Args:
        strongest: How many colliders of each pulse to enumerate. 0 is
            `SoftCancellation(true_variance=True)`, and a large number is `Exact`.
        memory_mb: The memory for one chunk of hypotheses. None suits the device.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = uwb.TurboDetector(Hybrid(strongest=1))
        >>> llr = detector(packets.observe(snr_db=20)).llr
        >>> llr.shape, bool((llr * packets.bits > 0).all())
        (torch.Size([2, 5, 200]), True)
    """

    separable = True
    without_prior = Enumerating.without_prior

    def __init__(self, *, strongest: int = 2, memory_mb: float | None = None) -> None:
        super().__init__(memory_mb)
        self.strongest = require_integer("strongest", strongest, 0)

    def forward(self, observation: Observation, prior: PulsePriors) -> PerPulse:  # type: ignore[override]
        """Return λ₁ for the priors λ₂."""
        strong, weak = observation.collisions.strongest(self.strongest)
        mean = soft_bits(prior)
        residual = observation.samples - weak.interference(mean)
        variance = observation.noise_variance + weak.true_power(1 - mean**2)
        return strong.marginalise(
            residual, observation.amplitude, variance, prior, memory_mb=self._memory_mb
        )

    def split(self, collisions: Collisions) -> tuple[Collisions, Tensor | float]:
        strong, weak = collisions.strongest(self.strongest)
        return strong, weak.true_power()

    def multiplications(self, observation: Observation) -> PerBit:
        strong, _ = self.split(observation.collisions)
        cancelled = observation.collisions.count() - strong.count()
        cancelled_for_each_bit = cancelled.sum(1).transpose(0, 1)
        return super().multiplications(observation) + 3 * cancelled_for_each_bit
