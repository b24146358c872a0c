"""Running sums of errors, and the 95 % interval that follows from them. The packet is the unit throughout."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from thiruwb_torch.evaluation.paired import GROUPS
from thiruwb_torch.simulation.importance.sampler import MAX_WEIGHT

_TAIL = 0.025
_SKEW_TERM = (2 * 1.96**2 + 1) / (6 * 1.96)
LEAST_EFFECTIVE_SAMPLES = 100
_MAX_VARIANCE_OF_VARIANCE = 0.05


class Estimate(NamedTuple):
    """An error rate with its 95 % interval, from `ber_interval`.

    Attributes:
        ber: The errors over the bits.
        low: The lower end of the interval.
        high: The upper end.
        trusted: False if the interval rests on a few large importance weights.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> uwb.ber_interval(0, 1000).low
        0.0
    """

    ber: float
    low: float
    high: float
    trusted: bool = True

    def meets(self, precision: float) -> bool:
        return self.trusted and self.ber > 0 and (self.high - self.low) / 2 <= precision * self.ber


@dataclass
class Tally:
    """One detector at one SNR. A packet's score is its number of errors, each times its weight if it has one."""

    packets: int
    errors: np.ndarray  # [iterations], unweighted
    group_scores: np.ndarray  # [iterations, GROUPS]
    squares: np.ndarray  # [iterations], Σ score²
    fourth_powers: np.ndarray  # [iterations], Σ score⁴

    @classmethod
    def empty(cls, iterations: int) -> "Tally":
        return cls(0, np.zeros(iterations), np.zeros((iterations, GROUPS)), np.zeros(iterations), np.zeros(iterations))

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Tally":
        return cls(int(content["packets"]), *(np.array(content[field.name], float) for field in fields(cls)[1:]))

    def to_json(self) -> dict[str, Any]:
        return {
            "packets": self.packets,
            **{field.name: getattr(self, field.name).tolist() for field in fields(self)[1:]},
        }

    def add(self, errors: np.ndarray, scores: np.ndarray) -> None:
        """Take the next packets, as [iterations, packets]."""
        group = (self.packets + np.arange(scores.shape[1])) % GROUPS
        np.add.at(self.group_scores.T, group, scores.T)
        squares = scores * scores
        self.errors += errors.sum(1)
        self.squares += squares.sum(1)
        self.fourth_powers += (squares * squares).sum(1)
        self.packets += scores.shape[1]

    def estimates(self, packet_bits: int, weighted: bool, whole_packets: bool = False) -> list[Estimate]:
        """One for each iteration. `whole_packets` allows for packets that fail whole, and are too rare to have come."""
        totals, squares = self.group_scores.sum(1).tolist(), self.squares.tolist()
        if weighted:
            sums = zip(totals, squares, self.fourth_powers.tolist(), strict=True)
            return [weighted_mean(self.packets, packet_bits, *values) for values in sums]
        estimates = [counted(self.packets, packet_bits, *values) for values in zip(totals, squares, strict=True)]
        unseen = error_free_bound(self.packets) if whole_packets else 0.0
        return [estimate._replace(high=max(estimate.high, unseen)) for estimate in estimates]

    def replicates(self, packet_bits: int) -> np.ndarray:
        """The BER with each group of packets left out in turn, as [iterations, GROUPS]."""
        sizes = (self.packets + GROUPS - 1 - np.arange(GROUPS)) // GROUPS
        others = self.group_scores.sum(1, keepdims=True) - self.group_scores
        return others / (np.maximum(self.packets - sizes, 1.0) * packet_bits)


def counted(packets: int, packet_bits: float, errors: float, squares: float) -> Estimate:
    """A Clopper–Pearson interval on the number of independent bits that would vary as much as these packets do.

    Errors are taken to cluster as those seen do. With none seen, as with one, that means that they come singly.
    """
    from scipy import special

    bits = packets * packet_bits
    ber = errors / bits
    effective = 1.0
    if packets > 1:
        variance = _variance_of_mean(packets, errors, squares) / packet_bits**2
        effective = min(bits, ber * (1 - ber) / variance) if variance > 0 else bits
        effective = max(packets, effective * (special.ndtri(_TAIL) / special.stdtrit(packets - 1, _TAIL)) ** 2)
    wrong, right = ber * effective, (1 - ber) * effective
    low = special.betaincinv(wrong, right + 1, _TAIL) if wrong else 0
    high = special.betaincinv(wrong + 1, right, 1 - _TAIL) if right else 1
    return Estimate(ber, float(low), float(high))


def averaged(samples: int, total: float, squares: float) -> Estimate:
    """Student's interval on a mean."""
    from scipy import special

    mean = total / samples
    if samples < 2:
        return Estimate(mean, 0.0, 1.0)
    margin = float(special.stdtrit(samples - 1, 1 - _TAIL)) * math.sqrt(_variance_of_mean(samples, total, squares))
    return Estimate(mean, max(mean - margin, 0.0), mean + margin)


def weighted_mean(
    packets: int, packet_bits: int, total: float, squares: float, fourth_powers: float, most: float = 1.0
) -> Estimate:
    """A mean of skewed scores, which cannot pass `most`. It is trusted if enough of them make it up."""
    if total == 0:
        return Estimate(0.0, 0.0, min(1.0, MAX_WEIGHT * error_free_bound(packets)), trusted=False)
    estimate = averaged(packets, total / packet_bits, squares / packet_bits**2)
    # If a few packets make up the sum or its spread, heavier ones have probably not been seen yet.
    trusted = total**2 >= LEAST_EFFECTIVE_SAMPLES * squares and fourth_powers <= _MAX_VARIANCE_OF_VARIANCE * squares**2
    # Skewed weights are more often short of their mean, and then of their spread too. This is Cornish and Fisher's
    # term for that, at the most skewness that the fourth powers admit.
    skewness = math.sqrt(fourth_powers) / squares if squares else 1.0
    high = estimate.high + _SKEW_TERM * skewness * (estimate.high - estimate.ber)
    return estimate._replace(high=min(high, most), trusted=trusted)


def error_free_bound(packets: int) -> float:
    """The share of packets that may be of a kind that none of these was."""
    return -math.expm1(math.log(_TAIL) / packets)


def _variance_of_mean(samples: int, total: float, squares: float) -> float:
    return max(squares - total**2 / samples, 0.0) / (samples * (samples - 1))
