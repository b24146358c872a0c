"""What all linear views share: matched = G·bits + noise."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul, widest
from thiruwb_torch._kernels.linear_algebra import solve_with_diagonal
from thiruwb_torch.shapes import PerBit


class LinearModel(ABC):
    """The bits as one linear model: matched = G·bits + noise of covariance σ²·G.

    For received = H·bits + white noise, G is the Gram matrix HᵀH and `matched` is the
    matched filter's output Hᵀ·received. `BitGraph` and `JointModel` are the two kinds.

    Values are [batch, users, symbols]. G falls apart into groups of bits that are
    coupled with no others. If symbols do not overlap in time, the users of one symbol
    are a group. Otherwise the whole packet is one, and `gram` refuses a long packet.

    Attributes:
        matched: z, the output of each bit's matched filter.
        energy: In a `BitGraph`, the diagonal of G. In a `JointModel`, the energy on
            each user's fingers, [batch, users, 1].

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> model = packets.observe(snr_db=30).bit_graph()
        >>> isinstance(model, LinearModel), model.gram().shape
        (True, torch.Size([2, 200, 5, 5]))
        >>> bool((model.cost(packets.bits) < model.cost(-packets.bits)).all())
        True
    """

    matched: PerBit

    @abstractmethod
    def gram(self) -> Tensor:
        """Return G as [batch, groups, n, n], for groups of n bits."""

    @abstractmethod
    def to_groups(self, values: PerBit) -> Tensor:
        """Return values [batch, users, symbols] as [batch, groups, n], like `gram`."""

    @abstractmethod
    def from_groups(self, values: Tensor) -> PerBit:
        """Return values [batch, groups, n] as [batch, users, symbols]."""

    def multiply(self, values: Tensor) -> PerBit:
        """Return G·values, for values that broadcast to [batch, users, symbols]."""
        return self._times(self.gram(), values)

    def multiply_squared(self, values: Tensor, *, diagonal: bool = True) -> PerBit:
        """Return G²·values, where each entry of G is squared.

        Args:
            values: One for each bit.
            diagonal: Whether to include each bit's own term. Leaving it out is more
                exact than subtracting it.
        """
        squares = self.gram().square()
        if not diagonal:
            squares = squares.triu(1) + squares.tril(-1)
        return self._times(squares, values)

    def solve(
        self, ridge: Tensor | float, shift: Tensor | None = None
    ) -> tuple[PerBit, PerBit]:
        """With M = (G + diag ridge)⁻¹, return M·(z + shift) and the diagonal of M.

        Both arguments may broadcast. The results are in double precision wherever the
        device has it.
        """
        gram = self.gram()
        gram = gram.to(widest(gram.dtype, gram.device))
        if not isinstance(ridge, Tensor):
            ridge = gram.new_full((), ridge)
        right = self.matched if shift is None else self.matched + shift
        # `to_groups` puts zeros where a group has no bit. There the ridge is 1.
        has_a_bit = self.to_groups(torch.ones_like(self.matched)).bool()
        ridge = self._grouped(ridge, gram.dtype).where(has_a_bit, 1)
        # The solver wants the bits of a group on the first axes.
        solution, diagonal = solve_with_diagonal(
            gram.movedim((2, 3), (0, 1)),
            ridge.movedim(2, 0),
            self._grouped(right, gram.dtype).movedim(2, 0),
        )
        return (
            self.from_groups(solution.movedim(0, 2)),
            self.from_groups(diagonal.movedim(0, 2)),
        )

    def cost(self, bits: PerBit) -> Tensor:
        """Return bᵀ·G·b − 2·zᵀ·b for each group, [batch, groups].

        That is ‖received − H·bits‖² up to a constant. The likeliest bits have the least
        cost, and a difference of costs over 2σ² is a log-likelihood ratio.
        """
        terms = bits * (self.multiply(bits) - 2 * self.matched)
        return self.to_groups(terms).sum(2)

    def windows(self) -> list["LinearModel"]:
        """Return models of parts of the bits, whose groups are small.

        If symbols do not overlap in time, that is this model alone. Otherwise the graph
        gives three, whose groups are stretches of a few symbol periods. Every two
        coupled bits share a group in one of them. A window's G leaves out the bits
        outside it, for which its `from_groups` gives 0.
        """
        return [self]

    def _times(self, matrices: Tensor, values: Tensor) -> Tensor:
        """Return the product of values and matrices in the layout of `gram`."""
        columns = self._grouped(values, matrices.dtype)[..., None]
        return self.from_groups(matmul(matrices, columns)[..., 0])

    def _grouped(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        """Return `to_groups` of values that may broadcast."""
        return self.to_groups(values.to(dtype).expand_as(self.matched))


def is_neutral(factor: Tensor | float) -> bool:
    """Return whether a factor is the number 1. A tensor may need its gradient."""
    return not isinstance(factor, Tensor) and factor == 1


def whole_packet_as_group(values: Tensor) -> Tensor:
    """Return values [batch, users, symbols] as one group, symbol after symbol."""
    return values.mT.flatten(1)[:, None]


def group_as_whole_packet(values: Tensor, users: int) -> Tensor:
    """Return the inverse of `whole_packet_as_group`."""
    return values.reshape(len(values), -1, users).mT
