"""The screened route: it detects only the symbols that the bounds leave in doubt.

A symbol's place is its index in a block's [batch * symbols].
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._kernels.indexing import LANES, padded
from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.blocks import seed_block
from thiruwb_torch.evaluation.compiled_steps import VARYING_SHAPES
from thiruwb_torch.evaluation.compiler import Compiler, Function
from thiruwb_torch.evaluation.routes import Route
from thiruwb_torch.evaluation.sweep import Point, Sweep
from thiruwb_torch.frontend.tables import Tables
from thiruwb_torch.simulation.draw import Seeds
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.sweeps.screening import bounds
from thiruwb_torch.sweeps.screening.picking import simulate_picked

# Doubtful symbols are detected in batches of this share of a block.
_BATCH_SHARE = 2 / 5
# Compiled code pads each batch to one shape, so its batches are smaller.
_COMPILED_BATCH_SHARE = 1 / 8


def is_worth_screening(sweep: Sweep) -> bool:
    """Return whether screening is possible for all of a sweep's detectors, and pays."""
    # Once one detector needs all users' samples, there is little left to save.
    if not all(bounds.can_screen(sweep, one) for one in sweep.detectors.values()):
        return False
    with torch.no_grad():
        return bounds.pays(sweep, seed_block(Screened(sweep), index=0, packets=1))


class Screened(Route):
    """Gives the counts of `EverySymbol` from detecting only the doubtful symbols."""

    # A screened block is so quick that even in twos, threads wait for the interpreter.
    most_blocks_together = 4

    def errors(
        self,
        seeds: Seeds,
        points: Sequence[Point],
        compiler: Compiler,
        cancelled: threading.Event,
    ) -> list[Tensor]:
        block = _ScreenedBlock(self, seeds, points, compiler)
        doubtful = block.find_doubtful()
        for places in _batches(doubtful, points, block.batch_size):
            block.count_errors(places, doubtful.take(places, axis=1), cancelled)
        return [_as_score(errors) for errors in block.errors.values()]


