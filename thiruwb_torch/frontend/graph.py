"""The view of the graph of bits: each bit's matched filter, and the correlations between the bits' signatures.

Time is divided into slots of one symbol, and each user's symbols are shifted into them by its delay. Only nearby slots
are coupled, so G is kept as a band: [batch, slots, users, coupled slots * users].
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.arithmetic import matmul, matvec, single_matmul
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.trees import CachingTree, cached
from thiruwb_torch.frontend.collisions import Collisions, find_collisions
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated
from thiruwb_torch.shapes import PerBit

MAX_DENSE_BITS = 4096
# Up to this length of a frame, a product of whole signatures costs less than looking up every pair of pulses.
_CHIPS_FOR_EACH_USER = 6


class BandSize(NamedTuple):
    later_slots: int  # the most by which a user's symbols are shifted
    coupled: int  # the slots on either side that a bit can meet


def band_size(frames: int, chips_per_frame: int, reach: int, taps: int) -> BandSize:
    period = frames * chips_per_frame
    spread = min(reach, period + chips_per_frame - 2)
    return BandSize(reach // period, (period - chips_per_frame + spread + taps - 1) // period)


@dataclass(frozen=True, eq=False)
class Band(CachingTree):
    entries: Tensor
    slots: Tensor | None  # of each bit, [batch, users, symbols]; None if each is in that of its own symbol

    def times(self, entries: Tensor, values: Tensor) -> Tensor:
        """Return the product of a matrix of this layout and values [batch, users, symbols]."""
        users, width = entries.shape[2:]
        near = self.by_slot(values.to(entries.dtype))
        if margin := (width - users) // 2:
            near = pad(near.flatten(1), (margin, margin)).unfold(1, width, users)
        return self.of_bits(matvec(entries, near))

    def by_slot(self, values: Tensor) -> Tensor:
        """Return values [batch, users, symbols] as [batch, slots, users], with 0 where no bit is."""
        if self.slots is None:
            return values.mT
        batch, slots, users, _ = self.entries.shape
        return values.new_zeros(batch, users, slots).scatter(2, self.slots, values).mT

    def of_bits(self, by_slot: Tensor) -> Tensor:
        """Return values [batch, slots, users] as [batch, users, symbols]."""
        return by_slot.mT if self.slots is None else by_slot.mT.gather(2, self.slots)

    def with_interference(self, factor: Tensor | float) -> "Band":
        """Return the band with a factor on all entries but those of the diagonal."""
        return Band(self.entries * (1 + (factor - 1) * self._off_diagonal()), self.slots)

    @cached
    def diagonal(self) -> Tensor:
        users, width = self.entries.shape[2:]
        return self.of_bits(self.entries.diagonal((width - users) // 2, 2, 3).contiguous())

    @cached
    def squared(self) -> Tensor:
        """The squares of the entries, with zeros on the diagonal."""
        return self.entries.square() * self._off_diagonal()

    def _off_diagonal(self) -> Tensor:
        """Return 0 for each row's own entry and 1 for the others, [users, width]."""
        users, width = self.entries.shape[2:]
        own = torch.eye(users, width, dtype=self.entries.dtype, device=self.entries.device)
        return 1 - own.roll((width - users) // 2, 1)


@dataclass(frozen=True, eq=False)
class BitGraph:
    """The bits as one linear model over all their taps, from `observation.bit_graph()`: matched = G·bits + noise.

    G holds the correlations of the bits' signatures, and the noise has the covariance σ²·G. `matched` is all that the
    chips say of the bits. Values are [batch, users, symbols]. Time and memory are linear in the packet's length.

    Attributes:
        matched: z, the output of each bit's matched filter.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> graph = packets.observe(snr_db=120).bit_graph()
        >>> torch.allclose(graph.matched, graph.multiply(packets.bits), atol=1e-4)
        True
        >>> graph.dense().shape
        torch.Size([2, 200, 5, 5])
    """

    matched: PerBit
    _band: Band

    @property
    def energy(self) -> PerBit:
        """The diagonal of G: the energy of each bit's signature."""
        return self._band.diagonal()

    @property
    def width(self) -> int:
        """The multiplications that `multiply` spends on each bit."""
        return self._band.entries.shape[3]

    def multiply(self, values: Tensor) -> PerBit:
        """Return G·values, for values that broadcast to [batch, users, symbols]."""
        return self._band.times(self._band.entries, values.expand_as(self.matched))

    def multiply_squared(self, values: Tensor, *, diagonal: bool = True) -> PerBit:
        """Return G²·values, where each entry of G is squared.

        Args:
            values: One for each bit.
            diagonal: Whether to include each bit's own term. Leaving it out is more exact than subtracting it.
        """
        others = self._band.times(self._band.squared(), values.expand_as(self.matched))
        return others + self.energy**2 * values if diagonal else others

    def dense(self) -> Tensor:
        """Return G as [batch, groups, n, n], for groups of n bits that are coupled with no others.

        If symbols do not overlap in time, the users of each symbol period are a group,
        with zeros for a delayed user that sends nothing in it. Otherwise the whole packet
        is one, symbol after symbol, and more than 4,096 bits are refused. `to_groups` and
        `from_groups` convert values to this layout.
        """
        if self._symbols_separate:
            return self._band.entries
        (batch, users, symbols), band, device = self.matched.shape, self._band, self.matched.device
        require_small_enough(users, symbols)
        slots = torch.arange(symbols, device=device).expand(batch, users, -1) if band.slots is None else band.slots
        slot, user = slots.mT.flatten(1), torch.arange(users, device=device).repeat(symbols)
        column = (slot[:, None] - slot[..., None]) * users + user + (self.width - users) // 2
        rows = band.entries[torch.arange(batch, device=device)[:, None], slot, user]
        return (rows.gather(2, column.clamp(0, self.width - 1)) * ((column >= 0) & (column < self.width)))[:, None]

    def to_groups(self, values: PerBit) -> Tensor:
        """Return values [batch, users, symbols] as [batch, groups, n], in the order of `dense`."""
        return self._band.by_slot(values) if self._symbols_separate else values.mT.flatten(1)[:, None]

    def from_groups(self, values: Tensor) -> PerBit:
        """Return values [batch, groups, n] as [batch, users, symbols]."""
        if self._symbols_separate:
            return self._band.of_bits(values)
        return values.reshape(len(values), -1, self.matched.shape[1]).mT

    @property
    def _symbols_separate(self) -> bool:
        return self.width == self.matched.shape[1]


def require_small_enough(users: int, symbols: int) -> None:
    if users * symbols > MAX_DENSE_BITS:
        raise InputError(
            f"a dense graph would couple {users * symbols:,} bits, past the limit of {MAX_DENSE_BITS:,}; set "
            f"system.symbols={max(1, MAX_DENSE_BITS // users)}, or system.guard=true and system.max_delay=0"
        )


def find_band(collisions: Collisions) -> Band:
    pulses, length = collisions.pulses, collisions.taps.shape[2]
    is_crowded = pulses.reach + length <= _CHIPS_FOR_EACH_USER * len(pulses.offset)
    if is_crowded and pulses.carrier is None and frames_are_isolated(pulses.reach, length, pulses.chips_per_frame):
        return _from_signatures(pulses, collisions.taps)
    return _from_pairs(collisions)


def _from_signatures(pulses: Pulses, taps: Tensor) -> Band:
    """Write out each symbol's signatures, and multiply them."""
    (batch, users, length), reach = taps.shape, pulses.reach
    offset, spreading = (values.permute(2, 3, 0, 1) for values in (pulses.offset, pulses.spreading))
    # Row n of a user is its response, starting `reach` − n chips into the frame.
    shifted = pad(taps, (reach, reach)).unfold(2, reach + length, 1).flatten(0, 2)
    last_row = torch.arange(1, batch * users + 1, device=taps.device).view(batch, 1, users, 1) * (reach + 1) - 1
    row = last_row - (offset - offset.amin((1, 2, 3), keepdim=True))
    signatures = shifted.index_select(0, row.flatten()).view(*row.shape, -1) * spreading[..., None]
    signatures = (torch.view_as_real(signatures) if taps.is_complex() else signatures).flatten(3)
    return Band((matmul if signatures.requires_grad else single_matmul)(signatures, signatures.mT), None)


def _from_pairs(collisions: Collisions) -> Band:
    """Add up the gains of all pairs of pulses, with every tap as a finger."""
    pulses, taps = collisions.pulses, collisions.taps
    collisions = collisions if collisions._tables.has_all_taps else find_collisions(pulses, taps, taps)
    pairs, (users, frames, batch, symbols), device = collisions.pairs, pulses.offset.shape, taps.device
    later, coupled = band_size(frames, pulses.chips_per_frame, pulses.reach, taps.shape[2])
    earliest = pulses.offset.amin((1, 3), keepdim=True).long()
    slot = (earliest - earliest.amin(0)) // pulses.period + torch.arange(symbols, device=device)
    shape = (batch, symbols + later, users, (2 * coupled + 1) * users)
    user, packet = torch.arange(users, device=device)[:, None, None, None], torch.arange(batch, device=device)[:, None]
    # An entry's place is the sum of a part from its row's bit and a part from its column's.
    row = ((packet * shape[1] + slot) * users + user) * shape[3] + (coupled - slot) * users
    column, gain = slot * users + user, pairs.of_own(pulses.spreading) * collisions.gain
    own = (pulses.spreading * pulses.own_amplitude(collisions.captured())).sum(1, keepdim=True)
    entries = gain.new_zeros(math.prod(shape)).scatter_add_(0, (row + column).flatten(), own.flatten())
    if pairs.has_static_shapes:
        # All the frames of a symbol lead to the same entry.
        gain = gain.sum(2, keepdim=True)
    place = (pairs.of_own(row) + pairs.of_other(column)).expand_as(gain)
    entries = entries.scatter_add_(0, place.flatten(), gain.flatten()).view(shape)
    return Band(entries, slot[:, 0].transpose(0, 1) if later else None)
