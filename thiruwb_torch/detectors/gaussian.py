"""The Gaussian approximation: enumerate the strong interference, and count the weak as noise."""

from thiruwb_torch._kernels.tables import split_tables
from thiruwb_torch._support.checks import InputError, require_flag, require_integer, require_number
from thiruwb_torch.detectors.enumeration import Enumerating, Split, split_strongest
from thiruwb_torch.frontend.carriers import look_up
from thiruwb_torch.frontend.collisions import Collisions, pair_gains, pair_powers


class GaussianApproximation(Enumerating):
    """The exact detector on the strong interference, with the power of the rest added to the noise.

    Give one of two rules. With `threshold_db` T, a tap that lands on a finger is strong if
    10·log₁₀|finger| − 10·log₁₀|tap| ≤ T, so T = 10 is a tenth of the amplitude. With `strongest` δ, the δ colliders
    of largest gain are. `as_printed` leaves the factor 1/frames out of the weak power, as the paper's threshold form
    does.

    >>> import torch
    >>> import thiruwb_torch as uwb
    >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
    >>> llr = uwb.TurboDetector(GaussianApproximation(threshold_db=10))(packets.observe(snr_db=20)).llr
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
            raise InputError("threshold_db or strongest must be given, and not both; set the other to null (None)")
        self.threshold_db = None if threshold_db is None else require_number("threshold_db", threshold_db, -200, 200)
        self.strongest = None if strongest is None else require_integer("strongest", strongest, 0)
        self.as_printed = require_flag("as_printed", as_printed)
        if as_printed and strongest is not None:
            raise InputError("as_printed needs threshold_db: the paper prints no equation for the strongest colliders")

    def _key(self) -> tuple:
        return "gaussian", self.threshold_db, self.strongest, self.as_printed

    def _split(self, collisions: Collisions) -> Split:
        if self.threshold_db is None:
            return split_strongest(collisions, self.strongest or 0)
        pairs, pulses = collisions.pairs, collisions.pulses
        strong_gain, weak_power = collisions.table(split_tables, pairs.lags, self.threshold_db)
        power = (look_up if self.as_printed else pair_powers)(pairs, pulses, weak_power)
        return Split(pair_gains(pairs, pulses, strong_gain), pairs.total(power))
