"""Tilting the choice of channel, and of the user who is scored, toward deep fades.

Each packet draws a pool of channels from the true model, and picks one user's response
from it. The pool is the packet's own, so packets stay independent.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import repeatable
from thiruwb_torch._support import sampling
from thiruwb_torch.channels.base import ChannelSet, FlatChannel, checked_draw, energy
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.link.system import user_energies
from thiruwb_torch.simulation.plan import Plan

# A candidate's chance is the mean of its shares of a lone user's errors at these SNRs.
# At −∞ dB all candidates are alike, which bounds the weight.
_LADDER_DB = (-torch.inf, -torch.inf, -torch.inf, 9.0, 13.0, 17.0, 21.0, 25.0)
MAX_WEIGHT = len(_LADDER_DB) / _LADDER_DB.count(-torch.inf)

# The candidate responses for each packet. Those of a set cost nothing to draw.
_POOL = 64
_POOLS: dict[type, int] = {FlatChannel: 1, ChannelSet: 256}
# How many responses a packet is worth, since a deep fade in its pool is picked at least
# half of the time.
SEEN_IN_A_PACKET = _POOL // 2
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Choice:
    """What was picked for each packet.

    Attributes:
        user: The user who is scored, [batch].
        log_weight: The log weight of that user and of its channel, [batch].
    """

    user: Tensor
    log_weight: Tensor

    def packets(self, part: slice) -> "Choice":
        """Return the choices for some of these packets."""
        return Choice(self.user[part], self.log_weight[part])


def choose_channels(
    plan: Plan, batch: int, generator: torch.Generator
) -> tuple[Tensor, Choice]:
    """Return tilted taps [batch, users, taps], and whom to score with which weight."""
    users = plan.system.users
    channel = plan.scenario.channel
    # If the channel treats all users alike, anyone's response may become user 0's.
    are_alike = channel._treats_alike(users) and not isinstance(channel, FlatChannel)
    eligible_users = users if are_alike else plan.scored_users
    draws = math.ceil(_POOLS.get(type(channel), _POOL) / eligible_users)
    packets_at_once = max(1, _VALUES_AT_ONCE // (draws * users * channel.taps))

    parts = []
    for done in range(0, batch, packets_at_once):
        packets = min(packets_at_once, batch - done)
        parts.append(_choose(plan, packets, draws, eligible_users, generator))
    taps, user, log_weight = map(torch.cat, zip(*parts, strict=True))
    return taps, Choice(user, log_weight)


def _choose(
    plan: Plan,
    batch: int,
    draws: int,
    eligible_users: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each packet's taps, scored user and log weight.

    The candidates are the first `eligible_users` responses of each of `draws` channels.
    """
    scenario = plan.scenario
    users = plan.system.users
    device = generator.device
    energies = user_energies(scenario.system)
    powers = torch.tensor(energies, device=device, dtype=torch.float32)
    pool = checked_draw(scenario.channel, batch * draws, users, generator)
    pool = pool.unflatten(0, (batch, draws))

    captured = energy(select_fingers(scenario.rake, pool[:, :, :eligible_users]))
    captured = captured * powers[: plan.scored_users]
    chances = _chances(captured.flatten(1))
    chances_so_far = repeatable.running_sum(chances, 1)
    is_passed = chances_so_far[:, :-1] <= sampling.uniform(generator, batch, 1)
    picked = is_passed.sum(1, keepdim=True)
    chance = chances.gather(1, picked)[:, 0]
    log_weight = -(chance * draws * eligible_users).log()

    picked_draw = picked // eligible_users
    scored_user = picked % eligible_users
    order = torch.arange(users, device=device)
    if scenario.score == "first":
        # Rotate the users, so that the picked response becomes user 0's.
        order = (order + scored_user) % users
        scored_user = torch.zeros_like(scored_user)
    packet = torch.arange(batch, device=device)[:, None]
    taps = pool[packet, picked_draw, order] * powers.sqrt()[:, None]
    return taps, scored_user[:, 0], log_weight


def _chances(captured: Tensor) -> Tensor:
    """Return each candidate's chance, from its fingers' energy [batch, candidates]."""
    snr = 10 ** (torch.tensor(_LADDER_DB, device=captured.device) / 10)
    log_error_rate = -snr[:, None, None] / 2 * captured
    return log_error_rate.softmax(2).mean(0)
