"""Every user against every other in each frame. It needs isolated frames, has static shapes, and sorts nothing."""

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
    """[others, users, frames, batch, symbols], where other r of user k is user (k + 1 + r) mod K."""

    has_static_shapes = True

    def weighted_total(self, weights: Tensor, values: Tensor) -> Tensor:
        return grids.weighted_total(weights, values)

    def most_of_a_pulse(self) -> int:
        return len(self.cell)

    def of_other(self, values: Tensor) -> Tensor:
        return grids.of_others(values, self.shape[0])

    def of_own(self, values: Tensor) -> Tensor:
        return values

    def total(self, values: Tensor) -> Tensor:
        return grids.total(values)

    def largest(self, values: Tensor) -> Tensor:
        return values.amax(0) if len(values) else self.total(values)

    def choose(self, weight: Tensor) -> tuple[Tensor, Finder]:
        chosen = weight.detach().bool().flatten(1).view(torch.uint8)
        others, pulses_in_all = chosen.shape
        if others >= FEW_USERS:
            return chosen.sum(0, dtype=torch.int16).view(self.shape), lambda pulses, count: pulses.add(
                chosen.T[pulses].topk(count).indices.T, alpha=pulses_in_all
            )
        # A few users fit in the bits of one number, and a table then lists them several times faster than a search.
        masks = chosen.new_zeros(pulses_in_all, dtype=torch.uint8 if others <= 8 else torch.int16)
        for other, row in enumerate(chosen):
            masks.add_(row, alpha=2**other)
        rows = _set_bits(others, chosen.device) * pulses_in_all

        def find(pulses: Tensor, count: int) -> Tensor:
            mask = take(masks, pulses).int()
            return torch.stack([take(row, mask) for row in rows[:count]]).add_(pulses.int())

        return chosen.sum(0, dtype=torch.uint8).view(self.shape), find

    def of_first_user(self, gain: Tensor) -> tuple[Pairs, Tensor]:
        return replace(self, shape=(1, *self.shape[1:]), cell=self.cell[:, :1]), gain[:, :1]


def grid_lags(reach: int, span: int, taps: int) -> range:
    """Return the lags that the tables of a grid hold."""
    # A lag beyond overlap is clamped onto the first that misses, whose entry is zero.
    return range(-min(span, reach), min(taps, reach) + 1)


def pair_grid(pulses: Pulses, span: int, taps: int, observed_users: int | None = None) -> PairGrid:
    """Return the pairs of all users' pulses, or those of user 0's if `observed_users` is 1."""
    lags = grid_lags(pulses.reach, span, taps)
    users, own = len(pulses.offset), pulses.offset[:observed_users]
    user = torch.arange(users, device=own.device, dtype=torch.int32)
    pair = user[:observed_users] * users + (user[:observed_users] + 1 + user[:-1, None]) % users
    middle = (len(lags) * pair - lags.start)[..., None, None, None] + len(lags) * users**2 * pulses._packets().int()
    cell = grids.differences(own, pulses.offset).clamp_(lags.start, lags.stop - 1).add_(materialise(middle))
    return PairGrid(tuple(own.shape), lags, cell)


@functools.cache
def _set_bits(bits: int, device: torch.device) -> Tensor:
    """For each number of that many bits, the places [bits, numbers] of its bits, with those that are set first."""
    is_set = (torch.arange(2**bits, device=device) >> torch.arange(bits, device=device)[:, None]) & 1
    return (1 - is_set).argsort(dim=0, stable=True).int().contiguous()
