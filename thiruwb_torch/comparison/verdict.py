"""Whether one error rate is below another."""

import math
from typing import NamedTuple

import numpy as np

from thiruwb_torch.evaluation.paired import Measured, effective_groups
from thiruwb_torch.evaluation.results import Row, measured

# The jackknife needs errors in several groups of packets.
_LEAST_GROUPS = 8
_UNSEEN_ERRORS = 3.7
# If two detectors differ in fewer groups than this, a burst that has not come may matter.
_FEW_GROUPS = 4


class Ratio(NamedTuple):
    value: float  # NaN if the divisor has too few errors, and then only the interval is known
    low: float
    high: float
    rests_on_few: bool = False

    @property
    def verdict(self) -> str:
        return "better" if self.high < 1 else "worse" if self.low > 1 else "not shown"


def ratio_of(row: Row, rival: Row) -> Ratio:
    """Return one BER over another, with a 95 % interval in which the noise of shared packets cancels."""
    rival_has_enough = _groups_with_errors(rival) >= _LEAST_GROUPS
    value = row.ber / rival.ber if rival_has_enough else math.nan
    if rival_has_enough and _groups_with_errors(row) >= _LEAST_GROUPS:
        # On a logarithmic scale the interval stays positive, and is the same whichever is divided by the other.
        logarithm = Measured(np.log((measured(row) / measured(rival)).values))
        margin = logarithm.margin
        if math.isfinite(margin):
            # Two detectors that have agreed so far may still differ on bits too rare to have come.
            margin = max(margin, _UNSEEN_ERRORS / min(row.errors, rival.errors))
            rests_on_few = effective_groups(logarithm.values[1:]) < _FEW_GROUPS
            return Ratio(value, value * math.exp(-margin), value * math.exp(margin), rests_on_few)
    high = row.ber_high / rival.ber_low if rival.ber_low else math.inf
    return Ratio(value, row.ber_low / rival.ber_high, high, rests_on_few=True)


def _groups_with_errors(row: Row) -> int:
    """Leaving out a group with errors lowers their sum by at least one."""
    groups = len(row.replicates)
    sizes = (row.packets + groups - 1 - np.arange(groups)) // groups
    left = np.array(row.replicates) * (row.packets - sizes) * row.bits / max(row.packets, 1)
    return int((row.errors - left > 0.5).sum())
