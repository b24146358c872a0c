"""The errors of a block, from detecting only the symbols that the bounds leave in doubt."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._kernels.indexing import LANES, padded
from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.sweep import Point, Sweep
from thiruwb_torch.frontend.tables import Tables
from thiruwb_torch.simulation.draw import Seeds
from thiruwb_torch.simulation.importance.channels import Choice
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.sweeps.screening import bounds
from thiruwb_torch.sweeps.screening.picking import everyone

# Doubtful symbols are detected in batches of this share of a block. Compiled code pads each to that one shape.
_BATCH, _COMPILED_BATCH = 2 / 5, 1 / 8
# The noise variance at each SNR.
_Variances = dict[float, Tensor]


class ScreeningRunner(BlockRunner):
    """A `BlockRunner` that gives the same counts faster, wherever that is possible and pays."""

    def __init__(self, sweep: Sweep, *, compile: bool = False) -> None:
        super().__init__(sweep, compile=compile)
        # Once one detector needs all users' samples, there is little left to save.
        self._is_screened = all(bounds.can_screen(sweep, one) for one in sweep.detectors.values())
        with torch.no_grad():
            self._is_screened = self._is_screened and bounds.pays(sweep.scenario, self._draw(0, 1)[0])
        if self._is_screened:
            # A screened block is so quick that even in twos the threads wait for the interpreter.
            self._run_together(4)

    def _detect(self, seeds: Seeds, choice: Choice | None, points: Sequence[Point]) -> list[Tensor]:
        if not self._is_screened:
            return super()._detect(seeds, choice, points)
        draw, first = self._step(bounds.first_user, True)(self.sweep.scenario, seeds)
        (batch, _, symbols), tables = first.bits.shape, first.collisions._tables
        # With caches of its own, a detector's graphs stay valid as the other detectors finish.
        own = {label: _with_tables(first, _copy(tables)) for label in dict(points)}
        errors = {point: np.zeros((self.sweep.detectors[point[0]].iterations, batch), np.float32) for point in points}
        variances = {snr_db: first.signal.new_full((1,), noise_variance_at(snr_db)) for _, snr_db in points}
        doubtful = self._doubtful(own, points, variances)
        size = LANES * math.ceil(batch * symbols * (_COMPILED_BATCH if self.compiled else _BATCH) / LANES)
        for places in _batches(doubtful, [snr_db for _, snr_db in points], size):
            # In whole vectors a symbol rounds alike wherever it stands, so no point's counts depend on another's.
            whole_vectors = padded(torch.from_numpy(places), size if self.compiled else LANES)
            picked, packet = self._step(everyone, True)(draw, tables, whole_vectors), places // symbols
            counts = {point: row for point, row in zip(points, doubtful.take(places, 1), strict=True) if row.any()}
            starts = np.flatnonzero(np.diff(packet, prepend=-1))
            for point, wrong in self._detected(picked, own, list(counts), variances):
                errors[point][:, packet[starts]] += np.add.reduceat(wrong[:, : len(places)] * counts[point], starts, 1)
        return [torch.from_numpy(np.stack([total, total, np.sign(total)])) for total in errors.values()]

    def _doubtful(self, own: dict[str, Packets], points: Sequence[Point], variances: _Variances) -> np.ndarray:
        """Return which symbols each point must detect, as [points, symbols of the block]. A NaN is doubtful too."""
        worst = {
            label: self._step(bounds.worst_case, True, label)(self.sweep.detectors[label], own[label]) for label in own
        }
        margins = (
            self._step(bounds.least_margin, True, label)(worst[label], variances[snr_db]) for label, snr_db in points
        )
        return ~np.stack([margin.numpy() > 0 for margin in margins])

    def _detected(
        self, picked: Packets, own: dict[str, Packets], points: Sequence[Point], variances: _Variances
    ) -> Iterator[tuple[Point, np.ndarray]]:
        ready: dict[str, Packets] = {}
        for label, snr_db in points:
            if self.cancelled.is_set():
                return
            detector = self.sweep.detectors[label]
            is_static = self.compiled and self._needs[label].is_static(picked.collisions)
            if label not in ready:
                ready[label] = _with_tables(picked, own[label].collisions._tables)
                if is_static:
                    self._step(scoring.prepare, True, label)(detector, scoring.parts_of(ready[label].collisions, True))
            yield (
                (label, snr_db),
                self._step(wrong_bits, is_static, label)(detector, ready[label], variances[snr_db]).numpy(),
            )


def wrong_bits(detector: Detector, packets: Packets, noise_variance: Tensor) -> Tensor:
    return scoring.wrong_bits(detector, packets, packets.as_told(noise_variance), True)[:, 0, 0]


def _copy(tables: Tables) -> Tables:
    copy = replace(tables)
    copy._cache.update(tables._cache)
    return copy


def _with_tables(packets: Packets, tables: Tables) -> Packets:
    collisions = replace(packets.collisions, _tables=tables)
    collisions._cache.update(packets.collisions._cache)
    return replace(packets, collisions=collisions)


def _batches(doubtful: np.ndarray, snr_db: Sequence[float], size: int) -> list[np.ndarray]:
    """Return the places of the doubtful symbols. The highest SNR's come first, so its points need few batches."""
    left, found = np.ones(doubtful.shape[1], bool), []
    for point in np.argsort(snr_db)[::-1]:
        found.append(np.flatnonzero(doubtful[point] & left))
        left[found[-1]] = False
    places = np.concatenate(found)
    # In order, a batch takes one pass through the block's memory.
    return [np.sort(places[start : start + size]) for start in range(0, len(places), size)]
