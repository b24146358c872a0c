"""Repairing a detector's LLRs by a search of their doubtful symbols."""

import torch
from torch import Tensor

from thiruwb_torch._kernels.soft_bits import soft_bits
from thiruwb_torch.detectors.search.cascade import (
    VAGUE_BITS,
    Findings,
    search_doubtful,
)
from thiruwb_torch.detectors.search.soft_output import mixed_llr
from thiruwb_torch.detectors.search.windows import (
    Window,
    shares_of,
    stage_flags,
    stage_names,
)
from thiruwb_torch.frontend.linear import LinearModel

UNEXPLAINED = "unexplained"
# By chance, the word that was sent is almost never this many standard deviations off.
_MOST_MISFIT = 6.0


def share_names(width: int) -> tuple[str, ...]:
    """Return the names of the shares that `repaired` gives."""
    return (*stage_names(width), UNEXPLAINED)


def repaired(
    model: LinearModel, noise_variance: Tensor, prior: Tensor, llr: Tensor, width: int
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return better posterior LLRs, and the shares of symbols that the stages took.

    Args:
        model: What was received.
        noise_variance: σ², [batch].
        prior: The prior LLRs, [batch, users, symbols].
        llr: A first detector's posterior LLRs, in the same shape.
        width: The widest beam.
    """
    counts = []
    for part in model.windows():
        window = Window(model, part, noise_variance, prior, soft_bits(llr))
        first = window.cut(llr)
        findings = search_doubtful(window.groups, first, width, is_soft=True)

        is_far_off = findings.misfit > _MOST_MISFIT
        is_unexplained = is_far_off | (findings.is_abandoned & ~findings.is_plausible)
        is_replaced = (findings.stages > 0) & ~is_unexplained
        mixed = mixed_llr(findings.llr, first, _trust(findings)[:, None])
        llr = window.paste(mixed.where(is_replaced[:, None], first), onto=llr)

        counts.append(window.count([*stage_flags(findings, width), is_unexplained]))
    return llr, shares_of(counts, share_names(width))


def _trust(findings: Findings) -> Tensor:
    """Return the weight of each group's list against the first detector's LLRs.

    At a low SNR the probability is spread over more words than a list holds. An
    unsettled list whose best word is implausible probably lacks the likeliest one.
    Either list is too sure of itself.
    """
    trust = 1 / (1 + (findings.expected_errors / VAGUE_BITS) ** 2)
    has_failed = findings.is_open & ~findings.is_plausible
    return torch.where(has_failed, trust / 2, trust)
