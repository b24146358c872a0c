"""The colliding pairs as a list, which is the same whatever layout lies behind the collisions."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from thiruwb_torch._kernels.indexing import places_of, take
from thiruwb_torch._support.tensor_checks import require_tensor
from thiruwb_torch.frontend.neighbours import PairList

if TYPE_CHECKING:
    # Collisions make edges, and edges give collisions back.
    from thiruwb_torch.frontend.collisions import Collisions


@dataclass(frozen=True, eq=False)
class Edges:
    """The colliding pairs, from `collisions.edges()`. An edge leads from a collider to the pulse that it disturbs.

    Values on edges are [edges, *features], in no particular order. Values on pulses are
    [users, frames, batch, symbols, *features], or broadcast to that. The number of edges depends on the data.

    Attributes:
        gain: Each edge's g, [edges].
        power: Each edge's v, the sum of the squares of its terms, [edges].

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> edges, bits = packets.collisions.edges(), uwb.per_bit(packets.bits)
        >>> total = edges.total(edges.gain * edges.of_other(bits))
        >>> torch.allclose(total, packets.collisions.interference(bits), atol=1e-5)
        True
    """

    gain: Tensor
    power: Tensor
    _listed: "Collisions"
    _pairs: PairList

    def __len__(self) -> int:
        return len(self.gain)

    def of_own(self, values: Tensor) -> Tensor:
        """Return for each edge the value of the pulse that is disturbed."""
        return self._rows(values[: self._pairs.shape[0]], self._pairs.shape[0]).index_select(0, self._pairs.own)

    def of_other(self, values: Tensor) -> Tensor:
        """Return for each edge the value of the collider."""
        return self._rows(values, self._listed.taps.shape[1]).index_select(0, self._pairs.other)

    def total(self, values: Tensor) -> Tensor:
        """Return for each pulse the sum of the values on the edges that lead to it."""
        totals = values.new_zeros(math.prod(self._pairs.shape), *values.shape[1:])
        return totals.index_add(0, self._pairs.own, values).unflatten(0, self._pairs.shape)

    def terms(self) -> tuple[Tensor, Tensor]:
        """Return each edge's fingers, and the collider's taps that land on them, both as [edges, fingers].

        A term is c = Re(finger* · tap) times the collider's spreading amplitude.
        """
        pairs, pulses, fingers, taps = self._pairs, self._listed.pulses, self._listed.fingers, self._listed.taps
        users, span = fingers.shape[1:]
        row, lag = pairs.cell // len(pairs.lags), pairs.cell % len(pairs.lags) + pairs.lags.start
        padded = torch.nn.functional.pad(taps, (span, span)).flatten(0, 1).unfold(1, span, 1)
        landing = padded[row // users**2 * users + row % users, lag + span]
        if pulses.carrier is not None:
            landing = landing * (self.of_own(pulses.carrier).conj() * self.of_other(pulses.carrier))[:, None]
        return fingers.flatten(0, 1)[row // users], landing

    def with_gain(self, gain: Tensor) -> "Collisions":
        """Return collisions that have these gains [edges]. An edge of gain 0 costs their `marginalise` nothing."""
        return self._listed._with_gain(require_tensor("gain", gain, {"edges": len(self)}) if len(self) else gain)

    def _rows(self, values: Tensor, users: int) -> Tensor:
        return values.expand(users, *self._pairs.shape[1:], *values.shape[4:]).flatten(0, 3)


def list_edges(collisions: "Collisions") -> Edges:
    pairs, power, shape = collisions.pairs, collisions._power(False), collisions.pulses.offset.shape
    kept, pulse = places_of(power.detach() > 0), torch.arange(math.prod(shape), device=power.device).view(shape)
    ends = (pairs.cell, pairs.of_own(pulse[: pairs.shape[0]]), pairs.of_other(pulse))
    cell, own, other = (take(values.expand(power.shape), kept) for values in ends)
    listed, gain = PairList(pairs.shape, pairs.lags, cell, own, other), take(collisions.gain, kept)
    return Edges(gain, take(power, kept), replace(collisions, _pairs=listed, _gain=gain), listed)
