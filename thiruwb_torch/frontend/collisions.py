"""What the colliding pulses put into each pulse's combined sample."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from thiruwb_torch._kernels import tables
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.memory import remember
from thiruwb_torch.channels.base import energy
from thiruwb_torch.frontend.carriers import look_up, turned
from thiruwb_torch.frontend.catalogue import Catalogue, Maker
from thiruwb_torch.frontend.grid import FEW_USERS, pair_grid
from thiruwb_torch.frontend.neighbours import PairList, pair_list
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated

MAX_TABLE_ENTRIES = 2**28
NO_ALPHABETS = "{} takes only antipodal symbols; with this modulation use detectors=[rake,chip_sic], or chip_layered"
# A listed pair costs about as much as six cells of a grid.
_GRID_DENSITY = 1 / 6
# The keys under which a memo holds its way to a catalogue, and the tables that it keeps.
_CATALOGUED, _KEPT = "catalogued", "tables"
_Memo = dict[Hashable, Any]
_T = TypeVar("_T")


@dataclass(frozen=True)
class Collisions:
    """The interference on each pulse i from the pulses p that collide with it.

    Arguments and results are per-pulse tensors, [users, frames, batch, symbols].
    """

    pairs: Pairs
    pulses: Pulses
    fingers: Tensor  # [batch, users, span]: the taps that the Rake combines, and zeros between them
    taps: Tensor  # [batch, users, taps]
    gain: Tensor  # per pair, g
    rounding: float  # the precision that it was worked out in, which a later conversion does not improve
    whole: "Collisions | None" = field(default=None, repr=False)  # all users', if these are the first user's
    memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def interference(self, bits: Tensor) -> Tensor:
        """Σₚ g·bitsₚ, for hard or soft bits."""
        return self.pairs.weighted_total(self.gain, bits)

    def power(self, variance: Tensor) -> Tensor:
        """Σₚ v·varianceₚ: the paper's power, which treats a collider's terms on different fingers as independent."""
        return self.pairs.weighted_total(self.pair_power(), variance)

    def true_power(self, variance: Tensor) -> Tensor:
        """Σₚ g²·varianceₚ."""
        return self.pairs.weighted_total(self.pair_power(true=True), variance)

    def pair_power(self, true: bool = False) -> Tensor:
        """Per pair, v; or g² for the true power."""
        return self.pairs.narrow(self.shared(("pair power", true), _squared_gain if true else _finger_power))

    def total_power(self, true: bool = False) -> Tensor:
        """Its sum for each pulse."""
        total = self.shared(("total power", true), lambda whole: whole.pairs.total(whole.pair_power(true)))
        return total[: self.pairs.shape[0]]

    def shared(self, key: Hashable, compute: Callable[["Collisions"], _T]) -> _T:
        """Something about all users' collisions, worked out once for all iterations, detectors and SNR points."""
        return remember(self.memo, key, lambda: compute(self.whole or self))

    def table(self, make: Maker, lags: range, *settings: Hashable) -> Any:
        """What a function of `tables` gives for these users."""
        return _table(self.memo, self.pulses, self.fingers, self.taps, make, lags, *settings)

    def captured(self) -> Tensor:
        """The energy on the fingers of each pulse's user."""
        return self.shared("captured", _captured)[: self.pairs.shape[0]]

    def on_first_user(self) -> "Collisions":
        """What collides with the pulses of user 0. The arguments of its methods still cover all users."""
        whole = self.whole or self
        # A list has to be searched for them, where a grid is only sliced.
        pairs, gain = (
            self.shared("first user", _of_first_user) if isinstance(whole.pairs, PairList) else _of_first_user(whole)
        )
        return replace(self, pairs=pairs, gain=gain, whole=whole)


@dataclass(frozen=True)
class _Unlisted:
    """Stands in for the collisions of an alphabet. No detector of one reads pairs, so none are looked for."""

    pulses: Pulses
    fingers: Tensor
    taps: Tensor
    memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def shared(self, key: Hashable, compute: Callable[[Any], _T]) -> _T:
        return remember(self.memo, key, lambda: compute(self))

    def captured(self) -> Tensor:
        return _captured(self)

    def on_first_user(self) -> "_Unlisted":
        return self

    def __getattr__(self, name: str) -> Any:
        if name in ("pairs", "gain", "interference", "power", "true_power", "total_power", "rounding"):
            raise InputError(NO_ALPHABETS.format("this detector"))
        raise AttributeError(name)


