"""Running sums of errors, and the 95 % confidence intervals that follow from them.

A packet's bits share its channels, so their errors cluster. The packet is therefore the
independent sample throughout.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from thiruwb_torch.evaluation.paired import GROUPS
from thiruwb_torch.simulation.importance.sampler import MAX_WEIGHT

# The probability beyond each end of an interval.
_TAIL = 0.025
# Cornish and Fisher's first term, as a share of the margin, for a skewness of 1.
_SKEW_TERM = (2 * 1.96**2 + 1) / (6 * 1.96)
# A mean of weighted scores is trusted only within these two limits.
LEAST_EFFECTIVE_SAMPLES = 100
_MAX_VARIANCE_OF_VARIANCE = 0.05


class Estimate(NamedTuple):
    """An error rate with its 95 % confidence interval, from `ber_interval`.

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
        half_width = (self.high - self.low) / 2
        return self.trusted and self.ber > 0 and half_width <= precision * self.ber


@dataclass
class Tally:
    """The running sums of one detector at one SNR, for each of its iterations.

    A packet's *score* is its number of errors, each times its importance weight if it
    has one. Packet n belongs to group n mod `GROUPS`, for the jackknife.
    """

    packets: int
    errors: np.ndarray  # [iterations], unweighted
    group_scores: np.ndarray  # [iterations, GROUPS], Σ score in each group
    squares: np.ndarray  # [iterations], Σ score²
    fourth_powers: np.ndarray  # [iterations], Σ score⁴

    @classmethod
    def empty(cls, iterations: int) -> "Tally":
        return cls(
            packets=0,
            errors=np.zeros(iterations),
            group_scores=np.zeros((iterations, GROUPS)),
            squares=np.zeros(iterations),
            fourth_powers=np.zeros(iterations),
        )

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> "Tally":
        return cls(
            packets=int(content["packets"]),
            errors=np.array(content["errors"], float),
            group_scores=np.array(content["group_scores"], float),
            squares=np.array(content["squares"], float),
            fourth_powers=np.array(content["fourth_powers"], float),
        )

    def to_json(self) -> dict[str, Any]:
        return {
            "packets": self.packets,
            "errors": self.errors.tolist(),
            "group_scores": self.group_scores.tolist(),
            "squares": self.squares.tolist(),
            "fourth_powers": self.fourth_powers.tolist(),
        }

    def add(self, errors: np.ndarray, scores: np.ndarray) -> None:
        """Add the errors and scores of the next packets, both [iterations, packets]."""
        new_packets = scores.shape[1]
        groups = (self.packets + np.arange(new_packets)) % GROUPS
        np.add.at(self.group_scores.T, groups, scores.T)
        squares = scores * scores
        self.errors += errors.sum(1)
        self.squares += squares.sum(1)
        self.fourth_powers += (squares * squares).sum(1)
        self.packets += new_packets

    def estimates(self, packet_bits: int, weighted: bool) -> list[Estimate]:
        """Return the error rate after each iteration, with its interval.

        `weighted` says that the scores carry importance weights.
        """
        estimates = []
        for index, total in enumerate(self.group_scores.sum(1).tolist()):
            squares = float(self.squares[index])
            if weighted:
                fourth_powers = float(self.fourth_powers[index])
                estimate = skewed_mean(
                    self.packets, packet_bits, total, squares, fourth_powers
                )
            else:
                estimate = clopper_pearson(self.packets, packet_bits, total, squares)
            estimates.append(estimate)
        return estimates

    def replicates(self, packet_bits: int) -> np.ndarray:
        """Return jackknife replicates of the error rate, as [iterations, GROUPS].

        Each is the rate with one group of packets left out.
        """
        group_sizes = (self.packets + GROUPS - 1 - np.arange(GROUPS)) // GROUPS
        other_packets = np.maximum(self.packets - group_sizes, 1.0)
        other_scores = self.group_scores.sum(1, keepdims=True) - self.group_scores
        return other_scores / (other_packets * packet_bits)


