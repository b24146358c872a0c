"""Tilting the choice of channel, and of the user who is scored."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch.channels.base import ChannelSet, FlatChannel, checked_draw, energy
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.link.system import user_energies
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario

# A candidate's chance is the mean of its shares of a lone user's errors at these SNRs. At −∞ dB all are alike.
_LADDER_DB = (-torch.inf, -torch.inf, -torch.inf, 9.0, 13.0, 17.0, 21.0, 25.0)
MAX_WEIGHT = len(_LADDER_DB) / _LADDER_DB.count(-torch.inf)
# Candidates for each packet. A set's cost nothing to draw.
_POOLS: dict[type, int] = {FlatChannel: 1, ChannelSet: 256}
_POOL = 64
# A deep fade in the pool is picked at least half of the time.
SEEN_IN_A_PACKET = _POOL // 2
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Choice:
    """For each packet, the user who is scored, and the weight of that user and its channel."""

    user: Tensor
    log_weight: Tensor

    def packets(self, part: slice) -> "Choice":
        return Choice(self.user[part], self.log_weight[part])


def choose_channels(scenario: Scenario, batch: int, generator: torch.Generator) -> tuple[Tensor, Choice]:
    """Each packet picks its taps from a pool of true draws of its own, so packets stay independent."""
    users, channel = scenario.system.users, scenario.channel
    # If all users are treated alike, anyone's response may take the seat of user 0.
    seats = users if channel._treats_alike(users) and not isinstance(channel, FlatChannel) else Plan(scenario).scored_users
    draws = -(-_POOLS.get(type(channel), _POOL) // seats)
    step = max(1, _VALUES_AT_ONCE // (draws * users * channel.taps))
    parts = [_choose(scenario, min(step, batch - done), draws, seats, generator) for done in range(0, batch, step)]
    taps, user, log_weight = (torch.cat(values) for values in zip(*parts, strict=True))
    return taps, Choice(user, log_weight)


def _choose(scenario: Scenario, batch: int, draws: int, seats: int, generator: torch.Generator) -> tuple[Tensor, ...]:
    users, device = scenario.system.users, generator.device
    powers = torch.tensor(user_energies(scenario.system), device=device, dtype=torch.float32)
    pool = checked_draw(scenario.channel, batch * draws, users, generator).unflatten(0, (batch, draws))
    captured = energy(select_fingers(scenario.rake, pool[:, :, :seats])) * powers[: Plan(scenario).scored_users]
    snr = 10 ** (torch.tensor(_LADDER_DB, device=device) / 10)
    chance = (-snr[:, None, None] / 2 * captured.flatten(1)).softmax(2).mean(0)
    passed = chance.cumsum(1)[:, :-1] <= sampling.uniform(generator, batch, 1)
    picked = passed.sum(1, keepdim=True)
    log_weight = -(chance.gather(1, picked)[:, 0] * draws * seats).log()
    packet, seat = torch.arange(batch, device=device)[:, None], picked % seats
    moved_by = seat if scenario.score == "first" else torch.zeros_like(seat)
    taps = pool[packet, picked // seats, (torch.arange(users, device=device) + moved_by) % users]
    return taps * powers.sqrt()[:, None], (seat - moved_by)[:, 0], log_weight
