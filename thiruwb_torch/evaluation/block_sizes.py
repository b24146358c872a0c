"""How many packets are seeded together, and how many run together.

The first two functions decide a seed's numbers, so they must never be tuned. The others
affect only speed and memory. Memory is in values, as `Plan` counts them.
"""

import math
from collections.abc import Iterable

import torch

from thiruwb_torch._support.devices import by_device
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.simulation.plan import MAX_PACKET_VALUES, Plan
from thiruwb_torch.simulation.scenario import Scenario


def default_block_packets(plan: Plan, device: torch.device) -> int:
    """Return the packets in a default block: enough to hide the cost of each call."""
    block_values = by_device(device, 2**21, 2**25)
    # The channel draws are the one part of a short packet that does not shrink with it.
    packet_values = max(plan.packet_values, 256)
    return math.ceil(block_values / packet_values)


def packets_per_generator(plan: Plan, device: torch.device) -> int:
    """Return how many packets of a block are seeded by one generator.

    A larger block is seeded in parts of this size, so that a budget can skip some.
    """
    taps_in_a_packet = plan.geometry.users * plan.geometry.taps
    return max(2**22 // taps_in_a_packet, default_block_packets(plan, device))


def packets_at_once(
    scenario: Scenario,
    plan: Plan,
    needs: Iterable[Needs],
    device: torch.device,
    packets: int,
) -> int:
    """Return how many of some packets fit in memory together, in parts of like size.

    A modulation, the estimator, impairments and some detectors' views each have larger
    arrays than the Rake's samples, and so set a limit of their own.
    """
    room = by_device(device, 2**21, 2**25)
    simulated = MAX_PACKET_VALUES // plan.packet_values
    limits = [packets, max(simulated, default_block_packets(plan, device))]
    if scenario.modulation is not None:
        limits.append(by_device(device, 2**20, 2**25) // plan.packet_values)
    if scenario.estimation != "known":
        limits.append(room // plan.chip_values)
    if scenario.impairments:
        limits.append(room // plan.impaired_values)
    for detector_needs in needs:
        values = plan.detector_values(detector_needs)
        if values and detector_needs.view == "chips":
            limits.append(by_device(device, 2**20, 2**26) // values)
        elif values:
            limits.append(room // values)

    most = max(1, min(limits))
    parts = math.ceil(packets / most)
    return math.ceil(packets / parts)


def blocks_at_once(sweep: Sweep, needs: Iterable[Needs], most: int) -> int:
    """Return how many blocks run as one: `most` if they are quick on a CPU, else 1.

    A GPU that is given a CPU's small blocks joins enough to fill one of its own.
    """
    if sweep.seed_device != sweep.device:
        own_size = default_block_packets(sweep.plan, sweep.device)
        return max(1, own_size // sweep.block_packets)

    scenario = sweep.scenario
    is_quick = (
        not scenario.system.pilots
        and scenario.modulation is None
        and sweep.plan.noise_is_per_pulse
        and sweep.block_packets == default_block_packets(sweep.plan, sweep.device)
    )
    packets = most * sweep.block_packets
    fitting = packets_at_once(scenario, sweep.plan, needs, sweep.device, packets)
    if is_quick and fitting == packets:
        return by_device(sweep.device, most, 1)
    return 1
