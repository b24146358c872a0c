"""Only the pairs that are near in time. It covers every timing, at a cost that follows the collisions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels.enumeration import Finder
from thiruwb_torch._kernels.indexing import is_less, places_of, sorted_rows, sorted_with_places, take
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated

MAX_PAIRS = 2**27
# A pulse is compared with as many followers as an int32 has bytes. The few that are close to all need a search.
_FOLLOWERS = 4


@dataclass(frozen=True, eq=False)
class PairList(Pairs):
    """[pairs]."""

    own: Tensor  # flat pulse indices
    other: Tensor

    def most_of_a_pulse(self) -> int:
        return int(self.total(torch.ones_like(self.own)).max())

    def of_other(self, values: Tensor) -> Tensor:
        return take(values.expand(-1, *self.shape[1:]), self.other)

    def of_own(self, values: Tensor) -> Tensor:
        return take(values.expand(self.shape), self.own)

    def total(self, values: Tensor) -> Tensor:
        return values.new_zeros(math.prod(self.shape)).scatter_add_(0, self.own, values).view(self.shape)

    def largest(self, values: Tensor) -> Tensor:
        empty = values.new_zeros(math.prod(self.shape))
        return empty.scatter_reduce(0, self.own, values, "amax", include_self=False).view(self.shape)

    def choose(self, weight: Tensor) -> tuple[Tensor, Finder]:
        chosen = places_of(is_chosen := weight.detach().bool())
        chosen = take(chosen, take(self.own, chosen).int().argsort(stable=True))
        counts = self.total(is_chosen.int()).flatten()
        first = counts.cumsum(0) - counts

        def find(pulses: Tensor, count: int) -> Tensor:
            return take(chosen, take(first, pulses) + torch.arange(count, device=pulses.device)[:, None])

        return counts.view(self.shape), find

    def of_first_user(self, gain: Tensor) -> tuple[Pairs, Tensor]:
        kept = places_of(self.own < math.prod(self.shape[1:]))
        cell, own, other = (take(values, kept) for values in (self.cell, self.own, self.other))
        return PairList((1, *self.shape[1:]), self.lags, cell, own, other), take(gain, kept)


@dataclass(frozen=True, eq=False)
class SortedPairs(PairList):
    """All users' pairs, with the order in time by which they were found."""

    order: Tensor  # the pulses, by start time wherever they can meet
    times: Tensor  # these two in that order
    senders: Tensor  # as `table_cells` takes them


def list_lags(span: int, taps: int) -> range:
    """Return the lags that the tables of a list hold: those at which pulses overlap."""
    return range(1 - span, taps)


