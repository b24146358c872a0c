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

# If this share of a packet is implausible after the first beam, a few probes go ahead.
_SUSPECT_SHARE = 0.75
_PROBES = 2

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
    is_abandoned: Tensor  # whether it was given up with the rest of its packet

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

    Args:
        groups: The problems.
        llr: The first answer, [groups, n].
        width: The widest beam.
        is_soft: Whether LLRs are wanted, and not the likeliest word. A search then also
            ends in a plausible group where no word stands out, and in a packet that
            wider beams do not explain.
    """
    findings = _first_look(groups, llr)
    first_stage, *later_stages = enumerate(stage_widths(width))
    _run_stages(groups, findings, [first_stage], is_soft)

    was_implausible = ~findings.is_plausible
    is_held = _held_back(groups, findings) & is_soft
    findings.is_open &= ~is_held
    _run_stages(groups, findings, later_stages, is_soft)
    is_unsettled = findings.is_open

    # The groups that were held back go on if a wider beam has explained a probe.
    is_promising = groups.any_in_packet(was_implausible & findings.is_plausible)
    findings.is_abandoned = is_held & ~is_promising
    findings.is_open = is_held & is_promising
    _run_stages(groups, findings, later_stages, is_soft)
    findings.is_open |= is_unsettled
    return findings


def _held_back(groups: Groups, findings: Findings) -> Tensor:
    """Return the open groups, but for a few probes, of packets that look unexplainable.

    If nearly all of a packet's groups are implausible, either the beam was too narrow,
    or the packet holds something that the model lacks and no width would help.
    """
    implausible = groups.by_packet(~findings.is_plausible).sum(1, keepdim=True)
    used = groups.is_used.sum(1, keepdim=True)
    is_suspect = implausible >= _SUSPECT_SHARE * used
    is_open = groups.by_packet(findings.is_open)
    is_past_the_probes = is_open.cumsum(1) > _PROBES
    return (is_open & is_suspect & is_past_the_probes).flatten()


def _run_stages(
    groups: Groups, findings: Findings, stages: list[tuple[int, int]], is_soft: bool
) -> None:
    """Run stages, each given by its number and width, on the groups that are open.

    A group is settled when a beam leads to its best word again and that is plausible,
    or when two beams in a row do.
    """
    for stage, width in stages:
        indices = findings.is_open.nonzero()[:, 0]
        if not len(indices):
            return
        temperature = _TEMPERATURES[stage % len(_TEMPERATURES)]
        for part in groups.in_parts(indices, words=width):
            _run_beam(groups.problem(part), findings, part, width, temperature)

        is_plausible = findings.is_plausible
        is_settled = findings.times_found >= torch.where(is_plausible, 1, 2)
        is_exhaustive = width >= 2 ** findings.word.shape[1]
        is_vague = is_plausible & (findings.expected_errors > VAGUE_BITS) & is_soft
        findings.is_open = findings.is_open & ~(is_settled | is_exhaustive | is_vague)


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


def _run_beam(
    problem: Problem, findings: Findings, part: Tensor, width: int, temperature: float
) -> None:
    """Run one beam on the groups `part`, and update their findings."""
    guide = guide_from_hot_ep(problem, temperature, _EP_ITERATIONS)
    from_beam = beam_search(tree_of(problem, guide), width, _LISTED_WORDS)
    earlier = findings.word[part, None].to(from_beam)
    polished = tabu_search(problem, torch.cat([earlier, from_beam[:, :1]], 1))

    known_word, beam_word = polished.unbind(1)
    known_cost, beam_cost = problem.cost(polished).unbind(1)
    is_found_again = (beam_cost - known_cost).abs() < _TIE
    # A tie goes to the beam, since the known word may be the one that was sent.
    takes_beam = beam_cost < known_cost + _TIE
    best = torch.where(takes_beam[:, None], beam_word, known_word)

    words = torch.cat([polished, earlier, from_beam], 1)
    llr = list_llr(problem, words, without_repeats(words, problem.cost(words)))

    dtype = findings.llr.dtype
    findings.word[part] = best.to(dtype)
    findings.llr[part] = llr.to(dtype)
    findings.misfit[part] = problem.misfit(best).to(dtype)
    findings.stages[part] += 1
    findings.times_found[part] = (findings.times_found[part] + 1).where(
        is_found_again, 0
    )
