"""The definition of a BER sweep, and the rule for when its points stop."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from thiruwb_torch._support.checks import (
    require_choice,
    require_integer,
    require_number,
)
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.evaluation.results import METRICS
from thiruwb_torch.evaluation.sights import rake_has_all_taps, sight_of
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import needs_of
from thiruwb_torch.simulation.scenario import Scenario

# A detector's label and an SNR in dB.
Point = tuple[str, float]


@dataclass(frozen=True)
class Stop:
    """The rule for when a point has been simulated enough.

    Args:
        precision: The wanted half-width of the 95 % interval, over the error rate. 0
            runs to the budget.
        max_bits: The budget of scored bits for each SNR point, which is rounded up to
            whole packets.
        metric: Which rate the precision is about: "ber", or the block error rate
            "bler".

    Examples:
        >>> Stop(precision=0.05, max_bits=1e7).max_bits
        10000000
    """

    precision: float = 0.1
    max_bits: int = 5_000_000
    metric: str = "ber"

    def __post_init__(self) -> None:
        require_number("precision", self.precision, 0, 1)
        require_choice("metric", self.metric, METRICS)
        max_bits = require_integer("max_bits", self.max_bits, maximum=10**18)
        object.__setattr__(self, "max_bits", max_bits)


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """All that decides the errors of each block. `checked_sweep` makes one.

    Where to stop, and how many processes help, are not part of it.

    Attributes:
        plan: The scenario's sizes and layouts.
        detectors: The sweep's own copies of the detectors by label, with any lone
            users that are simulated as bounds.
        grids: Each detector's SNR points.
        estimator: "counting", or "importance" sampling.
        seed_device: Where the seeds are drawn, which decides the packets. It is the
            sweep's `device`, or the CPU if the packets must be those of a CPU's run.
        block_packets: The packets in a block.
        described: The descriptions of the scenario and of each detector, as they were
            before the first draw could change a cache or a counter.
        found_values: The memory for one packet that a rehearsal found each detector to
            use, which can be more than its needs say.
    """

    scenario: Scenario
    plan: Plan
    detectors: Mapping[str, Detector]
    grids: Mapping[str, tuple[float, ...]]
    seed: int
    estimator: str
    device: torch.device
    seed_device: torch.device
    block_packets: int
    described: dict[str, Any]
    found_values: Mapping[str, int]

    @property
    def points(self) -> list[Point]:
        points = []
        for label, grid in self.grids.items():
            points += [(label, snr_db) for snr_db in grid]
        return points

    @property
    def scores_first_user_only(self) -> bool:
        return self.scenario.score == "first"

    @property
    def packet_bits(self) -> int:
        """The scored bits in a packet. Importance sampling scores one user in each."""
        users = self.plan.scored_users if self.estimator == "counting" else 1
        return users * self.plan.message_bits

    def budget_packets(self, stop: Stop) -> int:
        """Return the budget of a point, rounded up to whole packets."""
        return (stop.max_bits + self.packet_bits - 1) // self.packet_bits

    def needs(self, label: str) -> Needs:
        """Return a detector's needs, with the memory that its rehearsal found."""
        needs = needs_of(self.detectors[label], self.scenario)
        values = max(needs.values, self.found_values.get(label, 0))
        return replace(needs, values=values)

    def sees_more_than_its_fingers(self, label: str) -> bool:
        """Return whether a detector can use taps that the lone user's Rake misses."""
        # The lone user of a position modulation has all its taps.
        if rake_has_all_taps(self.scenario) or self.scenario.modulation is not None:
            return False
        return not self.needs(label).own_fingers_only

    def sight(self, label: str) -> str:
        """Return how much of the signal a detector sees, in words."""
        return sight_of(self.needs(label), self.scenario)

    def with_detectors(self, detectors: Mapping[str, Detector]) -> "Sweep":
        """Return this sweep with more detectors, or others under the same labels."""
        added = {label: describe(detector) for label, detector in detectors.items()}
        descriptions = self.described["detectors"] | added
        return replace(
            self,
            detectors={**self.detectors, **detectors},
            described=self.described | {"detectors": descriptions},
        )

    def describe(self) -> dict[str, Any]:
        """Return the sweep as plain data, by which a folder recognises its own run."""
        return {
            **self.described,
            "labels": sorted(self.detectors),
            "snr_db": {label: list(grid) for label, grid in self.grids.items()},
            "seed": self.seed,
            "estimator": self.estimator,
            "device": self.seed_device.type,
            "block_packets": self.block_packets,
        }
