"""The view of the colliding pairs: what the other pulses put into each pulse's combined sample."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import torch
from torch import Tensor

from thiruwb_torch._kernels import enumeration
from thiruwb_torch._kernels.indexing import places_by_value
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.trees import CachingTree, cached
from thiruwb_torch.channels.base import energy
from thiruwb_torch.frontend.grid import FEW_USERS, pair_grid
from thiruwb_torch.frontend.neighbours import pair_list
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.frontend.tables import Tables, look_up, pair_gains, pair_powers
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated
from thiruwb_torch.shapes import PerPulse, PulsePriors

if TYPE_CHECKING:
    from thiruwb_torch.frontend.edges import Edges

MAX_COLLIDERS = 18
NO_ALPHABETS = "{} takes only antipodal symbols; with this modulation use detectors=[rake,chip_sic], or chip_layered"
# A listed pair costs about as much as six cells of a grid.
_GRID_DENSITY = 1 / 6
# Compiled code enumerates all of a frame's other users, colliding or not, which keeps its shapes static.
_MOST_UNROLLED_USERS = 6
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Collisions(CachingTree):
    """The interference on each pulse from the pulses that collide with it: `observation.collisions`.

    A collider p adds g·bₚ to a pulse's combined sample, where its gain g is a sum of terms c, one for each finger.
    Arguments and results have a value for each pulse, [users, frames, batch, symbols]. Whatever depends on the
    collisions alone is worked out once, for all iterations, detectors and SNRs.

    Attributes:
        pulses: When each pulse starts, and its spreading amplitude.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> seen, bits = packets.observe(snr_db=120), uwb.per_bit(packets.bits)
        >>> torch.allclose(seen.samples, seen.amplitude * bits + seen.collisions.interference(bits), atol=1e-4)
        True
    """

    pulses: Pulses
    _tables: Tables
    _pairs: Pairs | None  # these two are not looked for under a position modulation
    _gain: Tensor | None
    _rounding: float  # the precision that they were worked out in, which a later conversion does not improve
    _has_table_gains: bool = True

    @property
    def taps(self) -> Tensor:
        """Each user's response as the receiver knows it, [batch, users, taps]."""
        return self._tables.taps

    @property
    def fingers(self) -> Tensor:
        """The taps that the Rake combines, with zeros between them, [batch, users, at most taps]."""
        return self._tables.fingers

    @property
    def can_compile_marginalise(self) -> bool:
        """Whether `marginalise` has static shapes: for up to six users, in frames that do not interfere."""
        return self.pairs.has_static_shapes and self.taps.shape[1] <= _MOST_UNROLLED_USERS

    @property
    def pairs(self) -> Pairs:
        if self._pairs is None:
            raise InputError(NO_ALPHABETS.format("this detector"))
        return self._pairs

    @property
    def gain(self) -> Tensor:
        if self._gain is None:
            raise InputError(NO_ALPHABETS.format("this detector"))
        return self._gain

    def interference(self, bits: PulsePriors) -> PerPulse:
        """Return Σ g·bits over each pulse's colliders, for hard or soft bits."""
        return self.pairs.weighted_total(self.gain, bits)

    def power(self, variance: PulsePriors | None = None) -> PerPulse:
        """Return Σ v·variance, or without one Σ v. The paper's v = Σ c² takes a collider's terms as independent."""
        return self._total_power(False) if variance is None else self.pairs.weighted_total(self._power(False), variance)

    def true_power(self, variance: PulsePriors | None = None) -> PerPulse:
        """Return Σ g²·variance, or without one Σ g²."""
        return self._total_power(True) if variance is None else self.pairs.weighted_total(self._power(True), variance)

    def count(self) -> Tensor:
        """Return the number of each pulse's colliders."""
        return self.pairs.total((self._power(False) > 0).long())

    def marginalise(
        self,
        samples: PerPulse,
        amplitude: PerPulse,
        variance: PerPulse,
        prior: PulsePriors | None = None,
        *,
        memory_mb: float | None = None,
    ) -> PerPulse:
        """Return each pulse's exact LLR, by summing over all the signs of its colliders.

        The cost doubles with each collider, and a pulse with more than 18 is refused.

        Args:
            samples: What is observed: amplitude·b + Σ g·bₚ + Gaussian noise.
            amplitude: The pulse's own amplitude.
            variance: The variance of the noise.
            prior: The LLRs of the colliders' bits. None stands for zeros, and is faster.
            memory_mb: The memory for one chunk of hypotheses. None suits the device.
        """
        priors = None if prior is None else self.pairs.of_other(prior).expand(self.gain.shape)
        unrolled = self.gain if self.can_compile_marginalise else None
        return enumeration.marginalise(
            lambda: self._enumeration(memory_mb), unrolled, samples, amplitude, variance, priors
        )

    def strongest(self, count: int) -> tuple["Collisions", "Collisions"]:
        """Return the collisions with each pulse's `count` colliders of largest |g|, and those with the others.

        Ties go by user, and then by time. In both parts `power` is `true_power`.
        """
        return self._strongest(count)

    def split(self, threshold_db: float, *, as_printed: bool = False) -> tuple["Collisions", Tensor]:
        """Split the terms by the paper's threshold T. A term is strong if 10·log₁₀|finger| − 10·log₁₀|tap| ≤ T.

        Args:
            threshold_db: T. It compares amplitudes, so 10 is a tenth of the finger's.
            as_printed: Leave the factor 1/frames out of the weak power, as the paper does.

        Returns:
            The collisions whose gains are the sums of the strong terms, and each pulse's Σ c² over the weak ones.
        """
        return self._split(threshold_db, as_printed)

    def edges(self) -> "Edges":
        """Return the colliding pairs as a list, for a detector that treats each pair itself."""
        return self._edges()

    def once(self, function: Callable[..., _T], *settings: Hashable) -> _T:
        """Return function(self, *settings), which is run only once. It must depend on nothing else."""
        return self._result(function, *settings)

    def of_first_user(self) -> "Collisions":
        """Return the collisions on user 0's pulses alone. The arguments of their methods still cover all users."""
        return self if self._pairs is None or self._pairs.shape[0] == 1 else self._of_first_user()

    @cached
    def captured(self) -> Tensor:
        # The energy on the fingers of each pulse's user.
        observed_users = None if self._pairs is None else self._pairs.shape[0]
        return self.pulses._per_user(energy(self.fingers))[:observed_users]

    def noise_covariance(self) -> Tensor:
        # For each pair, the covariance of the two samples' noise, for a chip noise variance of 1.
        return look_up(self.pairs, self.pulses, self._tables.noise())

    def _with_gain(self, gain: Tensor) -> "Collisions":
        return replace(self, _gain=gain, _has_table_gains=False)

    @cached
    def _result(self, function: Callable[..., _T], *settings: Hashable) -> _T:
        return function(self, *settings)

    @cached
    def _of_first_user(self) -> "Collisions":
        pairs, gain = self.pairs.of_first_user(self.gain)
        return replace(self, _pairs=pairs, _gain=gain)

    @cached
    def _edges(self) -> "Edges":
        from thiruwb_torch.frontend.edges import list_edges

        return list_edges(self)

    @cached
    def _power(self, true: bool) -> Tensor:
        if true or not self._has_table_gains:
            return self.gain * self.gain
        return pair_powers(self.pairs, self.pulses, self._tables.power())

    @cached
    def _total_power(self, true: bool) -> Tensor:
        return self.pairs.total(self._power(true))

    @cached
    def _split(self, threshold_db: float, as_printed: bool) -> tuple["Collisions", Tensor]:
        strong_gain, weak_power = self._tables.split(threshold_db)
        power = (look_up if as_printed else pair_powers)(self.pairs, self.pulses, weak_power)
        return self._with_gain(pair_gains(self.pairs, self.pulses, strong_gain)), self.pairs.total(power)

    @cached
    def _strongest(self, count: int) -> tuple["Collisions", "Collisions"]:
        strong_gain = self.gain * self.pairs.among_largest(self.gain.detach().abs(), count, self.taps.shape[1])
        return self._with_gain(strong_gain), self._with_gain(self.gain - strong_gain)

    @cached
    def _enumeration(self, memory_mb: float | None) -> enumeration.Enumeration:
        gain = self.gain.contiguous()
        count, find = self.pairs.choose(gain)
        groups = places_by_value(count)
        if (most := max(groups, default=0)) > MAX_COLLIDERS:
            raise InputError(
                f"this detector would enumerate {most} colliders of one pulse, past the limit of {MAX_COLLIDERS}. "
                "Detectors that work at this load: sic (SoftCancellation), hybrid (Hybrid) and strongest "
                "(GaussianApproximation) with a small `strongest`, and lmmse"
            )
        return enumeration.plan_enumeration(groups, find, gain, memory_mb)


