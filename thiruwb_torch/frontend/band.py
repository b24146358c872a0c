"""The Gram matrix G of the bits' signatures, kept as a band.

Time is divided into slots of one symbol, and each user's symbols are shifted into them
by its delay. Only nearby slots are coupled, so a bit's row of G holds only those.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.arithmetic import matvec
from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._support.trees import CachingTree, cached
from thiruwb_torch.frontend.collisions import Collisions, find_collisions
from thiruwb_torch.frontend.crowded import is_crowded, signature_matrix


class BandSize(NamedTuple):
    later_slots: int  # the most by which a user's symbols are shifted
    coupled: int  # the slots on either side that a bit can meet


def band_size(frames: int, chips_per_frame: int, reach: int, taps: int) -> BandSize:
    """Return the size of the band, if pulses' offsets differ by up to `reach` chips."""
    period = frames * chips_per_frame
    offset_in_a_slot = min(reach, period + chips_per_frame - 2)
    last_echo = period - chips_per_frame + offset_in_a_slot + taps - 1
    return BandSize(later_slots=reach // period, coupled=last_echo // period)


@dataclass(frozen=True, eq=False)
class Band(CachingTree):
    """The rows of G, each with the columns of the slots around its own."""

    # [batch, slots, users, coupled slots * users]
    entries: Tensor
    # Each bit's slot, [batch, users, symbols]. None puts it in that of its own symbol.
    slots: Tensor | None

    def times(self, entries: Tensor, values: Tensor) -> Tensor:
        """Return entries of this layout, times values [batch, users, symbols]."""
        users, width = entries.shape[2:]
        near = self.by_slot(values.to(entries.dtype))
        if self._margin:
            padded = pad(near.flatten(1), (self._margin, self._margin))
            near = padded.unfold(1, width, users)
        return self.of_bits(matvec(entries, near))

    def by_slot(self, values: Tensor) -> Tensor:
        """Return values [batch, users, symbols] as [batch, slots, users], with 0s."""
        if self.slots is None:
            return values.mT
        batch, slots, users, _ = self.entries.shape
        return values.new_zeros(batch, users, slots).scatter(2, self.slots, values).mT

    def of_bits(self, by_slot: Tensor) -> Tensor:
        """Return values [batch, slots, users] as [batch, users, symbols]."""
        return by_slot.mT if self.slots is None else by_slot.mT.gather(2, self.slots)

    def of_each_slot(self, symbols: int) -> Tensor:
        """Return G as [batch, slots, users, users], where no slots are coupled."""
        return self.entries

    def of_whole_packet(self, symbols: int) -> Tensor:
        """Return G as [batch, bits, bits], with the bits symbol after symbol."""
        batch, _, users, width = self.entries.shape
        device = self.entries.device
        slots = self.slots
        if slots is None:
            slots = torch.arange(symbols, device=device).expand(batch, users, -1)
        slot = slots.mT.flatten(1)
        user = torch.arange(users, device=device).repeat(symbols)
        packet = torch.arange(batch, device=device)[:, None]
        rows = self.entries[packet, slot, user]
        slots_apart = slot[:, None] - slot[..., None]
        column = slots_apart * users + user + self._margin
        is_in_band = (column >= 0) & (column < width)
        return rows.gather(2, column.clamp(0, width - 1)) * is_in_band

    def with_interference(self, factor: Tensor | float) -> Self:
        """Return the band with a factor on all entries but those of the diagonal."""
        factors = 1 + (factor - 1) * self._off_diagonal()
        return replace(self, entries=self.entries * factors)

    def prepare(self) -> None:
        """Fill the caches that compiled code reads, so that it need not fill them."""
        self.diagonal()
        self._off_diagonal()

    @cached
    def diagonal(self) -> Tensor:
        """Return the diagonal of G, [batch, users, symbols]."""
        # A slice, since compiling `diagonal` makes torch 2.13 warn of its own code.
        own_entries = self.entries.flatten(2)[..., self._margin :: self._width + 1]
        return self.of_bits(own_entries.contiguous())

    def squared(self) -> Tensor:
        """Return the squares of the entries, with zeros on the diagonal."""
        if torch.compiler.is_compiling():
            # Squared anew inside each product, they need no memory of their own.
            return self.entries.square() * self._off_diagonal()
        return self._stored_squares()

    @cached
    def _stored_squares(self) -> Tensor:
        squares = self.entries * self.entries
        squares.diagonal(self._margin, 2, 3).zero_()
        return squares

    @property
    def _width(self) -> int:
        return self.entries.shape[3]

    @property
    def _margin(self) -> int:
        """The number of columns before those of a row's own slot."""
        users, width = self.entries.shape[2:]
        return (width - users) // 2

    @cached
    def _off_diagonal(self) -> Tensor:
        """Return 0 for each row's own entry and 1 for the others, [users, width]."""
        users, width = self.entries.shape[2:]
        own = torch.eye(
            users, width, dtype=self.entries.dtype, device=self.entries.device
        )
        return materialise(1 - own.roll(self._margin, 1))


def find_band(collisions: Collisions) -> Band:
    """Return the band of these pulses over all their taps, by the cheaper method."""
    if is_crowded(collisions.pulses, collisions.taps.shape[2]):
        return Band(collisions.once(signature_matrix).gram(), None)
    return _from_pairs(collisions)


def _from_pairs(collisions: Collisions) -> Band:
    """Find the band by adding up the gains of all pairs, with every tap as a finger."""
    pulses = collisions.pulses
    taps = collisions.taps
    if not collisions._tables.has_all_taps:
        collisions = find_collisions(pulses, taps, taps)
    pairs = collisions.pairs
    users, frames, batch, symbols = pulses.offset.shape
    size = band_size(frames, pulses.chips_per_frame, pulses.reach, taps.shape[2])
    slots = symbols + size.later_slots
    width = (2 * size.coupled + 1) * users

    # These indices broadcast to [users, frames, batch, symbols].
    user = torch.arange(users, device=taps.device)[:, None, None, None]
    packet = torch.arange(batch, device=taps.device)[:, None]
    symbol = torch.arange(symbols, device=taps.device)
    earliest = pulses.offset.amin((1, 3), keepdim=True).long()
    slot = (earliest - earliest.amin(0)) // pulses.period + symbol
    # An entry's place is a part from its row's bit, plus a part from its column's.
    row_start = ((packet * slots + slot) * users + user) * width
    row = row_start + (size.coupled - slot) * users
    column = slot * users + user

    gain = pairs.of_own(pulses.spreading) * collisions.gain
    if pairs.has_static_shapes:
        # In a grid, all the frames of a symbol lead to the same entry.
        gain = gain.sum(2, keepdim=True)
    place = (pairs.of_own(row) + pairs.of_other(column)).expand_as(gain)
    own_amplitude = pulses.own_amplitude(collisions.captured())
    own_energy = (pulses.spreading * own_amplitude).sum(1, keepdim=True)

    shape = (batch, slots, users, width)
    entries = gain.new_zeros(math.prod(shape))
    entries.scatter_add_(0, (row + column).flatten(), own_energy.flatten())
    entries.scatter_add_(0, place.flatten(), gain.flatten())
    slot_of_each_bit = slot[:, 0].transpose(0, 1) if size.later_slots else None
    return Band(entries.view(shape), slot_of_each_bit)
