"""How far a sweep has come: its running sums, when a point stops, and its rows."""

import math
from dataclasses import dataclass, field
from typing import Any

from thiruwb_torch._kernels.counters import GENERATOR
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.snr import ebn0_at
from thiruwb_torch.evaluation.blocks import BlockErrors
from thiruwb_torch.evaluation.results import Row
from thiruwb_torch.evaluation.shares import ShareSums
from thiruwb_torch.evaluation.sweep import Point, Stop, Sweep
from thiruwb_torch.evaluation.tally import (
    Estimate,
    Tally,
    error_free_bound,
    student_mean,
)
from thiruwb_torch.link.system import System, packet_chips
from thiruwb_torch.simulation.optimum import optima_among

# Fewer packets than this say too little about their own spread to stop on.
_MIN_PACKETS = 50
# An impairment has shown what it does once it is expected to have hit this many.
_MIN_HIT_PACKETS = 20


@dataclass
class State:
    """The progress of a sweep, by point: a detector's label and an SNR.

    It also keeps the points and detectors of earlier runs in its folder that this run
    does not list.

    Attributes:
        tallies: The sums of the bit errors.
        detectors: The description of each detector.
        sees_more: The detectors for which only the all-taps bound holds.
        seconds: The time spent in all runs.
        generators: The random generators that drew the packets, in order.
        lost: The sums of the block errors, where a block is one user's packet. In a
            migrated state they may cover fewer packets than `tallies`.
        tap_errors: The sums of the squared error in the taps, if those are estimated.
        shares: The sums of the shares, for the detectors that have any.
        stops: The rule under which each point last ran.
        partial: The detectors whose stored descriptions leave some of them out.
        cautions: What could not be verified when the run was resumed.
        stored_settings: The description of the scenario that began the run, if this
            run's scenario may differ from it.
        doubted: The detectors that may differ from their descriptions in this run.
            If the scenario may, that is all of them.
        mixed: The detectors that have had packets counted while they were doubted, so
            that no one detector owns their counts.
        optima: The labels of the estimated optima.
    """

    tallies: dict[Point, Tally]
    detectors: dict[str, dict[str, Any]]
    sees_more: list[str]
    seconds: float = 0.0
    generators: list[str] = field(default_factory=lambda: [GENERATOR])
    lost: dict[Point, Tally] = field(default_factory=dict)
    tap_errors: dict[Point, Tally] = field(default_factory=dict)
    shares: dict[Point, ShareSums] = field(default_factory=dict)
    stops: dict[Point, Stop] = field(default_factory=dict)
    partial: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    stored_settings: dict[str, Any] | None = None
    doubted: set[str] = field(default_factory=set)
    mixed: set[str] = field(default_factory=set)
    optima: list[str] = field(default_factory=list)

    def describe(self, sweep: Sweep) -> dict[str, Any]:
        """Return the sweep's description, with every detector and point kept here."""
        grids = {}
        for label in self.detectors:
            grids[label] = sorted(snr for owner, snr in self.tallies if owner == label)
        return {
            **(self.stored_settings or sweep.describe()),
            "labels": sorted(self.detectors),
            "detectors": self.detectors,
            "snr_db": grids,
        }

    def take(
        self, point: Point, index: int, block: BlockErrors, sweep: Sweep, stop: Stop
    ) -> None:
        """Add the packets of block `index` that a point lacks and has budget for."""
        label, snr_db = point
        tally = self.tallies[point]
        block_start = index * sweep.block_packets
        first = tally.packets - block_start
        end = sweep.budget_packets(stop) - block_start
        rows = block[point][:, :, first:end]
        share_names = sweep.detectors[label].share_names
        first_share = len(rows) - len(share_names)
        # Each is [iterations, packets]. Only estimated taps have a fourth.
        errors, scores, lost, *tap_errors = rows[:first_share]
        if math.isnan(errors.sum()):
            raise InputError(
                f"detector {label!r} gave NaN LLRs at {snr_db:g} dB, which is a fault "
                "in that detector"
            )

        # All iterations have the same shares.
        for name, shares in zip(share_names, rows[first_share:, 0], strict=True):
            self.shares.setdefault(point, ShareSums()).add(label, name, shares)
        tally.add(errors, scores)
        if sweep.estimator == "counting":
            self.lost.setdefault(point, Tally.empty(len(lost))).add(lost, lost)
        if tap_errors:
            # All iterations have the same taps.
            tap_error = tap_errors[0][:1]
            self.tap_errors.setdefault(point, Tally.empty(1)).add(tap_error, tap_error)
        if label in self.doubted:
            self.mixed.add(label)
        if GENERATOR not in self.generators:
            self.generators.append(GENERATOR)

    def is_open(self, point: Point, sweep: Sweep, stop: Stop) -> bool:
        """Return whether a point needs more packets."""
        packets = self.tallies[point].packets
        if packets >= sweep.budget_packets(stop):
            return False
        if stop.precision == 0 or packets < _MIN_PACKETS:
            return True
        # A resumed run judges precision only between blocks, as an unbroken run does.
        if packets % sweep.block_packets != 0:
            return True
        estimates = self._stopping_estimates(point, sweep, stop)
        return not all(estimate.meets(stop.precision) for estimate in estimates)

    def estimates(self, point: Point, sweep: Sweep) -> list[Estimate]:
        """Return a point's BER after each iteration, with its interval.

        The upper end also allows for bursts of errors that are too rare to have come.
        """
        tally = self.tallies[point]
        is_weighted = sweep.estimator == "importance"
        estimates = tally.estimates(sweep.packet_bits, weighted=is_weighted)

        if not is_weighted and packets_can_fail_whole(sweep.scenario.system):
            unseen_packets = error_free_bound(tally.packets)
            estimates = [_reaching(one, unseen_packets) for one in estimates]

        # Half the bits of a packet that an impairment hits may be wrong.
        unseen_hits = _unseen_hits(sweep, tally.packets)
        if unseen_hits:
            estimates = [_raised_by(one, unseen_hits / 2) for one in estimates]

        # A decoder's errors never come singly. With none seen, half the bits of each
        # unseen lost block may be wrong.
        if sweep.plan.is_decoded:
            for index, of_blocks in enumerate(self.block_estimates(point, sweep)):
                if estimates[index].ber == 0:
                    estimates[index] = _reaching(estimates[index], of_blocks.high / 2)
        return estimates

    def block_estimates(self, point: Point, sweep: Sweep) -> list[Estimate]:
        """Return a point's block error rate after each iteration, with its interval."""
        if point not in self.lost:
            iterations = len(self.tallies[point].errors)
            return [Estimate(ber=0, low=0, high=1)] * iterations
        lost = self.lost[point]
        estimates = lost.estimates(sweep.plan.scored_users, weighted=False)
        unseen_hits = _unseen_hits(sweep, lost.packets)
        return [_raised_by(one, unseen_hits) for one in estimates]

    def _stopping_estimates(
        self, point: Point, sweep: Sweep, stop: Stop
    ) -> list[Estimate]:
        """Return the error rates whose precision the stop rule is about."""
        if stop.metric == "bler":
            return self.block_estimates(point, sweep)
        return self.estimates(point, sweep)

    def rows(self, sweep: Sweep, present_stop: Stop) -> list[Row]:
        """Return the results so far, by detector, then iteration, then SNR."""
        rows = []
        for point, tally in self.tallies.items():
            if tally.packets:
                stop = self.stops.get(point, present_stop)
                rows += self._rows_of(point, sweep, stop)
        labels = list(self.detectors)
        rows.sort(
            key=lambda row: (labels.index(row.detector), row.iteration, row.snr_db)
        )
        return rows

    def _rows_of(self, point: Point, sweep: Sweep, stop: Stop) -> list[Row]:
        """Return a point's row for each iteration."""
        label, snr_db = point
        tally = self.tallies[point]
        replicates = tally.replicates(sweep.packet_bits)
        reasons = self._stop_reasons(point, sweep, stop)
        return [
            Row(
                detector=label,
                iteration=index + 1,
                snr_db=snr_db,
                bits=tally.packets * sweep.packet_bits,
                errors=int(tally.errors[index]),
                ber=estimate.ber,
                ber_low=estimate.low,
                ber_high=estimate.high,
                stop_reason=reasons[index],
                packets=tally.packets,
                estimator=sweep.estimator,
                trusted=estimate.trusted,
                replicates=tuple(replicates[index].tolist()),
                ebn0_db=ebn0_at(snr_db, sweep.plan.code_rate),
                shares=self.shares[point].means() if point in self.shares else None,
                **self._block_columns(point, sweep, index),
                **self._tap_columns(point),
            )
            for index, estimate in enumerate(self.estimates(point, sweep))
        ]

    def _stop_reasons(self, point: Point, sweep: Sweep, stop: Stop) -> list[str]:
        """Return why each iteration of a point has no more packets."""
        estimates = self._stopping_estimates(point, sweep, stop)
        if self.is_open(point, sweep, stop):
            return ["interrupted"] * len(estimates)
        return [
            "precision" if estimate.meets(stop.precision) else "budget"
            for estimate in estimates
        ]

    def _block_columns(self, point: Point, sweep: Sweep, index: int) -> dict[str, Any]:
        """Return the fields of a `Row` on block errors, if those were counted."""
        if point not in self.lost:
            return {}
        lost = self.lost[point]
        estimate = self.block_estimates(point, sweep)[index]
        return {
            "blocks": lost.packets * sweep.plan.scored_users,
            "block_errors": int(lost.errors[index]),
            "bler": estimate.ber,
            "bler_low": estimate.low,
            "bler_high": estimate.high,
        }

    def _tap_columns(self, point: Point) -> dict[str, Any]:
        """Return the fields of a `Row` on the taps' error, if they were estimated."""
        if point not in self.tap_errors:
            return {}
        tally = self.tap_errors[point]
        total = float(tally.errors[0])
        mean, low, high, _ = student_mean(tally.packets, total, float(tally.squares[0]))
        if tally.packets == 1:
            return {"tap_mse": mean}
        return {"tap_mse": mean, "tap_mse_low": low, "tap_mse_high": high}


