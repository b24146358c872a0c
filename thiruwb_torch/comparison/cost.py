"""What a detector costs in a case: its parameters, its multiplications and its time."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence

import torch

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import by_device
from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.comparison.cases import Case
from thiruwb_torch.detectors.base import Detector, detect, multiplications
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.mrc import MrcRake
from thiruwb_torch.evaluation.block_sizes import packets_at_once, usual_packets
from thiruwb_torch.simulation.packets import simulate
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import needs_of

_TURNS = 3


def parameter_count(detector: Detector) -> int:
    return sum(values.numel() * (1 + values.is_complex()) for values in detector.parameters())


def multiplication_count(detector: Detector, case: Case) -> float | None:
    """Return those for one sent symbol in all iterations, or None for a detector that does not count them."""
    observation = simulate(case.scenario, 4, sampling.stream(0, "costs")).observe(case.snr_db, MrcRake())
    try:
        each = multiplications(copied(detector).cpu(), observation)
    except InputError:
        return None
    return detector.iterations * float(each.double().mean())


def seconds_per_bit(
    detectors: Sequence[Detector], case: Case, device: torch.device, turns: int = _TURNS
) -> list[float]:
    """Time each detector on all users of the same packets, in turns. Its view, estimator and decoder are included."""
    scenario, least = case.scenario, [math.inf] * len(detectors)
    receivers = [scenario.receiver(copied(one).to(device).eval(), device) for one in detectors]
    bits = scenario.system.users * Plan(scenario).message_bits
    plan = Plan(scenario)
    wanted = min(math.ceil(by_device(device, 2**13, 2**18) / bits), usual_packets(plan, device))
    with torch.no_grad(), _one_thread():
        for _ in range(turns):
            for place, receiver in enumerate(receivers):
                count = packets_at_once(scenario, plan, [needs_of(receiver, scenario)], device, wanted)
                # Drawn anew, so that no detector finds the work of another in a cache.
                packets = simulate(scenario, count, sampling.stream(0, "costs", device=device))
                variance = packets.signal.new_full((count,), noise_variance_at(case.snr_db))
                # The simulation is not timed. Reading its values makes them, and waits for a GPU.
                float(packets.signal.sum() + packets.noise.sum())
                began = time.perf_counter()
                float(detect(receiver, packets.as_received(variance, receiver), users=1).llr.sum())
                least[place] = min(least[place], (time.perf_counter() - began) / (count * bits))
    return least


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """A sweep gives each block one core, and so does this."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
