"""Which pulses are near enough in time to meet.

A pair is a pulse and one other pulse that may reach its fingers. A per-pair tensor has the shape that its `Pairs`
chooses; the methods move values between pulses and pairs, so the detectors need not know it.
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


@dataclass(frozen=True, eq=False)
class Pairs(Tree, ABC):
    shape: tuple[int, ...]  # [users, frames, batch, symbols] of the pulses being detected
    lags: range  # those that a table must hold
    cell: Tensor  # per pair, its place in a flattened table

    has_static_shapes: ClassVar[bool] = False

    def lookup(self, table: Tensor) -> Tensor:
        """Per pair, its entry in a table [batch, user, other user, lag]."""
        return take(table, self.cell)

    def weighted_total(self, weights: Tensor, values: Tensor) -> Tensor:
        """Per pulse, the sum over its pairs of their weight times a per-pulse value of the other pulse."""
        return self.total(weights * self.of_other(values))

    def among_largest(self, sizes: Tensor, count: int, users: int) -> Tensor:
        """Return 1 for the pairs that have the `count` largest sizes of their pulse, and 0 for the others."""
        (_, frames, _, symbols), device = self.shape, sizes.device
        # Signs of differences stand in for comparisons, since arithmetic is several times faster than masks.
        dtype = sizes.dtype if users * frames * symbols <= 2**24 else widest(sizes.dtype, device)
        countdown = torch.arange(users * symbols * frames, 0, -1, device=device, dtype=dtype)
        precedence = self.of_other(countdown.view(users, symbols, 1, frames).transpose(1, 3).contiguous())
        left = sizes.to(dtype, copy=True)
        for _ in range(min(count, self.most_of_a_pulse())):
            tied = (left - self.of_own(self.largest(left))).sign_().add_(1).mul_(precedence)
            left.mul_(tied.sub_(self.of_own(self.largest(tied))).sign_()).abs_()
        return left.sub_(sizes).sign_().abs_().to(sizes.dtype)

    @abstractmethod
    def most_of_a_pulse(self) -> int:
        """Return a number of pairs that no pulse passes."""

    @abstractmethod
    def of_other(self, values: Tensor) -> Tensor:
        """Per pair, a per-pulse value of the other pulse."""

    @abstractmethod
    def of_own(self, values: Tensor) -> Tensor:
        """Per pair, a per-pulse value of the pulse itself."""

    @abstractmethod
    def total(self, values: Tensor) -> Tensor:
        """Per pulse, the sum over its pairs."""

    @abstractmethod
    def largest(self, values: Tensor) -> Tensor:
        """Per pulse, the maximum over its pairs."""

    @abstractmethod
    def choose(self, weight: Tensor) -> tuple[Tensor, Finder]:
        """Choose the pairs of non-zero weight. Returns how many each pulse has, and a way to find them."""

    @abstractmethod
    def of_first_user(self, gain: Tensor) -> tuple["Pairs", Tensor]:
        """Return the pairs of user 0's pulses alone, with their part of a per-pair tensor."""