def pair_list(pulses: Pulses, span: int, taps: int) -> SortedPairs:
    users, lags = len(pulses.offset), list_lags(span, taps)
    # One sort puts each pulse's colliders next to it.
    is_framed = frames_are_isolated(pulses.reach, taps, pulses.chips_per_frame) and pulses.reach * users < 2**29
    times, order, senders = (_sorted_by_frame if is_framed else _sorted)(pulses, span + taps)
    early, late, gap = _close_pairs(times, taps, MAX_PAIRS * taps // (span + taps))
    (early, early_sender), (late, late_sender) = ((take(order, part), take(senders, part)) for part in (early, late))
    # The echoes of the early pulse reach the late one's fingers. Only in a closer pair is the reverse true too.
    mutual = places_of(is_less(gap, span))
    reverse = table_cells(take(early_sender, mutual), take(late_sender, mutual), -take(gap, mutual), users, lags)
    cell = torch.cat([table_cells(late_sender, early_sender, gap, users, lags), reverse])
    # A scatter wants 64 bits.
    own, other = torch.cat([late, take(early, mutual)]).long(), torch.cat([early, take(late, mutual)])
    return SortedPairs(tuple(pulses.offset.shape), lags, cell, own, other, order, times, senders)


def _sorted(pulses: Pulses, gap: int) -> tuple[Tensor, Tensor, Tensor]:
    """The times, order and senders of `SortedPairs`."""
    users, _, batch, _ = pulses.offset.shape
    times, order = sorted_with_places(end_to_end(pulses.starts(), gap))
    user, packet = (torch.arange(count, device=times.device, dtype=torch.int32) for count in (users, batch))
    senders, order = _senders(packet[:, None], user[:, None, None, None], users), order.to(_type_for(len(order)))
    return times, order, take(senders.expand(pulses.offset.shape), order)


def _sorted_by_frame(pulses: Pulses, gap: int) -> tuple[Tensor, Tensor, Tensor]:
    """Sort where frames are isolated. Each is then sorted alone, with its users in the low bits of the keys."""
    (users, _, batch, _), first = pulses.offset.shape, pulses.offset[:1]
    user, packet = (torch.arange(count, device=first.device, dtype=torch.int32) for count in (users, batch))
    keys = torch.add(user[:, None, None, None], (pulses.offset - first).int(), alpha=2 ** user_bits(users))
    place = torch.arange(first.numel(), device=first.device, dtype=_type_for(keys.numel())).view(first.shape)
    spacing = gap + 2 * pulses.reach
    # A packet's frames may come in any order, so they keep that of their memory.
    keys, place = (values.permute(2, 1, 3, 0).contiguous() for values in (keys, place))
    start = torch.arange(place.numel(), device=first.device, dtype=_type_for(place.numel() * spacing)).view_as(place)
    keys = sorted_rows(keys)
    user = keys & (2 ** user_bits(users) - 1)
    times = torch.add(keys >> user_bits(users), start, alpha=spacing)
    order = torch.add(place, user, alpha=first.numel())
    return times.flatten(), order.flatten(), _senders(packet[:, None, None, None], user, users).flatten()


def _close_pairs(times: Tensor, reach: int, most: int) -> list[Tensor]:
    """Among ascending times, the pairs that are less than `reach` apart: their earlier and later places, and gaps."""
    limit, index_type = times + reach, _type_for(_FOLLOWERS * len(times))
    later, close = torch.cat([times[1:], limit[-1:].expand(_FOLLOWERS)]), torch.zeros_like(times, dtype=torch.uint8)
    for step in range(_FOLLOWERS):
        close += (is_close := is_less(later[step : step + len(times)], limit)).view(torch.uint8)
    # Not every device can shift by a whole word.
    unused_bits = (_FOLLOWERS - close).mul_(8).clamp_(max=31).int()
    # With a byte for each follower, one search lists the pairs in order, and a pass over them stays in the cache.
    flags = (0x01010101 >> unused_bits).view(torch.bool)
    places, crowded = places_of(flags).to(index_type), places_of(is_close)
    last = torch.searchsorted(times, take(limit, crowded)) - 1
    count = last - crowded - _FOLLOWERS
    further = int(count.sum())
    if (total := len(places) + further) > most:
        raise InputError(f"{total:,} pairs of pulses overlap, past the limit of {most:,}; use fewer packets or symbols")
    group = torch.repeat_interleave(count, output_size=further)
    beyond = take(last - count.cumsum(0), group) + torch.arange(1, further + 1, device=times.device)
    early = places >> 2
    late = torch.cat([places.bitwise_and_(3).add_(early).add_(1), beyond.to(index_type)])
    early = torch.cat([early, take(crowded, group).to(index_type)])
    return [early, late, take(times, late) - take(times, early)]


def _type_for(largest: int) -> torch.dtype:
    return torch.int32 if largest < 2**31 else torch.int64


def end_to_end(starts: Tensor, gap: int) -> Tensor:
    """Flat start times with the packets laid one after another, at least `gap` chips apart."""
    length, batch = int(starts.max()) + gap, starts.shape[2]
    dtype = _type_for(length * batch)
    return (starts.to(dtype) + length * torch.arange(batch, device=starts.device, dtype=dtype)[:, None]).flatten()


def user_bits(users: int) -> int:
    return (users - 1).bit_length()


def _senders(packet: Tensor, user: Tensor, users: int) -> Tensor:
    return torch.add(packet * users << user_bits(users), user, alpha=2 ** user_bits(users) + 1)


def table_cells(own: Tensor, other: Tensor, lag: Tensor, users: int, lags: range) -> Tensor:
    """Places in a table. A sender has packet·users + user in its high bits, and the user in its `user_bits`."""
    bits = user_bits(users)
    row = torch.add(other & (2**bits - 1), own >> bits, alpha=users)
    return torch.add(lag.int(), row, alpha=len(lags)).sub_(lags.start)
