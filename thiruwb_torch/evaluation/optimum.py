"""Which of a detector's errors the estimated optimum makes too."""

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import by_device
from thiruwb_torch.detectors.search.likeliest import likeliest_bits
from thiruwb_torch.detectors.search.problem import signs
from thiruwb_torch.detectors.search.windows import UNSETTLED
from thiruwb_torch.frontend.band import Band, band_size
from thiruwb_torch.frontend.graph import BitGraph
from thiruwb_torch.frontend.observation import MatrixObservation, Observation

# The time of a search grows with the cube of this.
_MOST_BITS_TOGETHER = 1024
# Two words are equally likely if their log-likelihoods differ by less than this.
_TIE = 1e-3


class Verdict(NamedTuple):
    """What the search found in a batch."""

    errs_too: Tensor  # read it only at wrong bits, [iterations, batch, users, symbols]
    searched: int  # symbols
    unsettled: float  # symbols


@dataclass(frozen=True)
class _Excerpt:
    """Some groups of bits, each as a packet, with what `likeliest_bits` asks for."""

    graph: BitGraph
    chip_noise_variance: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        batch, users, symbols = self.graph.matched.shape
        return users, 1, batch, symbols

    def bit_graph(self) -> BitGraph:
        return self.graph


class Optimum:
    """The search for the likeliest bits of one observation.

    Make it before a detector runs, which may edit the observation. A graph that is too
    large for it is refused with an `InputError`.
    """

    def __init__(self, observation: Observation, width: int) -> None:
        _require_room(observation)
        self._graph = observation.bit_graph()
        self._noise_variance = observation.chip_noise_variance.clone()
        self._width = width

    def judge(self, llr: Tensor, sent: Tensor, is_wrong: Tensor) -> Verdict:
        """Search the groups of bits that hold an error, and no others.

        Args:
            llr: A detector's LLRs, [iterations, batch, users, symbols].
            sent: The bits that were sent, or 0 where they are not known.
            is_wrong: The bits to be judged, [batch, users, symbols].
        """
        graph = self._graph
        # The sent bits are only a start for the search, so a guess will do for a few.
        sent = sent.to(llr).where(sent != 0, signs(llr[-1]))
        tried = torch.cat([sent[None], signs(llr)]).to(graph.matched)
        words = torch.stack([graph.to_groups(word) for word in tried])
        has_error = graph.to_groups(is_wrong.to(graph.matched)).any(2)

        errs_too = torch.zeros_like(words[1:])
        searched, unsettled = 0, 0.0
        for packet, group in self._in_parts(has_error):
            excerpt = self._excerpt(packet, group)
            chosen = words[:, packet, group, None]
            start, *decided = map(excerpt.graph.from_groups, chosen)
            # An excerpt is no `Observation`, but has all that the search reads of one.
            found = likeliest_bits(
                cast(Observation, excerpt), start, self._width, others=decided
            )
            for iteration, word in enumerate(decided):
                verdict = _errs_too(excerpt, found.bits, start, word).to(word)
                grouped = excerpt.graph.to_groups(verdict)
                errs_too[iteration, packet, group] = grouped[:, 0]
            symbols = start.shape[2]
            searched += len(packet) * symbols
            unsettled += float(found.shares[UNSETTLED].sum()) * symbols
        by_bit = torch.stack([graph.from_groups(one) for one in errs_too])
        return Verdict(by_bit > 0, searched, unsettled)

    def _in_parts(self, is_chosen: Tensor) -> list[tuple[Tensor, ...]]:
        """Return the packets and groups that are chosen, in parts that fit memory."""
        graph = self._graph
        if graph._symbols_separate:
            entries = graph.width**2
        else:
            entries = graph._band.entries[0].numel()
        room = by_device(is_chosen.device, 2**22, 2**26)
        parts = is_chosen.nonzero().split(max(1, room // entries))
        return [part.unbind(1) for part in parts if len(part)]

    def _excerpt(self, packet: Tensor, group: Tensor) -> _Excerpt:
        """Return these groups: single symbols, or whole packets if symbols overlap."""
        graph = self._graph
        if graph._symbols_separate:
            matched = graph.to_groups(graph.matched)[packet, group, :, None]
            band = Band(graph.gram()[packet, group, None], None)
        else:
            matched = graph.matched[packet]
            slots = graph._band.slots
            slots = None if slots is None else slots[packet]
            band = Band(graph._band.entries[packet], slots)
        return _Excerpt(BitGraph(matched, band), self._noise_variance[packet])


def _errs_too(excerpt: _Excerpt, best: Tensor, sent: Tensor, decided: Tensor) -> Tensor:
    """Return where an error in `decided` is one that the optimum makes too.

    Where words tie, `best` is only one of them, and may be right by luck. So a word as
    likely as the best has no search errors, and nor has a bit without energy.
    """
    graph = excerpt.graph
    # This form of the difference of two costs does not cancel large numbers.
    terms = (decided - best) * (graph.multiply(decided + best) - 2 * graph.matched)
    less_likely_by = terms.sum((1, 2)) / (2 * excerpt.chip_noise_variance)
    is_optimal = less_likely_by[:, None, None] < _TIE
    return (best != sent) | is_optimal | (graph.energy == 0)


def _require_room(observation: Observation) -> None:
    """Refuse an observation whose graph would take too much memory or time."""
    users, frames, batch, symbols = observation.shape
    if isinstance(observation, MatrixObservation):
        together = users
        values = batch * users**2
    else:
        pulses = observation.collisions.pulses
        taps = observation.collisions.taps.shape[2]
        band = band_size(frames, pulses.chips_per_frame, pulses.reach, taps)
        together = users * max(1, 2 * band.coupled)
        entries = (symbols + band.later_slots) * (2 * band.coupled + 1) * users**2
        values = batch * max(entries, users * frames * symbols * taps // 2)

    if together > _MOST_BITS_TOGETHER:
        raise InputError(
            f"the search would take {together:,} bits together, past the limit of "
            f"{_MOST_BITS_TOGETHER:,}; use fewer users"
        )
    most_values = by_device(observation.chip_noise_variance.device, 2**26, 2**29)
    if values > most_values:
        raise InputError(
            f"the graph of bits needs arrays of {values:.2g} values, past the limit of "
            f"{most_values:.2g}; inspect fewer bits, or shorter packets"
        )
