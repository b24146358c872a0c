"""Enumeration of the strongest colliders, with soft cancellation of the rest."""

from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.base import soft_bits_of, variance_of
from thiruwb_torch.detectors.enumeration import Enumerating, Split, split_strongest
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerPulse, PulsePriors


class Hybrid(Enumerating):
    """Enumerates the `strongest` colliders of each pulse and soft-cancels the others. It is not in the paper.

    `strongest=0` is `SoftCancellation(true_variance=True)`, and a large value is `Exact`.

    >>> import torch
    >>> import thiruwb_torch as uwb
    >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
    >>> llr = uwb.TurboDetector(Hybrid(strongest=1))(packets.observe(snr_db=20)).llr
    >>> llr.shape, bool((llr * packets.bits > 0).all())
    (torch.Size([2, 5, 200]), True)
    """

    separable = True
    without_prior = Enumerating.without_prior

    def __init__(self, *, strongest: int = 2, memory_mb: float | None = None) -> None:
        super().__init__(memory_mb)
        self.strongest = require_integer("strongest", strongest, 0)

    def forward(self, observation: Observation, prior: PulsePriors) -> PerPulse:
        pairs, weak_gain = observation.collisions.pairs, self.split(observation.collisions).weak_gain
        assert weak_gain is not None
        soft_bits = soft_bits_of(prior)
        residual = observation.samples - pairs.weighted_total(weak_gain, soft_bits)
        variance = observation.noise_variance + pairs.weighted_total(weak_gain**2, variance_of(soft_bits))
        return self._likelihood(observation, residual, variance).llr(prior)

    def _key(self) -> tuple:
        return "hybrid", self.strongest

    def _split(self, collisions: Collisions) -> Split:
        return split_strongest(collisions, self.strongest)
