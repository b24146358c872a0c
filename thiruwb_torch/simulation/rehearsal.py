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
from thiruwb_torch.simulation.batch import Batch, simulated_batch
from thiruwb_torch.simulation.packets import simulate
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario, needs_of

# Enough to show a broken promise, and small beside any sweep.
_BITS = 2**13
_MOST_VALUES = 2**21
# From a detector and a number of packets to a batch of about that many.
BatchMaker = Callable[[Detector, int], Batch]


def rehearse_in(
    scenario: Scenario, detector: Detector, snr_db: float, device: torch.device, first_only: bool = False
) -> int:
    """Call `rehearse` on packets of a scenario, and return what it does."""
    system = scenario.system
    planned = max(Plan(scenario).packet_values, Plan(scenario).detector_values(needs_of(detector, scenario)))
    most_packets = min(_BITS // (system.users * system.symbols), _MOST_VALUES // planned)

    def make_batch(one: Detector, packets: int) -> Batch:
        generator = sampling.stream(0, "rehearsal", device=device)
        drawn = simulate(scenario, max(1, min(packets, most_packets)), generator)
        return simulated_batch(scenario, one, drawn, snr_db)

    largest = rehearse(detector, make_batch, device, first_only)
    # A plan is good to about a factor of two.
    return largest if largest > 2 * planned else 0


@torch.no_grad()
def rehearse(detector: Detector, make_batch: BatchMaker, device: torch.device, first_only: bool = False) -> int:
    """Give lazy layers their weights, and refuse a detector that would spoil a result.

    That is one which edits shared tensors in place, or whose shortcuts differ from its
    plain call. The toolkit's own detectors are tested for that, and are not run here.

    Returns:
        For one packet, the length of the largest array in the views that it asked for.
    """
    if not has_own_code(detector):
        return 0
    with sampling.seeded_globally(0, "rehearsal", device=device):
        _initialise_lazy_layers(detector, make_batch)
        # A copy, so that any cache or counter in the detector stays as it was given.
        detector = copied(detector).eval()
        largest = _watched_call(make_batch(detector, 2))
        # The engine has its own remedies for a lack of memory.
        with _unless_memory_runs_out():
            batch = make_batch(detector, max(2, _MOST_VALUES // max(largest, 1)))
            require_kept_promises(batch.receiver, batch.observation, first_only)
    return largest


def _initialise_lazy_layers(detector: Detector, make_batch: BatchMaker) -> None:
    if not any(isinstance(part, LazyModuleMixin) for part in detector.modules()):
        return
    had_no_weights = any(map(nn.parameter.is_lazy, detector.parameters()))
    with evaluating(detector):
        make_batch(detector, 2).scored_llr()
    for name, parameter in detector.named_parameters():
        if nn.parameter.is_lazy(parameter):
            raise InputError(
                f"{type(detector).__name__} never calls the lazy layer that holds {name}; remove it, or give its size"
            )
    if had_no_weights and detector.trained_on is None:
        detector.trained_on = {"steps": 0}


def _watched_call(batch: Batch) -> int:
    """Call a receiver under the strictest watch, and return what `rehearse` does."""
    watch = watch_over(batch.observation, by_value=True)
    with _unless_memory_runs_out(), watch.on():
        detect(batch.receiver, batch.observation, users=batch.users)
    require_no_edits(watch, batch.receiver)
    return watch.largest() // len(batch.message)


@contextlib.contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode for a while, and then each part back in its own."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


@contextlib.contextmanager
def _unless_memory_runs_out() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