class _ScreenedBlock:
    """One block on its way through screening. At first only user 0 is simulated.

    Attributes:
        batch_size: The most doubtful symbols that are detected together.
        errors: The errors found so far at each point, as [iterations, packets].
    """

    def __init__(
        self, route: Route, seeds: Seeds, points: Sequence[Point], compiler: Compiler
    ) -> None:
        self._detectors = route.sweep.detectors
        self._needs = route.needs
        self._points = points
        self._compiler = compiler

        simulate = compiler.step(bounds.simulate_first_user)
        self._draw, first_user = simulate(route.sweep.plan, seeds)
        self._tables = first_user.collisions._tables
        # With caches of its own, a detector's graphs stay valid as the others finish.
        self._first_user_for = {
            label: _with_tables(first_user, _copy_of(self._tables))
            for label in dict(points)
        }
        self._noise_variances = {
            snr_db: first_user.taps.real.new_full((1,), noise_variance_at(snr_db))
            for _, snr_db in points
        }

        packets, _, self._symbols = first_user.bits.shape
        share = _COMPILED_BATCH_SHARE if compiler.is_on else _BATCH_SHARE
        self.batch_size = LANES * math.ceil(packets * self._symbols * share / LANES)
        self.errors: dict[Point, np.ndarray] = {}
        for label, snr_db in points:
            shape = (self._detectors[label].iterations, packets)
            self.errors[label, snr_db] = np.zeros(shape, np.float32)

    def find_doubtful(self) -> np.ndarray:
        """Return which symbols each point must detect, as [points, places]."""
        worst_cases = {}
        for label, first_user in self._first_user_for.items():
            worst_case = self._screen_step(bounds.worst_case, label)
            worst_cases[label] = worst_case(self._detectors[label], first_user)
        is_safe = []
        for label, snr_db in self._points:
            least_margin = self._screen_step(bounds.least_margin, label)
            margin = least_margin(worst_cases[label], self._noise_variances[snr_db])
            is_safe.append(margin.numpy() > 0)
        # A NaN is not safe, and so is doubtful too.
        return ~np.stack(is_safe)

    def count_errors(
        self, places: np.ndarray, doubtful: np.ndarray, cancelled: threading.Event
    ) -> None:
        """Detect a batch of symbols, and add their errors to those of their packets.

        Args:
            places: The symbols' places, in rising order.
            doubtful: Which of these symbols each point doubts, as [points, places].
            cancelled: Once it is set, no further point is detected.
        """
        # In whole vectors a symbol rounds alike wherever it stands, so no point's
        # counts depend on another's.
        multiple = self.batch_size if self._compiler.is_on else LANES
        padded_places = padded(torch.from_numpy(places), multiple)
        simulate = self._compiler.step(simulate_picked)
        picked = simulate(self._draw, self._tables, padded_places)

        packet_of_symbol = places // self._symbols
        packet_starts = np.flatnonzero(np.diff(packet_of_symbol, prepend=-1))
        packets = packet_of_symbol[packet_starts]
        doubted_by = {
            point: is_doubted
            for point, is_doubted in zip(self._points, doubtful, strict=True)
            if is_doubted.any()
        }
        for point, wrong in self._detect(picked, list(doubted_by), cancelled):
            counted = wrong[:, : len(places)] * doubted_by[point]
            by_packet = np.add.reduceat(counted, packet_starts, axis=1)
            self.errors[point][:, packets] += by_packet

    def _detect(
        self, picked: Packets, points: Sequence[Point], cancelled: threading.Event
    ) -> Iterator[tuple[Point, np.ndarray]]:
        """Yield each point with its wrong bits among the picked symbols."""
        compiler = self._compiler
        picked_for: dict[str, Packets] = {}
        for label, snr_db in points:
            if cancelled.is_set():
                return
            needs = self._needs[label]
            if not needs.is_static(picked.collisions):
                compiler.leave_out(label, VARYING_SHAPES)
            is_compiled = compiler.compiles(label)
            if label not in picked_for:
                picked_for[label] = self._prepared(picked, label, is_compiled)
            step = compiler.step(wrong_bits, label)
            variance = self._noise_variances[snr_db]
            wrong = step(self._detectors[label], picked_for[label], variance)
            yield (label, snr_db), wrong.numpy()

    def _screen_step(self, step: Function, label: str) -> Function:
        """Return a step of a detector's screen, which compiles even if it does not."""
        return self._compiler.step(step, f"the screen of {label}")

    def _prepared(self, picked: Packets, label: str, is_compiled: bool) -> Packets:
        """Return the picked symbols with one detector's own caches."""
        picked = _with_tables(picked, self._first_user_for[label].collisions._tables)
        if is_compiled:
            seen = scoring.collisions_seen(picked.collisions, first_only=True)
            self._compiler.step(scoring.prepare, label)(self._detectors[label], seen)
        return picked


def wrong_bits(detector: Detector, picked: Packets, noise_variance: Tensor) -> Tensor:
    """Return 1 for each picked symbol that user 0 gets wrong: [iterations, symbols]."""
    observation = picked.as_told(noise_variance)
    llr, _ = scoring.scored_llr(detector, observation, first_only=True)
    return scoring.wrong_bits(llr, picked)[:, 0, 0]


def _batches(
    doubtful: np.ndarray, points: Sequence[Point], size: int
) -> list[np.ndarray]:
    """Return the places of all doubtful symbols, in batches of at most that size.

    Those of the highest SNR come first, so that its points need few batches.
    """
    by_falling_snr = np.argsort([snr_db for _, snr_db in points])[::-1]
    is_left = np.ones(doubtful.shape[1], bool)
    groups = []
    for point_index in by_falling_snr:
        group = np.flatnonzero(doubtful[point_index] & is_left)
        is_left[group] = False
        groups.append(group)
    places = np.concatenate(groups)
    # Sorted, a batch takes one pass through the block's memory.
    starts = range(0, len(places), size)
    return [np.sort(places[start : start + size]) for start in starts]


def _as_score(errors: np.ndarray) -> Tensor:
    """Return user 0's errors as the rows of `scoring.score`."""
    block_errors = np.sign(errors)
    return torch.from_numpy(np.stack([errors, errors, block_errors]))


def _copy_of(tables: Tables) -> Tables:
    """Return the same tables with a cache that can grow by itself."""
    copy = replace(tables)
    copy._cache.update(tables._cache)
    return copy


def _with_tables(packets: Packets, tables: Tables) -> Packets:
    """Return the same packets with these tables, and a collision cache of their own."""
    collisions = replace(packets.collisions, _tables=tables)
    collisions._cache.update(packets.collisions._cache)
    return replace(packets, collisions=collisions)
