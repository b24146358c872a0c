"""Making the `Results` of a run: its rows and bounds, and how they came about."""

import contextlib
import platform
from importlib import metadata
from typing import Any

import torch

from thiruwb_torch._support.settings import as_json
from thiruwb_torch._version import __version__
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.bound import unseen_fades, with_bounds
from thiruwb_torch.evaluation.compiler import Compiler
from thiruwb_torch.evaluation.results import Results
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.sweeps.arguments import Run


def results_of(run: Run, state: State, compiler: Compiler) -> Results:
    """Return the results of all the blocks that a state has taken in."""
    sweep = run.sweep
    measured = state.rows(sweep, run.stop)
    rows, bounds = with_bounds(measured, sweep, run.stop, state, run.matched_filter)
    cautions = [*run.record["cautions"], *state.cautions, *unseen_fades(rows, sweep)]
    receivers = [
        label
        for label in sweep.detectors
        if label in bounds and label not in state.optima
    ]
    config = {
        **run.record,
        "resolved": state.describe(sweep),
        "generators": state.generators,
        "bounds": bounds,
        "sees": {label: sweep.sight(label) for label in receivers},
        "optima": state.optima,
        "cautions": cautions,
        "predicted": _predictions(sweep),
    }
    return Results(
        rows=tuple(rows),
        config=as_json(config),
        versions=versions(),
        device=device_name(sweep.device),
        timing=_timing(sweep, state, compiler),
    )


def versions() -> dict[str, str]:
    """Return the versions of Python and of the packages that numbers may depend on."""
    found = {"python": platform.python_version(), "thiruwb-torch": __version__}
    for package in ("torch", "numpy", "scipy", "hydra-core"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def device_name(device: torch.device) -> str:
    """Return a device as text, with its model if it is a GPU."""
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    return str(device)


def _predictions(sweep: Sweep) -> list[dict[str, Any]]:
    """Return the BER that theory predicts, at the points whose detector has one."""
    predictions = []
    for label, snr_db in sweep.points:
        ber = sweep.detectors[label].predicted_ber(sweep.scenario, snr_db)
        if ber:
            predictions.append({"detector": label, "snr_db": snr_db, "ber": ber})
    return predictions


def _timing(sweep: Sweep, state: State, compiler: Compiler) -> dict[str, Any]:
    packets = sum(tally.packets for tally in state.tallies.values())
    bits = packets * sweep.packet_bits
    return {
        "seconds": state.seconds,
        "bits_per_second": bits / state.seconds if state.seconds else 0.0,
        "ranks": ranks.world_size(),
        "compiled": compiler.is_on,
        "not_compiled": dict(compiler.left_out),
    }
