"""Gaussian stand-ins for the bits that a beam search has not decided yet.

They change no word's cost. The better they are, the sooner a wrong path looks wrong.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matvec
from thiruwb_torch.detectors.search.problem import Problem

_LEAST_VARIANCE = 1e-3
# G was rounded to single precision. This share of its diagonal keeps it positive.
_LEAST_RIDGE = 1e-5


class Guide(NamedTuple):
    """A Gaussian belief about each bit in its natural parameters, each [groups, n]."""

    precision: Tensor
    shift: Tensor  # the precision times the mean


def guide_from_priors(problem: Problem) -> Guide:
    """Return the Gaussians with the mean and the variance that the priors give."""
    return _matching(problem.prior)


def guide_from_hot_ep(problem: Problem, temperature: float, iterations: int) -> Guide:
    """Return the beliefs of expectation propagation that assumes too much noise.

    The noise variance is multiplied by `temperature`, so the beliefs lean towards the
    likely bits without committing to any.
    """
    hot = Problem(
        problem.gram / temperature, problem.matched / temperature, problem.prior
    )
    identity = torch.eye(
        hot.gram.shape[1], dtype=hot.gram.dtype, device=hot.gram.device
    )
    guide = guide_from_priors(problem)
    for _ in range(iterations):
        factor = torch.linalg.cholesky_ex(with_ridge(hot, guide)).L
        root = torch.linalg.solve_triangular(factor, identity, upper=False)
        variance = root.square().sum(1)
        mean = matvec(root.mT, matvec(root, hot.matched + guide.shift))

        # The cavity is what the samples and the other bits' beliefs say of a bit.
        cavity = Guide(1 / variance - guide.precision, mean / variance - guide.shift)
        posterior = _matching(2 * cavity.shift + problem.prior)
        precision = posterior.precision - cavity.precision
        shift = posterior.shift - cavity.shift
        is_proper = precision > 0
        guide = Guide(
            precision.where(is_proper, guide.precision),
            shift.where(is_proper, guide.shift),
        )
    return guide


def with_ridge(problem: Problem, guide: Guide) -> Tensor:
    """Return G with the guide's precisions added to its diagonal."""
    matrix = problem.gram.clone()
    ridge = guide.precision.maximum(_LEAST_RIDGE * problem.energy)
    matrix.diagonal(dim1=1, dim2=2).add_(ridge)
    return matrix


def _matching(llr: Tensor) -> Guide:
    """Return the Gaussian with the mean and the variance of a bit with this LLR."""
    mean = torch.tanh(llr / 2)
    precision = 1 / (1 - mean * mean).clamp(min=_LEAST_VARIANCE)
    return Guide(precision, mean * precision)
