"""The running means of the shares that a detector reports beside its LLRs."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thiruwb_torch._support.checks import InputError

# A mean of ones may round to a little over 1.
_ROUNDING = 1e-5


@dataclass
class ShareSums:
    """The sums of one detector's shares at one point, each by its name.

    Every name counts its own packets, as a user's code may gain one between two runs.
    """

    totals: dict[str, float] = field(default_factory=dict)
    packets: dict[str, int] = field(default_factory=dict)

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "ShareSums":
        totals = {name: float(total) for name, total in content["totals"].items()}
        return cls(totals, {name: int(content["packets"][name]) for name in totals})

    def add(self, label: str, name: str, shares: np.ndarray) -> None:
        """Add the shares [packets] that the detector `label` gave under a name."""
        is_a_share = (shares >= 0) & (shares <= 1 + _ROUNDING)
        if not is_a_share.all():
            raise InputError(
                f"detector {label!r} gave {shares[~is_a_share][0]:g} as its share "
                f"{name!r}, which must lie from 0 to 1; divide a count by the number "
                "of symbols"
            )
        self.totals[name] = self.totals.get(name, 0.0) + float(shares.sum())
        self.packets[name] = self.packets.get(name, 0) + len(shares)

    def means(self) -> dict[str, float]:
        return {name: total / self.packets[name] for name, total in self.totals.items()}
