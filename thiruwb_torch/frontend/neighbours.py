"""Pairs as a list, of only those pulses that are near in time.

A list covers every timing, at a cost that follows the number of collisions. It is found
by sorting the pulses by their starts, which puts each pulse's colliders next to it.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.enumeration import Finder
from thiruwb_torch._kernels.indexing import (
    is_less,
    places_of,
    sorted_rows,
    sorted_with_places,
    take,
)
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import by_device
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated

MAX_PAIRS = 2**27
# A pulse is compared with as many followers as an int32 has bytes. The few pulses that
# are close to all of those need a search.
_FOLLOWERS = 4
_TRUE_IN_EACH_BYTE = 0x01010101


@dataclass(frozen=True, eq=False)
class PairList(Pairs):
    """Pairs whose tensors have one axis, [pairs]."""

    own: Tensor  # the flat index of the pulse that is disturbed
    other: Tensor  # the flat index of the interfering pulse

    def most_of_a_pulse(self) -> int:
        pair_counts = self.total(torch.ones_like(self.own))
        return int(pair_counts.max())

    def of_other(self, values: Tensor) -> Tensor:
        return take(values.expand(-1, *self.shape[1:]), self.other)

    def of_own(self, values: Tensor) -> Tensor:
        return take(values.expand(self.shape), self.own)

    def total(self, values: Tensor) -> Tensor:
        totals = values.new_zeros(math.prod(self.shape))
        return totals.scatter_add_(0, self.own, values).view(self.shape)

    def largest(self, values: Tensor) -> Tensor:
        zeros = values.new_zeros(math.prod(self.shape))
        largest = zeros.scatter_reduce(0, self.own, values, "amax", include_self=False)
        return largest.view(self.shape)

    def choose(self, weight: Tensor) -> tuple[Tensor, Finder]:
        is_chosen = weight.detach().bool()
        chosen = self._grouped_by_pulse(places_of(is_chosen))
        counts = self.total(is_chosen.int()).flatten()
        group_start = counts.cumsum(0) - counts

        def find(pulses: Tensor, count: int) -> Tensor:
            nth = torch.arange(count, device=pulses.device)[:, None]
            return take(chosen, take(group_start, pulses) + nth)

        return counts.view(self.shape), find

    def of_first_user(self, gain: Tensor) -> tuple[Pairs, Tensor]:
        shape = (1, *self.shape[1:])
        kept = places_of(self.own < math.prod(shape))
        pairs = PairList(
            shape,
            self.lags,
            cell=take(self.cell, kept),
            own=take(self.own, kept),
            other=take(self.other, kept),
        )
        return pairs, take(gain, kept)

    def _grouped_by_pulse(self, pairs: Tensor) -> Tensor:
        """Return these indices of pairs, sorted by the pulse that each one disturbs."""
        order = take(self.own, pairs).int().argsort(stable=True)
        return take(pairs, order)


@dataclass(frozen=True, eq=False)
class SortedPairs(PairList):
    """All users' pairs, with the sorted pulses among which they were found."""

    # The pulses' flat indices, in the order of their starts wherever they can meet.
    order: Tensor
    # In that order, each pulse's start and its sender, which `table_cells` explains.
    times: Tensor
    senders: Tensor


class _SortedPulses(NamedTuple):
    """The pulses of a batch in time order, as the fields of `SortedPairs`."""

    order: Tensor
    times: Tensor
    senders: Tensor


class _ClosePairs(NamedTuple):
    """Pairs of places among the sorted pulses."""

    early: Tensor
    late: Tensor
    gap: Tensor  # the chips from the early pulse's start to the late one's


def list_lags(span: int, taps: int) -> range:
    """Return the lags that the tables of a list hold: those at which pulses overlap."""
    return range(1 - span, taps)


