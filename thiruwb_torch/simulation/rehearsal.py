"""Trying a user's detector on a few packets, before any of its results count."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import nn
from torch.nn.modules.lazy import LazyModuleMixin

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, is_out_of_memory
from thiruwb_torch.detectors.base import Detector, detect
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.guard import require_no_edits, watch_over
from thiruwb_torch.detectors.promises import has_own_code, require_kept_promises
from thiruwb_torch.frontend.views import View, recording_views
from thiruwb_torch.simulation.batch import Batch, simulated_batch
from thiruwb_torch.simulation.draw import draw_packets
from thiruwb_torch.simulation.packets import packets_from
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import needs_of

# Enough to show a shortcut that differs from the plain call, and small beside a sweep.
_MOST_BITS = 2**13
_MOST_VALUES = 2**21
_FEWEST_PACKETS = 2
_ANY_SNR_DB = 10.0

# Takes a detector and a number of packets, and returns a batch of about that many.
BatchMaker = Callable[[Detector, int], Batch]


def rehearse_in(
    plan: Plan,
    detector: Detector,
    snr_db: float,
    device: torch.device,
    first_only: bool = False,
    seed: int = 0,
) -> int:
    """Call `rehearse` on the simulated packets of a scenario.

    Returns:
        For one packet, the length of the largest array in the views that the detector
        asked for. It is 0 if the scenario's plan already allows for that.
    """
    detector_values = plan.detector_values(needs_of(detector, plan.scenario))
    planned_values = max(plan.packet_values, detector_values)
    packet_bits = plan.system.users * plan.system.symbols
    most_packets = min(_MOST_BITS // packet_bits, _MOST_VALUES // planned_values)

    def make_batch(rehearsed: Detector, wanted_packets: int) -> Batch:
        count = max(1, min(wanted_packets, most_packets))
        generator = sampling.stream(0, "rehearsal", device=device)
        packets = packets_from(plan, draw_packets(plan, count, generator))
        return simulated_batch(plan, rehearsed, packets, snr_db)

    found_values = rehearse(detector, make_batch, device, first_only, seed)
    # A plan is good to about a factor of two.
    return found_values if found_values > 2 * planned_values else 0


@torch.no_grad()
def rehearse(
    detector: Detector,
    make_batch: BatchMaker,
    device: torch.device,
    first_only: bool = False,
    seed: int = 0,
) -> int:
    """Give lazy layers their weights, and refuse a detector that would spoil a result.

    That is one which edits shared tensors in place, or whose shortcuts differ from its
    plain call. The toolkit's own detectors are tested for that, and are not run here.

    Args:
        detector: The detector. Only its lazy layers are changed.
        make_batch: The source of the packets.
        device: The device that the detector is on.
        first_only: Whether it will be asked for the LLRs of user 0 alone.
        seed: The seed of the lazy layers' weights.

    Returns:
        For one packet, the length of the largest array in the views that it asked for.
    """
    if detector._needs_sent_bits or not has_own_code(detector):
        return 0
    with sampling.seeded_globally(seed, "rehearsal", device=device):
        _initialise_lazy_layers(detector, make_batch)
        # A copy, so that any cache or counter in the detector stays as it was given.
        detector = copied(detector).eval()
        found_values = _watched_call(make_batch(detector, _FEWEST_PACKETS))
        packets_that_fit = _MOST_VALUES // max(found_values, 1)
        with _unless_memory_runs_out():
            batch = make_batch(detector, max(_FEWEST_PACKETS, packets_that_fit))
            require_kept_promises(batch.receiver, batch.observation, first_only)
    return found_values


@torch.no_grad()
def views_read_by(
    plan: Plan, detector: Detector, device: torch.device
) -> tuple[View, ...]:
    """Return the views beyond the Rake's samples that a detector asks for."""
    generator = sampling.stream(0, "rehearsal", device=device)
    packets = packets_from(plan, draw_packets(plan, 1, generator))
    # A copy, so that any cache or counter in the detector stays as it was given.
    batch = simulated_batch(plan, copied(detector), packets, _ANY_SNR_DB)
    with recording_views() as asked:
        detect(batch.receiver, batch.observation, users=batch.users)
    return tuple(asked)


def _initialise_lazy_layers(detector: Detector, make_batch: BatchMaker) -> None:
    """Call a detector once if it has lazy layers, so that they learn their sizes."""
    if not any(isinstance(part, LazyModuleMixin) for part in detector.modules()):
        return
    had_no_weights = any(map(nn.parameter.is_lazy, detector.parameters()))
    with evaluating(detector):
        make_batch(detector, _FEWEST_PACKETS).scored_llr()
    for name, tensor in [*detector.named_parameters(), *detector.named_buffers()]:
        if nn.parameter.is_lazy(tensor):
            raise InputError(
                f"{type(detector).__name__} never calls the lazy layer that holds "
                f"{name}; remove it, or give its size"
            )
    if had_no_weights and detector.trained_on is None:
        # With this record, a sweep warns that the weights were never trained.
        detector.trained_on = {"steps": 0}


def _watched_call(batch: Batch) -> int:
    """Call a receiver, and refuse it if it changes the values of any shared tensor.

    Returns:
        For one packet, the length of the largest array in the views that it asked for.
    """
    watch = watch_over(batch.observation, by_value=True)
    with _unless_memory_runs_out(), watch.on():
        detect(batch.receiver, batch.observation, users=batch.users)
    require_no_edits(watch, batch.receiver)
    packets = len(batch.message)
    return watch.largest() // packets


@contextlib.contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode for a while, then each part back in its own."""
    was_training = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in was_training.items():
            part.training = mode


@contextlib.contextmanager
def _unless_memory_runs_out() -> Iterator[None]:
    """Give up a check that runs out of memory. The engine has its own remedies."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
