"""Pushing the noise toward an error.

Let uⱼ be the scored bit's Rake signature in frame j, times that bit, and u′ that of a partner's whole symbol. A push
moves the chip noise by −d, with d = Σ aⱼ·uⱼ + a′·u′. Against unshifted noise n its likelihood ratio is
exp(−(dᵀn + dᵀd/2)/σ²). Each symbol gets one of the pushes in `_pushes`, and is weighted against their mean.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.windows import spread
from thiruwb_torch.channels.base import energy
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.sources import Origin, Recorded
from thiruwb_torch.link.pulses import per_bit, per_user
from thiruwb_torch.simulation.packets import Packets

# Pushes with the same aⱼ in every frame. 1 puts a lone user's bit on its boundary. The last also moves the partner.
_EVEN_PUSHES = (0.0, 0.0, 0.5, 1.0, 1.0, 1.0)
_PUSHES = len(_EVEN_PUSHES) + 2
MAX_WEIGHT = _PUSHES / _EVEN_PUSHES.count(0)


@dataclass(frozen=True)
class Directions:
    """What the pushes need at every SNR. The partner is the user most easily mistaken along with the scored one."""

    chosen: Tensor  # [batch, symbols]: which push
    own: Tensor  # per pulse, its coefficient in uⱼ
    partner: Tensor  # and in u′
    own_response: Tensor  # per pulse, what uⱼ puts into its combined sample
    partner_response: Tensor
    frame_energy: Tensor  # [frames or 1, batch, symbols or 1]: uⱼᵀuⱼ
    pair_energy: Tensor  # [batch, symbols]: |Σ uⱼ + u′|²
    margin: Tensor  # [frames, batch, symbols]: uⱼᵀ(the noiseless chips)
    interference: Tensor  # the same shape: the colliders' power, in units of the captured energy


@dataclass(frozen=True, eq=False)
class _PushedChips(Origin):
    source: Origin
    push: Tensor  # for each pulse: the noise is moved by this times its fingers

    @property
    def chips(self) -> int:
        return self.source.chips

    def read(self, collisions: Collisions, noise_variance: Tensor) -> Recorded:
        recorded = self.source.read(collisions, noise_variance)
        shift = spread(self.push, recorded.starts(collisions.pulses), collisions.fingers, recorded.received.shape[1])
        return replace(recorded, received=recorded.received - shift)


def find_directions(packets: Packets, user: Tensor, keys: Tensor) -> Directions:
    collisions, pairs = packets.collisions, packets.collisions.pairs
    users, frames, _, symbols = pairs.shape
    captured, covariance = per_user(energy(collisions.fingers)), collisions.noise_covariance()
    signed, everyone = per_bit(packets.bits) * collisions.pulses.spreading, torch.arange(users, device=user.device)
    is_scored = per_user(everyone == user[:, None])

    def response(coefficients: Tensor) -> Tensor:
        return coefficients * captured + pairs.weighted_total(covariance, coefficients)

    own = is_scored * signed
    own_response = response(own)
    added_energy = (captured + 2 * (signed * own_response).sum(1, keepdim=True)).masked_fill(is_scored, torch.inf)
    partner = ((everyone[:, None, None, None] == added_energy.argmin(0)) & ~is_scored) * signed
    partner_response = response(partner)
    own_energy = (is_scored * captured).sum((0, 1)).clamp(min=1e-20)
    return Directions(
        counters.integers(keys, counters.Lane.NOISE_MIXTURE, _PUSHES, symbols).long(),
        own,
        partner,
        own_response,
        partner_response,
        (own_energy / frames)[None] if collisions.pulses.is_even else own_energy * own.square().sum(0),
        ((own + partner) * (own_response + partner_response)).sum((0, 1)),
        (own * packets.signal).sum(0),
        (is_scored * collisions.power()).sum(0) / own_energy,
    )


def push_noise(packets: Packets, directions: Directions, noise_variance: Tensor) -> tuple[Packets, Tensor]:
    """The packets with the push in their signal, and its log weight [batch, symbols]."""
    variance, with_partner = noise_variance[:, None], len(_EVEN_PUSHES) - 1
    pushes = _pushes(directions, variance)
    applied = pushes.gather(0, directions.chosen.expand(1, *pushes.shape[1:]))[0]
    paired = directions.chosen == with_partner
    shift = applied * directions.own_response + paired * directions.partner_response
    assert isinstance(packets.source, Origin)
    source = _PushedChips(packets.source, applied * directions.own + paired * directions.partner)
    noise = variance.sqrt() * packets.noise - shift
    along_own, along_partner = (directions.own * noise).sum(0), (directions.partner * noise).sum((0, 1))
    exponents = (pushes * (along_own + pushes * directions.frame_energy / 2)).sum(1)
    exponents[with_partner] = along_own.sum(0) + along_partner + directions.pair_energy / 2
    return replace(packets, signal=packets.signal - shift, source=source), math.log(_PUSHES) - (
        -exponents / variance
    ).logsumexp(0)


def _pushes(directions: Directions, variance: Tensor) -> Tensor:
    """aⱼ as [pushes, frames, batch, symbols]. The last two reach the boundaries of the Rake and of iteration 1."""
    margin = directions.margin

    def to_boundary(weight: Tensor) -> Tensor:
        """The shortest push that brings Σ weight·margin to zero."""
        return weight * (weight * margin).sum(0).clamp(min=0) / (directions.frame_energy * weight.square()).sum(0)

    disturbance = variance + directions.interference
    even = [torch.full_like(margin, size) for size in _EVEN_PUSHES]
    return torch.stack([*even, to_boundary(torch.ones_like(margin)), to_boundary(disturbance.amin(0) / disturbance)])
