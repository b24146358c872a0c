"""The definition of a BER sweep."""

import functools
import math
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_integer,
    require_number,
    require_numbers,
)
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.devices import by_device
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.evaluation.lone_user import LoneUser
from thiruwb_torch.evaluation.results import BOUND, METRICS, all_taps_label
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.simulation.importance.sampler import require_known_laws
from thiruwb_torch.simulation.plan import (
    MAX_PACKET_VALUES,
    Plan,
)
from thiruwb_torch.simulation.rehearsal import rehearse_in
from thiruwb_torch.simulation.scenario import (
    Scenario,
    needs_of,
    with_decoder,
)

MAX_SNR_POINTS = 1000
# A detector's label and an SNR in dB.
Point = tuple[str, float]


@dataclass(frozen=True)
class Stop:
    """The rule for when a point has been simulated enough.

    Args:
        precision: The wanted half-width of the 95 % interval, over the error rate. 0 runs to the budget.
        max_bits: The budget of scored bits for each SNR point, which is rounded up to whole packets.
        metric: Which rate the precision is about: "ber", or the block error rate "bler".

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
        object.__setattr__(self, "max_bits", require_integer("max_bits", self.max_bits, maximum=10**18))


@dataclass(frozen=True)
class Sweep:
    """All that decides the errors of each block. Where to stop, and how many processes help, are not part of it."""

    scenario: Scenario
    detectors: Mapping[str, Detector]
    grids: Mapping[str, tuple[float, ...]]  # each detector's SNR points
    seed: int
    estimator: str
    device: torch.device
    block_packets: int
    # Of the scenario and of each detector, as they were before the first draw could change a cache or a counter.
    described: dict[str, Any]
    # Of the detectors whose views have larger arrays than their needs say: the length for one packet.
    found_values: Mapping[str, int] = field(default_factory=dict)

    @functools.cached_property
    def plan(self) -> Plan:
        return Plan(self.scenario)

    def needs(self, label: str) -> Needs:
        needs = needs_of(self.detectors[label], self.scenario)
        return replace(needs, values=max(needs.values, self.found_values.get(label, 0)))

    def sees_more_than_its_fingers(self, label: str) -> bool:
        # The lone user of a position modulation has all its taps.
        fingers = self.scenario.rake.fingers if self.scenario.modulation is None else None
        return not self.needs(label).own_fingers_only and fingers not in (None, self.scenario.channel.taps)

    @property
    def points(self) -> list[Point]:
        return [(label, snr_db) for label, grid in self.grids.items() for snr_db in grid]

    @property
    def packet_bits(self) -> int:
        """Scored bits in a packet. Importance sampling scores one bit in each symbol."""
        users = self.plan.scored_users if self.estimator == "counting" else 1
        return users * self.plan.message_bits

    def budget_packets(self, stop: Stop) -> int:
        return -(-stop.max_bits // self.packet_bits)

    def with_detectors(self, detectors: Mapping[str, Detector]) -> "Sweep":
        """This sweep with more detectors, or with others under the same labels."""
        described = self.described["detectors"] | {label: describe(one) for label, one in detectors.items()}
        return replace(
            self, detectors={**self.detectors, **detectors}, described=self.described | {"detectors": described}
        )

    def describe(self) -> dict[str, Any]:
        return {
            **self.described,
            "labels": sorted(self.detectors),
            "snr_db": {label: list(grid) for label, grid in self.grids.items()},
            "seed": self.seed,
            "estimator": self.estimator,
            "device": self.device.type,
            "block_packets": self.block_packets,
        }


def plan_sweep(
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    snr_db: Any,
    seed: int,
    estimator: str,
    device: torch.device,
    block_packets: int | None,
    matched_filter: bool = False,
) -> Sweep:
    """Check the arguments, and put copies of the detectors on the device."""
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, not {scenario!r}")
    detectors = require_detectors(detectors)
    grids = {label: _grid(snr_db.get(label) if isinstance(snr_db, Mapping) else snr_db) for label in detectors}
    if require_choice("estimator", estimator, ("counting", "importance")) == "importance":
        require_known_laws(scenario)
        for label in (label for label in detectors if not needs_of(detectors[label], scenario).independent_symbols):
            raise InputError(
                f"estimator=importance weights each symbol alone, but {label!r} ties a packet's symbols together, as "
                "a tolerance or a cleaner does; remove that, or use estimator=counting"
            )
    # Each thread has its own current GPU, so the workers need the index spelt out.
    device = torch.empty(0, device=device).device
    if block_packets is None:
        block_packets = default_block_packets(scenario, device)
    for detector in detectors.values():
        with_decoder(scenario, detector, torch.device("cpu"))
    copies = {label: copied(detector).to(device).eval() for label, detector in detectors.items()}
    block_packets = require_integer("block_packets", block_packets, maximum=10**6)
    seed, described = require_integer("seed", seed, 0), {**describe(scenario), "detectors": {}}
    found_values = {
        label: rehearse_in(scenario, one, statistics.median(grids[label]), device, scenario.score == "first")
        for label, one in copies.items()
    }
    sweep = Sweep(scenario, {}, grids, seed, estimator, device, block_packets, described, found_values).with_detectors(
        copies
    )
    return _with_lone_users(sweep, matched_filter) if Plan(scenario).is_decoded else sweep


def require_detectors(detectors: Any) -> dict[str, Detector]:
    require_labels(detectors)
    return {label: require_detector(detector, f"detectors[{label!r}]") for label, detector in detectors.items()}


def require_labels(detectors: Any) -> None:
    if not isinstance(detectors, Mapping) or not detectors:
        raise InputError("detectors must name at least one detector, as in {'rake': MrcRake()} or detectors=[rake,sic]")
    for label in detectors:
        if not isinstance(label, str) or not label.strip() or label == BOUND:
            raise InputError(f"detectors cannot have the label {label!r}; use other text")


def _with_lone_users(sweep: Sweep, matched_filter: bool) -> Sweep:
    lone = {BOUND: LoneUser(sweep.scenario.rake)}
    if matched_filter or any(map(sweep.sees_more_than_its_fingers, sweep.detectors)):
        lone[all_taps_label(sweep.detectors)] = LoneUser(Rake())
    points = tuple(sorted({snr_db for _, snr_db in sweep.points}))
    return replace(sweep.with_detectors(lone), grids={**sweep.grids, **dict.fromkeys(lone, points)})


def _grid(snr_db: Any) -> tuple[float, ...]:
    points = tuple(sorted(set(require_numbers("snr_db", snr_db, *SNR_RANGE_DB))))
    if len(points) > MAX_SNR_POINTS:
        raise InputError(f"snr_db has {len(points)} points, past the limit of {MAX_SNR_POINTS}; use a coarser grid")
    return points


def blocks_at_once(sweep: Sweep, needs: Iterable[Needs], most: int) -> int:
    """Return how many blocks run as one. Under a light load, a CPU spends a fifth of a default block on its calls."""
    scenario, device, block = sweep.scenario, sweep.device, sweep.block_packets
    is_plain = not scenario.system.pilots and scenario.modulation is None and sweep.estimator == "counting"
    is_quick = is_plain and Plan(scenario).noise_is_per_pulse and block == default_block_packets(scenario, device)
    is_whole = packets_at_once(scenario, needs, device, most * block) == most * block
    return by_device(device, most, 1) if is_quick and is_whole else 1


def packets_at_once(scenario: Scenario, needs: Iterable[Needs], device: torch.device, block: int) -> int:
    """Return how many packets of a block run together. Some views have larger arrays than the Rake's samples."""
    parts = [block, max(MAX_PACKET_VALUES // Plan(scenario).packet_values, default_block_packets(scenario, device))]
    if scenario.modulation is not None:
        parts.append(by_device(device, 2**20, 2**25) // Plan(scenario).packet_values)
    if scenario.estimation != "known":
        parts.append(by_device(device, 2**21, 2**25) // Plan(scenario).chip_values)
    if scenario.impairments:
        parts.append(by_device(device, 2**21, 2**25) // Plan(scenario).impaired_values)
    for one in needs:
        if values := Plan(scenario).detector_values(one):
            parts.append(
                (by_device(device, 2**20, 2**26) if one.view == "chips" else by_device(device, 2**21, 2**25)) // values
            )
    return math.ceil(block / math.ceil(block / max(1, min(parts))))


def default_block_packets(scenario: Scenario, device: torch.device) -> int:
    """Return enough packets to hide the cost of calling a kernel. It decides a seed's numbers, so it must stay."""
    values = by_device(device, 2**21, 2**25)
    # The channel draws are the one part of a short packet that does not shrink with it.
    per_packet = max(Plan(scenario).packet_values, 256)
    return math.ceil(values / per_packet)


def packets_in_a_draw(scenario: Scenario, device: torch.device) -> int:
    """A larger block is drawn in parts of this size, each with its own seed, so that a budget can skip some."""
    return max(2**22 // (scenario.system.users * scenario.channel.taps), default_block_packets(scenario, device))
