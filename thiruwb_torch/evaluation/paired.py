"""Quantities derived from BERs, with intervals that take account of the draws they share.

A `Measured` value carries its jackknife replicates: the same value with each of 32 groups of packets left out in turn.
Arithmetic acts on the replicates too, so noise that two values share cancels in their difference.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

# Packets are also summed in this many interleaved groups.
GROUPS = 32
# About this many of them make up the spread of normal values, in effect.
_USUAL_GROUPS = 12
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Measured:
    """A value with its 95 % interval, from `low` to `high`. NaN means that the data do not determine it.

    Two of them can be subtracted or divided. The noise that they share then cancels in the result's interval.

    Attributes:
        values: The value itself, and then its jackknife replicates: 32, and after `average` one more for each run.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> results = uwb.evaluate(uwb.Scenario(), {"rake": uwb.MrcRake()}, [0, 4], stop=uwb.Stop(0, 10_000))
        >>> gain = results.ber("rake", 0) / results.ber("rake", 4)
        >>> 1 < gain.low < gain.value < gain.high
        True
    """

    values: np.ndarray

    @property
    def value(self) -> float:
        """The value itself."""
        return float(self.values[0])

    @property
    def margin(self) -> float:
        """Half the width of the interval."""
        from scipy import special

        replicates = self.values[1:]
        if not np.isfinite(self.values).all():
            return math.nan
        by_packets = replicates[:GROUPS]
        widened = by_packets + (widening_for_bursts(by_packets) - 1) * (by_packets - by_packets.mean())
        variance = (len(replicates) - 1) * np.concatenate([widened, replicates[GROUPS:]]).var()
        return float(special.stdtrit(len(replicates) - 1, 0.975) * np.sqrt(variance))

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
        # A divisor that may be 0 determines no ratio.
        return Measured(mine / np.where(np.sign(theirs) * np.sign(theirs[0]) <= 0, np.nan, theirs))

    def __repr__(self) -> str:
        return f"Measured({self.value:.4g} ± {self.margin:.2g})"


def effective_groups(replicates: np.ndarray) -> float:
    """Return how many groups make up the spread of jackknife replicates, in effect.

    It is 1 if one burst of errors does, 0 if there is no spread, and about a third of
    the groups if the errors are many and small.
    """
    deviations = replicates - np.median(replicates)
    largest = np.abs(deviations).max()
    # Equal errors leave only rounding.
    if largest <= _ROUNDING * np.abs(replicates).max():
        return 0.0
    squares = (deviations / largest) ** 2
    return float(squares.sum() ** 2 / (squares**2).sum())


def widening_for_bursts(replicates: np.ndarray) -> float:
    """Return the factor by which an interval must grow if few groups make up its spread.

    Such a spread is itself uncertain, so Student's t gets about as many degrees of
    freedom as there are such groups. The rule was chosen by its coverage in simulations.
    """
    from scipy import special

    groups = effective_groups(replicates)
    if not 0 < groups < _USUAL_GROUPS:
        return 1.0
    usual_freedom = len(replicates) - 1
    freedom = min(usual_freedom, 1 / (1 / groups - 1 / _USUAL_GROUPS))
    return float(special.stdtrit(freedom, 0.975) / special.stdtrit(usual_freedom, 0.975))


def _aligned(*series: np.ndarray) -> list[np.ndarray]:
    """A mean over seeds has a further replicate for each seed, in which any other value stays as it is."""
    length = max(map(len, series))
    return [np.pad(values, (0, length - len(values)), constant_values=values[0]) for values in series]


def mean_of(samples: np.ndarray, groups: int) -> Measured:
    """The mean of independent samples."""
    others = [np.delete(samples, np.s_[group::groups]).mean() for group in range(groups)]
    return Measured(np.array([samples.mean(), *others]))


def crossing(snr_db: Sequence[float], bers: Sequence[Measured], target_ber: float) -> Measured:
    """The SNR at which a curve first falls through a BER. It is never extrapolated.

    Between two points, 20·log₁₀ Q⁻¹(BER) is taken as linear in the SNR in dB, which is exact for a lone user.
    """
    from scipy import special

    table = np.array([ber.values for ber in bers])
    with np.errstate(divide="ignore", invalid="ignore"):
        level = np.log10(-special.ndtri(np.minimum(table, 0.5))) - math.log10(-special.ndtri(target_ber))
    found = np.full(table.shape[1], np.nan)
    for column, levels in enumerate(level.T):
        for index in np.flatnonzero((levels[:-1] < 0) & (levels[1:] >= 0))[:1]:
            if np.isfinite(levels[index : index + 2]).all():
                found[column] = np.interp(0, levels[index : index + 2], snr_db[index : index + 2])
    return Measured(found)
