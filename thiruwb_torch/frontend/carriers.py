"""Tables for users whose carriers differ, so that each pair of pulses meets at an angle of its own.

Every table is linear or quadratic in the other user's taps. As those turn by θ it therefore has no harmonic above 2θ,
and its values at five angles give it exactly at any other.
"""

import cmath
import math

import torch
from torch import Tensor

from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.link.pulses import Pulses

_TURNS = [cmath.exp(2j * math.pi * step / 5) for step in range(5)]


def turned(pulses: Pulses, fingers: Tensor, taps: Tensor) -> tuple[Tensor, Tensor]:
    """What to make a table from. With carriers, the five angles follow one another along the batch."""
    if pulses.carrier is None:
        return fingers, taps
    return fingers.repeat(len(_TURNS), 1, 1), torch.cat([taps * turn for turn in _TURNS])


def look_up(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """Per pair, its entry in such a table."""
    if pulses.carrier is None:
        return pairs.lookup(table)
    angle, terms = pairs.of_own(pulses.carrier).conj() * pairs.of_other(pulses.carrier), []
    for part, turn in zip(table.chunk(len(_TURNS)), _TURNS, strict=True):
        cosine = (angle / turn).real
        # The Dirichlet kernel, 1 + 2·cos θ + 2·cos 2θ.
        terms.append(pairs.lookup(part) * (4 * cosine**2 + 2 * cosine - 1))
    return torch.stack(terms).mean(0)
