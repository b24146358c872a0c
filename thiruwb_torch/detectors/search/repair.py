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
from thiruwb_torch.detectors.search.windows import Window, mean_shares, stage_names
from thiruwb_torch.frontend.linear import LinearModel

MISFIT = "misfit"
# By chance, the word that was sent is almost never this many standard deviations off.
_MOST_MISFIT = 6.0


def share_names(width: int) -> tuple[str, ...]:
    """Return the names of the shares that `repaired` gives."""
    return (*stage_names(width), MISFIT)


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
    shares = []
    for part in model.windows():
        window = Window(model, part, noise_variance, prior, soft_bits(llr))
        first = window.cut(llr)
        findings = search_doubtful(window.groups, first, width, is_soft=True)

        is_misfit = findings.is_abandoned | (findings.misfit > _MOST_MISFIT)
        is_replaced = (findings.stages > 0) & ~is_misfit
        mixed = mixed_llr(findings.llr, first, _trust(findings)[:, None])
        llr = window.paste(mixed.where(is_replaced[:, None], first), onto=llr)

        stage_shares = window.stage_shares(findings, width)
        shares.append(stage_shares | {MISFIT: window.share(is_misfit)})
    return llr, mean_shares(shares)


def _trust(findings: Findings) -> Tensor:
    """Return the weight of each group's list against the first detector's LLRs.

    At a low SNR the probability is spread over more words than a list holds. An
    unsettled list whose best word is implausible probably lacks the likeliest one.
    Either list is too sure of itself.
    """
    trust = 1 / (1 + (findings.expected_errors / VAGUE_BITS) ** 2)
    has_failed = findings.is_open & ~findings.is_plausible
    return torch.where(has_failed, trust / 2, trust)
