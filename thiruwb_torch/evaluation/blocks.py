"""The errors in one block of packets. A block is seeded by its index, so any worker gets the same answer."""

import functools
import math
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._kernels import compiling
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, is_out_of_memory
from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.detectors.guard import require_no_edits, watch_over
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.sweep import (
    Point,
    Sweep,
    blocks_at_once,
    packets_at_once,
    packets_in_a_draw,
)
from thiruwb_torch.simulation.draw import Seeds, draw_seeds, joined
from thiruwb_torch.simulation.importance.channels import Choice
from thiruwb_torch.simulation.importance.sampler import (
    draw_tilted_seeds,
    tilted_packets,
)
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import needs_of, with_decoder

# For each point, the rows of `scoring.score`.
BlockErrors = dict[Point, np.ndarray]


class BlockRunner:
    def __init__(self, sweep: Sweep, *, compile: bool = False) -> None:
        self.sweep = sweep
        self.compiled = compile
        self.cancelled = threading.Event()
        self._receivers = {
            label: with_decoder(sweep.scenario, one, sweep.device) for label, one in sweep.detectors.items()
        }
        self._needs = {label: needs_of(receiver, sweep.scenario) for label, receiver in self._receivers.items()}
        self._run_together(2)
        self._graph = functools.cache(lambda step, label: compiling.compiled(step, sweep.device))

    def _run_together(self, most: int) -> None:
        sweep = self.sweep
        needs = [sweep.needs(label) for label in sweep.detectors]
        self.together = blocks_at_once(sweep, needs, most)
        self._most_packets = packets_at_once(sweep.scenario, needs, sweep.device, self.together * sweep.block_packets)

    def __call__(self, index: int, points: Sequence[Point], packets: int | None = None) -> BlockErrors | None:
        """Return the errors in at least `packets` packets from this block on, or None if the run was cancelled."""
        if self.cancelled.is_set():
            return None
        size = self.sweep.block_packets
        packets = self.together * size if packets is None else packets
        blocks = math.ceil(packets / size)
        if self.compiled:
            packets = min(self.together * size, math.ceil(packets / self._most_packets) * self._most_packets)
        # Autocast is on or off for each thread, so a user's network would round by where its block ran.
        with torch.no_grad(), torch.autocast("cpu" if self.sweep.device.type != "cuda" else "cuda", enabled=False):
            seeds, choice = self._draw(index, packets)
            # Compiled code keeps to one shape, so the first block stands in for any that was not asked for.
            if later := range(1, math.ceil(packets / size)):
                seeds = joined([seeds, *(self._draw(index + n, size)[0] if n < blocks else seeds for n in later)])
            while True:
                attempted = min(self._most_packets, packets)
                try:
                    return self._run(seeds, choice, points, packets, attempted)
                except (RuntimeError, MemoryError) as error:
                    self._recover(error, attempted)

    def _draw(self, index: int, packets: int) -> tuple[Seeds, Choice | None]:
        """The seeds of at least that many packets of a block."""
        sweep, step = self.sweep, packets_in_a_draw(self.sweep.scenario, self.sweep.device)
        seeds, choices = [], []
        try:
            for start in range(0, min(packets, sweep.block_packets), step):
                # The first part has the block's own stream, so a block of one part keeps its released counts.
                part = (index, start) if start else (index,)
                generator = sampling.stream(sweep.seed, "packets", *part, device=sweep.device)
                size = min(step, sweep.block_packets - start)
                if sweep.estimator == "importance":
                    drawn, choice = draw_tilted_seeds(sweep.scenario, size, generator)
                    choices.append(choice)
                else:
                    drawn = draw_seeds(sweep.scenario, size, generator)
                seeds.append(drawn)
            return joined(seeds), joined(choices) if choices else None
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            raise InputError(
                f"the channels of a block of {sweep.block_packets:,} packets do not fit in memory; free some, or set "
                f"block_packets={max(1, sweep.block_packets // 8)} and use a new output_dir"
            ) from None

    def _recover(self, error: Exception, attempted: int) -> None:
        if is_out_of_memory(error):
            if attempted == 1:
                raise InputError("one packet does not fit in memory; lower system.symbols or system.users") from None
            self._most_packets = attempted // 2
            again = ", which compiles again" if self.compiled else ""
            warnings.warn(f"out of memory, so blocks now run {attempted // 2:,} packets at a time{again}", stacklevel=2)
            # Each size of block is a graph of its own.
            self._graph.cache_clear()
        elif self.compiled and type(error).__module__.startswith(("torch._dynamo", "torch._inductor")):
            compiling.warn_of_failed_compilation(error)
            self.compiled = False
        else:
            raise error

    def _run(
        self, seeds: Seeds, choice: Choice | None, points: Sequence[Point], packets: int, at_once: int
    ) -> BlockErrors | None:
        parts = []
        for start in range(0, packets, at_once):
            part = slice(start, min(start + at_once, packets))
            scores = self._detect(seeds.packets(part), choice and choice.packets(part), points)
            if self.cancelled.is_set():
                return None
            parts.append(torch.cat(scores, 1))
        # The one place where a block's results come to the host.
        stacked = torch.cat(parts, 2).cpu().numpy().astype(np.float64)
        ends = np.cumsum([self.sweep.detectors[label].iterations for label, _ in points])
        return dict(zip(points, np.split(stacked, ends[:-1], axis=1), strict=True))

    def _detect(self, seeds: Seeds, choice: Choice | None, points: Sequence[Point]) -> list[Tensor]:
        scenario, first_only = self.sweep.scenario, self.sweep.scenario.score == "first"
        if choice is None:
            packets, bias = self._step(scoring.simulate_seeds, Plan(scenario).has_static_shapes)(scenario, seeds), None
        else:
            packets, bias = tilted_packets(scenario, seeds, choice)
        collisions, scores, ready = packets.collisions, [], set()
        watch = watch_over(packets)
        # Each point runs alone on tensors of one shape, so its counts cannot depend on which others are listed.
        for label, snr_db in points:
            if self.cancelled.is_set():
                break
            detector, needs = self._receivers[label], self._needs[label]
            is_static = (
                self.compiled and not packets.are_estimated and not scenario.impairments and needs.is_static(collisions)
            )
            if is_static and label not in ready:
                ready.add(label)
                parts, is_grid = scoring.parts_of(collisions, first_only), collisions.pairs.has_static_shapes
                self._step(scoring.prepare, is_grid, label)(detector, parts)
                if not is_grid:
                    scoring.allow_any_length(parts)
            variance = packets.signal.new_full((len(packets.bits),), noise_variance_at(snr_db))
            score = self._step(scoring.score, is_static, label)
            with watch.on():
                scores.append(score(detector, packets, first_only, needs, bias, variance))
            require_no_edits(watch, detector)
        return scores

    def _step(self, step: Callable[..., Any], is_static: bool, label: str | None = None) -> Callable[..., Any]:
        return self._graph(step, label) if self.compiled and is_static else step
