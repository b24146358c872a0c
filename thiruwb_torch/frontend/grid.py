"""Pairs as a grid, of every user against every other in each frame.

A grid needs isolated frames. In return it has static shapes, and sorts nothing.
"""

import functools
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thiruwb_torch._kernels import grids
from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._kernels.enumeration import Finder
from thiruwb_torch._kernels.indexing import take
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.link.pulses import Pulses

FEW_USERS = 12


@dataclass(frozen=True, eq=False)
class PairGrid(Pairs):
    """Pairs whose tensors are [others, users, frames, batch, symbols].

    Among K users, other r of user k is user (k + 1 + r) mod K.
    """

    has_static_shapes = True

    def most_of_a_pulse(self) -> int:
        return len(self.cell)

    def of_other(self, values: Tensor) -> Tensor:
        return grids.of_others(values, self.shape[0])

    def of_own(self, values: Tensor) -> Tensor:
        return values

    def total(self, values: Tensor) -> Tensor:
        return grids.total(values)

    def weighted_total(self, weights: Tensor, values: Tensor) -> Tensor:
        return grids.weighted_total(weights, values)

    def largest(self, values: Tensor) -> Tensor:
        # A lone user has no pairs. Their sum gives zeros, where `amax` would fail.
        return values.amax(0) if len(values) else self.total(values)

    def choose(self, weight: Tensor) -> tuple[Tensor, Finder]:
        # 1 for the chosen pairs and 0 for the others, [others, pulses].
        chosen = weight.detach().bool().flatten(1).view(torch.uint8)
        if len(chosen) < FEW_USERS:
            find = _finder_by_table(chosen)
            counts = chosen.sum(0, dtype=torch.uint8)
        else:
            find = _finder_by_search(chosen)
            counts = chosen.sum(0, dtype=torch.int16)
        return counts.view(self.shape), find

    def of_first_user(self, gain: Tensor) -> tuple[Pairs, Tensor]:
        shape = (1, *self.shape[1:])
        return replace(self, shape=shape, cell=self.cell[:, :1]), gain[:, :1]


def grid_lags(reach: int, span: int, taps: int) -> range:
    """Return the lags that the tables of a grid hold."""
    # A lag beyond overlap is clamped onto the first that misses, whose entry is zero.
    return range(-min(span, reach), min(taps, reach) + 1)


def pair_grid(
    pulses: Pulses, span: int, taps: int, observed_users: int | None = None
) -> PairGrid:
    """Return the pairs of all users, or of user 0 alone if `observed_users` is 1."""
    lags = grid_lags(pulses.reach, span, taps)
    users = len(pulses.offset)
    own_offset = pulses.offset[:observed_users]

    user = torch.arange(users, device=own_offset.device, dtype=torch.int32)
    own_user = user[:observed_users]
    other_user = (own_user + 1 + user[:-1, None]) % users  # [others, users]
    # Each pair's cell at lag 0, in a table [batch, user, other user, lag].
    within_packet = len(lags) * (own_user * users + other_user) - lags.start
    packet_start = len(lags) * users**2 * pulses._packets().int()
    cell_at_no_lag = within_packet[..., None, None, None] + packet_start

    lag = grids.differences(own_offset, pulses.offset)
    lag.clamp_(lags.start, lags.stop - 1)
    cell = lag.add_(materialise(cell_at_no_lag))
    return PairGrid(tuple(own_offset.shape), lags, cell)


def _finder_by_search(chosen: Tensor) -> Finder:
    """Return a finder that searches the columns of `chosen` [others, pulses]."""
    pulse_count = chosen.shape[1]

    def find(pulses: Tensor, count: int) -> Tensor:
        other = chosen.T[pulses].topk(count).indices.T
        return pulses.add(other, alpha=pulse_count)

    return find


def _finder_by_table(chosen: Tensor) -> Finder:
    """Return a finder for a few users, which is several times faster than a search.

    Each pulse's column of `chosen` [others, pulses] fits in the bits of one number, and
    a table lists the set bits of every such number.
    """
    others, pulse_count = chosen.shape
    mask_type = torch.uint8 if others <= 8 else torch.int16
    masks = chosen.new_zeros(pulse_count, dtype=mask_type)
    for other, row in enumerate(chosen):
        masks.add_(row, alpha=2**other)
    # Entry [n, mask] is where the row of that mask's n-th chosen pair starts.
    row_starts = _set_bits(others, chosen.device) * pulse_count

    def find(pulses: Tensor, count: int) -> Tensor:
        mask = take(masks, pulses).int()
        starts = torch.stack([take(nth, mask) for nth in row_starts[:count]])
        return starts.add_(pulses.int())

    return find


@functools.cache
def _set_bits(bits: int, device: torch.device) -> Tensor:
    """Return for each number of that many bits their places, with the set ones first.

    The result is [bits, numbers].
    """
    number = torch.arange(2**bits, device=device)
    place = torch.arange(bits, device=device)[:, None]
    is_set = (number >> place) & 1
    return (1 - is_set).argsort(dim=0, stable=True).int().contiguous()
