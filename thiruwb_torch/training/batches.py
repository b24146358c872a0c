"""The batches of a training run. Each follows from a seed and an index, so none has to be stored."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coverage import Coverage, coverage_of
from thiruwb_torch.evaluation.fixed_data import FixedData, batch_of, pieces_with
from thiruwb_torch.simulation.batch import Batch, simulated_batch
from thiruwb_torch.simulation.packets import Packets, simulate
from thiruwb_torch.training.sources import Range, Simulated, Source, chosen


class Draw(NamedTuple):
    """One batch, by all that decides it."""

    source: Source
    snr_range: Range | None
    bits: int
    seed: int
    purpose: str
    place: tuple[int, ...]
    device: torch.device

    def seeded(self) -> contextlib.AbstractContextManager[None]:
        return sampling.seeded_globally(self.seed, f"dropout in {self.purpose}", *self.place, device=self.device)

    def origin(self) -> Simulated | FixedData:
        return chosen(self.source, self.snr_range, sampling.stream(self.seed, f"choice in {self.purpose}", *self.place))

    @torch.no_grad()
    def packets(self, origin: Simulated) -> tuple[Packets, Tensor]:
        """Return the packets, and their SNRs."""
        generator = sampling.stream(self.seed, self.purpose, *self.place, device=self.device)
        system, (low, high) = origin.scenario.system, origin.snr_range
        count = -(-self.bits // (system.users * system.symbols))
        with _single_by_default():
            return simulate(origin.scenario, count, generator), low + (high - low) * sampling.uniform(generator, count)

    def parts(self, origin: Simulated | FixedData, detector: Detector) -> list[Batch]:
        if isinstance(origin, FixedData):
            pieces = pieces_with(origin, self.bits, sampling.stream(self.seed, self.purpose, *self.place))
            return [batch_of(origin, index, detector, self.device) for index in pieces]
        return [simulated_batch(origin.scenario, detector, *self.packets(origin))]


def coverage_at(origin: Simulated | FixedData) -> Coverage:
    return origin._coverage if isinstance(origin, FixedData) else coverage_of(*origin)


@contextlib.contextmanager
def _single_by_default() -> Iterator[None]:
    """Lightning's double precision changes torch's default, which would change a seed's packets."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
