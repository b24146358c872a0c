"""What a detector costs in a case: its parameters, its multiplications and its time."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence

import torch

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.memory import reserve_scratch_memory
from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.comparison.cases import Case
from thiruwb_torch.detectors.base import Detector, detect, multiplications
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.mrc import MrcRake
from thiruwb_torch.evaluation.block_sizes import packets_at_once, usual_packets
from thiruwb_torch.simulation.packets import simulate
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import needs_of

_CPU = torch.device("cpu")
_TRIED_BITS = 2**13
_TIMED_BITS = 2**15  # in one block
# A detector is timed until either of these is reached.
_MOST_BLOCKS = 3
_ENOUGH_SECONDS = 0.15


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


def try_out(detector: Detector, case: Case, device: torch.device) -> None:
    """Run a detector on a few packets, so that it raises any refusal or fault."""
    receiver = case.scenario.receiver(copied(detector).to(device).eval(), device)
    with torch.no_grad():
        _seconds_for(receiver, case, _packets_in_a_block(receiver, case, device, _TRIED_BITS), 0, device)


def seconds_per_bit(detectors: Sequence[Detector], case: Case, effort: int = 1) -> list[float]:
    """Return each detector's time on one CPU thread, with its view, estimator and decoder.

    The detectors take turns on the same packets. A search's time depends on the packets, so several blocks are summed.
    `effort` multiplies the blocks that are timed.
    """
    receivers = [case.scenario.receiver(copied(one).cpu().eval(), _CPU) for one in detectors]
    sizes = [_packets_in_a_block(receiver, case, _CPU, _TIMED_BITS) for receiver in receivers]
    seconds = [0.0] * len(receivers)
    packets = [0] * len(receivers)
    # As in a sweep. Page faults would otherwise double the time of some detectors.
    _scratch = reserve_scratch_memory()
    with torch.no_grad(), _one_thread():
        for block in range(effort * _MOST_BLOCKS):
            for place, (receiver, size) in enumerate(zip(receivers, sizes, strict=True)):
                if seconds[place] < effort * _ENOUGH_SECONDS:
                    # The quicker of two runs is the less disturbed.
                    seconds[place] += min(_seconds_for(receiver, case, size, block, _CPU) for _ in range(2))
                    packets[place] += size
    bits = _bits_in_a_packet(case)
    return [total / (count * bits) for total, count in zip(seconds, packets, strict=True)]


def _bits_in_a_packet(case: Case) -> int:
    return case.scenario.system.users * Plan(case.scenario).message_bits


def _packets_in_a_block(receiver: Detector, case: Case, device: torch.device, bits: int) -> int:
    """Return the packets that hold about that many bits, or fewer if a sweep runs fewer at once."""
    plan = Plan(case.scenario)
    wanted = min(math.ceil(bits / _bits_in_a_packet(case)), usual_packets(plan, device))
    return packets_at_once(case.scenario, plan, [needs_of(receiver, case.scenario)], device, wanted)


def _seconds_for(receiver: Detector, case: Case, count: int, seed: int, device: torch.device) -> float:
    """Return the time in which a receiver detects all users of some packets."""
    # They are drawn anew, so that no run finds the work of another in a cache.
    packets = simulate(case.scenario, count, sampling.stream(seed, "costs", device=device))
    variance = packets.signal.new_full((count,), noise_variance_at(case.snr_db))
    # The simulation is not timed. Reading its values makes them.
    float(packets.signal.sum() + packets.noise.sum())
    began = time.perf_counter()
    float(detect(receiver, packets.as_received(variance, receiver), users=1).llr.sum())
    return time.perf_counter() - began


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """A sweep gives each block one core, and so does this."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
