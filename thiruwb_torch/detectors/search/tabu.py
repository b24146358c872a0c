"""Tabu search: a walk by single flips that can climb out of a local minimum."""

import math

import torch
from torch import Tensor

from thiruwb_torch.detectors.search.problem import Problem

_STEPS = 12
# For this many steps a bit that was flipped may not be flipped back.
_TENURE = 8


def tabu_search(problem: Problem, words: Tensor) -> Tensor:
    """Return the likeliest word on a walk from each of these, [groups, words, n]."""
    group = torch.arange(len(words), device=words.device)[:, None]
    coupling = problem.gram - torch.diag_embed(problem.energy)
    llr = problem.conditional_llr(words)
    best = words
    above_best = torch.zeros_like(words[..., :1])  # the cost, less that of `best`
    free_from = torch.zeros_like(words)  # the step at which a bit may flip again

    for step in range(min(_STEPS, words.shape[2])):
        after_flip = above_best + words * llr
        is_tabu = (free_from > step) & (after_flip >= 0)
        above_best, bit = after_flip.masked_fill(is_tabu, math.inf).min(2, keepdim=True)

        before = words.gather(2, bit)
        words = words.scatter(2, bit, -before)
        llr = torch.addcmul(llr, before, coupling[group, bit[..., 0]], value=4)
        free_from = free_from.scatter(2, bit, step + 1 + _TENURE)

        best = torch.where(above_best < 0, words, best)
        above_best = above_best.clamp(min=0)
    return best
