"""BER against any setting: a sweep for each of its values, reported as one."""

import contextlib
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from thiruwb_torch._support.checks import InputError, require_choice, require_numbers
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
from thiruwb_torch.channels.pulse_shapes import BY_NAME as PULSE_BY_NAME
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.results import Results, join_values
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.evaluation.sweep_checks import require_detectors
from thiruwb_torch.link.system import TIMINGS
from thiruwb_torch.reports.channel_plot import write_channel_plot
from thiruwb_torch.simulation.scenario import Scenario, idle_settings
from thiruwb_torch.sweeps.arguments import Points, Run, checked_run
from thiruwb_torch.sweeps.routing import choose_route
from thiruwb_torch.sweeps.run import (
    Progress,
    conclude,
    execute,
    folder_of_this_rank,
    open_state,
)

VARY_FILE = "vary.json"
# The settings whose values are names. All others are varied over numbers.
NAMED_SETTINGS = {"system.timing": TIMINGS, "pulse": tuple(PULSE_BY_NAME)}
_VERSION = 1
Value = float | str
# A function that returns the arguments of `checked_run` for a value of the setting.
Case = Callable[[Value], Mapping[str, Any]]


def vary(
    scenario: Scenario,
    detectors: Mapping[str, Detector],
    snr_db: Points | None = None,
    *,
    key: str,
    values: Sequence[float] | Sequence[str] | str,
    **options: Any,
) -> Results:
    """Run `evaluate` at each value of one setting, for one table and one plot.

    The part that has the setting is built again from its arguments, as the command
    builds it, and keeps what it has learned. All values are checked before the first is
    run, and a setting that has no effect is refused.

    Args:
        scenario: What to simulate.
        detectors: The detectors by label.
        snr_db: The points, as for `evaluate`.
        key: A config key, such as "system.users", "rake.fingers", "channel.taps",
            "iterations" or "detectors.LABEL.damping".
        values: A list of numbers, or a range such as "2:2:16". For "system.timing" and
            "pulse", a list of names. A pulse's name stands for its default shape.
        **options: The other arguments of `evaluate`.

    Returns:
        Results in which each row has its `value`. `results.at(value)` is the sweep at
        one.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> rake = {"rake": uwb.MrcRake()}
        >>> stop = uwb.Stop(0, 2000)
        >>> results = vary(
        ...     Scenario(), rake, 8, key="system.users", values=[2, 4], stop=stop
        ... )
        >>> [row.value for row in results.curve("rake")]
        [2, 4]
    """
    output_dir = options.pop("output_dir", None)
    progress = options.pop("progress", None)
    detectors = require_detectors(detectors)
    given = {"scenario": scenario, "detectors": detectors, "snr_db": snr_db, **options}

    def case(value: Value) -> dict[str, Any]:
        if key == "seed":
            return given | {"seed": value}
        if key == "iterations":
            return given | {"detectors": _with_iterations(detectors, value)}
        if key.partition(".")[0] == "detectors":
            return given | {"detectors": _with_setting(detectors, key, value)}
        return given | {"scenario": rebuilt(scenario, key, value)}

    return run_cases(key, values, case, output_dir, progress)


def run_cases(
    key: str,
    values: Any,
    case: Case,
    output_dir: str | os.PathLike[str] | None,
    progress: Progress | None,
) -> Results:
    """Check the case of each value, and then run them all in rising order."""
    values = listed_values(key, values)
    runs = {value: _rehearsed_run(key, value, case) for value in values}
    _require_an_effect(key, [run.sweep for run in runs.values()])
    folder = folder_of_this_rank(output_dir)
    with contextlib.ExitStack() as stack:
        # The values of earlier runs stay part of the folder. Opening them also shows
        # that the other settings are the same.
        for value in ranks.on_first_rank(lambda: _stored_values(folder, key, stack)):
            if value not in runs:
                runs[value] = _rehearsed_run(key, value, case)
        opened = {
            value: open_state(runs[value], _folder_of(value, folder))
            for value in sorted(runs)
        }
        if folder:
            content = {**header("vary", _VERSION), "key": key, "values": list(opened)}
            write_json(folder / VARY_FILE, content)
            write_channel_plot(runs[min(runs)].sweep.scenario.channel, folder)
        by_value, finished = _execute_all(opened, folder, progress)
        return conclude(join_values(key, by_value), finished, folder)


