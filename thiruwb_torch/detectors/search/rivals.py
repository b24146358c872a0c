"""A quick look for a word that rivals a given one, among those a few flips away."""

import math

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matvec
from thiruwb_torch.detectors.search.problem import Problem

_CHAINS = 8
_LONGEST_CHAIN = 8


def nearest_rival(problem: Problem, word: Tensor) -> Tensor:
    """Return the least that some flips were found to add to each word's cost.

    Every flip of one or two bits is tried. Longer ones are chains, which start from the
    bits of the cheapest pairs and go on with the cheapest next flip.
    """
    groups, size = word.shape
    residual = problem.matched - matvec(problem.gram, word)
    single = 2 * problem.energy + word * (2 * residual + problem.prior)
    # After a flip of i, one of j costs single[j] + coupling[i, j]. No bit flips twice.
    coupling = (4 * word[:, None] * problem.gram).mul_(word[..., None])
    coupling.diagonal(dim1=1, dim2=2).fill_(math.inf)
    pair = single + (single[:, None] + coupling).amin(2)

    group = torch.arange(groups, device=word.device)[:, None]
    flipped = pair.topk(min(_CHAINS, size), largest=False).indices
    total = single.gather(1, flipped)
    next_flip = single[:, None]
    least = single.amin(1)
    for _ in range(min(_LONGEST_CHAIN, size) - 1):
        next_flip = next_flip + coupling[group, flipped]
        added, flipped = next_flip.min(2)
        total = total + added
        least = least.minimum(total.amin(1))
    return least
