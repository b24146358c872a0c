"""A whole BER sweep in one call: plan it, carry on from its folder, run it, and write its reports."""

import contextlib
import os
import platform
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar, cast

import torch

from thiruwb_torch._support.checks import InputError, require_flag, require_number
from thiruwb_torch._support.description.compare import compare
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder
from thiruwb_torch._support.settings import as_json
from thiruwb_torch._support.snr import snr_points
from thiruwb_torch._version import __version__
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coverage import coverage_of
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.bound import unseen_fades, with_bounds
from thiruwb_torch.evaluation.cautions import training_cautions
from thiruwb_torch.evaluation.loop import run_blocks
from thiruwb_torch.evaluation.results import Results, save_results
from thiruwb_torch.evaluation.state import State, fresh_state
from thiruwb_torch.evaluation.state_file import load_state, save_state
from thiruwb_torch.evaluation.sweep import Point, Stop, Sweep, plan_sweep
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.reports.sweep_files import write_sweep_reports
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.sweeps.screening.runner import ScreeningRunner

GAUSSIAN_BOUNDS = "the bounds are for Gaussian noise alone, without the impairments"
_SAVE_SECONDS = 2.0
_T = TypeVar("_T")
Points = float | str | Sequence[float] | Mapping[str, float | str | Sequence[float]]


class Interrupted(KeyboardInterrupt):
    """What a sweep raises when Ctrl-C or SIGTERM ends it.

    Args:
        results: Those so far. They have been written, if there is a folder.

    Examples:
        >>> import signal, thiruwb_torch as uwb
        >>> def press_ctrl_c(*_):
        ...     signal.raise_signal(signal.SIGINT)
        >>> try:
        ...     evaluate(Scenario(), {"rake": uwb.MrcRake()}, 30, progress=press_ctrl_c)
        ... except Interrupted as stopped:
        ...     stopped.results.rows[0].stop_reason
        'interrupted'
    """

    def __init__(self, results: Results) -> None:
        super().__init__()
        self.results = results


@dataclass(frozen=True)
class Run:
    """A sweep whose arguments have all been checked."""

    sweep: Sweep
    stop: Stop
    compile: bool
    matched_filter: bool
    any_block: bool  # whether a folder may set the size of a block
    record: dict[str, Any]


def evaluate(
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
    output_dir: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int, int], None] | None = None,
    config: Mapping[str, Any] | None = None,
) -> Results:
    """Measure each detector's BER at each SNR on shared draws, beside the bounds of a lone user.

    This is `thiruwb-eval`. Under `torch.distributed` all ranks share the work.

    Args:
        scenario: What to simulate.
        detectors: The detectors by label. Copies of them are run.
        snr_db: A number, a list or a range such as "0:2:12"; or a dict that gives each label its own.
        ebn0_db: The same as Eb/N0, in place of `snr_db`.
        stop: When a point has been simulated enough.
        seed: The seed of the packets.
        estimator: "counting", or "importance" sampling for rare errors.
        target_ber: Where the dB lost to the bound are reported.
        matched_filter: Add the bound of a lone user with all its taps, even if no detector needs it.
        device: Where to compute. "auto" takes CUDA if it is present.
        compile: Use `torch.compile`.
        block_packets: The packets that are drawn together, on which the counts depend. None suits the device.
        output_dir: A folder for the tables and plots. A run that is already there is resumed, or grown by the new
            points and detectors.
        progress: A function of the points finished, the points in all, and the bits of the longest point.
        config: More settings to record in the results.

    Returns:
        The rows of all detectors and bounds.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> results = evaluate(Scenario(), {"rake": uwb.MrcRake()}, [4], stop=Stop(precision=0, max_bits=5000))
        >>> [(row.detector, row.bits, row.stop_reason) for row in results.rows]
        [('rake', 5000, 'budget'), ('single_user', 0, 'analytic')]
    """
    run = plan_run(
        scenario, detectors, snr_db, ebn0_db, stop, seed, estimator, target_ber, matched_filter, device, compile,
        block_packets, config,
    )  # fmt: skip
    folder = Path(output_dir) if output_dir is not None and ranks.rank() == 0 else None
    with contextlib.ExitStack() as stack:
        run, state = open_state(run, folder, stack)
        if folder:
            write_channel_plot(scenario.channel, folder)
        results, finished = execute(run, state, folder, progress)
        return conclude(results, finished, folder)


