"""LLRs from a list of likely words."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch.detectors.search.problem import Problem


def list_llr(problem: Problem, words: Tensor, cost: Tensor) -> Tensor:
    """Return the bits' posterior LLRs [groups, n], from words and their costs.

    Each word says how likely a bit is to be +1 given its other bits, and these are
    averaged by the words' probabilities. So a bit on which all words agree still gets
    a finite LLR, and a list of all words gives the exact one.
    """
    conditional = problem.conditional_llr(words)
    # A strong user's part of the costs would round the others' LLRs away.
    excess = cost - cost.amin(1, keepdim=True)
    log_plus = logsigmoid(conditional) - excess[..., None]
    log_minus = log_plus - conditional
    return log_plus.logsumexp(1) - log_minus.logsumexp(1)


def without_repeats(words: Tensor, cost: Tensor) -> Tensor:
    """Return the costs, with infinity for a word that came earlier in its list."""
    is_same = matmul(words, words.mT) == words.shape[2]
    return cost.masked_fill(is_same.tril(-1).any(2), math.inf)


def mixed_llr(one: Tensor, other: Tensor, weight: Tensor) -> Tensor:
    """Return the LLRs of weight·P(one) + (1 − weight)·P(other)."""

    def log_probability(sign: int) -> Tensor:
        return torch.logaddexp(
            logsigmoid(sign * one) + weight.log(),
            logsigmoid(sign * other) + (-weight).log1p(),
        )

    return log_probability(+1) - log_probability(-1)
