"""The exact pulse detector."""

from thiruwb_torch.detectors.enumeration import Enumerating, Split
from thiruwb_torch.frontend.collisions import Collisions


class Exact(Enumerating):
    """Sums over every sign of every colliding pulse.

    λ₁ = log Σ exp(−(y − A − Σ g·b)²/2σ²E)·ΠP(b), less the same with +A. The cost doubles with each collider, and a
    pulse with more than 18 is refused.

    >>> import torch
    >>> import thiruwb_torch as uwb
    >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
    >>> llr = uwb.TurboDetector(Exact())(packets.observe(snr_db=20)).llr
    >>> llr.shape, bool((llr * packets.bits > 0).all())
    (torch.Size([2, 5, 200]), True)
    """

    def __init__(self, *, memory_mb: float | None = None) -> None:
        super().__init__(memory_mb)

    def _key(self) -> tuple:
        return ("exact",)

    def _split(self, collisions: Collisions) -> Split:
        return Split(collisions.gain)