def plan_run(
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    snr_db: Points | None,
    ebn0_db: Points | None,
    stop: Stop,
    seed: int,
    estimator: str,
    target_ber: float,
    matched_filter: bool,
    device: str | torch.device,
    compile: bool,
    block_packets: int | None,
    config: Mapping[str, Any] | None,
) -> Run:
    rate = Plan(scenario).code_rate if isinstance(scenario, Scenario) else 1
    if isinstance(ebn0_db, Mapping):
        snr_db = {label: snr_points(snr_db, points, rate) for label, points in ebn0_db.items()}
    elif ebn0_db is not None:
        snr_db = snr_points(snr_db, ebn0_db, rate)
    sweep = plan_sweep(
        scenario, detectors, snr_db, seed, estimator, resolve_device(device), block_packets, matched_filter
    )
    require_number("target_ber", target_ber, 1e-30, 0.49)
    if not isinstance(stop, Stop):
        raise InputError(f"stop must be a Stop, as in Stop(precision=0.1, max_bits=10**6), not {stop!r}")
    if stop.metric == "bler" and estimator != "counting":
        raise InputError("stop.metric=bler needs estimator=counting: importance sampling weights bits, not blocks")
    record = {"stop": asdict(stop), "target_ber": target_ber, **(config or {})}
    record["axis"] = "snr_db" if ebn0_db is None else "ebn0_db"
    record["cautions"] = [
        caution
        for label, one in sweep.detectors.items()
        for caution in training_cautions(
            label, one, coverage_of(scenario, sweep.grids[label]), sweep.needs(label).own_fingers_only
        )
    ]
    record["cautions"] += [GAUSSIAN_BOUNDS] * bool(scenario.impairments)
    flags = require_flag("compile", compile), require_flag("matched_filter", matched_filter)
    return Run(sweep, stop, *flags, block_packets is None, record)


def on_first_rank(find: Callable[[], _T]) -> _T:
    """Rank 0 alone reads the folder, and tells the others what it found or refused."""
    found: _T | InputError | None = None
    try:
        found = find() if ranks.rank() == 0 else None
    except InputError as error:
        found = error
    if isinstance(found := ranks.gather(found)[0], InputError):
        raise found
    return cast(_T, found)


def open_state(run: Run, folder: Path | None, stack: contextlib.ExitStack | None) -> tuple[Run, State]:
    """With a `stack`, the folder is made and locked."""
    sweep = run.sweep
    if any(compare(other, sweep.describe()).changes for other in ranks.gather(sweep.describe())):
        raise InputError("the ranks were given different sweeps; start each with the same settings and files")

    def find() -> tuple[State, int, dict[str, Detector]]:
        if folder and stack:
            stack.enter_context(locked_folder(folder))
        stored, state = load_state(folder, sweep, run.any_block) if folder else (sweep, fresh_state(sweep))
        replaced = {label: one.cpu() for label, one in stored.detectors.items() if one is not sweep.detectors[label]}
        return state, stored.block_packets, replaced

    state, block_packets, replaced = on_first_rank(find)
    sweep = sweep.with_detectors({label: one.to(sweep.device) for label, one in replaced.items()})
    state.stops |= dict.fromkeys(sweep.points, run.stop)
    return replace(run, sweep=replace(sweep, block_packets=block_packets)), state


def execute(
    run: Run, state: State, folder: Path | None, progress: Callable[[int, int, int], None] | None
) -> tuple[Results, bool]:
    """The results, and whether the run came to its end."""
    sweep, runner, saved = run.sweep, ScreeningRunner(run.sweep, compile=run.compile), -_SAVE_SECONDS

    def save() -> None:
        nonlocal saved
        if folder and any(tally.packets for tally in state.tallies.values()):
            folder.mkdir(parents=True, exist_ok=True)
            save_state(folder, sweep, state)
        saved = time.monotonic()

    def after_round(open_points: list[Point]) -> None:
        if time.monotonic() - saved >= _SAVE_SECONDS:
            save()
        if progress:
            bits = max(state.tallies[point].packets for point in sweep.points) * sweep.packet_bits
            progress(len(sweep.points) - len(open_points), len(sweep.points), bits)

    finished = run_blocks(runner, run.stop, state, after_round)
    save()
    rows, bounds = with_bounds(state.rows(sweep, run.stop), sweep, run.stop, state, run.matched_filter)
    record = {**run.record, "resolved": state.describe(sweep), "generators": state.generators, "bounds": bounds}
    record["cautions"] = [*run.record["cautions"], *state.cautions, *unseen_fades(rows, sweep)]
    record["predicted"] = [
        {"detector": label, "snr_db": snr_db, "ber": ber}
        for label, snr_db in sweep.points
        if (ber := sweep.detectors[label].predicted_ber(sweep.scenario, snr_db))
    ]
    return Results(
        tuple(rows), as_json(record), versions(), device_name(sweep.device), _timing(runner, state)
    ), finished


def conclude(results: Results, finished: bool, folder: Path | None) -> Results:
    if folder and any(row.bits for row in results.rows):
        save_results(results, folder)
        write_sweep_reports(results, folder, results.config["target_ber"])
    if not finished:
        raise Interrupted(results)
    return results


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "thiruwb-torch": __version__}
    for package in ("torch", "numpy", "scipy", "hydra-core"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


def device_name(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


def _timing(runner: BlockRunner, state: State) -> dict[str, Any]:
    decided = sum(tally.packets for tally in state.tallies.values()) * runner.sweep.packet_bits
    return {
        "seconds": state.seconds,
        "bits_per_second": decided / state.seconds if state.seconds else 0.0,
        "ranks": ranks.world_size(),
        "compiled": runner.compiled,
    }
