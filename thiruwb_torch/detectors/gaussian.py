"""The Gaussian approximation, which counts weak interference as noise."""

from torch import Tensor

from thiruwb_torch._support.checks import (
    InputError,
    require_flag,
    require_integer,
    require_number,
)
from thiruwb_torch.detectors.exact import Enumerating
from thiruwb_torch.frontend.collisions import Collisions


class GaussianApproximation(Enumerating):
    """The paper's Gaussian approximation: `Exact` on the strong interference alone.

    The power of the weak interference is added to the noise. Give one of the two rules
    for what is strong. Priors and LLRs are [users, frames, batch, symbols].

    Args:
        threshold_db: T. A tap that lands on a finger is strong if
            10·log₁₀|finger| − 10·log₁₀|tap| ≤ T, so 10 is a tenth of the amplitude.
        strongest: δ. The δ colliders of largest gain are strong.
        as_printed: Leave the factor 1/frames out of the weak power, as the paper's
            threshold form does.
        memory_mb: The memory for one chunk of hypotheses. None suits the device.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = uwb.TurboDetector(GaussianApproximation(threshold_db=10))
        >>> llr = detector(packets.observe(snr_db=20)).llr
        >>> llr.shape, bool((llr * packets.bits > 0).all())
        (torch.Size([2, 5, 200]), True)
    """

    def __init__(
        self,
        *,
        threshold_db: float | None = None,
        strongest: int | None = None,
        as_printed: bool = False,
        memory_mb: float | None = None,
    ) -> None:
        super().__init__(memory_mb)
        if (threshold_db is None) == (strongest is None):
            raise InputError(
                "threshold_db or strongest must be given, and not both; set the other "
                "to null (None)"
            )
        if threshold_db is not None:
            threshold_db = require_number("threshold_db", threshold_db, -200, 200)
        if strongest is not None:
            strongest = require_integer("strongest", strongest, 0)
        self.threshold_db = threshold_db
        self.strongest = strongest
        self.as_printed = require_flag("as_printed", as_printed)
        if as_printed and strongest is not None:
            raise InputError(
                "as_printed needs threshold_db: the paper prints no equation for the "
                "strongest colliders"
            )

    def split(self, collisions: Collisions) -> tuple[Collisions, Tensor | float]:
        if self.threshold_db is not None:
            return collisions.split(self.threshold_db, as_printed=self.as_printed)
        strong, weak = collisions.strongest(self.strongest or 0)
        return strong, weak.true_power()
