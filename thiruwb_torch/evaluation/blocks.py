"""Running a block of packets: seeding it, fitting it into memory, and collecting it.

A block is seeded by its index, so any worker gets the same errors. How seeds become
errors is the job of a `Route`.
"""

import contextlib
import math
import threading
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from thiruwb_torch._support import deferred, sampling
from thiruwb_torch._support.checks import InputError, is_out_of_memory
from thiruwb_torch.evaluation.block_sizes import (
    blocks_at_once,
    memory_scale,
    packets_at_once,
    packets_per_generator,
)
from thiruwb_torch.evaluation.compiler import Compiler
from thiruwb_torch.evaluation.routes import Route
from thiruwb_torch.evaluation.sweep import Point
from thiruwb_torch.simulation.draw import Seeds, concatenated

# For each point, [rows, iterations, packets], with the rows of `scoring.score`.
BlockErrors = dict[Point, np.ndarray]


class BlockRunner:
    """Finds the errors in any block of a sweep. Several threads may call it at once.

    Attributes:
        blocks_together: How many consecutive blocks run in one call.
        cancelled: Set this to make all calls end early.
    """

    def __init__(self, route: Route, *, compile: bool = False) -> None:
        sweep = route.sweep
        self.route = route
        self.sweep = sweep
        self.compiler = Compiler(sweep.device, compile)
        self.cancelled = threading.Event()

        needs = [sweep.needs(label) for label in sweep.detectors]
        self.blocks_together = blocks_at_once(sweep, needs, route.most_blocks_together)
        self._packets_in_a_call = self.blocks_together * sweep.block_packets
        self._packets_at_once = packets_at_once(
            sweep.scenario,
            sweep.plan,
            needs,
            sweep.device,
            self._packets_in_a_call,
            memory_scale(sweep.device),
        )

    def __call__(
        self, index: int, points: Sequence[Point], packets: int | None = None
    ) -> BlockErrors | None:
        """Return the errors of these points, or None if the run was cancelled.

        Args:
            index: The first block.
            points: The detectors and SNRs to run.
            packets: The fewest packets to run, from the start of that block. None
                runs all the blocks that go together.
        """
        if self.cancelled.is_set():
            return None
        wanted = self._packets_in_a_call if packets is None else packets
        padded = self._rounded_up(wanted) if self.compiler.is_on else wanted
        with _without_gradients_or_autocast(self.sweep.device):
            seeds = self._seed_blocks(index, wanted, padded)
            while True:
                at_once = min(self._packets_at_once, padded)
                try:
                    return self._run_in_parts(seeds, points, padded, at_once)
                except (RuntimeError, MemoryError) as error:
                    if not is_out_of_memory(error):
                        raise
                    self._halve_parts(at_once)

    def _rounded_up(self, packets: int) -> int:
        """Round packets up to whole parts, since compiled code keeps to one shape."""
        parts = math.ceil(packets / self._packets_at_once)
        return min(parts * self._packets_at_once, self._packets_in_a_call)

    def _seed_blocks(self, index: int, wanted: int, padded: int) -> Seeds:
        """Return the seeds of `padded` packets. Those past `wanted` fill a shape."""
        size = self.sweep.block_packets
        first = seed_block(self.route, index, padded)
        later = [
            seed_block(self.route, index + offset, size)
            for offset in range(1, math.ceil(wanted / size))
        ]
        # The first block stands in for any that was not asked for.
        stand_ins = math.ceil(padded / size) - 1 - len(later)
        seeds = concatenated([first, *later] + [first] * stand_ins)
        return seeds.to(self.sweep.device)

    def _run_in_parts(
        self, seeds: Seeds, points: Sequence[Point], packets: int, at_once: int
    ) -> BlockErrors | None:
        parts = []
        for start in range(0, packets, at_once):
            part = seeds.packets(slice(start, min(start + at_once, packets)))
            with deferred.at_once(when=self.route.reads_rake_samples(points)):
                by_point = self.route.errors(
                    part, points, self.compiler, self.cancelled
                )
            if self.cancelled.is_set():
                return None
            # Points differ in their rows and in their iterations.
            parts.append(torch.cat([rows.flatten(0, 1) for rows in by_point]))

        shapes = [rows.shape for rows in by_point]
        # The one place where a block's results come to the host.
        joined = torch.cat(parts, dim=1).cpu().numpy().astype(np.float64)
        errors = {}
        first = 0
        for point, (rows, iterations, _) in zip(points, shapes, strict=True):
            end = first + rows * iterations
            errors[point] = joined[first:end].reshape(rows, iterations, -1)
            first = end
        return errors

    def _halve_parts(self, too_many: int) -> None:
        if too_many == 1:
            raise InputError(
                "one packet does not fit in memory; lower system.symbols or "
                "system.users"
            ) from None
        half = too_many // 2
        self._packets_at_once = half
        message = f"out of memory, so blocks now run {half:,} packets at a time"
        if self.compiler.is_on:
            message += ", which compiles again"
        warnings.warn(message, stacklevel=3)
        # Each size of part is a graph of its own.
        self.compiler.forget_graphs()


def seed_block(route: Route, index: int, packets: int) -> Seeds:
    """Return the seeds of a block's first packets: at least `packets`, or all."""
    sweep = route.sweep
    size = sweep.block_packets
    per_generator = packets_per_generator(sweep.plan, sweep.seed_device)
    parts = []
    try:
        for start in range(0, min(packets, size), per_generator):
            # The first part has the block's own stream, on which released counts rest.
            place = (index, start) if start else (index,)
            generator = sampling.stream(
                sweep.seed, "packets", *place, device=sweep.seed_device
            )
            parts.append(route.draw_seeds(min(per_generator, size - start), generator))
        return concatenated(parts)
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            f"the channels of a block of {size:,} packets do not fit in memory; free "
            f"some, or set block_packets={max(1, size // 8)} and use a new output_dir"
        ) from None


@contextlib.contextmanager
def _without_gradients_or_autocast(device: torch.device) -> Iterator[None]:
    # Each thread has its own autocast, so a network would round by where its block ran.
    device_type = "cuda" if device.type == "cuda" else "cpu"
    with torch.no_grad(), torch.autocast(device_type, enabled=False):
        yield
