"""Searching one window of a model, while the bits outside it are held."""

from collections.abc import Sequence

import torch
from torch import Tensor

from thiruwb_torch.detectors.search.cascade import Findings, stage_widths
from thiruwb_torch.detectors.search.problem import SUREST_PRIOR, Groups
from thiruwb_torch.frontend.linear import LinearModel

UNSETTLED = "unsettled"


class Window:
    """One of a model's `windows`, with the interference from outside it cancelled.

    Args:
        model: The whole model.
        part: The window's own model.
        noise_variance: σ², [batch].
        prior: The priors of all bits, [batch, users, symbols].
        estimate: The hard or soft values of all bits, [batch, users, symbols].
    """

    def __init__(
        self,
        model: LinearModel,
        part: LinearModel,
        noise_variance: Tensor,
        prior: Tensor,
        estimate: Tensor,
    ) -> None:
        self._part = part
        matched = model.matched
        if part is not model:
            # A round trip through the window's groups leaves 0 outside it.
            is_inside = part.from_groups(part.to_groups(torch.ones_like(matched))) > 0
            matched = matched - model.multiply(estimate.masked_fill(is_inside, 0))
        self.groups = Groups.of(part, matched, noise_variance, prior)
        self._is_sent = self.groups.gram.diagonal(dim1=2, dim2=3) > 0

    def cut(self, llr: Tensor) -> Tensor:
        """Return LLRs [batch, users, symbols] as [groups, n].

        A place where nothing is sent gets the certain +1 that `Groups` gives it.
        """
        grouped = self._part.to_groups(llr).where(self._is_sent, SUREST_PRIOR)
        return grouped.flatten(0, 1)

    def paste(self, values: Tensor, onto: Tensor) -> Tensor:
        """Return `onto`, with values [groups, n] in place of the window's sent bits."""
        is_replaced = self._part.from_groups(self._is_sent.to(values)) > 0
        values = self._part.from_groups(self.groups.by_packet(values))
        return values.where(is_replaced, onto)

    def count(self, flags: Sequence[Tensor]) -> Tensor:
        """Count each packet's groups, and those with each flag: [1 + flags, batch].

        Groups in which nothing is sent are left out.
        """
        is_used = self.groups.is_used
        flagged = [self.groups.by_packet(flag) & is_used for flag in flags]
        return torch.stack([is_used, *flagged]).sum(2)


def stage_flags(findings: Findings, width: int) -> list[Tensor]:
    """Return the groups that each stage took, and then those that were left open."""
    stages = range(len(stage_widths(width)))
    return [*(findings.stages > stage for stage in stages), findings.is_open]


def stage_names(width: int) -> tuple[str, ...]:
    """Return the names of the stages' shares, and then that of the unsettled one."""
    return (*(f"width {one}" for one in stage_widths(width)), UNSETTLED)


def shares_of(counts: list[Tensor], names: Sequence[str]) -> dict[str, Tensor]:
    """Return the shares [batch] by name, from the `count` of each window."""
    groups, *flagged = torch.stack(counts).sum(0)
    shares = [count / groups.clamp(min=1) for count in flagged]
    return dict(zip(names, shares, strict=True))
