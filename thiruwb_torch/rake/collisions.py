"""What the colliding pulses put into each pulse's combined sample."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from thiruwb_torch.checks import InputError
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.memory import remember
from thiruwb_torch.rake import tables
from thiruwb_torch.rake.pairs import Pairs, find_pairs

MAX_TABLE_ENTRIES = 2**28


@dataclass(frozen=True)
class Collisions:
    """The interference on each pulse i from the pulses p that collide with it.

    Arguments and results are per-pulse tensors, [users, frames, batch, symbols].
    """

    pairs: Pairs
    pulses: Pulses
    fingers: Tensor  # [batch, users, span]: the taps that the Rake combines, and zeros between them
    taps: Tensor  # [batch, users, taps]
    gain: Tensor  # per pair, g
    finger_power: Tensor  # per pair, v
    total_power: Tensor  # per pulse, Σₚ v
    # What detectors have worked out, shared by all SNR points, and with `on_first_user`.
    memo: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def interference(self, bits: Tensor) -> Tensor:
        """Σₚ g·bitsₚ, for hard or soft bits."""
        return self.pairs.total(self.gain * self.pairs.of_other(bits))

    def power(self, variance: Tensor) -> Tensor:
        """Σₚ v·varianceₚ: the paper's power, which treats a collider's terms on different fingers as independent."""
        return self.pairs.total(self.finger_power * self.pairs.of_other(variance))

    def true_power(self, variance: Tensor) -> Tensor:
        """Σₚ g²·varianceₚ."""
        squares = remember(self.memo, ("squared gain", self.pairs.shape), self.gain.square)
        return self.pairs.total(squares * self.pairs.of_other(variance))

    def total_true_power(self) -> Tensor:
        """Σₚ g²."""
        return remember(self.memo, ("total true power", self.pairs.shape), lambda: self.pairs.total(self.gain.square()))


def find_collisions(pulses: Pulses, fingers: Tensor, taps: Tensor) -> Collisions:
    batch, users, span = fingers.shape
    pairs = find_pairs(pulses, span, taps.shape[2])
    if batch * users**2 * len(pairs.lags) > MAX_TABLE_ENTRIES:
        raise InputError(f"the tables for {batch} packets of {users} users are too large; use fewer packets or users")
    gain = pair_gains(pairs, pulses, tables.gain_table(fingers, taps, pairs.lags))
    finger_power = pair_powers(pairs, tables.power_table(fingers, taps, pairs.lags))
    return Collisions(pairs, pulses, fingers, taps, gain, finger_power, pairs.total(finger_power))


def pair_gains(pairs: Pairs, pulses: Pulses, table: Tensor) -> Tensor:
    """A table of gains for each pair, times the other pulse's spreading amplitude."""
    return pairs.lookup(table).mul_(pairs.of_other(pulses.spreading))


def pair_powers(pairs: Pairs, table: Tensor) -> Tensor:
    """A table of powers for each pair, times the square of that amplitude."""
    return pairs.lookup(table / pairs.shape[1])


def on_first_user(collisions: Collisions) -> Collisions:
    """What collides with the pulses of user 0."""
    pairs, (gain, power) = collisions.pairs.of_first_user(collisions.gain, collisions.finger_power)
    total = collisions.total_power[:1]
    return replace(collisions, pairs=pairs, gain=gain, finger_power=power, total_power=total)


def noise_covariance(collisions: Collisions) -> Tensor:
    """Per pair, the covariance of the two combined samples' noise, for a chip noise variance of 1."""
    fingers, pairs = collisions.fingers, collisions.pairs
    return pairs.lookup(tables.gain_table(fingers, fingers, pairs.lags))
