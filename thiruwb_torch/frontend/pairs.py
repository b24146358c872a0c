"""Which pulses are near enough in time to meet.

A pair is a pulse and one other pulse that may reach its fingers. A per-pair tensor has the shape that its `Pairs`
chooses; the methods move values between pulses and pairs, so the detectors need not know it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from thiruwb_torch._kernels.indexing import take

# For pulses with n chosen pairs each, and n: those pairs, as flat indices [n, pulses].
Finder = Callable[[Tensor, int], Tensor]


@dataclass(frozen=True)
class Pairs(ABC):
    shape: tuple[int, ...]  # [users, frames, batch, symbols] of the pulses being detected
    lags: range  # those that a table must hold
    cell: Tensor  # per pair, its place in a flattened table

    def lookup(self, table: Tensor) -> Tensor:
        """Per pair, its entry in a table [batch, user, other user, lag]."""
        return take(table, self.cell)

    def weighted_total(self, weights: Tensor, values: Tensor) -> Tensor:
        """Per pulse, the sum over its pairs of their weight times a per-pulse value of the other pulse."""
        return self.total(weights * self.of_other(values))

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
    def of_first_user(self) -> "Pairs":
        """The pairs of user 0's pulses alone."""

    @abstractmethod
    def narrow(self, values: Tensor) -> Tensor:
        """These pairs' part of a per-pair tensor of all users."""
