"""The view of the colliding pairs: what other pulses add to each pulse's sample."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from thiruwb_torch._kernels import enumeration
from thiruwb_torch._kernels.indexing import places_by_value
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.deferred import later, on_demand, shape_of
from thiruwb_torch._support.edits import counting_edits
from thiruwb_torch._support.trees import CachingTree, cached, map_tensors
from thiruwb_torch.channels.base import energy
from thiruwb_torch.frontend.edges import Edges, list_edges
from thiruwb_torch.frontend.grid import FEW_USERS, grid_lags, pair_grid
from thiruwb_torch.frontend.neighbours import list_lags, pair_list
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.frontend.tables import Tables, look_up, pair_gains, pair_powers
from thiruwb_torch.frontend.views import EDGES, note_asked
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated
from thiruwb_torch.shapes import PerPulse, PulsePriors

MAX_COLLIDERS = 18
NO_ALPHABETS = (
    "{} takes only antipodal symbols; with this modulation use "
    "detectors=[rake,chip_sic], or chip_layered"
)
# A listed pair costs about as much as six cells of a grid.
_GRID_DENSITY = 1 / 6
# Compiled code enumerates all of a frame's other users, colliding or not, which keeps
# its shapes static.
_MOST_UNROLLED_USERS = 6
_T = TypeVar("_T")


@on_demand("_pairs", "_gain")
@dataclass(frozen=True, eq=False)
class Collisions(CachingTree):
    """The interference between pulses that collide, from `observation.collisions`.

    A collider p adds g·bₚ to a pulse's combined sample, where its gain g is a sum of
    terms c, one for each finger. Arguments and results have a value for each pulse,
    [users, frames, batch, symbols].

    The colliding pairs are found when they are first needed. Whatever depends on them
    alone is worked out once, for all iterations, detectors and SNRs.

    Attributes:
        pulses: When each pulse starts, and its spreading amplitude.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> seen, bits = packets.observe(snr_db=120), uwb.per_bit(packets.bits)
        >>> expected = seen.amplitude * bits + seen.collisions.interference(bits)
        >>> torch.allclose(seen.samples, expected, atol=1e-4)
        True
    """

    pulses: Pulses
    _tables: Tables
    # Under a position modulation there are no pairs and no gains.
    _pairs: Pairs | None
    _gain: Tensor | None
    # The precision of the gains, which a later conversion does not improve.
    _rounding: float
    # False if the gains are a detector's own, or a part of the true ones.
    _has_table_gains: bool = True

    @property
    def taps(self) -> Tensor:
        """Each user's response as the receiver knows it, [batch, users, taps]."""
        return self._tables.taps

    @property
    def fingers(self) -> Tensor:
        """The taps that the Rake combines, with zeros between, [batch, users, span]."""
        return self._tables.fingers

    @property
    def can_compile_marginalise(self) -> bool:
        """Whether `marginalise` has static shapes: up to six users, isolated frames."""
        users = self.taps.shape[1]
        return self.pairs.has_static_shapes and users <= _MOST_UNROLLED_USERS

    @property
    def pairs(self) -> Pairs:
        # The pairs of pulses that may collide, in a layout that suits the load.
        if self._pairs is None:
            raise InputError(NO_ALPHABETS.format("this detector"))
        return self._pairs

    @property
    def gain(self) -> Tensor:
        # Each pair's gain g, in the layout of `pairs`.
        if self._gain is None:
            raise InputError(NO_ALPHABETS.format("this detector"))
        return self._gain

    def interference(self, bits: PulsePriors) -> PerPulse:
        """Return Σ g·bits over each pulse's colliders, for hard or soft bits."""
        return self.pairs.weighted_total(self.gain, bits)

    def power(self, variance: PulsePriors | None = None) -> PerPulse:
        """Return Σ v·variance over each pulse's colliders, or without a variance Σ v.

        The paper's v = Σ c² takes a collider's terms as independent.
        """
        return self._weighted_power(variance, is_true=False)

    def true_power(self, variance: PulsePriors | None = None) -> PerPulse:
        """Return Σ g²·variance over each pulse's colliders, or without one Σ g²."""
        return self._weighted_power(variance, is_true=True)

    def count(self) -> Tensor:
        """Return the number of each pulse's colliders."""
        collides = self._power(False) > 0
        return self.pairs.total(collides.long())

    def marginalise(
        self,
        samples: PerPulse,
        amplitude: PerPulse,
        variance: PerPulse,
        prior: PulsePriors | None = None,
        *,
        memory_mb: float | None = None,
    ) -> PerPulse:
        """Return each pulse's exact LLR, by summing over all signs of its colliders.

        The cost doubles with each collider, and a pulse with more than 18 is refused.

        Args:
            samples: What is observed: amplitude·b + Σ g·bₚ + Gaussian noise.
            amplitude: The pulse's own amplitude.
            variance: The variance of the noise.
            prior: The LLRs of the colliders' bits. None is zeros, and is faster.
            memory_mb: The memory for one chunk of hypotheses. None suits the device.
        """
        collider_priors = None
        if prior is not None:
            collider_priors = self.pairs.of_other(prior).expand(self.gain.shape)
        unrolled_gain = self.gain if self.can_compile_marginalise else None
        return enumeration.marginalise(
            lambda: self._enumeration(memory_mb),
            unrolled_gain,
            samples,
            amplitude,
            variance,
            collider_priors,
        )

    def strongest(self, count: int) -> tuple["Collisions", "Collisions"]:
        """Split into each pulse's `count` colliders of largest |g|, and the others.

        Ties go by user, and then by time. In both parts `power` is `true_power`.
        """
        return self._strongest(count)

    def split(
        self, threshold_db: float, *, as_printed: bool = False
    ) -> tuple["Collisions", Tensor]:
        """Split the terms into strong and weak ones, by the paper's threshold T.

        A term is strong if 10·log₁₀|finger| − 10·log₁₀|tap| ≤ T.

        Args:
            threshold_db: T. It compares amplitudes, so 10 is a tenth of the finger's.
            as_printed: Leave the factor 1/frames out of the weak power, as the paper
                does.

        Returns:
            The collisions whose gains are the sums of the strong terms, and each
            pulse's Σ c² over the weak ones.
        """
        return self._split(threshold_db, as_printed)

    def edges(self) -> Edges:
        """Return the colliding pairs as a list, for a detector that treats each one."""
        note_asked(EDGES)
        return self._edges()

    def once(self, function: Callable[..., _T], *settings: Hashable) -> _T:
        """Return function(self, *settings), which is run only once.

        The function must depend on nothing but these arguments.
        """
        return self._result(function, *settings)

    def of_first_user(self) -> "Collisions":
        """Return the collisions on user 0's pulses alone.

        The arguments of their methods still cover all users.
        """
        if self._has_no_pairs or self._observed_users == 1:
            return self
        return self._of_first_user()

    @cached
    def captured(self) -> Tensor:
        # Return the energy on each user's fingers, [users, 1, batch, 1].
        return self.pulses._per_user(energy(self.fingers))[: self._observed_users]

    def noise_covariance(self) -> Tensor:
        # Return for each pair the covariance of the two samples' noise, for σ = 1.
        return look_up(self.pairs, self.pulses, self._tables.noise())

    @property
    def _has_no_pairs(self) -> bool:
        return self.pulses.values > 1

    @property
    def _observed_users(self) -> int:
        """How many users' pulses are detected: all, or after `of_first_user` one."""
        if self._has_no_pairs:
            return len(self.pulses.offset)
        return shape_of(self, "_pairs")[0]

    def _with_gain(self, gain: Tensor) -> "Collisions":
        return replace(self, _gain=gain, _has_table_gains=False)

    def _weighted_power(self, variance: Tensor | None, is_true: bool) -> Tensor:
        if variance is None:
            return self._total_power(is_true)
        return self.pairs.weighted_total(self._power(is_true), variance)

    @cached
    def _result(self, function: Callable[..., _T], *settings: Hashable) -> _T:
        return function(self, *settings)

    @cached
    def _of_first_user(self) -> "Collisions":
        pairs, gain = self.pairs.of_first_user(self.gain)
        return replace(self, _pairs=pairs, _gain=gain)

    @cached
    def _edges(self) -> Edges:
        return list_edges(self)

    @cached
    def _power(self, is_true: bool) -> Tensor:
        """Return for each pair its true power g², or the paper's v."""
        if is_true or not self._has_table_gains:
            return self.gain * self.gain
        return pair_powers(self.pairs, self.pulses, self._tables.power())

    @cached
    def _total_power(self, is_true: bool) -> Tensor:
        return self.pairs.total(self._power(is_true))

    @cached
    def _split(
        self, threshold_db: float, as_printed: bool
    ) -> tuple["Collisions", Tensor]:
        strong_gain_table, weak_power_table = self._tables.split(threshold_db)
        powers_from = look_up if as_printed else pair_powers
        weak_power = powers_from(self.pairs, self.pulses, weak_power_table)
        strong_gain = pair_gains(self.pairs, self.pulses, strong_gain_table)
        return self._with_gain(strong_gain), self.pairs.total(weak_power)

    @cached
    def _strongest(self, count: int) -> tuple["Collisions", "Collisions"]:
        users = self.taps.shape[1]
        is_strong = self.pairs.among_largest(self.gain.detach().abs(), count, users)
        strong_gain = self.gain * is_strong
        return self._with_gain(strong_gain), self._with_gain(self.gain - strong_gain)

    @cached
    def _enumeration(self, memory_mb: float | None) -> enumeration.Enumeration:
        gain = self.gain.contiguous()
        collider_count, find_colliders = self.pairs.choose(gain)
        pulses_by_count = places_by_value(collider_count)
        most = max(pulses_by_count, default=0)
        if most > MAX_COLLIDERS:
            raise InputError(
                f"this detector would enumerate {most} colliders of one pulse, past "
                f"the limit of {MAX_COLLIDERS}. Detectors that work at this load: sic "
                "(SoftCancellation), hybrid (Hybrid) and strongest "
                "(GaussianApproximation) with a small `strongest`, and lmmse"
            )
        return enumeration.plan_enumeration(
            pulses_by_count, find_colliders, gain, memory_mb
        )


