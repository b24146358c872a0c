"""The stages of a search: ever wider beams, each on the groups that are still open."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch.detectors.search.beam import beam_search
from thiruwb_torch.detectors.search.guide import guide_from_hot_ep
from thiruwb_torch.detectors.search.problem import Groups, Problem, signs
from thiruwb_torch.detectors.search.rivals import nearest_rival
from thiruwb_torch.detectors.search.soft_output import list_llr, without_repeats
from thiruwb_torch.detectors.search.tabu import tabu_search
from thiruwb_torch.detectors.search.tree import tree_of

# A group is doubtful if an LLR, or the extra cost of a rival word, is less than these.
_SURE_LLR = 4.0
_SURE_RIVAL = 5.0
# A residual that is too large by more standard deviations than this is implausible.
_PLAUSIBLE = 2.5
# A wrong word of up to this many bits can hide in G's weak directions, and looking
# there costs little.
_SMALL_GROUP = 64
# A list that expects more wrong bits than this in its best word holds too little of the
# probability for its LLRs to be trusted, and a wider beam would not change that.
VAGUE_BITS = 4.0

_NARROWEST_BEAM = 16
_GROWTH = 8
# Stages take these in turn, since beams with different guides fail on different groups.
_TEMPERATURES = (4.0, 3.0)
_EP_ITERATIONS = 2
_LISTED_WORDS = 64
# Two words whose costs differ by less than this are equally likely.
_TIE = 1e-3


def stage_widths(width: int) -> list[int]:
    """Return the width of each stage's beam, of which the last is `width`."""
    widths = [width]
    while widths[0] // _GROWTH >= _NARROWEST_BEAM:
        widths.insert(0, widths[0] // _GROWTH)
    return widths


@dataclass
class Findings:
    """What is known of each group. The stages update it in place."""

    word: Tensor  # the likeliest so far, [groups, n]
    llr: Tensor  # from the last list of words, [groups, n]
    misfit: Tensor  # of `word`, [groups]
    is_open: Tensor  # whether the group needs another stage
    stages: Tensor  # how many it has had
    times_found: Tensor  # how many beams in a row have led to `word` again
    is_abandoned: Tensor  # whether its packet does not fit the model

    @property
    def is_plausible(self) -> Tensor:
        """Whether noise alone could explain the residual of each group's word."""
        return self.misfit <= _PLAUSIBLE

    @property
    def expected_errors(self) -> Tensor:
        """The wrong bits that the LLRs expect in each group's word."""
        return torch.sigmoid(-self.word * self.llr).sum(1)


def search_doubtful(
    groups: Groups, llr: Tensor, width: int, *, is_soft: bool
) -> Findings:
    """Search the groups in which a first answer is doubtful.

    A group is settled when a beam leads to its best word again and that is plausible,
    or when two beams in a row do.

    Args:
        groups: The problems.
        llr: The first answer, [groups, n].
        width: The widest beam.
        is_soft: Whether LLRs are wanted, and not the likeliest word. A search then also
            ends in a plausible group where no word stands out, and in a packet that
            does not fit the model.
    """
    findings = _first_look(groups, llr)
    for stage, beam_width in enumerate(stage_widths(width)):
        indices = findings.is_open.nonzero()[:, 0]
        if not len(indices):
            break
        temperature = _TEMPERATURES[stage % len(_TEMPERATURES)]
        for part in groups.in_parts(indices, words=beam_width):
            _run_stage(groups.problem(part), findings, part, beam_width, temperature)

        is_plausible = findings.is_plausible
        is_settled = findings.times_found >= torch.where(is_plausible, 1, 2)
        is_exhaustive = beam_width >= 2 ** llr.shape[1]
        findings.is_open &= ~(is_settled | is_exhaustive)
        if is_soft:
            is_vague = is_plausible & (findings.expected_errors > VAGUE_BITS)
            findings.is_abandoned |= _in_misfit_packets(groups, ~is_plausible)
            findings.is_open &= ~(is_vague | findings.is_abandoned)
    return findings


def _first_look(groups: Groups, llr: Tensor) -> Findings:
    """Return the findings before any stage, in which the doubtful groups are open."""
    word = signs(llr)
    rivals = []
    misfits = []
    for part in groups.in_parts(groups.everyone()):
        problem = groups.problem(part, precise=False)
        rivals.append(nearest_rival(problem, word[part]))
        misfit = problem.misfit(word[part])
        if word.shape[1] <= _SMALL_GROUP:
            misfit = misfit.fmax(problem.whitened_misfit(word[part]))
        misfits.append(misfit)
    misfit = torch.cat(misfits)

    is_doubtful = llr.abs().amin(1) < _SURE_LLR
    is_doubtful |= torch.cat(rivals) < _SURE_RIVAL
    is_doubtful |= misfit > _PLAUSIBLE
    return Findings(
        word=word,
        llr=llr.clone(),
        misfit=misfit,
        is_open=is_doubtful,
        stages=torch.zeros_like(misfit, dtype=torch.int64),
        times_found=torch.zeros_like(misfit, dtype=torch.int64),
        is_abandoned=torch.zeros_like(is_doubtful),
    )


def _run_stage(
    problem: Problem, findings: Findings, part: Tensor, width: int, temperature: float
) -> None:
    """Run one beam on the groups `part`, and update their findings."""
    guide = guide_from_hot_ep(problem, temperature, _EP_ITERATIONS)
    from_beam = beam_search(tree_of(problem, guide), width, _LISTED_WORDS)
    known = findings.word[part, None].to(from_beam)
    polished = tabu_search(problem, torch.cat([known, from_beam[:, :1]], 1))

    words = torch.cat([polished, known, from_beam], 1)
    cost = problem.cost(words)
    known_cost, beam_cost = cost[:, 0], cost[:, 1]
    # A tie goes to the beam, since the known word may be the one that was sent.
    takes_beam = beam_cost < known_cost + _TIE
    best = torch.where(takes_beam[:, None], words[:, 1], words[:, 0])
    is_found_again = (beam_cost - known_cost).abs() < _TIE
    llr = list_llr(problem, words, without_repeats(words, cost))

    dtype = findings.llr.dtype
    findings.word[part] = best.to(dtype)
    findings.llr[part] = llr.to(dtype)
    findings.misfit[part] = problem.misfit(best).to(dtype)
    findings.stages[part] += 1
    findings.times_found[part] = (findings.times_found[part] + 1) * is_found_again


def _in_misfit_packets(groups: Groups, is_implausible: Tensor) -> Tensor:
    """Return which groups are in a packet whose groups are nearly all implausible.

    Such a packet holds something that the model lacks, and no search would explain it.
    One or two groups are too few to tell that from a search that has failed so far.
    """
    by_packet = groups.by_packet(is_implausible)
    least = max(3, 0.75 * by_packet.shape[1])
    is_misfit = by_packet.sum(1, keepdim=True) >= least
    return is_misfit.expand_as(by_packet).flatten()
