"""Soft interference cancellation (SIC)."""

from torch import Tensor

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch._support.checks import require_flag
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit, PerPulse, PulsePriors


class SoftCancellation(PulseDetector):
    """The paper's soft cancellation: subtract the colliders' expected bits, and take what is left of them as Gaussian.

    With m = tanh(λ₂/2), and all as [users, frames, batch, symbols]:

        λ₁ = 2A·(y − Σ g·m) / (σ²E + Σ v·(1 − m²))

    Args:
        true_variance: Put g² in place of the paper's v.
        as_printed: Keep the paper's misprint, 4A for 2A.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = uwb.TurboDetector(SoftCancellation())(packets.observe(snr_db=20)).llr
        >>> llr.shape, bool((llr * packets.bits > 0).all())
        (torch.Size([2, 5, 200]), True)
    """

    compilable = True
    separable = True

    def __init__(self, *, true_variance: bool = False, as_printed: bool = False) -> None:
        super().__init__()
        self.true_variance = require_flag("true_variance", true_variance)
        self.as_printed = require_flag("as_printed", as_printed)

    def forward(self, observation: Observation, prior: PulsePriors) -> PerPulse:
        """Return λ₁ for the priors λ₂."""
        mean = soft_bits(prior)
        residual = observation.samples - observation.collisions.interference(mean)
        variance = observation.noise_variance + self._power(observation.collisions, 1 - mean**2)
        return (4 if self.as_printed else 2) * observation.amplitude * residual / variance

    def without_prior(self, observation: Observation) -> PerPulse:
        variance = observation.noise_variance + self._power(observation.collisions)
        return (4 if self.as_printed else 2) * observation.amplitude * observation.samples / variance

    def prepare(self, collisions: Collisions) -> None:
        self._power(collisions)

    def multiplications(self, observation: Observation) -> PerBit:
        return (3 * observation.collisions.count() + 2).sum(1).transpose(0, 1)

    def _power(self, collisions: Collisions, variance: Tensor | None = None) -> Tensor:
        return collisions.true_power(variance) if self.true_variance else collisions.power(variance)
