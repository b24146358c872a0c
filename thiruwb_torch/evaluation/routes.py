"""The routes from a block's seeds to its errors.

`EverySymbol` is the plain one: it simulates whole packets, and runs each detector on
them at each SNR. `ImportanceSampled` does the same on tilted packets, and weights the
errors. The steps that both take are in `scoring`. The default scenario with built-in
detectors takes a third route, `Screened` in `sweeps/screening`, to the same counts.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.detectors.guard import require_no_edits, watch_over
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.compiler import Compiler
from thiruwb_torch.evaluation.sweep import Point, Sweep
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.simulation.draw import Seeds, draw_seeds
from thiruwb_torch.simulation.importance.channels import Choice
from thiruwb_torch.simulation.importance.sampler import (
    Bias,
    draw_tilted_seeds,
    tilted_packets,
)
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.receivers import needs_of, with_decoder


class Route(ABC):
    """A way to turn the seeds of some packets into the errors of each point.

    Several threads share a route, so it keeps nothing from one call to the next.

    Attributes:
        most_blocks_together: How many blocks may run as one, if they are quick.
        receivers: Each detector of the sweep, with any decoder that it needs.
        needs: The needs of each receiver.
    """

    most_blocks_together: ClassVar[int]

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.receivers = {
            label: with_decoder(sweep.plan, detector, sweep.device)
            for label, detector in sweep.detectors.items()
        }
        self.needs = {
            label: needs_of(receiver, sweep.scenario)
            for label, receiver in self.receivers.items()
        }

    def draw_seeds(self, packets: int, generator: torch.Generator) -> Seeds:
        """Draw the seeds of that many packets."""
        return draw_seeds(self.sweep.plan, packets, generator)

    def reads_rake_samples(self, points: Sequence[Point]) -> bool:
        """Return whether some point is sure to read the samples of the plain Rake."""
        scenario = self.sweep.scenario
        if scenario.impairments or scenario.estimation != "known":
            return False
        # A reference is told the true taps, and makes samples of its own.
        asked = [self.needs[label] for label, _ in points]
        asked = [needs for needs in asked if not needs.true_taps]
        return any(needs.own_fingers_only or needs.view == "joint" for needs in asked)

    @abstractmethod
    def errors(
        self,
        seeds: Seeds,
        points: Sequence[Point],
        compiler: Compiler,
        cancelled: threading.Event,
    ) -> list[Tensor]:
        """Return each point's errors in these packets, laid out as `scoring.score`'s.

        Once `cancelled` is set, no further point is detected, and what is returned is
        incomplete.
        """


class EverySymbol(Route):
    """Simulates and detects every symbol of every packet, and counts the errors."""

    # Under a light load, a CPU spends a fifth of a default block on its calls.
    most_blocks_together = 2

    def errors(
        self,
        seeds: Seeds,
        points: Sequence[Point],
        compiler: Compiler,
        cancelled: threading.Event,
    ) -> list[Tensor]:
        is_static = self.sweep.plan.has_static_shapes
        simulate = compiler.step(scoring.simulate_seeds, when=is_static)
        packets = simulate(self.sweep.plan, seeds)
        return self._score_points(packets, points, compiler, cancelled)

    def _score_points(
        self,
        packets: Packets,
        points: Sequence[Point],
        compiler: Compiler,
        cancelled: threading.Event,
        bias: Bias | None = None,
    ) -> list[Tensor]:
        """Score each point, and refuse a detector that edits the packets.

        Each point runs alone on tensors of one shape, so its counts cannot depend on
        which other points are listed. Tilted packets come with their `bias`.
        """
        first_only = self.sweep.scores_first_user_only
        watch = watch_over(packets)
        prepared = set()
        errors = []
        for label, snr_db in points:
            if cancelled.is_set():
                break
            receiver = self.receivers[label]
            is_compiled = compiler.is_on and self._has_static_shapes(label, packets)
            if is_compiled and label not in prepared:
                self._prepare(label, packets.collisions, compiler)
                prepared.add(label)
            needs = self.needs[label]
            variance = packets.taps.real.new_full(
                (len(packets.bits),), noise_variance_at(snr_db)
            )
            with watch.on():
                if bias is None:
                    score = compiler.step(scoring.score, label, when=is_compiled)
                    found = score(receiver, needs, packets, variance, first_only)
                else:
                    score = compiler.step(
                        scoring.weighted_score, label, when=is_compiled
                    )
                    found = score(receiver, needs, packets, variance, first_only, bias)
            errors.append(found)
            require_no_edits(watch, receiver)
        return errors

    def _has_static_shapes(self, label: str, packets: Packets) -> bool:
        if packets.are_estimated or self.sweep.scenario.impairments:
            return False
        return self.needs[label].is_static(packets.collisions)

    def _prepare(self, label: str, collisions: Collisions, compiler: Compiler) -> None:
        """Let a detector fill its caches, so that one graph serves all of its SNRs."""
        first_only = self.sweep.scores_first_user_only
        seen = scoring.collisions_seen(collisions, first_only)
        is_grid = collisions.pairs.has_static_shapes
        prepare = compiler.step(scoring.prepare, label, when=is_grid)
        prepare(self.receivers[label], seen)
        if not is_grid:
            scoring.allow_any_length(seen)


@dataclass(frozen=True, kw_only=True)
class TiltedSeeds(Seeds):
    """Seeds whose channels were drawn to make errors likelier."""

    scored_user: Tensor  # [batch]
    log_weight: Tensor  # [batch], of that user and its channel


class ImportanceSampled(EverySymbol):
    """Detects packets that are tilted towards errors, and weights each error back."""

    most_blocks_together = 1

    def draw_seeds(self, packets: int, generator: torch.Generator) -> TiltedSeeds:
        seeds, choice = draw_tilted_seeds(self.sweep.plan, packets, generator)
        return TiltedSeeds(
            **vars(seeds), scored_user=choice.user, log_weight=choice.log_weight
        )

    def errors(
        self,
        seeds: Seeds,
        points: Sequence[Point],
        compiler: Compiler,
        cancelled: threading.Event,
    ) -> list[Tensor]:
        assert isinstance(seeds, TiltedSeeds)
        choice = Choice(seeds.scored_user, seeds.log_weight)
        packets, bias = tilted_packets(self.sweep.plan, seeds, choice)
        return self._score_points(packets, points, compiler, cancelled, bias)
