"""Checking a user's arguments, and making a `Sweep` of them."""

import statistics
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_integer,
    require_numbers,
)
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.channels.sampled import require_pulse_to_fit
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.evaluation.block_sizes import default_block_packets
from thiruwb_torch.evaluation.fixed_data import FixedData
from thiruwb_torch.evaluation.lone_user import LoneUser
from thiruwb_torch.evaluation.results import BOUND, all_taps_label
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.simulation.importance.sampler import require_known_laws
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.receivers import needs_of, with_decoder
from thiruwb_torch.simulation.rehearsal import rehearse_in
from thiruwb_torch.simulation.scenario import Scenario

MAX_SNR_POINTS = 1000


def checked_sweep(
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    snr_db: Any,
    *,
    device: torch.device,
    seed: int = 0,
    estimator: str = "counting",
    block_packets: int | None = None,
    matched_filter: bool = False,
    plan: Plan | None = None,
    seeds_on_cpu: bool = False,
) -> Sweep:
    """Check the arguments of a sweep, and rehearse copies of its detectors.

    The arguments are those of `evaluate`, and the scenario's `plan` if the caller has
    derived it already. With `seeds_on_cpu`, any device gets the packets of a CPU's run.
    """
    plan = plan or Plan(require_scenario(scenario))
    require_pulse_to_fit(plan.channel, device)
    detectors = require_detectors(detectors)
    grids = {label: _snr_grid(snr_db, label) for label in detectors}
    require_choice("estimator", estimator, ("counting", "importance"))
    if estimator == "importance":
        _require_importance_to_work(scenario, detectors)
    for detector in detectors.values():
        # This refuses a detector that cannot work with the scenario's code.
        with_decoder(plan, detector, torch.device("cpu"))

    # Each thread has its own current GPU, so the workers need the index spelt out.
    device = torch.empty(0, device=device).device
    seed_device = torch.device("cpu") if seeds_on_cpu else device
    if block_packets is None:
        block_packets = default_block_packets(plan, seed_device)
    block_packets = require_integer("block_packets", block_packets, maximum=10**6)
    seed = require_integer("seed", seed, 0)

    copies = {
        label: copied(detector).to(device).eval()
        for label, detector in detectors.items()
    }
    # The scenario is described first, as a rehearsal draws from it.
    described = {**describe(scenario), "detectors": {}}
    first_only = scenario.score == "first"
    found_values = {}
    for label, copy in copies.items():
        middle_db = statistics.median(grids[label])
        found_values[label] = rehearse_in(plan, copy, middle_db, device, first_only)

    sweep = Sweep(
        scenario=scenario,
        plan=plan,
        detectors={},
        grids=grids,
        seed=seed,
        estimator=estimator,
        device=device,
        seed_device=seed_device,
        block_packets=block_packets,
        described=described,
        found_values=found_values,
    ).with_detectors(copies)
    if plan.is_decoded:
        return _with_lone_users(sweep, matched_filter)
    return sweep


def require_scenario(scenario: Any) -> Scenario:
    if not isinstance(scenario, Scenario):
        is_data = isinstance(scenario, FixedData)
        remedy = "; call evaluate_data(data, detectors) instead" if is_data else ""
        raise InputError(f"scenario must be a Scenario, not {scenario!r}{remedy}")
    return scenario


def require_detectors(detectors: Any) -> dict[str, Detector]:
    """Refuse anything but a mapping of labels to detectors, and return it as a dict."""
    require_labels(detectors)
    return {
        label: require_detector(detector, f"detectors[{label!r}]", may_be_told=True)
        for label, detector in detectors.items()
    }


def require_labels(detectors: Any) -> None:
    """Refuse anything but a mapping whose keys can label the rows of a table."""
    if not isinstance(detectors, Mapping) or not detectors:
        raise InputError(
            "detectors must name at least one detector, as in {'rake': MrcRake()} or "
            "detectors=[rake,sic]"
        )
    for label in detectors:
        if not isinstance(label, str) or not label.strip() or label == BOUND:
            raise InputError(
                f"detectors cannot have the label {label!r}; use other text"
            )


def _snr_grid(snr_db: Any, label: str) -> tuple[float, ...]:
    """Return one detector's SNR points, sorted and without repeats."""
    if isinstance(snr_db, Mapping):
        snr_db = snr_db.get(label)
    points = set(require_numbers("snr_db", snr_db, *SNR_RANGE_DB))
    if len(points) > MAX_SNR_POINTS:
        raise InputError(
            f"snr_db has {len(points)} points, past the limit of {MAX_SNR_POINTS}; use "
            "a coarser grid"
        )
    return tuple(sorted(points))


def _require_importance_to_work(
    scenario: Scenario, detectors: Mapping[str, Detector]
) -> None:
    require_known_laws(scenario)
    for label, detector in detectors.items():
        if not needs_of(detector, scenario).independent_symbols:
            raise InputError(
                f"estimator=importance weights each symbol alone, but {label!r} ties a "
                "packet's symbols together, as a Search, a tolerance or a cleaner "
                "does; remove that, or use estimator=counting"
            )


def _with_lone_users(sweep: Sweep, matched_filter: bool) -> Sweep:
    """Add simulated lone users at every SNR, as bounds that have no closed form."""
    lone_users = {BOUND: LoneUser(sweep.scenario.rake)}
    if matched_filter or any(map(sweep.sees_more_than_its_fingers, sweep.detectors)):
        lone_users[all_taps_label(sweep.detectors)] = LoneUser(Rake())
    every_snr = tuple(sorted({snr_db for _, snr_db in sweep.points}))
    grids = {**sweep.grids, **dict.fromkeys(lone_users, every_snr)}
    return replace(sweep.with_detectors(lone_users), grids=grids)
