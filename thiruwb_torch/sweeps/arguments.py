"""Checking the arguments of `evaluate`, and making a `Run` of them."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import torch

from thiruwb_torch._support.checks import InputError, require_flag, require_number
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.snr import snr_points
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coverage import coverage_of
from thiruwb_torch.evaluation.cautions import training_cautions
from thiruwb_torch.evaluation.sweep import Stop, Sweep
from thiruwb_torch.evaluation.sweep_checks import checked_sweep, require_scenario
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario

GAUSSIAN_BOUNDS = "the bounds are for Gaussian noise alone, without the impairments"
# A number, a list or a range such as "0:2:12"; or one of those for each label.
Points = float | str | Sequence[float] | Mapping[str, float | str | Sequence[float]]


@dataclass(frozen=True, kw_only=True)
class Run:
    """A checked sweep, with the arguments that do not decide a block's errors.

    Attributes:
        takes_stored_block_size: Whether a folder may set the size of a block, because
            the user gave none.
        record: The settings and cautions that go into the results' `config`.
    """

    sweep: Sweep
    stop: Stop
    compile: bool
    matched_filter: bool
    takes_stored_block_size: bool
    record: dict[str, Any]


def checked_run(
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    snr_db: Points | None = None,
    *,
    ebn0_db: Points | None = None,
    stop: Stop = Stop(),  # noqa: B008 (it is immutable)
    seed: int = 0,
    estimator: str = "counting",
    target_ber: float = 1e-3,
    matched_filter: bool = False,
    device: str | torch.device = "auto",
    compile: bool = False,
    block_packets: int | None = None,
    config: Mapping[str, Any] | None = None,
    seeds_on_cpu: bool = False,
) -> Run:
    """Check the arguments of `evaluate`, before any block is run or file is written."""
    plan = Plan(require_scenario(scenario))
    sweep = checked_sweep(
        scenario,
        detectors,
        _as_snr(snr_db, ebn0_db, plan.code_rate),
        device=resolve_device(device),
        seed=seed,
        estimator=estimator,
        block_packets=block_packets,
        matched_filter=matched_filter,
        plan=plan,
        seeds_on_cpu=seeds_on_cpu,
    )
    require_number("target_ber", target_ber, 1e-30, 0.49)
    _require_stop(stop, estimator)
    record = {
        "stop": asdict(stop),
        "target_ber": target_ber,
        **(config or {}),
        "axis": "snr_db" if ebn0_db is None else "ebn0_db",
        "cautions": _cautions(sweep),
    }
    return Run(
        sweep=sweep,
        stop=stop,
        compile=require_flag("compile", compile),
        matched_filter=require_flag("matched_filter", matched_filter),
        takes_stored_block_size=block_packets is None,
        record=record,
    )


def _as_snr(
    snr_db: Points | None, ebn0_db: Points | None, code_rate: float
) -> Points | None:
    """Return the points as SNRs, on whichever of the two axes they were given."""
    if ebn0_db is None:
        return snr_db
    if isinstance(ebn0_db, Mapping):
        return {
            label: snr_points(snr_db, points, code_rate)
            for label, points in ebn0_db.items()
        }
    return snr_points(snr_db, ebn0_db, code_rate)


def _require_stop(stop: Any, estimator: str) -> None:
    if not isinstance(stop, Stop):
        raise InputError(
            "stop must be a Stop, as in Stop(precision=0.1, max_bits=10**6), not "
            f"{stop!r}"
        )
    if stop.metric == "bler" and estimator != "counting":
        raise InputError(
            "stop.metric=bler needs estimator=counting: importance sampling weights "
            "bits, not blocks"
        )


def _cautions(sweep: Sweep) -> list[str]:
    """Return the cautions that are known before any block has run."""
    cautions: list[str] = []
    for label, detector in sweep.detectors.items():
        coverage = coverage_of(sweep.scenario, sweep.grids[label])
        own_fingers_only = sweep.needs(label).own_fingers_only
        cautions += training_cautions(label, detector, coverage, own_fingers_only)
    if sweep.scenario.impairments:
        cautions.append(GAUSSIAN_BOUNDS)
    return cautions
