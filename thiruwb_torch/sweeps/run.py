"""A whole BER sweep in one call, from its arguments to the files in its folder.

To follow one packet from `evaluate` to a counted error, read on in this order:

1. `checked_run` checks the arguments, and `open_state` reads any earlier counts.
2. `execute` chooses a route, and `evaluation.loop` hands out blocks of packets.
3. A `BlockRunner` in `evaluation.blocks` seeds the packet's block by its index.
4. The route, most plainly `EverySymbol` in `evaluation.routes`, simulates the block and
   goes through the detectors and SNRs.
5. `evaluation.scoring` runs one detector, and compares its decisions with the message.
6. Back in the loop, the `State` adds the block's errors to each point's tally, and says
   whether that point needs more.
7. `results_of` turns the tallies into rows, and `conclude` writes the reports.
"""

import contextlib
import functools
import math
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.compare import (
    compare_descriptions as compare_descriptions,
)
from thiruwb_torch._support.files.storage import locked_folder
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.compile_hint import CompileHint, hint_display
from thiruwb_torch.evaluation.compiled_steps import would_compile_most
from thiruwb_torch.evaluation.loop import run_blocks
from thiruwb_torch.evaluation.results import Results, save_results
from thiruwb_torch.evaluation.state import State, fresh_state
from thiruwb_torch.evaluation.state_file import load_state, save_state
from thiruwb_torch.evaluation.sweep import Point, Stop, Sweep
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.reports.sweep_files import write_sweep_reports
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.sweeps.arguments import Points, Run, checked_run
from thiruwb_torch.sweeps.record import results_of
from thiruwb_torch.sweeps.routing import choose_route

_SECONDS_BETWEEN_SAVES = 2.0
# A function of the points finished, the points in all, and the longest point's bits.
Progress = Callable[[int, int, int], None]


