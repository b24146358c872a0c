"""Pushing the noise toward an error, which is a shift of its mean.

Let uⱼ be the scored bit's Rake signature in frame j, times that bit. Let u′ be the same
for the whole symbol of its partner: the user most easily mistaken along with it.

A push moves the chip noise by −d, with d = Σ aⱼ·uⱼ + a′·u′. For the noise n that
results, its likelihood ratio to unshifted noise is exp(−(dᵀn + dᵀd/2)/σ²). Each symbol
gets one of the pushes in `_pushes`, and is weighted against the mean of all of them.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch._kernels.windows import spread
from thiruwb_torch.channels.base import energy
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.sources import Origin, Recorded
from thiruwb_torch.link.pulses import per_bit, per_user
from thiruwb_torch.simulation.packets import Packets

# The pushes with the same aⱼ in every frame. 1 puts a lone user's bit on its boundary.
_EVEN_PUSHES = (0.0, 0.0, 0.5, 1.0, 1.0, 1.0)
# The last of those is the only push that also moves the partner, with a′ = 1.
_PUSH_WITH_PARTNER = len(_EVEN_PUSHES) - 1
# Two more pushes depend on the collisions.
_PUSHES = len(_EVEN_PUSHES) + 2
MAX_WEIGHT = _PUSHES / _EVEN_PUSHES.count(0)


@dataclass(frozen=True)
class Directions:
    """The parts of the pushes that do not depend on the SNR.

    Attributes:
        chosen: Which push each symbol gets, [batch, symbols].
        own: Each pulse's coefficient in uⱼ.
        partner: Each pulse's coefficient in u′.
        own_response: What uⱼ puts into each pulse's Rake sample.
        partner_response: What u′ puts into each pulse's Rake sample.
        frame_energy: uⱼᵀuⱼ, [frames or 1, batch, symbols or 1].
        pair_energy: |Σ uⱼ + u′|², [batch, symbols].
        margin: The product of uⱼ and the noiseless chips, [frames, batch, symbols].
        interference: The power of the scored pulse's colliders over its captured
            energy, [frames, batch, symbols].
    """

    chosen: Tensor
    own: Tensor
    partner: Tensor
    own_response: Tensor
    partner_response: Tensor
    frame_energy: Tensor
    pair_energy: Tensor
    margin: Tensor
    interference: Tensor


@dataclass(frozen=True, eq=False)
class _PushedChips(Origin):
    """The chips of a source, less each pulse's fingers times its `push`."""

    source: Origin
    push: Tensor

    @property
    def chips(self) -> int:
        return self.source.chips

    def read(self, collisions: Collisions, noise_variance: Tensor) -> Recorded:
        recorded = self.source.read(collisions, noise_variance)
        starts = recorded.starts(collisions.pulses)
        length = recorded.received.shape[1]
        shift = spread(self.push, starts, collisions.fingers, length)
        return replace(recorded, received=recorded.received - shift)


def find_directions(packets: Packets, user: Tensor, keys: Tensor) -> Directions:
    """Return the directions in which noise harms the bits of `user` [batch]."""
    collisions = packets.collisions
    pulses = collisions.pulses
    users, frames, _, symbols = pulses.offset.shape
    captured = per_user(energy(collisions.fingers))
    covariance = collisions.noise_covariance()
    sent = per_bit(packets.bits) * pulses.spreading
    everyone = torch.arange(users, device=user.device)
    is_scored = per_user(everyone == user[:, None])

    def response(coefficients: Tensor) -> Tensor:
        """Return the Rake's samples of Σ coefficient·fingers over all pulses."""
        of_colliders = collisions.pairs.weighted_total(covariance, coefficients)
        return coefficients * captured + of_colliders

    own = is_scored * sent
    own_response = response(own)

    # The partner is the user whose symbol adds the least to |Σ uⱼ + u′|².
    overlap = (sent * own_response).sum(1, keepdim=True)
    added_energy = (captured + 2 * overlap).masked_fill(is_scored, torch.inf)
    adds_least = everyone[:, None, None, None] == added_energy.argmin(0)
    is_partner = adds_least & ~is_scored
    partner = is_partner * sent
    partner_response = response(partner)

    own_energy = (is_scored * captured).sum((0, 1)).clamp(min=1e-20)
    if pulses.is_even:
        frame_energy = (own_energy / frames)[None]
    else:
        frame_energy = own_energy * own.square().sum(0)
    return Directions(
        chosen=counters.integers(keys, Lane.NOISE_MIXTURE, _PUSHES, symbols).long(),
        own=own,
        partner=partner,
        own_response=own_response,
        partner_response=partner_response,
        frame_energy=frame_energy,
        pair_energy=((own + partner) * (own_response + partner_response)).sum((0, 1)),
        margin=(own * packets.signal).sum(0),
        interference=(is_scored * collisions.power()).sum(0) / own_energy,
    )


def push_noise(
    packets: Packets, directions: Directions, noise_variance: Tensor
) -> tuple[Packets, Tensor]:
    """Return the pushed packets at σ² [batch], and the log weights [batch, symbols].

    A push must not be scaled by σ, so it becomes part of the packets' signal.
    """
    variance = noise_variance[:, None]
    pushes = _pushes(directions, variance)
    chosen = directions.chosen.expand(1, *pushes.shape[1:])
    own_push = pushes.gather(0, chosen)[0]
    partner_push = directions.chosen == _PUSH_WITH_PARTNER

    def pushed(along_own: Tensor, along_partner: Tensor) -> Tensor:
        return own_push * along_own + partner_push * along_partner

    shift = pushed(directions.own_response, directions.partner_response)
    noise = variance.sqrt() * packets.noise - shift
    log_weight = _log_weight(directions, pushes, noise, variance)

    assert isinstance(packets.source, Origin)
    source = _PushedChips(packets.source, pushed(directions.own, directions.partner))
    return replace(packets, signal=packets.signal - shift, source=source), log_weight


def _pushes(directions: Directions, variance: Tensor) -> Tensor:
    """Return aⱼ for every push, [pushes, frames, batch, symbols].

    The even pushes come first. The last two just reach the decision boundaries of the
    Rake, and of the first iteration, which weights each frame by its disturbance.
    """
    margin = directions.margin

    def to_boundary(weight: Tensor) -> Tensor:
        """Return the shortest push that brings Σ weight·margin to zero."""
        distance = (weight * margin).sum(0).clamp(min=0)
        squared_length = (directions.frame_energy * weight.square()).sum(0)
        return weight * distance / squared_length

    even = [torch.full_like(margin, size) for size in _EVEN_PUSHES]
    against_rake = to_boundary(torch.ones_like(margin))
    disturbance = variance + directions.interference
    against_first_iteration = to_boundary(disturbance.amin(0) / disturbance)
    return torch.stack([*even, against_rake, against_first_iteration])


def _log_weight(
    directions: Directions, pushes: Tensor, noise: Tensor, variance: Tensor
) -> Tensor:
    """Return each symbol's log weight, from the pushed noise in the Rake's samples."""
    along_own = (directions.own * noise).sum(0)
    along_partner = (directions.partner * noise).sum((0, 1))
    # dᵀn + dᵀd/2 for every push, [pushes, batch, symbols].
    exponents = (pushes * (along_own + pushes * directions.frame_energy / 2)).sum(1)
    along_pair = along_own.sum(0) + along_partner
    exponents[_PUSH_WITH_PARTNER] = along_pair + directions.pair_energy / 2
    log_ratios = -exponents / variance
    return math.log(_PUSHES) - log_ratios.logsumexp(0)
