"""Soft interference cancellation (SIC)."""

from dataclasses import replace

from torch import Tensor

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch._support.checks import require_flag
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit, PerPulse, PulsePriors


class SoftCancellation(PulseDetector):
    """The paper's soft interference cancellation.

    It subtracts the colliders' expected bits, and takes what is left of them as
    Gaussian noise. With m = tanh(λ₂/2), and all as [users, frames, batch, symbols]:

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

    separable = True

    def __init__(
        self, *, true_variance: bool = False, as_printed: bool = False
    ) -> None:
        super().__init__()
        self.true_variance = require_flag("true_variance", true_variance)
        self.as_printed = require_flag("as_printed", as_printed)

    def forward(self, observation: Observation, prior: PulsePriors) -> PerPulse:
        """Return the extrinsic LLRs λ₁ for the priors λ₂."""
        collisions = observation.collisions
        mean = soft_bits(prior)
        residual = observation.samples - collisions.interference(mean)
        variance = observation.noise_variance + self._power(collisions, 1 - mean**2)
        factor = 4 if self.as_printed else 2
        return factor * observation.amplitude * residual / variance

    def without_prior(self, observation: Observation) -> PerPulse:
        variance = observation.noise_variance + self._power(observation.collisions)
        factor = 4 if self.as_printed else 2
        return factor * observation.amplitude * observation.samples / variance

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), static_shapes=True)

    def prepare(self, collisions: Collisions) -> None:
        self._power(collisions)

    def multiplications(self, observation: Observation) -> PerBit:
        per_pulse = 3 * observation.collisions.count() + 2
        return per_pulse.sum(1).transpose(0, 1)

    def _power(self, collisions: Collisions, variance: Tensor | None = None) -> Tensor:
        """Return each pulse's interference power, for bits of this variance or of 1."""
        if self.true_variance:
            return collisions.true_power(variance)
        return collisions.power(variance)
