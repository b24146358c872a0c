"""Tilting the interferers' hops and polarities toward collisions that harm the scored bit.

In each frame, with probability ρ, an interferer's lag d against the scored pulse is drawn from p(d) ∝ gain(d)², and its
polarity gets the harmful sign. A lag that would leave the P hop positions is not used. With m the mass of the others,
a frame's likelihood ratio is 1 + ρ·(2P·p(d)·[harmful] − m).
"""

import math
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch._kernels.tables import gain_table
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.link.pulses import per_bit, per_user
from thiruwb_torch.link.system import code_shape, given_code, hop_positions
from thiruwb_torch.simulation.draw import Draw
from thiruwb_torch.simulation.scenario import Scenario

# The mixture, of which each symbol picks one: the hits expected in a frame, and whether one interferer makes them all.
_MIXTURE = (
    (0.0, False),
    (0.0, False),
    (0.25, False),
    (0.5, False),
    (0.5, False),
    (1.5, False),
    (0.5, True),
    (0.9, True),
)
_MAX_RHO = 0.9
MAX_WEIGHT = len(_MIXTURE) / _MIXTURE.count((0.0, False))


def tilt_hops(scenario: Scenario, draw: Draw, user: Tensor, keys: Tensor) -> tuple[Draw, Tensor]:
    """The draw with its collisions, and their log weights [batch, symbols]. A short code has one for the packet."""
    users, frames, symbols = code_shape(scenario.system)
    if users == 1 or given_code(scenario.system):
        return draw, draw.bits.new_zeros(len(keys), 1)
    pulses, device, positions = draw.pulses, keys.device, hop_positions(scenario.system, draw.taps.shape[2])
    # A short code serves many bits, so its collisions get one sign or the other, and harm half of them.
    short = scenario.system.code == "short"
    bits = counters.signs(keys, Lane.HOP_SIGN, users, 1) if short else draw.bits
    # All of these are [batch, users, frames * symbols].
    offset, spreading, bits, delays = (
        values[..., :symbols].expand(users, frames, -1, symbols).permute(2, 0, 1, 3).flatten(2)
        for values in (pulses.offset.long(), pulses.spreading, per_bit(bits), per_user(cast(Tensor, pulses.delays)))
    )
    packet = torch.arange(len(keys), device=device)
    own_offset, own_sign = offset[packet, user, None], (spreading * bits)[packet, user, None].sign()
    lags, gains, below = _lag_law(scenario, draw, user)

    def place(lag: Tensor, last: int) -> Tensor:
        return (lag - lags.start).clamp(0, last)

    def harmful_sign(lag: Tensor) -> Tensor:
        return -own_sign * bits * gains.gather(2, place(lag, len(lags) - 1)).sign()

    def mass(low: Tensor, high: Tensor) -> Tensor:
        return below.gather(2, place(high + 1, len(lags))) - below.gather(2, place(low, len(lags)))

    rates = [min(_MAX_RHO, hits if alone else hits / (users - 1)) for hits, alone in _MIXTURE]
    pick = counters.integers(keys, Lane.HOP_MIXTURE, len(_MIXTURE) * (users - 1), 1, 1, symbols).long()
    part, culprit = pick % len(_MIXTURE), (user[:, None, None, None] + 1 + pick // len(_MIXTURE)) % users
    by_all = torch.tensor([not alone for _, alone in _MIXTURE], device=device)[part]
    takes_part = by_all | (culprit == torch.arange(users, device=device)[:, None, None])
    rho = torch.tensor(rates, device=device)[part] * takes_part
    hit = (counters.uniform(keys, Lane.HOP_CHANCE, users, frames, symbols) < rho).flatten(2)
    drawn = torch.searchsorted(below, counters.uniform(keys, Lane.HOP_LAG, users, frames * symbols), right=True) - 1
    lag, highest = drawn + lags.start, own_offset - delays
    hit &= (drawn < len(lags)) & (lag <= highest) & (lag > highest - positions)
    offset = torch.where(hit, own_offset - lag, offset)
    spreading = torch.where(hit, harmful_sign(lag) * spreading.abs(), spreading)

    lag = own_offset - offset
    gained, lost = 2 * positions * mass(lag, lag), mass(highest - positions + 1, highest)
    harm = spreading * harmful_sign(lag)
    excess = torch.stack([gained * (sign * harm > 0) - lost for sign in ((1, -1) if short else (1,))])
    log_weight = -_log_ratio(excess.unflatten(3, (frames, symbols)), rates, user)

    def as_pulses(values: Tensor) -> Tensor:
        return values.unflatten(2, (frames, symbols)).permute(1, 2, 0, 3).expand_as(pulses.offset).contiguous()

    return replace(
        draw, pulses=replace(pulses, offset=as_pulses(offset.int()), spreading=as_pulses(spreading))
    ), log_weight


def _lag_law(scenario: Scenario, draw: Draw, user: Tensor) -> tuple[range, Tensor, Tensor]:
    """The lags, each user's gains on the scored one [batch, users, lags], and the running sum of p from 0."""
    known = draw.taps if draw.estimate is None else draw.estimate
    fingers = select_fingers(scenario.rake, known[torch.arange(len(user), device=user.device), user, None])
    reach = draw.pulses.reach
    lags = range(max(1 - fingers.shape[2], -reach), min(known.shape[2], reach + 1))
    is_other = torch.arange(known.shape[1], device=user.device) != user[:, None]
    gains = gain_table(fingers, draw.taps, lags)[:, 0] * is_other[..., None]
    below = torch.nn.functional.pad(gains.square().cumsum(2), (1, 0))
    return lags, gains, below / below[..., -1:].clamp(min=torch.finfo(below.dtype).tiny)


def _log_ratio(excess: Tensor, rates: list[float], user: Tensor) -> Tensor:
    """Of the whole mixture to the true law, from each frame's term [signs, batch, users, frames, symbols]."""
    signs, _, users, _, _ = excess.shape
    is_scored = (torch.arange(users, device=user.device) == user[:, None])[..., None]
    by_user = {rho: torch.log1p(rho * excess).sum(3).logsumexp(0) - math.log(signs) for rho in set(rates)}
    parts = [
        by_user[rho].masked_fill(is_scored, -torch.inf).logsumexp(1) - math.log(users - 1)
        if alone
        else by_user[rho].sum(1)
        for rho, (_, alone) in zip(rates, _MIXTURE, strict=True)
    ]
    return torch.stack(parts).logsumexp(0) - math.log(len(parts))