def clopper_pearson(
    packets: int, packet_bits: float, errors: float, squares: float
) -> Estimate:
    """Return a counted BER, with a Clopper–Pearson interval on its effective bits.

    `errors` is the sum of the packets' error counts, and `squares` that of their
    squares. Errors are taken to cluster as those seen do. With none seen, as with one,
    that means that they come singly.
    """
    from scipy import special

    ber = errors / (packets * packet_bits)
    effective_bits = _effective_bits(packets, packet_bits, errors, squares)
    wrong = ber * effective_bits
    right = (1 - ber) * effective_bits
    low = special.betaincinv(wrong, right + 1, _TAIL) if wrong else 0
    high = special.betaincinv(wrong + 1, right, 1 - _TAIL) if right else 1
    return Estimate(ber, float(low), float(high))


def _effective_bits(
    packets: int, packet_bits: float, errors: float, squares: float
) -> float:
    """Return the effective sample size: the bits over their design effect.

    That many independent bits would give a BER that varies as much as that of these
    packets. It lies between the number of packets and the number of bits.
    """
    from scipy import special

    if packets == 1:
        return 1.0
    bits = packets * packet_bits
    ber = errors / bits
    variance = _variance_of_mean(packets, errors, squares) / packet_bits**2
    effective_bits = bits
    if variance > 0:
        effective_bits = min(bits, ber * (1 - ber) / variance)

    # That variance is itself an estimate, so the interval widens as Student's does.
    normal_over_student = special.ndtri(_TAIL) / special.stdtrit(packets - 1, _TAIL)
    return max(packets, effective_bits * normal_over_student**2)


def student_mean(samples: int, total: float, squares: float) -> Estimate:
    """Return the mean of samples that cannot be negative, with Student's t interval."""
    from scipy import special

    mean = total / samples
    if samples < 2:
        return Estimate(mean, 0.0, 1.0)
    quantile = float(special.stdtrit(samples - 1, 1 - _TAIL))
    standard_error = math.sqrt(_variance_of_mean(samples, total, squares))
    margin = quantile * standard_error
    return Estimate(mean, max(mean - margin, 0.0), mean + margin)


def skewed_mean(
    packets: int,
    packet_bits: int,
    total: float,
    squares: float,
    fourth_powers: float,
    most: float = 1.0,
) -> Estimate:
    """Return the mean for each bit of skewed scores, such as importance-weighted ones.

    The interval is Student's, with a Cornish–Fisher correction of its upper end, which
    cannot pass `most`. The three sums are those of a `Tally`.
    """
    if total == 0:
        high = min(1.0, MAX_WEIGHT * error_free_bound(packets))
        return Estimate(0.0, 0.0, high, trusted=False)
    estimate = student_mean(packets, total / packet_bits, squares / packet_bits**2)

    # If a few packets make up the sum or its spread, heavier ones are probably unseen.
    # The effective sample size is (Σs)² / Σs², and the relative variance of the
    # variance is Σs⁴ / (Σs²)².
    has_enough_samples = total**2 >= LEAST_EFFECTIVE_SAMPLES * squares
    has_steady_variance = fourth_powers <= _MAX_VARIANCE_OF_VARIANCE * squares**2

    # A mean of skewed scores usually falls short, and its spread then does too. The
    # correction takes the largest skewness that the fourth powers admit.
    skewness = math.sqrt(fourth_powers) / squares if squares else 1.0
    margin = estimate.high - estimate.ber
    high = estimate.high + _SKEW_TERM * skewness * margin
    return estimate._replace(
        high=min(high, most), trusted=has_enough_samples and has_steady_variance
    )


def error_free_bound(packets: int) -> float:
    """Return the upper confidence limit on the probability of an event never seen.

    It is Clopper and Pearson's for 0 in `packets` trials: about 3.7 / packets.
    """
    return -math.expm1(math.log(_TAIL) / packets)


def _variance_of_mean(samples: int, total: float, squares: float) -> float:
    squared_deviations = max(squares - total**2 / samples, 0.0)
    return squared_deviations / (samples * (samples - 1))
