"""Searching one window of a model, while the bits outside it are held."""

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
        is_inside = part.from_groups(part.to_groups(torch.ones_like(matched))) > 0
        if part is not model:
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

    def share(self, is_counted: Tensor) -> Tensor:
        """Return the share of each packet's groups that are counted, [batch]."""
        return self.groups.by_packet(is_counted).to(self.groups.matched).mean(1)

    def stage_shares(self, findings: Findings, width: int) -> dict[str, Tensor]:
        """Return the share of groups that each stage took, and that was left open."""
        stages = range(len(stage_widths(width)))
        counted = [*(findings.stages > stage for stage in stages), findings.is_open]
        return dict(zip(stage_names(width), map(self.share, counted), strict=True))


def stage_names(width: int) -> tuple[str, ...]:
    """Return the names of the stages' shares, and then that of the unsettled one."""
    return (*(f"width {one}" for one in stage_widths(width)), UNSETTLED)


def mean_shares(by_window: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Return each share's mean over the windows."""
    return {
        name: torch.stack([shares[name] for shares in by_window]).mean(0)
        for name in by_window[0]
    }
