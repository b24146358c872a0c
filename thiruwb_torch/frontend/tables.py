"""Some packets' responses, and the tables of what one user's pulse puts on another's fingers at each lag.

Where users' carriers differ, each pair of pulses meets at an angle of its own. Every table is linear or quadratic in
the other user's taps. As those turn by θ it therefore has no harmonic above 2θ, and its values at five angles give it
exactly at any other.
"""

import cmath
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import tables
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.trees import CachingTree, cached
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.link.pulses import Pulses

MAX_TABLE_ENTRIES = 2**28
_TURNS = [cmath.exp(2j * math.pi * step / 5) for step in range(5)]


@dataclass(frozen=True, eq=False)
class Tables(CachingTree):
    """Each table is [batch, user, other user, lag]. With carriers, its five angles are joined along the batch."""

    fingers: Tensor  # [batch, users, span]: the taps that the Rake combines, and zeros between them
    taps: Tensor  # [batch, users, taps]
    lags: range
    has_carriers: bool
    has_all_taps: bool  # whether every tap is a finger

    @cached
    def gain(self) -> Tensor:
        batch, users, _ = self.fingers.shape
        if batch * users**2 * len(self.lags) > MAX_TABLE_ENTRIES:
            raise InputError(
                f"the tables for {batch} packets of {users} users are too large; use fewer packets or users"
            )
        return tables.gain_table(*self._turned(self.taps), self.lags)

    @cached
    def power(self) -> Tensor:
        return tables.power_table(*self._turned(self.taps), self.lags)

    @cached
    def split(self, threshold_db: float) -> list[Tensor]:
        """The gain of the strong terms, and the power of the weak ones."""
        return tables.split_tables(*self._turned(self.taps), self.lags, threshold_db)

    @cached
    def noise(self) -> Tensor:
        """The covariance of two pulses' noise, for a chip noise variance of 1."""
        return self.gain() if self.has_all_taps else tables.gain_table(*self._turned(self.fingers), self.lags)

    def _turned(self, taps: Tensor) -> tuple[Tensor, Tensor]:
        if not self.has_carriers:
            return self.fingers, taps
        return self.fingers.repeat(len(_TURNS), 1, 1), torch.cat([taps * turn for turn in _TURNS])


def look_up(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """Return each pair's entry in a table."""
    if pulses.carrier is None:
        return pairs.lookup(table)
    angle, terms = pairs.of_own(pulses.carrier[: pairs.shape[0]]).conj() * pairs.of_other(pulses.carrier), []
    for part, turn in zip(table.chunk(len(_TURNS)), _TURNS, strict=True):
        cosine = (angle / turn).real
        # The Dirichlet kernel, 1 + 2·cos θ + 2·cos 2θ.
        terms.append(pairs.lookup(part) * (4 * cosine**2 + 2 * cosine - 1))
    return torch.stack(terms).mean(0)


def pair_gains(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """Return each pair's entry in a table of gains, times the other pulse's spreading amplitude."""
    return look_up(pairs, pulses, table).mul_(pairs.of_other(pulses.spreading))


def pair_powers(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """Return each pair's entry in a table of powers, times the square of the other pulse's spreading amplitude."""
    if not pulses.is_even:
        return look_up(pairs, pulses, table) * pairs.of_other(pulses.spreading.square())
    # With many users, the table outgrows the pairs.
    if table.numel() > pairs.cell.numel():
        return look_up(pairs, pulses, table).div_(pairs.shape[1])
    return look_up(pairs, pulses, table / pairs.shape[1])
