"""Soft interference cancellation (SIC)."""

from torch import Tensor

from thiruwb_torch._support.checks import require_flag
from thiruwb_torch.detectors.base import PulseDetector, gaussian_llr, soft_bits_of, variance_of
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerPulse, PulsePriors


class SoftCancellation(PulseDetector):
    """Subtracts the colliders' expected bits, and treats what is left of them as Gaussian.

    With m = tanh(λ₂/2):  λ₁ = 2A·(y − Σ g·m) / (σ²E + Σ v·(1 − m²)).

    `true_variance` puts g² in place of the paper's v. `as_printed` gives the paper's misprint, 4A for 2A.

    >>> import torch
    >>> import thiruwb_torch as uwb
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
        collisions = observation.collisions
        power = collisions.true_power if self.true_variance else collisions.power
        soft_bits = soft_bits_of(prior)
        residual = observation.samples - collisions.interference(soft_bits)
        return self._llr(observation, residual, power(variance_of(soft_bits)))

    def without_prior(self, observation: Observation) -> PerPulse:
        return self._llr(observation, observation.samples, observation.collisions.total_power(self.true_variance))

    def prepare(self, collisions: Collisions) -> None:
        collisions.total_power(self.true_variance)

    def _llr(self, observation: Observation, residual: Tensor, power: Tensor) -> Tensor:
        llr = gaussian_llr(residual, observation.amplitude, observation.noise_variance + power)
        return 2 * llr if self.as_printed else llr
