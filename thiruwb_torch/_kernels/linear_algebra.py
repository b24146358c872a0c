"""Very many small symmetric systems at once, and long block-tridiagonal ones."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.arithmetic import matmul

# Up to this size, steps that each cover the whole batch beat a LAPACK call for each matrix.
MOST_UNROLLED = 12
Entries = Tensor | dict[tuple[int, int], Tensor]


class Cholesky:
    """The factors L of a batch of covariances. Members come first, as in [members, …], so the batch is contiguous.

    `upper[i, j − 1]` is the covariance of members i < j, as in a matrix without its last row and first column.
    `jitter`, a share of each variance, covers singular ones.
    """

    def __init__(self, variance: Tensor, upper: Entries, jitter: float, unrolled: int = MOST_UNROLLED) -> None:
        # A silent member's floor must be large enough for the gradient of its root to stay finite.
        floor, size = (jitter * variance).clamp(min=torch.finfo(variance.dtype).tiny ** 0.5), len(variance)
        self._rows: list[list[Tensor]] = [[] for _ in range(size)]  # the entries left of the diagonal
        self._pivots: list[tuple[Tensor, Tensor]] = []  # for each diagonal entry, its square and its inverse
        self._dense = None
        if size > unrolled:
            assert isinstance(upper, Tensor)
            above = pad(upper.movedim((0, 1), (-2, -1)).triu(), (1, 0, 0, 1))
            diagonal = torch.diag_embed((variance + floor).movedim(0, -1))
            self._dense = torch.linalg.cholesky_ex(above + above.mT + diagonal).L
            return
        for member, (pivot, least) in enumerate(zip(variance + floor, floor, strict=True)):
            own = self._rows[member]
            pivot = torch.maximum(_less_products(pivot, own, own), least) if own else pivot
            self._pivots.append((pivot, inverse_root := pivot.rsqrt()))
            for column, row in enumerate(self._rows[member + 1 :], member):
                row.append(_less_products(upper[member, column], own, row) * inverse_root)

    def times(self, values: Tensor) -> Tensor:
        """L·values."""
        if self._dense is not None:
            return (self._dense * values.movedim(0, -1)[..., None, :]).sum(-1).movedim(-1, 0)
        members, totals = values.unbind(), []
        for (pivot, inverse_root), row, value in zip(self._pivots, self._rows, members, strict=True):
            totals.append(pivot * inverse_root * value)
            for entry, earlier in zip(row, members, strict=False):
                totals[-1].addcmul_(entry, earlier)
        return torch.stack(totals)

    def solve(self, values: Tensor, transposed: bool = False) -> Tensor:
        """L⁻¹·values or L⁻ᵀ·values, for values [members, columns, …]."""
        if self._dense is not None:
            factor, right = self._dense.mT if transposed else self._dense, values.movedim((0, 1), (-2, -1))
            return torch.linalg.solve_triangular(factor, right, upper=transposed).movedim((-2, -1), (0, 1))
        solved: dict[int, Tensor] = {}
        for member in reversed(range(len(values))) if transposed else range(len(values)):
            row = values[member]
            for other, known in solved.items():
                row = torch.addcmul(row, self._rows[max(member, other)][min(member, other)], known, value=-1)
            solved[member] = row * self._pivots[member][1]
        return torch.stack([solved[member] for member in range(len(values))])


def _less_products(start: Tensor, left: list[Tensor], right: list[Tensor]) -> Tensor:
    for one, other in zip(left, right, strict=True):
        start = torch.addcmul(start, one, other, value=-1)
    return start


def gram(columns: Tensor) -> Tensor:
    """Σ over rows of the products of columns: [rows, n, …] gives [n, n, …]."""
    if columns.shape[1] > MOST_UNROLLED:
        matrices = columns.movedim((0, 1), (-2, -1))
        return matmul(matrices.mT, matrices).movedim((-2, -1), (0, 1))
    total = columns[0, :, None] * columns[0]
    for row in columns[1:]:
        total.addcmul_(row[:, None], row)
    return total


def solve_with_diagonal(matrix: Tensor, added: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """With A = matrix [n, n, …] + diag(added): A⁻¹·right and the diagonal of A⁻¹, both [n, …]."""
    size = len(right)
    if size > MOST_UNROLLED:
        inverse = torch.linalg.inv_ex(matrix.movedim((0, 1), (-2, -1)) + torch.diag_embed(added.movedim(0, -1))).inverse
        solution = (inverse * right.movedim(0, -1)[..., None, :]).sum(-1)
        return solution.movedim(-1, 0), inverse.diagonal(dim1=-2, dim2=-1).movedim(-1, 0)
    variance = matrix.diagonal().movedim(-1, 0) + added
    factor = Cholesky(variance, matrix[:-1, 1:], 4 * torch.finfo(matrix.dtype).eps)
    identity = torch.eye(size, dtype=right.dtype, device=right.device).view(size, size, *[1] * (right.ndim - 1))
    root = factor.solve(identity.expand(size, *right.shape))
    return (root * (root * right).sum(1, keepdim=True)).sum(0), (root * root).sum(0)


def solve_tridiagonal(diagonal: Tensor, lower: Tensor, added: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The same for symmetric blocks [blocks, batch, n, n], where lower[t] joins block t to block t − 1.

    One pass eliminates and one substitutes back, so time and memory are linear in the blocks.
    """

    def times(matrix: Tensor, vector: Tensor) -> Tensor:
        return (matrix * vector[:, None]).sum(2)

    steps: list[tuple[Tensor, Tensor, Tensor]] = []
    for own, joint, extra, vector in zip(diagonal, lower, added, right, strict=True):
        # The transpose of joint·(the last inverse).
        multiplier, block = joint, own + torch.diag_embed(extra)
        if steps:
            multiplier = matmul(steps[-1][0], joint.mT)
            block, vector = block - matmul(joint, multiplier), vector - times(joint, steps[-1][1])
        inverse = torch.linalg.inv_ex(block).inverse.mT
        steps.append((inverse, times(inverse, vector), multiplier))
    inverse, solution, multiplier = steps.pop()
    found = [(solution, inverse.diagonal(dim1=1, dim2=2).clone())]
    while steps:
        own_inverse, own_solution, own_multiplier = steps.pop()
        inverse = own_inverse + matmul(matmul(multiplier, inverse), multiplier.mT)
        solution, multiplier = own_solution - times(multiplier, solution), own_multiplier
        found.append((solution, inverse.diagonal(dim1=1, dim2=2).clone()))
    solutions, diagonals = zip(*reversed(found), strict=True)
    return torch.stack(solutions), torch.stack(diagonals)
