"""Quantities derived from BERs, with paired intervals from a delete-a-group jackknife.

A `Measured` value carries its jackknife replicates: the same value with each of 32
groups of packets left out in turn. Arithmetic acts on the replicates too, so noise that
two values share cancels in their difference.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# The jackknife deals the packets in turn into this many groups.
GROUPS = 32
# What `effective_groups` usually is for normally distributed groups.
_USUAL_GROUPS = 12
# The quantile at the upper end of a 95 % interval.
_QUANTILE = 0.975
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Measured:
    """A value with its 95 % confidence interval, from `low` to `high`.

    NaN means that the data do not determine it. Two values can be subtracted or
    divided. The noise that they share then cancels in the result's interval.

    Attributes:
        values: The value itself, and then its jackknife replicates: 32, and after
            `average` one more for each run.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> detectors = {"rake": uwb.MrcRake()}
        >>> stop = uwb.Stop(precision=0, max_bits=10_000)
        >>> results = uwb.evaluate(uwb.Scenario(), detectors, [0, 4], stop=stop)
        >>> gain = results.ber("rake", 0) / results.ber("rake", 4)
        >>> 1 < gain.low < gain.value < gain.high
        True
    """

    values: np.ndarray

    @property
    def value(self) -> float:
        """The value itself, from all packets."""
        return float(self.values[0])

    @property
    def margin(self) -> float:
        """Half the interval's width: Student's t times the jackknife standard error."""
        from scipy import special

        if not np.isfinite(self.values).all():
            return math.nan
        by_packets = self.values[1 : 1 + GROUPS]
        by_runs = self.values[1 + GROUPS :]
        deviations = by_packets - by_packets.mean()
        widened = by_packets + (widening_for_bursts(by_packets) - 1) * deviations
        replicates = np.concatenate([widened, by_runs])

        degrees_of_freedom = len(replicates) - 1
        variance = degrees_of_freedom * replicates.var()
        return float(special.stdtrit(degrees_of_freedom, _QUANTILE) * np.sqrt(variance))

    @property
    def low(self) -> float:
        """The lower end of the interval."""
        return self.value - self.margin

    @property
    def high(self) -> float:
        """The upper end of the interval."""
        return self.value + self.margin

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_low": self.low, f"{name}_high": self.high}

    def __sub__(self, other: "Measured") -> "Measured":
        mine, theirs = _aligned(self.values, other.values)
        return Measured(mine - theirs)

    def __truediv__(self, other: "Measured") -> "Measured":
        mine, theirs = _aligned(self.values, other.values)
        # A divisor whose replicates reach 0 may be 0, and determines no ratio.
        reaches_zero = np.sign(theirs) * np.sign(theirs[0]) <= 0
        return Measured(mine / np.where(reaches_zero, np.nan, theirs))

    def __repr__(self) -> str:
        return f"Measured({self.value:.4g} ± {self.margin:.2g})"


def effective_groups(replicates: np.ndarray) -> float:
    """Return the effective number of groups in the spread of jackknife replicates.

    It is (Σd²)² / Σd⁴ over their deviations d from the median. That is 1 if one burst
    of errors makes the spread, and about a third of the groups if the errors are many
    and small. With no spread it is 0.
    """
    deviations = replicates - np.median(replicates)
    largest = np.abs(deviations).max()
    # Equal errors leave only rounding.
    if largest <= _ROUNDING * np.abs(replicates).max():
        return 0.0
    squares = (deviations / largest) ** 2
    return float(squares.sum() ** 2 / (squares**2).sum())


def widening_for_bursts(replicates: np.ndarray) -> float:
    """Return the factor by which an interval grows if few groups make up its spread.

    Such a spread is itself uncertain, so Student's t gets about as many degrees of
    freedom as there are such groups. The rule was chosen by its simulated coverage.
    """
    from scipy import special

    groups = effective_groups(replicates)
    if not 0 < groups < _USUAL_GROUPS:
        return 1.0
    usual_freedom = len(replicates) - 1
    freedom = min(usual_freedom, 1 / (1 / groups - 1 / _USUAL_GROUPS))
    usual_quantile = special.stdtrit(usual_freedom, _QUANTILE)
    return float(special.stdtrit(freedom, _QUANTILE) / usual_quantile)


def _aligned(*series: np.ndarray) -> list[np.ndarray]:
    """Pad the `values` of several `Measured` to one length.

    A mean over runs has a further replicate for each run. Leaving out a run does not
    change any other value, so that value itself is the padding.
    """
    length = max(map(len, series))
    return [
        np.pad(values, (0, length - len(values)), constant_values=values[0])
        for values in series
    ]


def mean_of(samples: np.ndarray, groups: int) -> Measured:
    """Return the mean of independent samples, with a replicate for each group."""
    replicates = [
        np.delete(samples, np.s_[group::groups]).mean() for group in range(groups)
    ]
    return Measured(np.array([samples.mean(), *replicates]))


def crossing(
    places: Sequence[float],
    bers: Sequence[Measured],
    target_ber: float,
    *,
    may_rise: bool = False,
) -> Measured:
    """Return the place at which a curve first falls through a BER, or NaN.

    If it `may_rise`, either direction counts. Between two points, log Q⁻¹(BER) is taken
    as linear in the place, which is exact for a lone user along the SNR in dB.
    """
    from scipy import special

    table = np.array([ber.values for ber in bers])  # [points, 1 + replicates]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_q_factors = np.log10(-special.ndtri(np.minimum(table, 0.5)))
        over_target = log_q_factors - math.log10(-special.ndtri(target_ber))
    zeros = [_first_zero(places, curve, may_rise) for curve in over_target.T]
    return Measured(np.array(zeros))


def _first_zero(places: Sequence[float], curve: np.ndarray, either_way: bool) -> float:
    """Return where a curve first passes 0 upwards, by linear interpolation."""
    passes = (curve[:-1] < 0) & (curve[1:] >= 0)
    if either_way:
        passes |= (curve[:-1] >= 0) & (curve[1:] < 0)
    if not passes.any():
        return math.nan
    at = int(passes.argmax())
    before, after = curve[at : at + 2]
    if not (math.isfinite(before) and math.isfinite(after)):
        return math.nan
    share = before / (before - after)
    return float(places[at] + share * (places[at + 1] - places[at]))
