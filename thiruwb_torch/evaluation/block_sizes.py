"""How many packets are seeded together, and how many run together.

The first three functions decide a seed's numbers, so they must never be tuned, nor look
at a device's memory. The others affect only speed and memory. Memory is in values, as
`Plan` counts them.
"""

import math
from collections.abc import Iterable, Sequence

import torch

from thiruwb_torch._support.devices import by_device, spare_memory
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.simulation.plan import MAX_PACKET_VALUES, Plan
from thiruwb_torch.simulation.scenario import Scenario

# The most that a GPU's part holds at a scale of 1, as counted on the suite's scenarios.
_BYTES_AT_SCALE_1 = 2**31
# The Rake's limits on pairs and tables allow for no more.
_LARGEST_SCALE = 4
# Under this scale, only running out of memory makes the parts smaller.
_SMALLEST_SCALE = 1 / 16
# More blocks together than this gain nothing on a CPU.
_MOST_GRAPH_BLOCKS = 4


def usual_packets(plan: Plan, device: torch.device) -> int:
    """Return enough packets to hide the cost of each call, on a small device too."""
    values = by_device(device, 2**21, 2**25)
    # The channel draws are the one part of a short packet that does not shrink with it.
    packet_values = max(plan.packet_values, 256)
    return math.ceil(values / packet_values)


def default_block_packets(plan: Plan, device: torch.device) -> int:
    """Return the packets in a sweep's default block.

    A few heavy packets would leave a large GPU waiting for launches, so there a block
    holds more of them. A small GPU runs that same block in parts.
    """
    is_estimated = plan.scenario.estimation != "known"
    chip_values = max(plan.impaired_values, plan.chip_values if is_estimated else 0)
    on_a_large_gpu = min(1024, 2**28 // max(plan.packet_values, 2 * chip_values))
    return max(usual_packets(plan, device), by_device(device, 1, on_a_large_gpu))


def packets_per_generator(plan: Plan, device: torch.device) -> int:
    """Return how many packets of a block are seeded by one generator.

    A larger block is seeded in parts of this size, so that a budget can skip some.
    """
    taps_in_a_packet = plan.geometry.users * plan.geometry.taps
    return max(2**22 // taps_in_a_packet, usual_packets(plan, device))


def memory_scale(device: torch.device) -> float:
    """Return the `scale` at which a sweep takes up to half of a GPU's spare memory.

    The other half is for a user's network, the enumeration and other processes. It is a
    power of two, so that reruns mostly find their shapes in the compiler's cache.
    """
    spare_bytes = spare_memory(device)
    if spare_bytes is None:
        return 1
    scale = spare_bytes / 2 / _BYTES_AT_SCALE_1
    scale = min(max(scale, _SMALLEST_SCALE), _LARGEST_SCALE)
    return 2.0 ** math.floor(math.log2(scale))


def packets_at_once(
    scenario: Scenario,
    plan: Plan,
    needs: Iterable[Needs],
    device: torch.device,
    packets: int,
    scale: float = 1,
) -> int:
    """Return how many of some packets fit in memory together, in parts of like size.

    A modulation, the estimator, impairments and some detectors' views each have larger
    arrays than the Rake's samples, and so set a limit of their own. All limits grow
    with `scale`, which must stay 1 where the size of a part decides what is drawn.
    """

    def fitting(values: int, on_a_cpu: int = 2**21, elsewhere: int = 2**25) -> int:
        return int(scale * by_device(device, on_a_cpu, elsewhere)) // values

    simulated = fitting(plan.packet_values, MAX_PACKET_VALUES, MAX_PACKET_VALUES)
    limits = [packets, simulated]
    if scenario.modulation is not None:
        limits.append(fitting(plan.packet_values, on_a_cpu=2**20))
    if scenario.estimation != "known":
        limits.append(fitting(plan.chip_values))
    if scenario.impairments:
        limits.append(fitting(plan.impaired_values))
    for detector_needs in needs:
        values = plan.detector_values(detector_needs)
        if values and detector_needs.view == "chips":
            limits.append(fitting(values, on_a_cpu=2**20, elsewhere=2**26))
        elif values:
            limits.append(fitting(values))

    most = max(1, min(limits))
    parts = math.ceil(packets / most)
    return math.ceil(packets / parts)


def blocks_at_once(sweep: Sweep, needs: Sequence[Needs], most: int) -> int:
    """Return how many blocks run as one: several if they are quick, unless `most` is 1.

    A GPU that is given a CPU's small blocks joins enough to fill one of its own.
    """
    if sweep.seed_device != sweep.device:
        own_size = default_block_packets(sweep.plan, sweep.device)
        return max(1, own_size // sweep.block_packets)

    scenario = sweep.scenario
    is_plain = not scenario.system.pilots and scenario.modulation is None
    is_default = sweep.block_packets == default_block_packets(sweep.plan, sweep.device)
    if sweep.device.type != "cpu" or not is_plain or not is_default:
        return 1
    if not sweep.plan.noise_is_per_pulse:
        # Under a heavy load a block is sized for pairs, which the graph never makes.
        is_on_the_graph = all(one.view == "graph" for one in needs)
        most = _MOST_GRAPH_BLOCKS if is_on_the_graph and most > 1 else 1
    for blocks in range(most, 1, -1):
        packets = blocks * sweep.block_packets
        fitting = packets_at_once(scenario, sweep.plan, needs, sweep.device, packets)
        if fitting == packets:
            return blocks
    return 1
