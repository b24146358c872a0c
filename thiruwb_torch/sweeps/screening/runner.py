"""The errors of a screened block, from detecting only the symbols that `screening` leaves in doubt."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._kernels.indexing import LANES, padded
from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.sweep import Point, Sweep
from thiruwb_torch.frontend.catalogue import Catalogue
from thiruwb_torch.frontend.collisions import Collisions, collisions_among, tables_of
from thiruwb_torch.frontend.grid import pair_grid
from thiruwb_torch.simulation.draw import Draw, Seeds
from thiruwb_torch.simulation.packets import Packets, sampled
from thiruwb_torch.sweeps.screening.bounds import first_user, least_margin, worst_case

# Doubtful symbols are detected in lots of this share of a block. Compiled code pads each lot to that one shape.
_LOT, _COMPILED_LOT = 2 / 5, 1 / 8
# Of the noise, at each SNR.
_Variances = dict[float, Tensor]


@dataclass(frozen=True)
class Screen:
    sweep: Sweep
    # Gives a step compiled or as it is, from whether its shapes are static and the label of its detector.
    step: Callable[..., Callable[..., Any]]
    compiled: bool
    cancelled: threading.Event

    def scores(self, seeds: Seeds, catalogue: Catalogue | None, points: Sequence[Point]) -> list[Tensor]:
        """For each point, what `scoring.score` gives. They are incomplete once the run is cancelled."""
        draw, first = self.step(first_user, True)(self.sweep.scenario, seeds, catalogue)
        batch, _, symbols = first.bits.shape
        # With memos of its own, a detector's graphs stay valid as the other detectors finish.
        own = {label: _with_tables(first, first) for label in dict(points)}
        errors = {point: np.zeros((self.sweep.detectors[point[0]].iterations, batch), np.float32) for point in points}
        variances = {snr_db: first.signal.new_full((1,), noise_variance_at(snr_db)) for _, snr_db in points}
        doubtful = self._doubtful(own, points, variances)
        size = LANES * math.ceil(batch * symbols * (_COMPILED_LOT if self.compiled else _LOT) / LANES)
        for places in _lots(doubtful, [snr_db for _, snr_db in points], size):
            # In whole vectors a symbol rounds alike wherever it stands, so no point's counts depend on another's.
            lot = padded(torch.from_numpy(places), size if self.compiled else LANES)
            picked, packet = self.step(everyone, True)(draw, first.collisions, lot), places // symbols
            counts = {point: row for point, row in zip(points, doubtful.take(places, 1), strict=True) if row.any()}
            starts = np.flatnonzero(np.diff(packet, prepend=-1))
            for point, wrong in self._detected(picked, own, list(counts), variances):
                errors[point][:, packet[starts]] += np.add.reduceat(wrong[:, : len(places)] * counts[point], starts, 1)
        return [torch.from_numpy(np.stack([total, total, np.sign(total)])) for total in errors.values()]

    def _doubtful(self, own: dict[str, Packets], points: Sequence[Point], variances: _Variances) -> np.ndarray:
        """[points, symbols of the block]. A NaN is doubtful too."""
        worst = {label: self.step(worst_case, True, label)(self.sweep.detectors[label], own[label]) for label in own}
        margins = (self.step(least_margin, True, label)(worst[label], variances[snr_db]) for label, snr_db in points)
        return ~np.stack([margin.numpy() > 0 for margin in margins])

    def _detected(
        self, picked: Packets, own: dict[str, Packets], points: Sequence[Point], variances: _Variances
    ) -> Iterator[tuple[Point, np.ndarray]]:
        ready: dict[str, Packets] = {}
        for label, snr_db in points:
            if self.cancelled.is_set():
                return
            detector = self.sweep.detectors[label]
            is_static = self.compiled and detector.is_static(picked.collisions)
            if label not in ready:
                ready[label] = _with_tables(picked, own[label])
                self.step(scoring.prepare, is_static, label)(detector, ready[label].collisions)
            wrong = self.step(wrong_bits, is_static, label)(detector, ready[label], variances[snr_db])
            yield (label, snr_db), wrong.numpy()


def everyone(draw: Draw, first: Collisions, places: Tensor) -> Packets:
    """All users' samples of some symbols, as one packet."""
    draw = draw.picked(places)
    pairs = pair_grid(draw.pulses, first.fingers.shape[2], first.taps.shape[2])
    return sampled(draw, collisions_among(pairs, draw.pulses, first.fingers, first.taps, tables_of(first)))


def wrong_bits(detector: Detector, packets: Packets, noise_variance: Tensor) -> Tensor:
    return scoring.wrong_bits(detector, packets, packets.as_told(noise_variance), True)[:, 0, 0]


def _with_tables(packets: Packets, maker: Packets) -> Packets:
    memo = packets.collisions.memo | tables_of(maker.collisions)
    return replace(packets, collisions=replace(packets.collisions, memo=memo))


def _lots(doubtful: np.ndarray, snr_db: Sequence[float], size: int) -> list[np.ndarray]:
    """The places of the doubtful symbols. Those of the highest SNR come first, so its points need few of the lots."""
    left, found = np.ones(doubtful.shape[1], bool), []
    for point in np.argsort(snr_db)[::-1]:
        found.append(np.flatnonzero(doubtful[point] & left))
        left[found[-1]] = False
    places = np.concatenate(found)
    # In order, a lot takes one pass through the block's memory.
    return [np.sort(places[start : start + size]) for start in range(0, len(places), size)]