def suits_grid(
    users: int, reach: int, chips_per_frame: int, span: int, taps: int
) -> bool:
    """Return whether pairs are best kept as a grid. That decides speed, and no numbers.

    A grid needs isolated frames, and pays if they hold few users or most collide.
    """
    is_dense = (span + taps) / (reach + 1) >= _GRID_DENSITY
    is_isolated = frames_are_isolated(reach, taps, chips_per_frame)
    return is_isolated and (users <= FEW_USERS or is_dense)


def find_pairs(pulses: Pulses, span: int, taps: int) -> Pairs:
    """Return the pairs among pulses with fingers over `span` of their `taps` taps."""
    find = pair_grid if _is_on_a_grid(pulses, span, taps) else pair_list
    return find(*in_chips(pulses, span, taps))


def in_chips(pulses: Pulses, span: int, taps: int) -> tuple[Pulses, int, int]:
    """Return pulses and two lengths in chips, in which pairs and their lags count."""
    stride = pulses.sampling.stride
    return pulses._in_chips(), span // stride, taps // stride


def find_collisions(pulses: Pulses, fingers: Tensor, taps: Tensor) -> Collisions:
    """Return the collisions among some pulses. The search waits until it is needed."""
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        pulses, fingers, taps = map_tensors(counting_edits, (pulses, fingers, taps))
    span = fingers.shape[2]
    tap_count = taps.shape[2]
    stride = pulses.sampling.stride

    def tables_of(lags: range) -> Tables:
        has_carriers = pulses.carrier is not None
        # torch 2.11 cannot trace this call with the stride given by position.
        return Tables(fingers, taps, lags, has_carriers, fingers is taps, stride=stride)

    rounding = torch.finfo(taps.dtype).eps
    if pulses.values > 1:
        return Collisions(pulses, tables_of(range(0)), None, None, rounding)
    if _is_on_a_grid(pulses, span, tap_count):
        lags = grid_lags(pulses.reach // stride, span // stride, tap_count // stride)
    else:
        lags = list_lags(span // stride, tap_count // stride)
    shape = tuple(pulses.offset.shape)
    pairs = later(find_pairs, pulses, span, tap_count, shape=shape)
    return collisions_among(pairs, pulses, tables_of(lags))


def collisions_among(pairs: Pairs, pulses: Pulses, tables: Tables) -> Collisions:
    """Return the collisions of these pairs, whose gains are looked up on demand."""
    gain = later(_look_up_gains, pairs, pulses, tables)
    return Collisions(pulses, tables, pairs, gain, torch.finfo(tables.taps.dtype).eps)


def _look_up_gains(pairs: Pairs, pulses: Pulses, tables: Tables) -> Tensor:
    return pair_gains(pairs, pulses, tables.gain())


def _is_on_a_grid(pulses: Pulses, span: int, taps: int) -> bool:
    users = len(pulses.offset)
    return suits_grid(users, pulses.reach, pulses.chips_per_frame, span, taps)