def pair_list(pulses: Pulses, span: int, taps: int) -> SortedPairs:
    """Return the pairs among pulses with fingers over `span` chips, and `taps` taps."""
    users = len(pulses.offset)
    lags = list_lags(span, taps)
    sort = _sort_each_frame if _can_sort_each_frame(pulses, taps) else _sort_all
    order, times, senders = sort(pulses, gap=span + taps)

    # The limit leaves room for the reverse pairs, which are added below.
    most = by_device(times.device, MAX_PAIRS, 4 * MAX_PAIRS) * taps // (span + taps)
    early, late, gap = _close_pairs(times, reach=taps, most=most)
    early_sender = take(senders, early)
    late_sender = take(senders, late)
    # From here on, these are the flat indices of pulses.
    early = take(order, early)
    late = take(order, late)

    # The early pulse's echoes reach the late one's fingers. Only in a closer pair is
    # the reverse true too.
    mutual = places_of(is_less(gap, span))
    reverse_cell = table_cells(
        own=take(early_sender, mutual),
        other=take(late_sender, mutual),
        lag=-take(gap, mutual),
        users=users,
        lags=lags,
    )
    cell = table_cells(late_sender, early_sender, gap, users, lags)
    cell = torch.cat([cell, reverse_cell])
    # A scatter wants an index of 64 bits.
    own = torch.cat([late, take(early, mutual)]).long()
    other = torch.cat([early, take(late, mutual)])
    shape = tuple(pulses.offset.shape)
    return SortedPairs(shape, lags, cell, own, other, order, times, senders)


def table_cells(
    own: Tensor, other: Tensor, lag: Tensor, users: int, lags: range
) -> Tensor:
    """Return the places of some pairs in a table [batch, user, other user, lag].

    `own` and `other` are the two pulses' senders. A sender is one integer, with
    packet·users + user in its high bits, and the user again in its low `user_bits`.
    """
    bits = user_bits(users)
    low_bits = 2**bits - 1
    row = torch.add(other & low_bits, own >> bits, alpha=users)
    return torch.add(lag.int(), row, alpha=len(lags)).sub_(lags.start)


def user_bits(users: int) -> int:
    """Return the number of bits that hold a user's number."""
    return (users - 1).bit_length()


def end_to_end(starts: Tensor, gap: int) -> Tensor:
    """Return flat starts, with the packets laid in a row at least `gap` chips apart."""
    batch = starts.shape[2]
    packet_length = int(starts.max()) + gap
    dtype = _type_for(packet_length * batch)
    packet = torch.arange(batch, device=starts.device, dtype=dtype)[:, None]
    return (starts.to(dtype) + packet_length * packet).flatten()


def _can_sort_each_frame(pulses: Pulses, taps: int) -> bool:
    """Return whether frames are isolated, and an offset with a user fits in 32 bits."""
    users = len(pulses.offset)
    is_isolated = frames_are_isolated(pulses.reach, taps, pulses.chips_per_frame)
    return is_isolated and pulses.reach * users < 2**29


def _sort_all(pulses: Pulses, gap: int) -> _SortedPulses:
    """Sort all the pulses at once, with the packets at least `gap` chips apart."""
    users, _, batch, _ = pulses.offset.shape
    times, order = sorted_with_places(end_to_end(pulses.starts(), gap))
    order = order.to(_type_for(len(order)))
    user = torch.arange(users, device=times.device, dtype=torch.int32)
    packet = torch.arange(batch, device=times.device, dtype=torch.int32)
    senders = _senders(packet[:, None], user[:, None, None, None], users)
    return _SortedPulses(order, times, take(senders.expand(pulses.offset.shape), order))


