"""Tilting the interferers' hops and polarities toward collisions that do harm.

In each frame, with probability ρ, an interferer is aimed at the scored pulse: its lag d
is drawn from p(d) ∝ gain(d)², and its polarity gets the sign that harms the scored bit.
A lag that would leave the P hop positions is not used. With m the mass of p on the
usable lags, a frame's likelihood ratio is 1 + ρ·(2P·p(d)·[harmful] − m).

Tensors in this file are [batch, users, frames * symbols], unless they say otherwise.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels import counters, repeatable
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch._kernels.tables import gain_table
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.rake import Rake, select_fingers
from thiruwb_torch.link.pulses import per_bit, per_user
from thiruwb_torch.link.system import code_shape, given_code, hop_positions
from thiruwb_torch.simulation.draw import Draw

_MAX_RHO = 0.9


class _Component(NamedTuple):
    """One component of the mixture, of which each symbol picks one."""

    hits: float  # how many aimed pulses are expected in a frame
    by_one_user: bool = False  # whether one interferer sends all of them

    def rho(self, users: int) -> float:
        """Return the chance that an interferer who takes part is aimed in a frame."""
        rate = self.hits if self.by_one_user else self.hits / (users - 1)
        return min(_MAX_RHO, rate)


_UNTILTED = _Component(0.0)
_MIXTURE = (
    _UNTILTED,
    _UNTILTED,
    _Component(0.25),
    _Component(0.5),
    _Component(0.5),
    _Component(1.5),
    _Component(0.5, by_one_user=True),
    _Component(0.9, by_one_user=True),
)
MAX_WEIGHT = len(_MIXTURE) / _MIXTURE.count(_UNTILTED)


@dataclass(frozen=True)
class _LagDistribution:
    """Each user's p(d) ∝ gain(d)², where d is the scored pulse's offset less its own.

    Attributes:
        lags: The lags at which a pulse can land on the scored user's fingers.
        gains: The gains at those lags, [batch, users, lags]. The scored user's are 0.
        cumulative: The running sum of p from 0, [batch, users, lags + 1].
    """

    lags: range
    gains: Tensor
    cumulative: Tensor

    def draw(self, uniform: Tensor) -> Tensor:
        """Return a lag for each uniform number. It is `lags.stop` where p is all 0."""
        place = torch.searchsorted(self.cumulative, uniform, right=True) - 1
        return place + self.lags.start

    def sign_of_gain(self, lag: Tensor) -> Tensor:
        return self._at(self.gains, lag).sign()

    def mass(self, lowest: Tensor, highest: Tensor) -> Tensor:
        """Return the sum of p over these two lags and all between them."""
        up_to_highest = self._at(self.cumulative, highest + 1)
        return up_to_highest - self._at(self.cumulative, lowest)

    def _at(self, table: Tensor, lag: Tensor) -> Tensor:
        """Look up lags in a table. Those beyond its ends get the nearest entry."""
        last = table.shape[2] - 1
        return table.gather(2, (lag - self.lags.start).clamp(0, last))


def tilt_hops(
    scenario: Setup, draw: Draw, user: Tensor, keys: Tensor
) -> tuple[Draw, Tensor]:
    """Aim a draw's interferers at `user` [batch], and return it with the log weights.

    The weights are [batch, symbols]. With a short code there is one for each packet.
    """
    system = scenario.system
    users, frames, symbols = code_shape(system)
    if users == 1 or given_code(system):
        return draw, draw.bits.new_zeros(len(keys), 1)
    pulses = draw.pulses
    positions = hop_positions(system, draw.taps.shape[2])
    distribution = _lag_distribution(scenario.rake, draw, user)

    def batch_first(per_pulse: Tensor) -> Tensor:
        whole = per_pulse[..., :symbols].expand(users, frames, -1, symbols)
        return whole.permute(2, 0, 1, 3).flatten(2)

    def as_pulses(values: Tensor) -> Tensor:
        per_pulse = values.unflatten(2, (frames, symbols)).permute(1, 2, 0, 3)
        return per_pulse.expand_as(pulses.offset).contiguous()

    # A short code serves many bits. So its collisions are aimed as if each user sent
    # one random sign throughout, and they harm half of the bits.
    is_short = system.code == "short"
    sent = counters.signs(keys, Lane.HOP_SIGN, users, 1) if is_short else draw.bits
    assert pulses.delays is not None
    bits = batch_first(per_bit(sent))
    delays = batch_first(per_user(pulses.delays))
    offset = batch_first(pulses.offset.long())
    spreading = batch_first(pulses.spreading)

    packet = torch.arange(len(keys), device=keys.device)
    scored_offset = offset[packet, user, None]
    scored_sign = (spreading * bits)[packet, user, None].sign()
    # An interferer's first hop position gives the highest lag that it can use.
    highest_lag = scored_offset - delays
    lowest_lag = highest_lag - positions + 1

    def harmful_polarity(lag: Tensor) -> Tensor:
        return -scored_sign * bits * distribution.sign_of_gain(lag)

    # Aim some of the pulses.
    is_aimed = _choose_pulses(keys, user, users, frames, symbols)
    lag = distribution.draw(
        counters.uniform(keys, Lane.HOP_LAG, users, frames * symbols)
    )
    is_aimed &= lag < distribution.lags.stop
    is_aimed &= (lowest_lag <= lag) & (lag <= highest_lag)
    offset = torch.where(is_aimed, scored_offset - lag, offset)
    spreading = torch.where(
        is_aimed, harmful_polarity(lag) * spreading.abs(), spreading
    )

    # Weigh all of them, since one that was not aimed may have landed there by chance.
    lag = scored_offset - offset
    gained = 2 * positions * distribution.mass(lag, lag)
    lost = distribution.mass(lowest_lag, highest_lag)
    harm = spreading * harmful_polarity(lag)
    # The random sign of a short code is averaged out, so both of its values are tried.
    harmful_by_sign = [harm > 0, harm < 0] if is_short else [harm > 0]
    excess = torch.where(torch.stack(harmful_by_sign), gained, 0) - lost
    log_weight = -_log_ratio(excess.unflatten(3, (frames, symbols)), user)

    tilted = replace(
        pulses, offset=as_pulses(offset.int()), spreading=as_pulses(spreading)
    )
    return replace(draw, pulses=tilted), log_weight


def _lag_distribution(rake: Rake, draw: Draw, user: Tensor) -> _LagDistribution:
    """Return the distribution of each interferer's lag against `user` [batch]."""
    batch, users, tap_count = draw.known_taps.shape
    packet = torch.arange(batch, device=user.device)
    fingers = select_fingers(rake, draw.known_taps[packet, user, None])
    span = fingers.shape[2]
    reach = draw.pulses.reach
    lags = range(max(1 - span, -reach), min(tap_count, reach + 1))

    is_interferer = torch.arange(users, device=user.device) != user[:, None]
    gains = gain_table(fingers, draw.taps, lags)[:, 0] * is_interferer[..., None]
    running_sum = pad(repeatable.running_sum(gains.square(), 2), (1, 0))
    total = running_sum[..., -1:].clamp(min=torch.finfo(running_sum.dtype).tiny)
    return _LagDistribution(lags, gains, cumulative=running_sum / total)


