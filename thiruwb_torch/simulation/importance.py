"""Importance sampling: push the noise toward an error, and weight each error by how unlikely that push was.

In every symbol, one scored bit b with Rake signature u has the chip noise shifted by −α·b·u, where α is drawn from
`SHIFTS`. α = 1 puts the bit on its decision boundary. With z = uᵀn and E = uᵀu, the weight is the likelihood ratio
against the whole mixture, 1 / mean over α of exp(−(α·b·z + α²·E/2)/σ²), and the unshifted part bounds it by 4.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thiruwb_torch import sampling
from thiruwb_torch.channels.base import energy
from thiruwb_torch.checks import InputError
from thiruwb_torch.link.pulses import frames_are_isolated, per_bit, per_user
from thiruwb_torch.link.system import offset_reach
from thiruwb_torch.rake.collisions import noise_covariance
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.scenario import Scenario, scored_users

SHIFTS = (0.0, 0.5, 1.0, 1.0)
MAX_WEIGHT = len(SHIFTS)


@dataclass(frozen=True)
class Bias:
    """The push that some packets were given. Tensors are [batch, symbols]."""

    user: Tensor  # whose bit is scored
    shift: Tensor  # α
    energy: Tensor  # E
    projection: Tensor  # b·z before the shift, for σ = 1

    def weights(self, noise_variance: Tensor) -> Tensor:
        variance = noise_variance[:, None]
        projection = variance.sqrt() * self.projection - self.shift * self.energy
        exponents = [-(shift * projection + shift**2 * self.energy / 2) / variance for shift in SHIFTS]
        return torch.exp(math.log(len(SHIFTS)) - torch.stack(exponents).logsumexp(0))


def require_independent_symbols(scenario: Scenario) -> None:
    system, taps = scenario.system, scenario.channel.taps
    if not frames_are_isolated(offset_reach(system, taps), taps, system.chips_per_frame):
        raise InputError(
            "estimator=importance needs frames that do not interfere; set system.guard=true and system.max_delay=0, "
            "or use estimator=counting"
        )


def draw_pushes(scenario: Scenario, batch: int, generator: torch.Generator) -> Tensor:
    """For each symbol [batch, symbols], one integer that picks the scored user and the shift."""
    return sampling.integers(generator, scored_users(scenario) * len(SHIFTS), batch, scenario.system.symbols)


def push_noise(packets: Packets, pushes: Tensor) -> tuple[Packets, Bias]:
    collisions, pairs = packets.collisions, packets.collisions.pairs
    user = pushes // len(SHIFTS)
    shift = sum(value * (pushes % len(SHIFTS) == index) for index, value in enumerate(SHIFTS))
    assert isinstance(shift, Tensor)
    is_scored = torch.arange(pairs.shape[0], device=user.device)[:, None, None, None] == user
    # b·u is the sum of the pulses' fingers with these coefficients.
    signature = is_scored * per_bit(packets.bits) * collisions.pulses.spreading
    own = signature * per_user(energy(collisions.fingers))
    combined = own + pairs.total(noise_covariance(collisions) * pairs.of_other(signature))
    bias = Bias(user, shift, (signature * own).sum((0, 1)), (signature * packets.noise).sum((0, 1)))
    return replace(packets, signal=packets.signal - shift * combined), bias
