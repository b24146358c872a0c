"""The four tilts of importance sampling, in the order in which a packet meets them.

`draw_tilted_seeds` tilts the channel and its estimate, and `tilted_packets` the hops.
`Bias.apply` then pushes the noise at each SNR.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.setup import received_channel
from thiruwb_torch.link.pulses import frames_are_isolated
from thiruwb_torch.link.system import draws_own_links, offset_reach
from thiruwb_torch.simulation.draw import Seeds, expand_seeds, seeds_for
from thiruwb_torch.simulation.importance import channels, estimates, hops, noise
from thiruwb_torch.simulation.importance.channels import Choice
from thiruwb_torch.simulation.packets import Packets, synthesise
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario

# No bit can weigh more than this.
MAX_WEIGHT = (
    channels.MAX_WEIGHT * estimates.MAX_WEIGHT * hops.MAX_WEIGHT * noise.MAX_WEIGHT
)


@dataclass(frozen=True)
class Bias:
    """How some packets were tilted, and how their noise is to be pushed.

    Attributes:
        user: The user whose bits are scored, [batch].
        log_weight: The log weight of the channel, its estimate and the hops, [batch,
            symbols or 1].
        directions: The directions in which the noise is pushed.
    """

    user: Tensor
    log_weight: Tensor
    directions: noise.Directions

    def apply(self, packets: Packets, noise_variance: Tensor) -> tuple[Packets, Tensor]:
        """Return the packets pushed for one SNR, and the weights [batch, symbols]."""
        pushed, log_weight = noise.push_noise(packets, self.directions, noise_variance)
        return pushed, (log_weight + self.log_weight).exp()


def draw_tilted_seeds(
    plan: Plan, batch: int, generator: torch.Generator
) -> tuple[Seeds, Choice]:
    """Return seeds with a tilted channel and estimate, and whom to score in each."""
    taps, choice = channels.choose_channels(plan, batch, generator)
    seeds = seeds_for(plan.scenario, taps, generator)
    seeds, log_weight = estimates.tilt_estimate(plan.scenario, seeds, choice.user)
    return seeds, Choice(choice.user, choice.log_weight + log_weight)


def tilted_packets(plan: Plan, seeds: Seeds, choice: Choice) -> tuple[Packets, Bias]:
    """Tilt the hops of tilted seeds too, and return their packets and their bias."""
    scenario = plan.scenario
    draw = expand_seeds(plan, seeds)
    draw, log_weight_of_hops = hops.tilt_hops(scenario, draw, choice.user, seeds.keys)
    packets = synthesise(draw, scenario.rake)
    return packets, Bias(
        user=choice.user,
        log_weight=log_weight_of_hops + choice.log_weight[:, None],
        directions=noise.find_directions(packets, choice.user, seeds.keys),
    )


def require_known_laws(scenario: Scenario) -> None:
    """Refuse a scenario in which the weight of a single symbol cannot be worked out."""
    system = scenario.system
    taps = scenario.channel.taps
    if received_channel(scenario) is not scenario.channel:
        raise InputError(
            "estimator=importance needs one antenna, and sinc pulses at the chip rate "
            "with system.timing=chip; use estimator=counting"
        )
    if scenario.impairments:
        raise InputError(
            "estimator=importance knows only the law of Gaussian noise; with "
            "impairments use estimator=counting"
        )
    if scenario.modulation is not None:
        raise InputError(
            "estimator=importance tilts antipodal symbols only; with this modulation "
            "use estimator=counting"
        )
    reach = offset_reach(system, taps)
    if not frames_are_isolated(reach, taps, system.chips_per_frame):
        raise InputError(
            "estimator=importance needs frames that do not interfere; set "
            "system.guard=true and system.max_delay=0, or use estimator=counting"
        )
    if scenario.fec is not None:
        raise InputError(
            "estimator=importance weights each symbol alone, but a code ties a "
            "packet's symbols together; use estimator=counting"
        )
    if system.pilots:
        raise InputError(
            "estimator=importance weights each symbol alone, but pilots tie a packet's "
            "symbols together; use estimator=counting, or system.pilots=0"
        )
    if draws_own_links(system):
        raise InputError(
            "estimator=importance must know the law of the hops; with your own "
            "draw_link use counting"
        )
