"""BER against any numeric setting: one sweep for each of its values, reported as one."""

import contextlib
import inspect
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from thiruwb_torch._support.checks import InputError, require_numbers
from thiruwb_torch._support.description.building import rebuilt
from thiruwb_torch._support.files.storage import (
    header,
    locked_folder,
    read_json,
    reading,
    require_absent,
    require_same_run,
    write_json,
)
from thiruwb_torch._support.settings import differences
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.results import Results, join_values
from thiruwb_torch.evaluation.sweep import Sweep, require_detectors
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.simulation.scenario import Scenario, idle_settings
from thiruwb_torch.sweeps.run import Points, Run, conclude, evaluate, execute, on_first_rank, open_state, plan_run

VARY_FILE = "vary.json"
_VERSION = 1
# For a value, the arguments of `evaluate`.
Case = Callable[[float], Mapping[str, Any]]


def vary(
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    snr_db: Points | None = None,
    *,
    key: str,
    values: Sequence[float] | str,
    **options: Any,
) -> Results:
    """Run `evaluate` at each value of one numeric setting, with one table and one plot against it.

    The part that has the setting is built again from its arguments, as the command builds it, and keeps what it has
    learned. All values are checked before the first is run, and a setting that has no effect is refused.

    Args:
        scenario: What to simulate.
        detectors: The detectors by label.
        snr_db: The points, as for `evaluate`.
        key: A config key, such as "system.users", "rake.fingers", "channel.taps", "iterations" or
            "detectors.LABEL.damping".
        values: A list, or a range such as "2:2:16".
        **options: The other arguments of `evaluate`.

    Returns:
        Results in which each row has its `value`. `results.at(value)` is the sweep at one.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> stop = uwb.Stop(0, 2000)
        >>> results = vary(Scenario(), {"rake": uwb.MrcRake()}, 8, key="system.users", values=[2, 4], stop=stop)
        >>> [row.value for row in results.curve("rake")]
        [2, 4]
    """
    output_dir, progress = options.pop("output_dir", None), options.pop("progress", None)
    detectors = require_detectors(detectors)

    def case(value: float) -> dict[str, Any]:
        changed = {"scenario": scenario, "detectors": dict(detectors), "snr_db": snr_db, **options}
        head, _, rest = key.partition(".")
        if key == "seed":
            changed[key] = value
        elif key == "iterations":
            for label in filter(lambda label: _follows_iterations(detectors[label]), detectors):
                changed["detectors"][label] = rebuilt(detectors[label], key, value, f"detectors.{label}")
        elif head == "detectors":
            label = max((label for label in detectors if rest.startswith(f"{label}.")), key=len, default="")
            if not label:
                raise InputError(f"key={key} names no listed detector; write detectors.LABEL.SETTING")
            changed["detectors"][label] = rebuilt(detectors[label], rest[len(label) + 1 :], value, f"{head}.{label}")
        else:
            changed["scenario"] = rebuilt(scenario, key, value)
        return changed

    return run_cases(key, values, case, output_dir, progress)


def run_cases(
    key: str,
    values: Any,
    case: Case,
    output_dir: str | os.PathLike[str] | None,
    progress: Callable[[int, int, int], None] | None,
) -> Results:
    listed = [
        int(value) if value.is_integer() else value for value in require_numbers("vary.values", values, -1e18, 1e18)
    ]
    folder = Path(output_dir) if output_dir is not None and ranks.rank() == 0 else None
    runs = {value: _checked(key, value, case) for value in listed}
    _require_an_effect(key, runs)
    with contextlib.ExitStack() as stack:
        # Values of earlier runs in the folder stay part of it, which also shows that the other settings are the same.
        stored = on_first_rank(
            lambda: _stored_values(stack.enter_context(locked_folder(folder)), key) if folder else []
        )
        runs |= {value: _checked(key, value, case) for value in stored if value not in runs}
        folders = {value: folder and folder / "values" / str(value) for value in sorted(runs)}
        opened = {value: open_state(runs[value], own, None) for value, own in folders.items()}
        if folder:
            write_json(folder / VARY_FILE, {**header("vary", _VERSION), "key": key, "values": list(folders)})
            write_channel_plot(runs[min(runs)].sweep.scenario.channel, folder)
        found, done, finished = {}, 0, True
        points = sum(len(run.sweep.points) for run in runs.values())

        def report(points_finished: int, _: int, bits: int) -> None:
            if progress:
                progress(done + points_finished, points, bits)

        for value, (run, state) in opened.items():
            found[value], finished = execute(run, state, folders[value], report)
            done += len(run.sweep.points)
            if not finished:
                break
        return conclude(join_values(key, found), finished, folder)


def _checked(key: str, value: float, case: Case) -> Run:
    """One packet shows whether the detectors can take this value at all."""
    with _naming(key, value):
        given = inspect.signature(evaluate).bind(**case(value))
        given.apply_defaults()
        run = plan_run(**{name: given.arguments[name] for name in inspect.signature(plan_run).parameters})
        BlockRunner(run.sweep)(0, [(label, grid[0]) for label, grid in run.sweep.grids.items()], 1)
    return run


@contextlib.contextmanager
def _naming(key: str, value: float) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"at {key}={value}: {error}") from None


def _stored_values(folder: Path, key: str) -> list[float]:
    path = folder / VARY_FILE
    if not path.exists():
        require_absent(folder, "state.json", "results.csv", "results.json", "ber.png", "tensorboard")
        return []
    content = read_json(path, "vary", _VERSION)
    with reading(path, "the record of a varied sweep"):
        require_same_run(folder, differences(content["key"], key, "vary.key"))
        return [value for value in content["values"] if (folder / "values" / str(value)).exists()]


def _follows_iterations(detector: Detector) -> bool:
    """Learned values belong to their own number of iterations."""
    return "iterations" in inspect.signature(type(detector)).parameters and not getattr(detector, "learn", ())


def _require_an_effect(key: str, runs: Mapping[float, Run]) -> None:
    """A setting without one would give a flat curve, which looks like a finding."""
    sweeps = [run.sweep for run in runs.values()]
    reasons = [_idle_settings(sweep).get(key) for sweep in sweeps]
    if all(reasons):
        raise InputError(f"key={key} has no effect here, as {reasons[0]}; change that, or vary another setting")
    if len(sweeps) > 1 and all(sweep.describe() == sweeps[0].describe() for sweep in sweeps[1:]):
        raise InputError(f"key={key} has no effect on this scenario or on any listed detector; vary another setting")


def _idle_settings(sweep: Sweep) -> dict[str, str]:
    once = [label for label, detector in sweep.detectors.items() if detector.iterations == 1]
    keys = (f"detectors.{label}.{name}" for label in once for name in ("damping", "tolerance"))
    return idle_settings(sweep.scenario) | dict.fromkeys(keys, "it needs a second iteration")