class Interrupted(KeyboardInterrupt):
    """What a sweep raises when Ctrl-C or SIGTERM ends it.

    Args:
        results: The results so far. They have been written, if there is a folder.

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
    """Measure each detector's BER at each SNR, beside the bounds of a lone user.

    All detectors and SNRs share the same packets. This is `thiruwb-eval`. Under
    `torch.distributed` all ranks share the work.

    Args:
        scenario: What to simulate.
        detectors: The detectors by label. Copies of them are run.
        snr_db: A number, a list or a range such as "0:2:12"; or a dict that gives each
            label its own.
        ebn0_db: The same as Eb/N0, in place of `snr_db`.
        stop: When a point has been simulated enough.
        seed: The seed of the packets.
        estimator: "counting", or "importance" sampling for rare errors.
        target_ber: The BER at which the dB lost to the bound are reported.
        matched_filter: Add the bound of a lone user with all its taps, even if no
            detector needs it.
        device: Where to compute. "auto" takes CUDA if it is present.
        compile: Use `torch.compile`.
        block_packets: The packets that are drawn together, on which the counts depend.
            None suits the device.
        output_dir: A folder for the tables and plots. A run that is already there is
            resumed, or grown by the new points and detectors.
        progress: A function of the points finished, the points in all, and the bits of
            the longest point.
        config: More settings to record in the results.

    Returns:
        The rows of all detectors and bounds.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> stop = Stop(precision=0, max_bits=5000)
        >>> results = evaluate(Scenario(), {"rake": uwb.MrcRake()}, [4], stop=stop)
        >>> [(row.detector, row.bits, row.stop_reason) for row in results.rows]
        [('rake', 5000, 'budget'), ('single_user', 0, 'analytic')]
    """
    run = checked_run(
        scenario,
        detectors,
        snr_db,
        ebn0_db=ebn0_db,
        stop=stop,
        seed=seed,
        estimator=estimator,
        target_ber=target_ber,
        matched_filter=matched_filter,
        device=device,
        compile=compile,
        block_packets=block_packets,
        config=config,
    )
    folder = folder_of_this_rank(output_dir)
    with contextlib.ExitStack() as stack:
        run, state = open_state(run, folder, stack)
        if folder:
            write_channel_plot(scenario.channel, folder)
        results, finished = execute(run, state, folder, progress)
        return conclude(results, finished, folder)


def folder_of_this_rank(output_dir: str | os.PathLike[str] | None) -> Path | None:
    """Return the folder on rank 0, which alone reads and writes, and None elsewhere."""
    if output_dir is None or ranks.rank() != 0:
        return None
    return Path(output_dir)


def open_state(
    run: Run, folder: Path | None, stack: contextlib.ExitStack | None = None
) -> tuple[Run, State]:
    """Return the run as its folder continues it, and its counts so far.

    With a `stack`, the folder is made, and stays locked until the stack closes.
    """
    _require_same_sweep_on_all_ranks(run.sweep)
    stored = ranks.on_first_rank(lambda: _read_folder(run, folder, stack))
    device = run.sweep.device
    replaced = {label: one.to(device) for label, one in stored.detectors.items()}
    sweep = run.sweep.with_detectors(replaced)
    sweep = replace(sweep, block_packets=stored.block_packets)
    stored.state.stops |= dict.fromkeys(sweep.points, run.stop)
    return replace(run, sweep=sweep), stored.state


def execute(
    run: Run, state: State, folder: Path | None, progress: Progress | None
) -> tuple[Results, bool]:
    """Run the blocks that a state still needs, and save it as they come in.

    Returns:
        The results, and whether the run came to its end without being interrupted.
    """
    sweep = run.sweep
    runner = BlockRunner(choose_route(sweep), compile=run.compile)
    last_saved = -math.inf
    hint = CompileHint(functools.partial(would_compile_most, sweep))
    say_hint = None if run.compile else hint_display()

    def after_round(open_points: list[Point]) -> None:
        nonlocal last_saved
        if time.monotonic() - last_saved >= _SECONDS_BETWEEN_SAVES:
            _save_any_counts(sweep, state, folder)
            last_saved = time.monotonic()
        if progress:
            points = sweep.points
            most_packets = max(state.tallies[point].packets for point in points)
            finished_points = len(points) - len(open_points)
            progress(finished_points, len(points), most_packets * sweep.packet_bits)
        if say_hint and open_points:
            packets = min(state.tallies[point].packets for point in open_points)
            hint.offer(packets, sweep.budget_packets(run.stop), say_hint)

    finished = run_blocks(runner, run.stop, state, after_round)
    _save_any_counts(sweep, state, folder)
    return results_of(run, state, runner.compiler), finished


def conclude(results: Results, finished: bool, folder: Path | None) -> Results:
    """Write the results and their reports, and then raise if the run was cut short."""
    if folder and any(row.bits for row in results.rows):
        save_results(results, folder)
        write_sweep_reports(results, folder, results.config["target_ber"])
    if not finished:
        raise Interrupted(results)
    return results


class _Stored(NamedTuple):
    """What rank 0 finds in a folder, in a form that it can send to the other ranks."""

    state: State
    block_packets: int
    # Detectors that must take the place of the given ones, on the CPU.
    detectors: dict[str, Detector]


def _read_folder(
    run: Run, folder: Path | None, stack: contextlib.ExitStack | None
) -> _Stored:
    given = run.sweep
    if folder is None:
        return _Stored(fresh_state(given), given.block_packets, {})
    if stack:
        stack.enter_context(locked_folder(folder))
    stored, state = load_state(folder, given, run.takes_stored_block_size)
    replaced = {
        label: detector.cpu()
        for label, detector in stored.detectors.items()
        if detector is not given.detectors[label]
    }
    return _Stored(state, stored.block_packets, replaced)


def _require_same_sweep_on_all_ranks(sweep: Sweep) -> None:
    own = sweep.describe()
    if any(compare_descriptions(other, own).changes for other in ranks.gather(own)):
        raise InputError(
            "the ranks were given different sweeps; start each with the same settings "
            "and files"
        )


def _save_any_counts(sweep: Sweep, state: State, folder: Path | None) -> None:
    if folder and any(tally.packets for tally in state.tallies.values()):
        folder.mkdir(parents=True, exist_ok=True)
        save_state(folder, sweep, state)
