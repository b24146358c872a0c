"""Tables of what one user's pulse puts on another's fingers, at each lag.

Where users' carriers differ, each pair of pulses meets at a phase θ of its own. Every
table is linear or quadratic in the other user's taps, so it has no harmonic above 2θ.
Its values at five phases therefore give it exactly at any other.
"""

import cmath
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import tables
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import by_device
from thiruwb_torch._support.trees import CachingTree, cached
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.link.pulses import Pulses

MAX_TABLE_ENTRIES = 2**28
# The five carrier phases, as complex factors of modulus 1.
_PHASES = [cmath.exp(2j * math.pi * step / 5) for step in range(5)]


@dataclass(frozen=True, eq=False)
class Tables(CachingTree):
    """Some packets' responses, and the tables that are made from them on demand.

    Each table is [batch, user, other user, lag]. With carriers, its five phases are
    joined along the batch.
    """

    # The taps that the Rake combines, with zeros between them, [batch, users, span].
    fingers: Tensor
    taps: Tensor  # [batch, users, taps]
    lags: range
    has_carriers: bool
    has_all_taps: bool  # whether every tap is a finger
    stride: int = 1  # the samples of a chip. Lags are in chips.

    @cached
    def gain(self) -> Tensor:
        """Return the table of gains, each the sum of its terms Re(finger* · tap)."""
        batch, users, _ = self.fingers.shape
        most = by_device(self.fingers.device, MAX_TABLE_ENTRIES, 4 * MAX_TABLE_ENTRIES)
        if batch * users**2 * len(self.lags) > most:
            raise InputError(
                f"the tables for {batch} packets of {users} users are too large; "
                "use fewer packets or users"
            )
        fingers, taps = self._at_each_phase(self.taps)
        return tables.gain_table(fingers, taps, self.lags, self.stride)

    @cached
    def power(self) -> Tensor:
        """Return the table of powers, each the sum of the squares of its terms."""
        fingers, taps = self._at_each_phase(self.taps)
        return tables.power_table(fingers, taps, self.lags, self.stride)

    @cached
    def split(self, threshold_db: float) -> list[Tensor]:
        """Return the tables of the strong terms' gain, and of the weak ones' power."""
        fingers, taps = self._at_each_phase(self.taps)
        return tables.split_tables(fingers, taps, self.lags, threshold_db, self.stride)

    @cached
    def noise(self) -> Tensor:
        """Return the table of two pulses' noise covariance, for σ = 1 on each chip."""
        if self.has_all_taps:
            return self.gain()
        fingers, other_fingers = self._at_each_phase(self.fingers)
        return tables.gain_table(fingers, other_fingers, self.lags, self.stride)

    def _at_each_phase(self, responses: Tensor) -> tuple[Tensor, Tensor]:
        """Return the fingers and the other users' responses, at each carrier phase."""
        if not self.has_carriers:
            return self.fingers, responses
        fingers = self.fingers.repeat(len(_PHASES), 1, 1)
        return fingers, torch.cat([responses * phase for phase in _PHASES])


def look_up(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """Return each pair's entry in a table, at the pair's own carrier phase."""
    if pulses.carrier is None:
        return pairs.lookup(table)
    observed_users = pairs.shape[0]
    own_carrier = pulses.carrier[:observed_users]
    relative_phase = pairs.of_own(own_carrier).conj() * pairs.of_other(pulses.carrier)
    terms = []
    for at_phase, phase in zip(table.chunk(len(_PHASES)), _PHASES, strict=True):
        cosine = (relative_phase / phase).real
        terms.append(pairs.lookup(at_phase) * _dirichlet_kernel(cosine))
    return torch.stack(terms).mean(0)


def pair_gains(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """Return each pair's tabulated gain, times the collider's spreading amplitude."""
    return look_up(pairs, pulses, table).mul_(pairs.of_other(pulses.spreading))


def pair_powers(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """Return each pair's tabulated power, times the collider's squared spreading."""
    if not pulses.is_even:
        powers = look_up(pairs, pulses, table)
        return powers * pairs.of_other(pulses.spreading.square())
    # Every squared amplitude is 1/frames, so divide whichever tensor is smaller. With
    # many users, the table outgrows the pairs.
    frames = pairs.shape[1]
    if table.numel() > pairs.cell.numel():
        return look_up(pairs, pulses, table).div_(frames)
    return look_up(pairs, pulses, table / frames)


def _dirichlet_kernel(cosine: Tensor) -> Tensor:
    """Return 1 + 2·cos θ + 2·cos 2θ, the weight of a table that is a phase θ away."""
    return 4 * cosine**2 + 2 * cosine - 1
