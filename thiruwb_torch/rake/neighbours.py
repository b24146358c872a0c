"""Only the pairs that are near in time. It covers every timing, at a cost that follows the collisions."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thiruwb_torch.checks import InputError
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.rake.indexing import places_of, take
from thiruwb_torch.rake.pairs import Finder, Pairs

MAX_PAIRS = 2**27
# A pulse's first few followers are compared with it in turn. The rare pulses that are close to all need a search.
_FOLLOWERS = 4


@dataclass(frozen=True)
class PairList(Pairs):
    """[pairs]."""

    own: Tensor  # flat pulse indices
    other: Tensor
    first_users: Tensor  # the pairs whose own pulse is user 0's
    order: Tensor  # all users' pulses by start time, packet after packet
    times: Tensor  # these two in that order
    senders: Tensor  # as `table_cells` takes them
    is_whole: bool = True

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

    def of_first_user(self) -> Pairs:
        cell, own, other = (take(values, self.first_users) for values in (self.cell, self.own, self.other))
        return replace(self, shape=(1, *self.shape[1:]), cell=cell, own=own, other=other, is_whole=False)

    def narrow(self, values: Tensor) -> Tensor:
        return values if self.is_whole else take(values, self.first_users)


def pair_list(pulses: Pulses, span: int, taps: int) -> PairList:
    shape, device = tuple(pulses.offset.shape), pulses.offset.device
    users, _, batch, _ = shape
    lags = range(1 - span, taps)
    time = end_to_end(pulses.starts(), span + taps)
    # One sort puts each pulse's colliders next to it.
    times, order = time.sort(stable=True)
    user = torch.arange(users, device=device, dtype=torch.int32)[:, None, None, None]
    packet = torch.arange(batch, device=device, dtype=torch.int32)[:, None]
    senders = take(((packet * users + user) << user_bits(users) | user).expand(shape), order)
    early, late, gap = _close_pairs(times, taps, MAX_PAIRS * taps // (span + taps))
    (early, early_sender), (late, late_sender) = ((take(order, part), take(senders, part)) for part in (early, late))
    # The echoes of the early pulse reach the late one's fingers. Only in a closer pair is the reverse true too.
    mutual = places_of(gap < span)
    reverse = table_cells(take(early_sender, mutual), take(late_sender, mutual), -take(gap, mutual), users, lags)
    cell = torch.cat([table_cells(late_sender, early_sender, gap, users, lags), reverse])
    own, other = torch.cat([late, take(early, mutual)]), torch.cat([early, take(late, mutual)])
    first_users = places_of(own < len(time) // users)
    return PairList(shape, lags, cell, own, other, first_users, order, times, senders)


def _close_pairs(times: Tensor, reach: int, most: int) -> list[Tensor]:
    """Among ascending times, the pairs that are less than `reach` apart: their earlier and later places, and gaps."""
    padded = torch.cat([times, (times[-1:] + reach).expand(_FOLLOWERS)])
    early = places_of((gap := padded[1 : len(times) + 1] - times) < reach)
    found = [(early, early + 1, take(gap, early))]
    for step in range(2, _FOLLOWERS + 1):
        close = places_of((gap := take(padded[step:], early) - take(times, early)) < reach)
        early = take(early, close)
        found.append((early, early + step, take(gap, close)))
    last = torch.searchsorted(times, take(times, early) + reach) - 1
    count = last - early - _FOLLOWERS
    further = int(count.sum())
    if (total := further + sum(len(part[0]) for part in found)) > most:
        raise InputError(f"{total:,} pairs of pulses overlap, past the limit of {most:,}; use fewer packets or symbols")
    group = torch.repeat_interleave(count, output_size=further)
    late = take(last - count.cumsum(0), group) + torch.arange(1, further + 1, device=times.device)
    early = take(early, group)
    found.append((early, late, take(times, late) - take(times, early)))
    return [torch.cat(parts) for parts in zip(*found, strict=True)]


def end_to_end(starts: Tensor, gap: int) -> Tensor:
    """Flat start times with the packets laid one after another, at least `gap` chips apart."""
    length, batch = int(starts.max()) + gap, starts.shape[2]
    dtype = torch.int32 if length * batch < 2**31 else torch.int64
    return (starts.to(dtype) + length * torch.arange(batch, device=starts.device, dtype=dtype)[:, None]).flatten()


def user_bits(users: int) -> int:
    return (users - 1).bit_length()


def table_cells(own: Tensor, other: Tensor, lag: Tensor, users: int, lags: range) -> Tensor:
    """Places in a table. A sender has packet·users + user in its high bits, and the user in its `user_bits`."""
    bits = user_bits(users)
    row = torch.add(other & (2**bits - 1), own >> bits, alpha=users)
    return torch.add(lag.int(), row, alpha=len(lags)).sub_(lags.start)