def _with_iterations(
    detectors: Mapping[str, Detector], iterations: Value
) -> dict[str, Detector]:
    """Return the detectors, with this many iterations in each that can take them."""
    changed = dict(detectors)
    for label, detector in detectors.items():
        is_iterative = "iterations" in inspect.signature(type(detector)).parameters
        # Learned values belong to their own number of iterations.
        if is_iterative and not getattr(detector, "learn", ()):
            path = f"detectors.{label}"
            changed[label] = rebuilt(detector, "iterations", iterations, path)
    return changed


def _with_setting(
    detectors: Mapping[str, Detector], key: str, value: Value
) -> dict[str, Detector]:
    """Return the detectors, with the setting "detectors.LABEL.SETTING" changed."""
    named = [label for label in detectors if key.startswith(f"detectors.{label}.")]
    if not named:
        raise InputError(
            f"key={key} names no listed detector; write detectors.LABEL.SETTING"
        )
    # A label can have dots of its own, so the longest that fits is meant.
    label = max(named, key=len)
    path = f"detectors.{label}"
    setting = key.removeprefix(f"{path}.")
    return {**detectors, label: rebuilt(detectors[label], setting, value, path)}


def listed_values(key: str, values: Any, name: str = "vary.values") -> list[Value]:
    """Return the values of a list or a range, with whole numbers as integers."""
    if key in NAMED_SETTINGS:
        listed = values if isinstance(values, list | tuple) and values else [values]
        return [require_choice(name, value, NAMED_SETTINGS[key]) for value in listed]
    numbers = require_numbers(name, values, -1e18, 1e18)
    return [int(value) if value.is_integer() else value for value in numbers]


def _rehearsed_run(key: str, value: Value, case: Case) -> Run:
    """Check one value's arguments, and show on one packet that its detectors run."""
    try:
        run = checked_run(**case(value))
        one_point_each = [(label, grid[0]) for label, grid in run.sweep.grids.items()]
        # Screening could pass the packet without running any detector.
        runner = BlockRunner(choose_route(run.sweep, may_screen=False))
        runner(0, one_point_each, 1)
    except InputError as error:
        raise InputError(f"at {key}={value}: {error}") from None
    return run


def _require_an_effect(key: str, sweeps: Sequence[Sweep]) -> None:
    """Refuse a setting without effect, whose flat curve would look like a finding."""
    reasons = [_idle_settings(sweep).get(key) for sweep in sweeps]
    if all(reasons):
        raise InputError(
            f"key={key} has no effect here, as {reasons[0]}; change that, or vary "
            "another setting"
        )
    first, *others = (sweep.describe() for sweep in sweeps)
    if others and all(other == first for other in others):
        raise InputError(
            f"key={key} has no effect on this scenario or on any listed detector; vary "
            "another setting"
        )


def _idle_settings(sweep: Sweep) -> dict[str, str]:
    """Return the key of each setting that has no effect on a sweep, with the reason."""
    idle = dict(idle_settings(sweep.scenario))
    for label, detector in sweep.detectors.items():
        if detector.iterations == 1:
            for setting in ("damping", "tolerance"):
                idle[f"detectors.{label}.{setting}"] = "it needs a second iteration"
    return idle


def _folder_of(value: Value, folder: Path | None) -> Path | None:
    return None if folder is None else folder / "values" / str(value)


def _stored_values(
    folder: Path | None, key: str, stack: contextlib.ExitStack
) -> list[Value]:
    """Lock the folder until `stack` closes, and return the values that it holds."""
    if folder is None:
        return []
    folder = stack.enter_context(locked_folder(folder))
    path = folder / VARY_FILE
    if not path.exists():
        of_a_plain_sweep = ("state.json", "results.csv", "results.json", "ber.png")
        require_absent(folder, *of_a_plain_sweep, "tensorboard")
        return []
    content = read_json(path, "vary", _VERSION)
    with reading(path, "the record of a varied sweep"):
        require_same_run(folder, differences(content["key"], key, "vary.key"))
        values = content["values"]
        return [value for value in values if (folder / "values" / str(value)).exists()]


def _execute_all(
    opened: Mapping[Value, tuple[Run, State]],
    folder: Path | None,
    progress: Progress | None,
) -> tuple[dict[Value, Results], bool]:
    """Return the results of each value that was reached, and whether all finished."""
    all_points = sum(len(run.sweep.points) for run, _ in opened.values())
    earlier_points = 0

    def report(finished_points: int, _: int, bits: int) -> None:
        if progress:
            progress(earlier_points + finished_points, all_points, bits)

    by_value = {}
    for value, (run, state) in opened.items():
        own_folder = _folder_of(value, folder)
        by_value[value], finished = execute(run, state, own_folder, report)
        if not finished:
            return by_value, False
        earlier_points += len(run.sweep.points)
    return by_value, True