def suits_grid(users: int, reach: int, chips_per_frame: int, span: int, taps: int) -> bool:
    """Whether frames are isolated, and hold few users or collide often. It decides the speed, and no numbers."""
    dense = (span + taps) / (reach + 1) >= _GRID_DENSITY
    return frames_are_isolated(reach, taps, chips_per_frame) and (users <= FEW_USERS or dense)


def find_pairs(pulses: Pulses, span: int, taps: int) -> Pairs:
    """Return the pairs among pulses whose fingers cover `span` chips and whose responses last `taps` chips."""
    on_grid = suits_grid(len(pulses.offset), pulses.reach, pulses.chips_per_frame, span, taps)
    return pair_grid(pulses, span, taps) if on_grid else pair_list(pulses, span, taps)


def find_collisions(pulses: Pulses, fingers: Tensor, taps: Tensor) -> Collisions:
    pairs = None if pulses.values > 1 else find_pairs(pulses, fingers.shape[2], taps.shape[2])
    lags = range(0) if pairs is None else pairs.lags
    return collisions_among(pairs, pulses, Tables(fingers, taps, lags, pulses.carrier is not None, fingers is taps))


def collisions_among(pairs: Pairs | None, pulses: Pulses, tables: Tables) -> Collisions:
    gain = None if pairs is None else pair_gains(pairs, pulses, tables.gain())
    return Collisions(pulses, tables, pairs, gain, torch.finfo(tables.taps.dtype).eps)
