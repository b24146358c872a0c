"""Which pulses are near enough in time to meet.

A pair is a pulse and one other pulse that may reach its fingers. A per-pair tensor has
the shape that its `Pairs` chooses. The methods move values between pulses and pairs, so
the detectors need not know that shape.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import widest
from thiruwb_torch._kernels.enumeration import Finder
from thiruwb_torch._kernels.indexing import take
from thiruwb_torch._support.trees import Tree

# Single precision holds every whole number up to this.
_LARGEST_EXACT_COUNT = 2**24


@dataclass(frozen=True, eq=False)
class Pairs(Tree, ABC):
    """The pairs of pulses that may collide. Each subclass is one layout for them."""

    shape: tuple[int, ...]  # [users, frames, batch, symbols] of the detected pulses
    lags: range  # the lags that a table must hold
    cell: Tensor  # each pair's place in a flattened table

    has_static_shapes: ClassVar[bool] = False

    @abstractmethod
    def most_of_a_pulse(self) -> int:
        """Return an upper bound on the number of pairs that one pulse has."""

    @abstractmethod
    def of_other(self, values: Tensor) -> Tensor:
        """For each pair, look up the value of its interfering pulse."""

    @abstractmethod
    def of_own(self, values: Tensor) -> Tensor:
        """For each pair, look up the value of the pulse that is disturbed."""

    @abstractmethod
    def total(self, values: Tensor) -> Tensor:
        """Return for each pulse the sum of its pairs' values."""

    @abstractmethod
    def largest(self, values: Tensor) -> Tensor:
        """Return for each pulse the largest of its pairs' values."""

    @abstractmethod
    def choose(self, weight: Tensor) -> tuple[Tensor, Finder]:
        """Return how many pairs of non-zero weight each pulse has, and their finder.

        The finder takes the flat indices of some pulses that all have `count` such
        pairs, and that count. It returns the pairs' flat indices, [count, pulses].
        """

    @abstractmethod
    def of_first_user(self, gain: Tensor) -> tuple["Pairs", Tensor]:
        """Return the pairs of user 0's pulses alone, with their part of the gains."""

    def lookup(self, table: Tensor) -> Tensor:
        """Return each pair's entry in a table [batch, user, other user, lag]."""
        return take(table, self.cell)

    def weighted_total(self, weights: Tensor, values: Tensor) -> Tensor:
        """Return for each pulse the weighted sum of its interfering pulses' values."""
        return self.total(weights * self.of_other(values))

    def among_largest(self, sizes: Tensor, count: int, users: int) -> Tensor:
        """Return 1 for each pulse's `count` pairs of largest size, and 0 for the rest.

        Sizes are not negative. Ties go by user, and then by time. Signs of differences
        stand in for comparisons, since arithmetic is several times faster than masks.
        """
        precedence = self._precedence(users, like=sizes)
        remaining = sizes.to(precedence.dtype, copy=True)
        for _ in range(min(count, self.most_of_a_pulse())):
            self._zero_the_largest(remaining, precedence)
        was_zeroed = remaining.sub_(sizes).sign_().abs_()
        return was_zeroed.to(sizes.dtype)

    def _precedence(self, users: int, like: Tensor) -> Tensor:
        """Return for each pair a positive rank, of which the highest wins a tie."""
        _, frames, _, symbols = self.shape
        pulse_count = users * frames * symbols
        dtype = like.dtype
        if pulse_count > _LARGEST_EXACT_COUNT:
            dtype = widest(dtype, like.device)
        countdown = torch.arange(pulse_count, 0, -1, device=like.device, dtype=dtype)
        in_time_order = countdown.view(users, symbols, 1, frames)
        return self.of_other(in_time_order.transpose(1, 3).contiguous())

    def _zero_the_largest(self, sizes: Tensor, precedence: Tensor) -> None:
        """Set the size of each pulse's largest pair to 0, in place."""
        # 1 for the pairs that have their pulse's largest size, and 0 for the others.
        is_tied = (sizes - self.of_own(self.largest(sizes))).sign_().add_(1)
        rank = is_tied.mul_(precedence)
        # 0 for the pair that wins the tie, and −1 for the others.
        factor = rank.sub_(self.of_own(self.largest(rank))).sign_()
        sizes.mul_(factor).abs_()
