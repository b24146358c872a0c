"""The packet that a detector did worst on, and the bits that its wrong ones collide with."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.detectors.base import error_share
from thiruwb_torch.frontend.observation import combined
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.link.link import Link, pulses_of, superpose
from thiruwb_torch.simulation.batch import Batch

_MOST_BITS, _MOST_COLLIDERS = 3, 2
Place = tuple[int, int]  # a user and a bit


class WorstPacket(NamedTuple):
    badness: tuple[float, float]  # its errors, and how wrong the worst of them is
    margins: np.ndarray  # [iterations, users, bits]
    wrong_bits: dict[Place, dict[Place, float]]


def worse_of(worst: WorstPacket | None, batch: Batch, margins: Tensor) -> WorstPacket:
    """Return the worst packet so far, given a batch's LLRs times its bits."""
    is_scored = (batch.message != 0) & (torch.arange(margins.shape[2], device=margins.device) < batch.users)[:, None]
    last = margins[-1].masked_fill(~is_scored, torch.inf).cpu()
    badness = list(zip(error_share(last).sum((1, 2)).tolist(), (-last.amin((1, 2))).tolist(), strict=True))
    packet = badness.index(max(badness))
    if worst is not None and worst.badness >= badness[packet]:
        return worst
    order = last[packet].flatten().argsort()[: min(_MOST_BITS, max(1, int((last[packet] <= 0).sum())))]
    places = [divmod(place, last.shape[2]) for place in order.tolist()]
    # A message bit under a code or a modulation has no pulses of its own.
    link = None if batch.receiver._decodes else batch.observation.link[packet]
    wrong_bits = {place: {} if link is None else _colliders(link, place) for place in places}
    return WorstPacket(badness[packet], margins[:, packet].cpu().numpy(), wrong_bits)


def _colliders(link: Link, place: Place) -> dict[Place, float]:
    """Return the bits whose signatures are most like this one's, with their correlations over its energy."""
    alone = link.taps.real.new_zeros(1, link.users, link.symbols)
    alone[(0, *place)] = 1
    pulses = pulses_of(link, alone.dtype)
    matched = (pulses.spreading * combined(Recorded(superpose(link, alone)), pulses, link.taps)).sum(1)[:, 0].cpu()
    shares = (matched / matched[place]).nan_to_num(0, 0, 0)
    shares[place] = 0
    strongest = shares.abs().flatten().argsort(descending=True)[:_MOST_COLLIDERS].tolist()
    return {other: float(shares[other]) for other in (divmod(at, link.symbols) for at in strongest) if shares[other]}