def _sort_each_frame(pulses: Pulses, gap: int) -> _SortedPulses:
    """Sort each isolated frame alone, and lay the frames at least `gap` chips apart."""
    users, _, batch, _ = pulses.offset.shape
    device = pulses.offset.device
    bits = user_bits(users)
    first_user = pulses.offset[:1]
    frame_count = first_user.numel()

    # A key holds a pulse's offset from user 0's pulse, and its user in the low bits.
    user = torch.arange(users, device=device, dtype=torch.int32)[:, None, None, None]
    keys = torch.add(user, (pulses.offset - first_user).int(), alpha=2**bits)
    # A frame is known by the flat index of user 0's pulse in it.
    frame = torch.arange(frame_count, device=device, dtype=_type_for(keys.numel()))
    frame = frame.view(first_user.shape)
    # From here on, tensors are [batch, frames, symbols, users]. A packet's frames may
    # come in any order, so they keep that of their memory.
    keys = keys.permute(2, 1, 3, 0).contiguous()
    frame = frame.permute(2, 1, 3, 0).contiguous()
    keys = sorted_rows(keys)

    spacing = gap + 2 * pulses.reach
    time_type = _type_for(frame_count * spacing)
    slot = torch.arange(frame_count, device=device, dtype=time_type).view_as(frame)
    user = keys & (2**bits - 1)
    times = torch.add(keys >> bits, slot, alpha=spacing)
    order = torch.add(frame, user, alpha=frame_count)
    packet = torch.arange(batch, device=device, dtype=torch.int32)[:, None, None, None]
    senders = _senders(packet, user, users)
    return _SortedPulses(order.flatten(), times.flatten(), senders.flatten())


def _close_pairs(times: Tensor, reach: int, most: int) -> _ClosePairs:
    """Return the pairs among ascending times that are less than `reach` apart.

    More than `most` pairs are refused.
    """
    limit = times + reach
    index_type = _type_for(_FOLLOWERS * len(times))
    near, crowded = _compare_with_followers(times, limit, index_type)

    # A crowded pulse may have far pairs too, with pulses beyond its followers.
    last_close = torch.searchsorted(times, take(limit, crowded)) - 1
    far_counts = last_close - crowded - _FOLLOWERS
    far_total = int(far_counts.sum())
    total = len(near) + far_total
    if total > most:
        raise InputError(
            f"{total:,} pairs of pulses overlap, past the limit of {most:,}; "
            "use fewer packets or symbols"
        )
    # Each far pair's early pulse, as a place in `crowded`.
    group = torch.repeat_interleave(far_counts, output_size=far_total)
    # The late pulses of a group count up, and end on its last close pulse.
    far_late = take(last_close - far_counts.cumsum(0), group)
    far_late = far_late + torch.arange(1, far_total + 1, device=times.device)

    # A near pair is 4·early + follower, and follower 0 is the next pulse.
    early = near >> 2
    late = near.bitwise_and_(3).add_(early).add_(1)
    late = torch.cat([late, far_late.to(index_type)])
    early = torch.cat([early, take(crowded, group).to(index_type)])
    return _ClosePairs(early, late, gap=take(times, late) - take(times, early))


def _compare_with_followers(
    times: Tensor, limit: Tensor, index_type: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Find which of each pulse's followers are close, and so start before its limit.

    Returns:
        The close followers, as flat indices in [pulses, followers], and the places of
        the crowded pulses, whose followers are all close.
    """
    pulse_count = len(times)
    # The last pulses lack followers, so they get some that are never close.
    later = torch.cat([times[1:], limit[-1:].expand(_FOLLOWERS)])
    close_count = torch.zeros_like(times, dtype=torch.uint8)
    for follower in range(_FOLLOWERS):
        is_close = is_less(later[follower : follower + pulse_count], limit)
        close_count += is_close.view(torch.uint8)

    # With a byte for each follower, one search lists the pairs in order, and a pass
    # over them stays in the cache. Not every device can shift by a whole word.
    unused_bits = (_FOLLOWERS - close_count).mul_(8).clamp_(max=31).int()
    flags = (_TRUE_IN_EACH_BYTE >> unused_bits).view(torch.bool)
    near = places_of(flags).to(index_type)
    # If the last follower is close, so are all the others.
    return near, places_of(is_close)


def _senders(packet: Tensor, user: Tensor, users: int) -> Tensor:
    """Return ((packet·users + user) << user_bits) + user, as `table_cells` takes it."""
    bits = user_bits(users)
    return torch.add((packet * users) << bits, user, alpha=2**bits + 1)


def _type_for(largest: int) -> torch.dtype:
    """Return int32 if it holds this number, and otherwise int64."""
    return torch.int32 if largest < 2**31 else torch.int64
