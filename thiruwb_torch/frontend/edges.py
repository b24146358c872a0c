"""The colliding pairs as a list that is the same whatever the layout of the pairs."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.indexing import places_of, take
from thiruwb_torch._support.tensor_checks import require_tensor
from thiruwb_torch.frontend.neighbours import PairList

if TYPE_CHECKING:
    # Collisions make edges, and edges give collisions back.
    from thiruwb_torch.frontend.collisions import Collisions


@dataclass(frozen=True, eq=False)
class Edges:
    """The colliding pairs, from `collisions.edges()`.

    An edge leads from a collider to the pulse that it disturbs. The number of edges
    depends on the data.

    Values on edges are [edges, *features], in no particular order. Values on pulses are
    [users, frames, batch, symbols, *features], or broadcast to that.

    Attributes:
        gain: Each edge's g, [edges].
        power: Each edge's v, the sum of the squares of its terms, [edges].

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> edges = packets.collisions.edges()
        >>> bits = uwb.per_bit(packets.bits)
        >>> total = edges.total(edges.gain * edges.of_other(bits))
        >>> torch.allclose(total, packets.collisions.interference(bits), atol=1e-5)
        True
    """

    gain: Tensor
    power: Tensor
    # The same collisions, with the edges as their pairs.
    _listed: "Collisions"
    _pairs: PairList

    def __len__(self) -> int:
        return len(self.gain)

    def of_own(self, values: Tensor) -> Tensor:
        """Return for each edge the value of the pulse that is disturbed."""
        observed_users = self._pairs.shape[0]
        rows = self._rows(values[:observed_users], observed_users)
        return rows.index_select(0, self._pairs.own)

    def of_other(self, values: Tensor) -> Tensor:
        """Return for each edge the value of the collider."""
        users = self._listed.taps.shape[1]
        return self._rows(values, users).index_select(0, self._pairs.other)

    def total(self, values: Tensor) -> Tensor:
        """Return for each pulse the sum of the values on the edges that lead to it."""
        shape = self._pairs.shape
        features = values.shape[1:]
        zeros = values.new_zeros(math.prod(shape), *features)
        return zeros.index_add(0, self._pairs.own, values).unflatten(0, shape)

    def terms(self) -> tuple[Tensor, Tensor]:
        """Return each edge's fingers, and the collider's taps that land on them.

        Both are [edges, fingers]. A term is c = Re(finger* · tap) times the collider's
        spreading amplitude.
        """
        fingers = self._listed.fingers
        _, users, span = fingers.shape
        # An edge's cell is its place in a table [batch, user, other user, lag].
        lags = self._pairs.lags
        row = self._pairs.cell // len(lags)
        lag_in_chips = self._pairs.cell % len(lags) + lags.start
        lag = lag_in_chips * self._listed.pulses.sampling.stride

        # Window lag + span of a response holds its `span` taps from that lag on.
        responses = pad(self._listed.taps, (span, span)).flatten(0, 1)
        windows = responses.unfold(1, span, 1)
        packet = row // users**2
        landing = windows[packet * users + row % users, lag + span]
        carrier = self._listed.pulses.carrier
        if carrier is not None:
            relative_phase = self.of_own(carrier).conj() * self.of_other(carrier)
            landing = landing * relative_phase[:, None]
        return fingers.flatten(0, 1)[row // users], landing

    def with_gain(self, gain: Tensor) -> "Collisions":
        """Return collisions that have these gains [edges].

        An edge of gain 0 costs their `marginalise` nothing.
        """
        if len(self) > 0:
            gain = require_tensor("gain", gain, {"edges": len(self)})
        return self._listed._with_gain(gain)

    def _rows(self, values: Tensor, users: int) -> Tensor:
        """Return values on the pulses of that many users as [pulses, *features]."""
        features = values.shape[4:]
        return values.expand(users, *self._pairs.shape[1:], *features).flatten(0, 3)


def list_edges(collisions: "Collisions") -> Edges:
    """Return the edges, which are the pairs that have any power."""
    pairs = collisions.pairs
    power = collisions._power(False)
    kept = places_of(power.detach() > 0)

    def on_edges(per_pair: Tensor) -> Tensor:
        return take(per_pair.expand(power.shape), kept)

    shape = collisions.pulses.offset.shape
    pulse = torch.arange(math.prod(shape), device=power.device).view(shape)
    observed_users = pairs.shape[0]
    listed = PairList(
        pairs.shape,
        pairs.lags,
        cell=on_edges(pairs.cell),
        own=on_edges(pairs.of_own(pulse[:observed_users])),
        other=on_edges(pairs.of_other(pulse)),
    )
    gain = take(collisions.gain, kept)
    return Edges(
        gain=gain,
        power=take(power, kept),
        _listed=replace(collisions, _pairs=listed, _gain=gain),
        _pairs=listed,
    )
