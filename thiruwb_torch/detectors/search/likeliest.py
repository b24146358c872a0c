"""An estimate of the maximum-likelihood bits, by a search that knows what was sent."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch.detectors.graph.amp import Amp
from thiruwb_torch.detectors.search.cascade import search_doubtful
from thiruwb_torch.detectors.search.problem import Groups, signs
from thiruwb_torch.detectors.search.search import AMP_ITERATIONS
from thiruwb_torch.detectors.search.windows import (
    Window,
    shares_of,
    stage_flags,
    stage_names,
)
from thiruwb_torch.frontend.observation import Observation


class Likeliest(NamedTuple):
    """The likeliest bits that were found."""

    bits: Tensor  # ±1, [batch, users, symbols]
    shares: dict[str, Tensor]  # of each packet's symbols, by `stage_names`


@torch.no_grad()
def likeliest_bits(
    observation: Observation, sent: Tensor, width: int, others: Sequence[Tensor] = ()
) -> Likeliest:
    """Search from the sent bits too, and keep the likeliest of all words found.

    Where that is not the sent word, maximum likelihood errs as well. A likelier word
    may still exist, above all in a symbol that is left unsettled.

    Args:
        observation: What was received.
        sent: The bits that were sent, [batch, users, symbols].
        width: The widest beam.
        others: The LLRs of any detectors, whose decisions are tried too.
    """
    graph = observation.bit_graph()
    noise = observation.chip_noise_variance
    amp_llr = Amp(AMP_ITERATIONS)(observation).llr
    # Of a bit without energy nothing can be known.
    bits = sent.to(amp_llr).where(graph.energy > 0, 1)
    no_prior = torch.zeros_like(bits)

    counts = []
    for part in graph.windows():
        window = Window(graph, part, noise, no_prior, estimate=bits)
        tried = [window.cut(llr.to(bits)) for llr in (bits, amp_llr, *others)]
        word = _likeliest_of(window.groups, signs(torch.stack(tried, 1)))
        # The search starts from LLRs. These decide that word, are as sure as AMP where
        # it agrees, and are next to 0 where it does not.
        sureness = (word * window.cut(amp_llr)).clamp(min=torch.finfo(bits.dtype).tiny)
        findings = search_doubtful(window.groups, word * sureness, width, is_soft=False)
        bits = window.paste(findings.word, onto=bits)
        counts.append(window.count(stage_flags(findings, width)))
    return Likeliest(bits, shares_of(counts, stage_names(width)))


def _likeliest_of(groups: Groups, words: Tensor) -> Tensor:
    """Return the word of least cost in each group, from words [groups, words, n]."""
    best = []
    for part in groups.in_parts(groups.everyone(), words=words.shape[1]):
        problem = groups.problem(part)
        cheapest = problem.cost(words[part].to(problem.gram)).argmin(1)
        best.append(words[part, cheapest])
    return torch.cat(best)