def _choose_pulses(
    keys: Tensor, user: Tensor, users: int, frames: int, symbols: int
) -> Tensor:
    """Pick a mixture component for each symbol, and return which pulses to aim."""
    device = keys.device
    # One number picks both the component, and the interferer for one that needs it.
    choices = len(_MIXTURE) * (users - 1)
    pick = counters.integers(keys, Lane.HOP_MIXTURE, choices, 1, 1, symbols).long()
    component = pick % len(_MIXTURE)
    lone_interferer = (user[:, None, None, None] + 1 + pick // len(_MIXTURE)) % users

    by_all_users = torch.tensor(
        [not one.by_one_user for one in _MIXTURE], device=device
    )
    everyone = torch.arange(users, device=device)[:, None, None]
    takes_part = by_all_users[component] | (everyone == lone_interferer)
    rates = torch.tensor([one.rho(users) for one in _MIXTURE], device=device)
    rho = torch.where(takes_part, rates[component], 0)
    uniform = counters.uniform(keys, Lane.HOP_CHANCE, users, frames, symbols)
    return (uniform < rho).flatten(2)


def _log_ratio(excess: Tensor, user: Tensor) -> Tensor:
    """Return the mixture's log-likelihood ratio to the true hops, [batch, symbols].

    Args:
        excess: Each frame's 2P·p(d)·[harmful] − m, [signs, batch, users, frames,
            symbols].
        user: The scored user, [batch].
    """
    signs, _, users, _, _ = excess.shape
    # For each ρ, the log ratio of each user's symbols, [batch, users, symbols].
    of_each_user = {}
    for rho in {component.rho(users) for component in _MIXTURE}:
        by_sign = torch.log1p(rho * excess).sum(3)
        of_each_user[rho] = by_sign.logsumexp(0) - math.log(signs)

    is_scored = torch.arange(users, device=user.device) == user[:, None]
    of_each_component = []
    for component in _MIXTURE:
        by_user = of_each_user[component.rho(users)]
        if component.by_one_user:
            by_interferer = by_user.masked_fill(is_scored[..., None], -torch.inf)
            of_each_component.append(by_interferer.logsumexp(1) - math.log(users - 1))
        else:
            of_each_component.append(by_user.sum(1))
    return torch.stack(of_each_component).logsumexp(0) - math.log(len(_MIXTURE))
