"""A problem as a tree, in which the cost of a word is a sum over its bits in turn.

With a guide's precisions Λ and shifts γ, let Rᵀ·R = G + diag Λ for a lower triangular
R, and Rᵀ·t = z + γ. Each bit's square is 1, so up to a constant

    2·cost(b) = ‖R·b − t‖² + (2γ − prior)ᵀ·b

Row k of that depends only on the bits up to k. The ridge Λ makes R exist even if there
are more bits than samples.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch.detectors.search.guide import Guide, with_ridge
from thiruwb_torch.detectors.search.problem import Problem

# The order of the bits is chosen this many at a time.
_CHOSEN_TOGETHER = 8


class Tree(NamedTuple):
    """The terms of the cost. All but `order` are by level, from the root on."""

    order: Tensor  # the bit that each level decides, [groups, n]
    factor: Tensor  # R, [groups, n, n]
    target: Tensor  # t, [groups, n]
    bias: Tensor  # 2γ − prior, [groups, n]


def tree_of(problem: Problem, guide: Guide) -> Tree:
    """Return the tree that decides the surest bits first."""
    matrix = with_ridge(problem, guide)
    order = _surest_first(matrix)
    group = torch.arange(len(order), device=order.device)[:, None, None]

    # In reverse order, R is the usual upper Cholesky factor.
    reverse = order.flip(1)
    permuted = matrix[group, reverse[..., None], reverse[:, None]]
    lower = torch.linalg.cholesky_ex(permuted).L
    pull = (problem.matched + guide.shift).gather(1, reverse)
    target = torch.linalg.solve_triangular(lower, pull[..., None], upper=False)

    bias = 2 * guide.shift - problem.prior
    return Tree(
        order=order,
        factor=lower.mT.flip(1, 2),
        target=target[..., 0].flip(1),
        bias=bias.gather(1, order),
    )


def _surest_first(precision: Tensor) -> Tensor:
    """Return an order in which each bit has a small variance, given those before it.

    This is the order of a Cholesky decomposition of the covariance that pivots on the
    smallest remaining variance.
    """
    groups, size, _ = precision.shape
    group = torch.arange(groups, device=precision.device)[:, None]
    covariance = torch.linalg.inv_ex(precision).inverse
    variance = covariance.diagonal(dim1=1, dim2=2).clone()
    # Row k is the column of the Cholesky factor that belongs to the k-th chosen bit.
    factor = torch.zeros_like(covariance)

    order = []
    for done in range(0, size, _CHOSEN_TOGETHER):
        count = min(_CHOSEN_TOGETHER, size - done)
        chosen = variance.topk(count, largest=False).indices
        order.append(chosen)

        earlier = factor[:, :done]
        explained = matmul(earlier.mT[group, chosen], earlier)
        rows = covariance[group, chosen] - explained
        root = torch.linalg.cholesky_ex(rows.mT[group, chosen]).L
        new = torch.linalg.solve_triangular(root, rows, upper=False)
        factor[:, done : done + count] = new
        # Rounding must not let a NaN bring a chosen bit back.
        variance = variance - new.square().sum(1).nan_to_num(nan=0, posinf=0)
        variance = variance.scatter(1, chosen, math.inf)
    return torch.cat(order, 1)
