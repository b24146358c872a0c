"""The standard comparison in one call."""

import contextlib
import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch

from thiruwb_torch._support.checks import InputError, require_choice
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch._support.files.storage import locked_folder, require_absent
from thiruwb_torch.comparison.cases import QUALITIES, SUITE_VERSION, Case, suite
from thiruwb_torch.comparison.entries import Entry, stored_board
from thiruwb_torch.comparison.rows import rows_of
from thiruwb_torch.comparison.trial import Trial
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.standings import Comparison
from thiruwb_torch.evaluation.sweep import require_detectors
from thiruwb_torch.reports.comparison_files import COMPARISON_FILES, write_comparison
from thiruwb_torch.sweeps.run import (
    Interrupted,
    device_name,
    on_first_rank,
    versions,
)

Entrant = Detector | Callable[[Case], Detector]
_SWEEPS = f"suite_{SUITE_VERSION}"


def compare(
    detectors: Mapping[str, Entrant],
    *,
    quality: str = "quick",
    scenarios: str | Sequence[str] | None = None,
    device: str | torch.device = "auto",
    output_dir: str | os.PathLike[str] | None = None,
    progress: Callable[[float, str], None] | None = None,
) -> Comparison:
    """Run detectors on the standard suite, and set them against the stored results of tuned rivals.

    This is `thiruwb-compare`. A detector that refuses a scenario, or fails in it, gets the reason in its row. Under
    `torch.distributed` all ranks share the work.

    Args:
        detectors: Yours by label. Each is a detector, or a function that makes one for a `Case`, as
            `lambda case: Amp(case.iterations)` does. With none, you get the rivals alone.
        quality: "quick", or "full" with four times the bits.
        scenarios: Names from `suite`. None takes all.
        device: Where to compute. "auto" takes CUDA if it is present.
        output_dir: A folder for the tables and the plot. A comparison that is already there is resumed, or grown.
        progress: A function of the share that is done, and of a few words on what is running.

    Returns:
        The rows of your detectors, the rivals and the bounds.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> compare({"mine": uwb.MrcRake()}, scenarios="paper").row("paper", "mine").verdict
        'worse'
    """
    require_choice("quality", quality, tuple(QUALITIES))
    cases, place = _cases(scenarios), resolve_device(device)
    entrants = [(case, label, one) for case in cases for label, one in _built(detectors, case).items()]
    folder = Path(output_dir) if output_dir is not None and ranks.rank() == 0 else None
    entries: dict[str, list[Entry]] = {case.name: [] for case in cases}

    def show(done: int, share: float) -> None:
        if progress:
            progress((done + share) / len(entrants), f"{entrants[done][1]} on {entrants[done][0].name}")

    def conclude() -> Comparison:
        rows = [row for case in cases for row in rows_of(case, entries[case.name], stored_board()[case.name], quality)]
        found = Comparison(tuple(rows), SUITE_VERSION, quality, versions(), device_name(place))
        if folder:
            write_comparison(found, {case.name: caption(case) for case in cases}, folder)
        return found

    with contextlib.ExitStack() as stack:
        on_first_rank(lambda: _hold(folder, stack))
        trials = [Trial(*entrant, quality, place, folder and folder / _SWEEPS) for entrant in entrants]
        _raise_faults_that_are_everywhere(trials)
        try:
            for done, trial in enumerate(trials):
                entries[trial.case.name].append(trial.run(functools.partial(show, done)))
        except Interrupted:
            conclude()
            raise
        return conclude()


def caption(case: Case) -> str:
    return f"{case.summary} The SNR is {case.snr_db:g} dB, and rivals have up to {case.iterations} iterations."


def _cases(names: str | Sequence[str] | None) -> list[Case]:
    cases = suite()
    listed = list(cases) if names is None else names if isinstance(names, list | tuple) else [names]
    if not listed:
        raise InputError(f"scenarios must name at least one of {', '.join(cases)}, or be left out for all")
    return [cases[name] for name in dict.fromkeys(require_choice("scenarios", name, tuple(cases)) for name in listed)]


def _built(detectors: Mapping[str, Entrant], case: Case) -> dict[str, Detector]:
    if not isinstance(detectors, Mapping):
        return require_detectors(detectors)
    made = {
        label: one(case) if callable(one) and not isinstance(one, torch.nn.Module | type) else one
        for label, one in detectors.items()
    }
    return require_detectors(made) if made else {}


def _hold(folder: Path | None, stack: contextlib.ExitStack) -> None:
    if folder:
        stack.enter_context(locked_folder(folder))
        if not (folder / _SWEEPS).exists():
            require_absent(folder, *COMPARISON_FILES, "results.json")
        (folder / _SWEEPS).mkdir(exist_ok=True)


def _raise_faults_that_are_everywhere(trials: list[Trial]) -> None:
    """A detector that crashes in every case has a bug, which its traceback shows better than a table would."""
    for label in dict.fromkeys(trial.label for trial in trials):
        faults = [trial.fault for trial in trials if trial.label == label]
        if faults[0] is not None and all(fault and not isinstance(fault, InputError) for fault in faults):
            raise faults[0]