def fresh_state(sweep: Sweep) -> State:
    """Return the state of a sweep that has not begun."""
    tallies = {
        (label, snr_db): Tally.empty(sweep.detectors[label].iterations)
        for label, snr_db in sweep.points
    }
    sees_more = [
        label for label in sweep.detectors if sweep.sees_more_than_its_fingers(label)
    ]
    descriptions = dict(sweep.described["detectors"])
    return State(tallies, descriptions, sees_more, optima=optima_among(sweep.detectors))


def packets_can_fail_whole(system: System) -> bool:
    """Return whether a rare draw makes users collide in every symbol of a packet.

    That takes a code that repeats, and hops or delays that are drawn for each packet.
    """
    if system.users == 1 or system.code == "long":
        return False
    return system.code == "short" or system.max_delay > 0


def _unseen_hits(sweep: Sweep, packets: int) -> float:
    """Return the share of packets hit by impairments too rare to have shown yet."""
    channel = sweep.plan.channel
    response_chips = channel.taps // sweep.plan.sampling.stride
    chips = packet_chips(sweep.scenario.system, response_chips)
    unseen = 0.0
    for impairment in sweep.plan.impairments.values():
        share = impairment.share_of_packets(chips, channel.chip_ns)
        if share < 0.5 and share * packets < _MIN_HIT_PACKETS:
            unseen += share
    return unseen


def _reaching(estimate: Estimate, level: float) -> Estimate:
    """Return an estimate whose upper end is at least `level`."""
    return estimate._replace(high=max(estimate.high, level))


def _raised_by(estimate: Estimate, amount: float) -> Estimate:
    """Return an estimate whose upper end is higher by `amount`, up to 1."""
    return estimate._replace(high=min(1.0, estimate.high + amount))
