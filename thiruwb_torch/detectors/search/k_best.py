"""The K-best detector: one beam search of every symbol."""

from dataclasses import replace

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.detectors.base import Detection, Detector, checked_prior
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.search.beam import MAX_WIDTH, beam_search
from thiruwb_torch.detectors.search.guide import guide_from_priors
from thiruwb_torch.detectors.search.no_gradient import refusing_gradients
from thiruwb_torch.detectors.search.problem import Groups, Problem
from thiruwb_torch.detectors.search.soft_output import list_llr
from thiruwb_torch.detectors.search.tree import tree_of
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit


class KBest(Detector):
    """K-best detection (beam search) on the `BitGraph`.

    It decides the bits of a symbol one by one, the surest first, and keeps the `width`
    likeliest paths. The undecided bits count as Gaussian noise, so there may be more
    users than samples. The LLRs come from the last paths and their single flips. With a
    width of 2ⁿ for n bits they are exact, for priors of up to ±60.

    Where symbols overlap in time, a whole packet of up to 4,096 bits is one search. It
    maps an `Observation`, and optional priors [batch, users, symbols], to a `Detection`
    of [1, batch, users, symbols]. It has no gradient.

    Args:
        width: K, the number of paths that are kept.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = KBest(width=8)(packets.observe(snr_db=20)).llr
        >>> torch.equal(llr.sign(), packets.bits)
        True
    """

    _has_gradient = False

    def __init__(self, width: int = 64) -> None:
        super().__init__()
        self.width = require_integer("width", width, maximum=MAX_WIDTH)

    def forward(
        self, observation: Observation, prior: PerBit | None = None
    ) -> Detection:
        """Return the posterior LLRs, given optional priors [batch, users, symbols]."""
        graph = observation.bit_graph()
        prior = checked_prior(prior, observation)
        if prior is None:
            prior = torch.zeros_like(graph.matched)
        noise = observation.chip_noise_variance
        with torch.no_grad():
            groups = Groups.of(graph, graph.matched, noise, prior)
            parts = groups.in_parts(groups.everyone(), words=self.width)
            found = [self._extrinsic(groups.problem(part)) for part in parts]
            extrinsic = graph.from_groups(groups.by_packet(torch.cat(found)))
        llr = extrinsic.to(prior) + prior
        return Detection(refusing_gradients("KBest", llr, graph.matched, noise)[None])

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), view="dense", static_shapes=False)

    def multiplications(self, observation: Observation) -> PerBit:
        graph = observation.bit_graph()
        size = graph.to_groups(graph.matched).shape[2]
        paths = min(self.width, 2**size)
        # The order and the factor, then for each path its residual, cost and flips.
        each = 5 * size**2 // 3 + paths * (5 * size // 2 + 4)
        return torch.full_like(graph.matched, each)

    def _extrinsic(self, problem: Problem) -> Tensor:
        tree = tree_of(problem, guide_from_priors(problem))
        words = beam_search(tree, self.width, wanted=self.width)
        return list_llr(problem, words, problem.cost(words)) - problem.prior
