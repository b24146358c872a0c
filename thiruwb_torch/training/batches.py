"""The batches of a run. Each follows from a seed and a place, so none is stored."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import total_memory
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coverage import Coverage, coverage_of
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.evaluation.fixed_data import FixedData, batch_of, pieces_with
from thiruwb_torch.simulation.batch import Batch, simulated_batch
from thiruwb_torch.simulation.packets import Packets, simulate
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.training.sources import (
    Origin,
    Simulated,
    SnrRange,
    Source,
    as_numbers,
    choose_origin,
    ends_of,
)

# Even the lightest step holds four arrays of the largest size, in single precision.
_LEAST_BYTES_FOR_A_VALUE = 16
# The backward pass of a few iterations needs about this many times more.
_ROOM_FOR_ITERATIONS = 16
_GIB = 2**30


class SeededBatch(NamedTuple):
    """All that decides one batch, and the steps that make it."""

    source: Source
    snr_range: SnrRange | None
    bits: int
    seed: int
    # "training" or "validation". Each has its own random numbers.
    purpose: str
    # The step and the place within it, or the number of a validation batch.
    place: tuple[int, ...]
    device: torch.device
    # Whether gradients pass through the simulation, to transmitters that are trained.
    with_gradients: bool = False

    def seeded_globally(self) -> contextlib.AbstractContextManager[None]:
        """Seed the global generators, which dropout and a user's code may draw from."""
        purpose = f"dropout in {self.purpose}"
        return sampling.seeded_globally(
            self.seed, purpose, *self.place, device=self.device
        )

    def origin(self) -> Origin:
        """Return the scenario or the data that this batch is made from."""
        generator = sampling.stream(self.seed, f"choice in {self.purpose}", *self.place)
        return choose_origin(self.source, self.snr_range, generator)

    def packets(self, origin: Simulated) -> tuple[Packets, Tensor]:
        """Simulate this batch's packets, and return them with their SNRs in dB."""
        generator = sampling.stream(
            self.seed, self.purpose, *self.place, device=self.device
        )
        count = _packets_for(self.bits, origin.scenario)
        with self._gradient_mode(), _single_precision_by_default():
            packets = simulate(origin.scenario, count, generator)
            low, high = ends_of(origin.snr_range)
            snr_db = low + (high - low) * sampling.uniform(generator, count)
        return packets, snr_db

    def parts(self, origin: Origin, detector: Detector) -> list[Batch]:
        """Return this batch, as one simulated part or as some pieces of fixed data."""
        if isinstance(origin, FixedData):
            generator = sampling.stream(self.seed, self.purpose, *self.place)
            pieces = pieces_with(origin, self.bits, generator)
            with self._gradient_mode():
                return [
                    batch_of(origin, piece, detector, self.device) for piece in pieces
                ]
        packets, snr_db = self.packets(origin)
        return [simulated_batch(Plan(origin.scenario), detector, packets, snr_db)]

    def _gradient_mode(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self.with_gradients else torch.no_grad()


def coverage_at(origin: Origin) -> Coverage:
    """Return the settings that a detector meets in a batch, for its `trained_on`."""
    if isinstance(origin, FixedData):
        return origin._coverage
    return coverage_of(origin.scenario, as_numbers(origin.snr_range))


def require_room_for_a_batch(
    bits: int, scenario: Scenario, needs: Needs, device: torch.device
) -> None:
    """Refuse a batch that cannot fit, before the system ends the process for trying."""
    plan = Plan(scenario)
    values_of_a_packet = max(plan.packet_values, plan.detector_values(needs))
    bytes_of_a_packet = _LEAST_BYTES_FOR_A_VALUE * values_of_a_packet
    needed = _packets_for(bits, scenario) * bytes_of_a_packet
    available = total_memory(device)
    if needed > available:
        fitting = max(1, int(bits * available / needed / _ROOM_FOR_ITERATIONS))
        raise InputError(
            f"training.batch_bits={bits} needs at least {needed / _GIB:,.0f} GiB, and "
            f"{device} has {available / _GIB:,.0f}; lower it to about {fitting:,}, and "
            "raise trainer.accumulate_grad_batches"
        )


def require_full_precision(precision: Any) -> None:
    """Refuse a precision of Lightning's that is less than single."""
    if str(precision).startswith(("16", "bf16", "transformer")):
        raise InputError(
            f"trainer.precision={precision} would round the link's gains and the LLRs "
            "too coarsely; use 32 or 64, and put torch.autocast around your own "
            "network's layers"
        )


def _packets_for(bits: int, scenario: Scenario) -> int:
    """Return the number of packets that hold at least that many bits of all users."""
    bits_of_a_packet = scenario.system.users * scenario.system.symbols
    return math.ceil(bits / bits_of_a_packet)


@contextlib.contextmanager
def _single_precision_by_default() -> Iterator[None]:
    """Undo Lightning's default of double precision, which would change the packets."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
