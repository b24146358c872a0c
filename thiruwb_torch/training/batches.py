"""The batches of a training run. Each follows from a seed and an index, so none has to be stored."""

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
from thiruwb_torch.training.sources import Range, Simulated, Source, as_numbers, chosen

# Even the lightest step holds four arrays of the largest size, in single precision.
_LEAST_BYTES_FOR_A_VALUE = 16
# The backward pass of a few iterations needs about this many times more.
_ROOM_FOR_ITERATIONS = 16


class Draw(NamedTuple):
    """One batch, by all that decides it."""

    source: Source
    snr_range: Range | None
    bits: int
    seed: int
    purpose: str
    place: tuple[int, ...]
    device: torch.device
    with_gradients: bool = False

    def seeded(self) -> contextlib.AbstractContextManager[None]:
        return sampling.seeded_globally(self.seed, f"dropout in {self.purpose}", *self.place, device=self.device)

    def origin(self) -> Simulated | FixedData:
        return chosen(self.source, self.snr_range, sampling.stream(self.seed, f"choice in {self.purpose}", *self.place))

    def packets(self, origin: Simulated) -> tuple[Packets, Tensor]:
        """Return the packets, and their SNRs."""
        generator = sampling.stream(self.seed, self.purpose, *self.place, device=self.device)
        low, high = origin.snr_range
        count = packets_for(self.bits, origin.scenario)
        with self._gradient_mode(), _single_by_default():
            packets = simulate(origin.scenario, count, generator)
            return packets, low + (high - low) * sampling.uniform(generator, count)

    def _gradient_mode(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self.with_gradients else torch.no_grad()

    def parts(self, origin: Simulated | FixedData, detector: Detector) -> list[Batch]:
        if isinstance(origin, FixedData):
            pieces = pieces_with(origin, self.bits, sampling.stream(self.seed, self.purpose, *self.place))
            with self._gradient_mode():
                return [batch_of(origin, index, detector, self.device) for index in pieces]
        return [simulated_batch(origin.scenario, detector, *self.packets(origin))]


def coverage_at(origin: Simulated | FixedData) -> Coverage:
    if isinstance(origin, FixedData):
        return origin._coverage
    return coverage_of(origin.scenario, as_numbers(origin.snr_range))


def packets_for(bits: int, scenario: Scenario) -> int:
    """Return the number of packets that hold at least that many bits of all users."""
    return math.ceil(bits / (scenario.system.users * scenario.system.symbols))


def require_room_for_a_batch(bits: int, scenario: Scenario, needs: Needs, device: torch.device) -> None:
    """Refuse a batch that cannot fit, before the system ends the process for trying."""
    largest = max(Plan(scenario).packet_values, Plan(scenario).detector_values(needs))
    bytes_of_a_packet = _LEAST_BYTES_FOR_A_VALUE * largest
    needed = packets_for(bits, scenario) * bytes_of_a_packet
    if needed > (available := total_memory(device)):
        fitting = max(1, int(bits * available / needed / _ROOM_FOR_ITERATIONS))
        raise InputError(
            f"training.batch_bits={bits} needs at least {needed / 2**30:,.0f} GiB, and {device} has "
            f"{available / 2**30:,.0f}; lower it to about {fitting:,}, and raise trainer.accumulate_grad_batches"
        )


@contextlib.contextmanager
def _single_by_default() -> Iterator[None]:
    """Lightning's double precision changes torch's default, which would change a seed's packets."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
