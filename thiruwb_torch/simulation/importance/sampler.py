"""The tilts together."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.link.pulses import frames_are_isolated
from thiruwb_torch.link.system import draws_own_links, offset_reach
from thiruwb_torch.simulation.draw import Seeds, expand_seeds, seeds_for
from thiruwb_torch.simulation.importance import channels, estimates, hops, noise
from thiruwb_torch.simulation.packets import Packets, synthesise
from thiruwb_torch.simulation.scenario import Scenario

MAX_WEIGHT = channels.MAX_WEIGHT * estimates.MAX_WEIGHT * hops.MAX_WEIGHT * noise.MAX_WEIGHT


@dataclass(frozen=True)
class Bias:
    """How some packets were tilted, and how their noise is to be pushed."""

    user: Tensor  # [batch]: whose bits are scored
    log_weight: Tensor  # of the channel and the hops
    directions: noise.Directions

    def apply(self, packets: Packets, noise_variance: Tensor) -> tuple[Packets, Tensor]:
        """The packets at one SNR, and each scored bit's weight [batch, symbols]."""
        packets, log_weight = noise.push_noise(packets, self.directions, noise_variance)
        return packets, (log_weight + self.log_weight).exp()


def require_known_laws(scenario: Scenario) -> None:
    system, taps = scenario.system, scenario.channel.taps
    if scenario.impairments:
        raise InputError(
            "estimator=importance knows only the law of Gaussian noise; with impairments use estimator=counting"
        )
    if scenario.modulation is not None:
        raise InputError(
            "estimator=importance tilts antipodal symbols only; with this modulation use estimator=counting"
        )
    if not frames_are_isolated(offset_reach(system, taps), taps, system.chips_per_frame):
        raise InputError(
            "estimator=importance needs frames that do not interfere; set system.guard=true and system.max_delay=0, "
            "or use estimator=counting"
        )
    if scenario.fec is not None:
        raise InputError(
            "estimator=importance weights each symbol alone, but a code ties a packet's symbols together; use "
            "estimator=counting"
        )
    if system.pilots:
        raise InputError(
            "estimator=importance weights each symbol alone, but pilots tie a packet's symbols together; use "
            "estimator=counting, or system.pilots=0"
        )
    if draws_own_links(system):
        raise InputError("estimator=importance must know the law of the hops; with your own draw_link use counting")


def draw_tilted_seeds(scenario: Scenario, batch: int, generator: torch.Generator) -> tuple[Seeds, channels.Choice]:
    taps, choice = channels.choose_channels(scenario, batch, generator)
    seeds, log_weight = estimates.tilt_estimate(scenario, seeds_for(scenario, taps, generator), choice.user)
    return seeds, channels.Choice(choice.user, choice.log_weight + log_weight)


def tilted_packets(scenario: Scenario, seeds: Seeds, choice: channels.Choice) -> tuple[Packets, Bias]:
    draw, log_weight = hops.tilt_hops(scenario, expand_seeds(scenario, seeds), choice.user, seeds.keys)
    packets = synthesise(draw, scenario.rake)
    directions = noise.find_directions(packets, choice.user, seeds.keys)
    return packets, Bias(choice.user, log_weight + choice.log_weight[:, None], directions)
