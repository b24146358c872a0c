"""The packet that a detector did worst on, and what its wrong bits collide with."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.detectors.base import error_share
from thiruwb_torch.frontend.observation import MatrixObservation, Observation, combined
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.link.link import pulses_of, superpose
from thiruwb_torch.simulation.batch import Batch

_MOST_BITS = 3
_MOST_COLLIDERS = 2

Place = tuple[int, int]  # a user and a bit


class Badness(NamedTuple):
    """How badly a packet was detected. The worse packet compares as the greater."""

    errors: float
    worst_error: float  # the most that an LLR leans towards the wrong bit


class WorstPacket(NamedTuple):
    badness: Badness
    index_in_batch: int
    margins: np.ndarray  # LLRs times the true bits, [iterations, users, bits]
    wrong_bits: dict[Place, dict[Place, float]]  # each with its strongest colliders


def worse_of(worst: WorstPacket | None, batch: Batch, margins: Tensor) -> WorstPacket:
    """Return the worst packet so far: `worst`, or a worse one in this batch.

    `margins` are the LLRs times the true bits, [iterations, batch, users, bits].
    """
    final = margins[-1].masked_fill(~batch.is_scored(), torch.inf).cpu()
    errors = error_share(final).sum((1, 2)).tolist()
    worst_errors = (-final.amin((1, 2))).tolist()
    badness = list(map(Badness, errors, worst_errors))
    packet = badness.index(max(badness))
    if worst is not None and worst.badness >= badness[packet]:
        return worst

    wrong_bits = {
        place: _colliders(batch, packet, place) for place in _worst_bits(final[packet])
    }
    own_margins = margins[:, packet].cpu().numpy()
    return WorstPacket(badness[packet], packet, own_margins, wrong_bits)


def _worst_bits(margins: Tensor) -> list[Place]:
    """Return a packet's most wrong bits, or if none is wrong its least certain one."""
    wrong = int((margins <= 0).sum())
    count = min(_MOST_BITS, max(1, wrong))
    lowest = margins.flatten().argsort()[:count]
    return [divmod(index, margins.shape[1]) for index in lowest.tolist()]


def _colliders(batch: Batch, packet: int, place: Place) -> dict[Place, float]:
    """Return the bits whose signatures correlate most with that of one bit.

    Each comes with its cross-correlation, over the energy of that one bit.
    """
    # A message bit under a code or a modulation has no signature of its own.
    if batch.receiver._decodes:
        return {}
    correlations = _correlations(batch.observation, packet, place)
    shares = correlations / correlations[place]
    shares = shares.nan_to_num(nan=0, posinf=0, neginf=0)
    shares[place] = 0
    strongest = shares.abs().flatten().argsort(descending=True)[:_MOST_COLLIDERS]
    others = [divmod(index, shares.shape[1]) for index in strongest.tolist()]
    return {other: float(shares[other]) for other in others if shares[other] != 0}


def _correlations(observation: Observation, packet: int, place: Place) -> Tensor:
    """Return the correlation of one bit's signature with each bit's, [users, symbols].

    This is the output of every matched filter when that bit is sent alone.
    """
    user, symbol = place
    if isinstance(observation, MatrixObservation):
        graph = observation.bit_graph()
        alone = torch.zeros_like(graph.matched)
        alone[packet, user, symbol] = 1
        return graph.multiply(alone)[packet].cpu()
    # The link of one packet costs far less than the graph of the whole batch.
    link = observation.link[packet]
    alone = link.taps.real.new_zeros(1, link.users, link.symbols)
    alone[0, user, symbol] = 1
    received = Recorded(superpose(link, alone))
    pulses = pulses_of(link, alone.dtype)
    by_pulse = pulses.spreading * combined(received, pulses, link.taps)
    return by_pulse.sum(1)[:, 0].cpu()