def suits_grid(users: int, reach: int, chips_per_frame: int, span: int, taps: int) -> bool:
    """Whether frames are isolated, and hold few users or collide often."""
    dense = (span + taps) / (reach + 1) >= _GRID_DENSITY
    return frames_are_isolated(reach, taps, chips_per_frame) and (users <= FEW_USERS or dense)


def find_pairs(pulses: Pulses, span: int, taps: int) -> Pairs:
    """The pairs among pulses whose fingers cover `span` chips and whose responses last `taps` chips."""
    on_grid = suits_grid(len(pulses.offset), pulses.reach, pulses.chips_per_frame, span, taps)
    return pair_grid(pulses, span, taps) if on_grid else pair_list(pulses, span, taps)


def find_collisions(pulses: Pulses, fingers: Tensor, taps: Tensor, catalogue: Catalogue | None = None) -> Collisions:
    if isinstance(pulses, Alphabet):
        return cast(Collisions, _Unlisted(pulses, fingers, taps))
    pairs = find_pairs(pulses, fingers.shape[2], taps.shape[2])
    return collisions_among(pairs, pulses, fingers, taps, table_memo(taps, catalogue))


def collisions_among(pairs: Pairs, pulses: Pulses, fingers: Tensor, taps: Tensor, memo: _Memo) -> Collisions:
    batch, users, _ = fingers.shape
    if batch * users**2 * len(pairs.lags) > MAX_TABLE_ENTRIES:
        raise InputError(f"the tables for {batch} packets of {users} users are too large; use fewer packets or users")
    gain = pair_gains(pairs, pulses, _table(memo, pulses, fingers, taps, tables.gain_table, pairs.lags))
    return Collisions(pairs, pulses, fingers, taps, gain, torch.finfo(gain.dtype).eps, memo=memo)


def table_memo(taps: Tensor, catalogue: Catalogue | None, keep: bool = False) -> _Memo:
    """A memo that knows where tables come from. With `keep` it holds on to them, for further grids of these packets."""
    memo: _Memo = {} if catalogue is None else {_CATALOGUED: catalogue.tabulator(taps)}
    return memo | {_KEPT: {}} if keep else memo


def tables_of(collisions: Collisions) -> _Memo:
    """A new memo, with the tables that theirs has kept so far and nothing about their pairs."""
    memo = collisions.memo
    return {_KEPT: dict(memo[_KEPT])} | ({_CATALOGUED: memo[_CATALOGUED]} if _CATALOGUED in memo else {})


def _table(
    memo: _Memo, pulses: Pulses, fingers: Tensor, taps: Tensor, make: Maker, lags: range, *settings: Hashable
) -> Any:
    def made() -> Any:
        if torch.compiler.is_compiling() or pulses.carrier is not None or (catalogued := memo.get(_CATALOGUED)) is None:
            return make(*turned(pulses, fingers, taps), lags, *settings)
        return catalogued(make, lags, *settings)

    return remember(memo[_KEPT], (make.__name__, *settings), made) if _KEPT in memo else made()


def pair_gains(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """A table of gains for each pair, times the other pulse's spreading amplitude."""
    return look_up(pairs, pulses, table).mul_(pairs.of_other(pulses.spreading))


def pair_powers(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """A table of powers for each pair, times the square of that amplitude."""
    if not pulses.is_even:
        return look_up(pairs, pulses, table) * pairs.of_other(pulses.spreading.square())
    # With many users, the table outgrows the pairs.
    if table.numel() > pairs.cell.numel():
        return look_up(pairs, pulses, table).div_(pairs.shape[1])
    return look_up(pairs, pulses, table / pairs.shape[1])


def noise_covariance(collisions: Collisions) -> Tensor:
    """Per pair, the covariance of the two combined samples' noise, for a chip noise variance of 1."""
    fingers, pairs, pulses = collisions.fingers, collisions.pairs, collisions.pulses
    return look_up(pairs, pulses, tables.gain_table(*turned(pulses, fingers, fingers), pairs.lags))


def _captured(whole: Collisions | _Unlisted) -> Tensor:
    return whole.pulses.per_user(energy(whole.fingers))


def _of_first_user(whole: Collisions) -> tuple[Pairs, Tensor]:
    pairs = whole.pairs.of_first_user()
    return pairs, pairs.narrow(whole.gain)


def _finger_power(whole: Collisions) -> Tensor:
    return pair_powers(whole.pairs, whole.pulses, whole.table(tables.power_table, whole.pairs.lags))


def _squared_gain(whole: Collisions) -> Tensor:
    return whole.gain * whole.gain
