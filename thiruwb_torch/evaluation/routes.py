"""The routes from a block's seeds to its errors.

`EverySymbol` is the plain one: it simulates whole packets, and runs each detector on
them at each SNR. `ImportanceSampled` does the same on tilted packets, and weights the
errors. The steps that both take are in `scoring`. The default scenario with built-in
detectors takes a third route, `Screened` in `sweeps/screening`, to the same counts.
"""

import functools
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from thiruwb_torch._support.snr import noise_variance_at
from thiruwb_torch.detectors.guard import require_no_edits, watch_over
from thiruwb_torch.evaluation import compiled_steps, scoring
from thiruwb_torch.evaluation.compiled_steps import CompiledReceiver
from thiruwb_torch.evaluation.compiler import SIMULATION, Compiler
from thiruwb_torch.evaluation.sweep import Point, Sweep
from thiruwb_torch.frontend.views import View
from thiruwb_torch.simulation.draw import Seeds, draw_seeds
from thiruwb_torch.simulation.importance.channels import Choice
from thiruwb_torch.simulation.importance.sampler import (
    Bias,
    draw_tilted_seeds,
    tilted_packets,
)
from thiruwb_torch.simulation.packets import Packets
from thiruwb_torch.simulation.receivers import needs_of, with_decoder
from thiruwb_torch.simulation.reference import Reference
from thiruwb_torch.simulation.rehearsal import views_read_by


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
        plan = self.sweep.plan
        if compiler.is_on:
            with_samples = not all(self._views.values())
            packets = compiled_steps.simulate(compiler, plan, seeds, with_samples)
        else:
            packets = scoring.simulate_seeds(plan, seeds)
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
        with watch.on():
            compiled = self._compiled_receivers(packets, points, compiler)
        errors = []
        for label, snr_db in points:
            if cancelled.is_set():
                break
            receiver = self.receivers[label]
            variance = packets.taps.real.new_full(
                (len(packets.bits),), noise_variance_at(snr_db)
            )
            arguments = (receiver, self.needs[label], packets, variance, first_only)
            with watch.on():
                if label in compiled:
                    found = compiled[label].score(variance, bias)
                elif bias is None:
                    found = scoring.score(*arguments)
                else:
                    found = scoring.weighted_score(*arguments, bias)
            errors.append(found)
            require_no_edits(watch, receiver)
        return errors

    def _compiled_receivers(
        self, packets: Packets, points: Sequence[Point], compiler: Compiler
    ) -> dict[str, CompiledReceiver]:
        """Return those of the points' receivers that are compiled, ready to score."""
        plan = self.sweep.plan
        compiled = {}
        labels = dict.fromkeys(label for label, _ in points)
        for label in filter(compiler.compiles, labels):
            if label not in self._views:
                continue
            needs = self.needs[label]
            views = self._views[label]
            reason = compiled_steps.why_not_compiled(plan, needs, packets, views)
            if reason is not None:
                compiler.leave_out(label, reason)
                continue
            receiver = self.receivers[label]
            compiled[label] = CompiledReceiver(
                compiler, label, receiver, needs, views, plan, packets
            )
        return compiled

    @functools.cached_property
    def _views(self) -> dict[str, tuple[View, ...]]:
        """The views beyond the Rake's samples that each detector asks for.

        The references are left out, as they are never compiled.
        """
        sweep = self.sweep
        return {
            label: views_read_by(sweep.plan, detector, sweep.device)
            for label, detector in sweep.detectors.items()
            if not isinstance(detector, Reference)
        }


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
        compiler.leave_out(SIMULATION, "importance sampling tilts its packets")
        choice = Choice(seeds.scored_user, seeds.log_weight)
        packets, bias = tilted_packets(self.sweep.plan, seeds, choice)
        return self._score_points(packets, points, compiler, cancelled, bias)
