"""How far a sweep has come."""

import math
from dataclasses import dataclass, field
from typing import Any

from thiruwb_torch._kernels.counters import GENERATOR
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.snr import ebn0_at
from thiruwb_torch.evaluation.blocks import BlockErrors
from thiruwb_torch.evaluation.results import Row
from thiruwb_torch.evaluation.sweep import Point, Stop, Sweep
from thiruwb_torch.evaluation.tally import Estimate, Tally, averaged
from thiruwb_torch.link.system import packet_chips
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import (
    Scenario,
)

# Fewer packets than this say too little about their own spread to stop on.
_MIN_PACKETS = 50
# And so do fewer packets than this that an impairment has hit.
_MIN_HIT_PACKETS = 20


@dataclass
class State:
    """It also keeps the points and detectors of earlier runs in its folder that this one does not list."""

    tallies: dict[Point, Tally]
    detectors: dict[str, dict[str, Any]]  # their descriptions
    sees_more: list[str]  # those for which only the all-taps bound holds
    seconds: float = 0.0
    generators: list[str] = field(default_factory=lambda: [GENERATOR])  # those that drew its packets, in order
    # Lost blocks. Release 1.0 did not count them, so these may cover fewer packets.
    lost: dict[Point, Tally] = field(default_factory=dict)
    tap_errors: dict[Point, Tally] = field(default_factory=dict)  # where the taps are estimated
    stops: dict[Point, Stop] = field(default_factory=dict)  # the rule under which each point last ran
    partial: list[str] = field(default_factory=list)  # the detectors that only an earlier release has described
    cautions: list[str] = field(default_factory=list)  # what could not be verified when the run was resumed
    # The detectors that may differ from their descriptions in this run.
    doubted: set[str] = field(default_factory=set)
    # Those that have had packets counted while they did, so that no one detector owns their counts.
    mixed: set[str] = field(default_factory=set)

    def describe(self, sweep: Sweep) -> dict[str, Any]:
        grids = {label: sorted(snr for owner, snr in self.tallies if owner == label) for label in self.detectors}
        return {**sweep.describe(), "labels": sorted(self.detectors), "detectors": self.detectors, "snr_db": grids}

    def is_open(self, point: Point, sweep: Sweep, stop: Stop) -> bool:
        """Whether a point needs more packets. Precision is judged only between blocks, as an unbroken run does."""
        tally = self.tallies[point]
        if tally.packets >= sweep.budget_packets(stop):
            return False
        if tally.packets % sweep.block_packets or stop.precision == 0 or tally.packets < _MIN_PACKETS:
            return True
        return not all(estimate.meets(stop.precision) for estimate in self._watched(point, sweep, stop))

    def estimates(self, point: Point, sweep: Sweep) -> list[Estimate]:
        system = sweep.scenario.system
        # With a code that repeats, users whose pulses collide do so in every symbol of the packet.
        whole_packets = system.users > 1 and (
            system.code == "short" or (system.code != "long" and system.max_delay > 0)
        )
        estimates = self.tallies[point].estimates(sweep.packet_bits, sweep.estimator == "importance", whole_packets)
        if unseen := _unseen_bursts(sweep.scenario, self.tallies[point].packets):
            estimates = [one._replace(high=min(1.0, one.high + unseen / 2)) for one in estimates]
        if not sweep.plan.is_decoded:
            return estimates
        # A decoder's errors never come singly. With none seen, half the bits of each unseen lost block may be wrong.
        both = zip(estimates, self.block_estimates(point, sweep), strict=True)
        return [bits if bits.ber else bits._replace(high=max(bits.high, blocks.high / 2)) for bits, blocks in both]

    def block_estimates(self, point: Point, sweep: Sweep) -> list[Estimate]:
        if point not in self.lost:
            return [Estimate(0, 0, 1)] * len(self.tallies[point].errors)
        unseen = _unseen_bursts(sweep.scenario, self.lost[point].packets)
        estimates = self.lost[point].estimates(sweep.plan.scored_users, weighted=False)
        return [one._replace(high=min(1.0, one.high + unseen)) for one in estimates]

    def _watched(self, point: Point, sweep: Sweep, stop: Stop) -> list[Estimate]:
        return self.block_estimates(point, sweep) if stop.metric == "bler" else self.estimates(point, sweep)

    def take(self, point: Point, index: int, block: BlockErrors, sweep: Sweep, stop: Stop) -> None:
        """Add the packets of a block that the point has not yet seen and has the budget for."""
        tally, first = self.tallies[point], index * sweep.block_packets
        errors, scores, lost, *taps = block[point][:, :, tally.packets - first : sweep.budget_packets(stop) - first]
        if math.isnan(errors.sum()):
            raise InputError(
                f"detector {point[0]!r} gave NaN LLRs at {point[1]:g} dB, which is a fault in that detector"
            )
        tally.add(errors, scores)
        if point[0] in self.doubted:
            self.mixed.add(point[0])
        if sweep.estimator == "counting":
            self.lost.setdefault(point, Tally.empty(len(lost))).add(lost, lost)
        if taps:
            self.tap_errors.setdefault(point, Tally.empty(1)).add(taps[0][:1], taps[0][:1])
        if GENERATOR not in self.generators:
            self.generators.append(GENERATOR)

    def rows(self, sweep: Sweep, present_stop: Stop) -> list[Row]:
        rows = []
        for point, tally in self.tallies.items():
            if not tally.packets:
                continue
            stop = self.stops.get(point, present_stop)
            is_open, replicates = self.is_open(point, sweep, stop), tally.replicates(sweep.packet_bits)
            watched = self._watched(point, sweep, stop)
            for index, estimate in enumerate(self.estimates(point, sweep)):
                reason = "interrupted" if is_open else "precision" if watched[index].meets(stop.precision) else "budget"
                rows.append(
                    Row(
                        detector=point[0],
                        iteration=index + 1,
                        snr_db=point[1],
                        bits=tally.packets * sweep.packet_bits,
                        errors=int(tally.errors[index]),
                        ber=estimate.ber,
                        ber_low=estimate.low,
                        ber_high=estimate.high,
                        stop_reason=reason,
                        packets=tally.packets,
                        estimator=sweep.estimator,
                        trusted=estimate.trusted,
                        replicates=tuple(replicates[index].tolist()),
                        ebn0_db=ebn0_at(point[1], sweep.plan.code_rate),
                        **self._block_columns(point, sweep, index),
                        **self._tap_columns(point),
                    )
                )
        order = list(self.detectors)
        return sorted(rows, key=lambda row: (order.index(row.detector), row.iteration, row.snr_db))

    def _block_columns(self, point: Point, sweep: Sweep, index: int) -> dict[str, Any]:
        if (lost := self.lost.get(point)) is None:
            return {}
        bler, low, high, _ = self.block_estimates(point, sweep)[index]
        counts = {"blocks": lost.packets * sweep.plan.scored_users, "block_errors": int(lost.errors[index])}
        return {**counts, "bler": bler, "bler_low": low, "bler_high": high}

    def _tap_columns(self, point: Point) -> dict[str, Any]:
        if (tally := self.tap_errors.get(point)) is None:
            return {}
        mean, low, high, _ = averaged(tally.packets, float(tally.errors[0]), float(tally.squares[0]))
        return {"tap_mse": mean} | ({"tap_mse_low": low, "tap_mse_high": high} if tally.packets > 1 else {})


def _unseen_bursts(scenario: Scenario, packets: int) -> float:
    """Return the share of packets that are hit by impairments too rare to have shown yet what they do."""
    chips, chip_ns = packet_chips(scenario.system, scenario.channel.taps), scenario.channel.chip_ns
    shares = [one.share_of_packets(chips, chip_ns) for one in Plan(scenario).impairments.values()]
    return sum(share for share in shares if share < 0.5 and share * packets < _MIN_HIT_PACKETS)


def fresh_state(sweep: Sweep) -> State:
    tallies = {point: Tally.empty(sweep.detectors[point[0]].iterations) for point in sweep.points}
    return State(
        tallies, dict(sweep.described["detectors"]), list(filter(sweep.sees_more_than_its_fingers, sweep.detectors))
    )
