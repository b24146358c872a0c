"""The standard comparison in one call."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch

from thiruwb_torch._support.checks import InputError, require_choice
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch.comparison.cases import QUALITIES, SUITE_VERSION, Case, suite
from thiruwb_torch.comparison.entries import Entries, stored_board
from thiruwb_torch.comparison.folder import SWEEPS, open_folder, save_entries
from thiruwb_torch.comparison.kept import checked_entries
from thiruwb_torch.comparison.rows import pairs_of, rows_of
from thiruwb_torch.comparison.trial import Trial
from thiruwb_torch.detectors.base import Detector, require_detector
from thiruwb_torch.evaluation import ranks
from thiruwb_torch.evaluation.comparison_rows import ComparisonPair, ComparisonRow
from thiruwb_torch.evaluation.standings import Comparison
from thiruwb_torch.evaluation.sweep_checks import require_labels
from thiruwb_torch.reports.comparison_files import write_comparison
from thiruwb_torch.reports.comparison_latex import RIVAL_TITLES, LatexOptions, require_latex_label
from thiruwb_torch.sweeps.record import device_name, versions

Entrant = Detector | Callable[[Case], Detector]


def compare(
    detectors: Mapping[str, Entrant],
    *,
    quality: str = "quick",
    scenarios: str | Sequence[str] | None = None,
    device: str | torch.device = "auto",
    output_dir: str | os.PathLike[str] | None = None,
    progress: Callable[[float, str], None] | None = None,
    latex_rivals: str | Sequence[str] | None = None,
    latex_label: str = "tab:comparison",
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
        output_dir: A folder for the tables and the plot. A comparison that is already there is resumed or
            grown, and keeps its finished rows.
        progress: A function of the share that is done, and of a few words on what is running.
        latex_rivals: The rivals that the LaTeX table shows, such as `["amp", "search", "ml"]`. None takes those that
            your verdicts are against.
        latex_label: The name by which a paper refers to that table.

    Returns:
        The rows of your detectors, the rivals and the bounds, and the ratios between your detectors.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> compare({"mine": uwb.MrcRake()}, scenarios="paper").row("paper", "mine").verdict
        'worse'
    """
    require_choice("quality", quality, tuple(QUALITIES))
    cases = _cases(scenarios)
    place = resolve_device(device)
    builders = _builders(detectors)
    shown_rivals = None if latex_rivals is None else _chosen("latex_rivals", latex_rivals, RIVAL_TITLES)
    latex = LatexOptions(shown_rivals, require_latex_label(latex_label))
    folder = Path(output_dir) if output_dir is not None and ranks.rank() == 0 else None
    with contextlib.ExitStack() as stack:
        stored = ranks.on_first_rank(lambda: open_folder(folder, stack) if folder else {})
        trials = [
            Trial(case, label, build, quality, place, folder and folder / SWEEPS)
            for case in cases
            for label, build in builders.items()
        ]
        _raise_faults_that_are_everywhere(trials)
        entries = ranks.on_first_rank(lambda: checked_entries(stored, trials, builders, place))
        try:
            _run_trials(trials, entries, folder, progress)
        finally:
            # Whatever ends the run, the tables have the rows that were finished.
            earlier = [case for case in suite().values() if case.name in entries]
            shown = {case.name: case for case in (*cases, *earlier)}
            found = _comparison(shown.values(), entries, list(builders), quality, place)
            if folder:
                write_comparison(found, {name: caption(case) for name, case in shown.items()}, folder, latex)
        return found


def _run_trials(
    trials: list[Trial], entries: Entries, folder: Path | None, progress: Callable[[float, str], None] | None
) -> None:
    """Add each trial's entry to `entries`, and store them after each."""

    def show(done: int, share: float) -> None:
        if progress:
            trial = trials[done]
            progress((done + share) / len(trials), f"{trial.label} on {trial.case.name}")

    if folder:
        save_entries(folder, entries)
    for done, trial in enumerate(trials):
        of_the_case = entries.setdefault(trial.case.name, {})
        earlier = of_the_case.get(trial.label)
        of_the_case[trial.label] = trial.run(functools.partial(show, done), earlier)
        if folder:
            save_entries(folder, entries)


def _comparison(
    cases: Iterable[Case], entries: Entries, labels: list[str], quality: str, device: torch.device
) -> Comparison:
    """Return the rows and pairs of some cases. In each, the detectors with these labels come first."""
    rows: list[ComparisonRow] = []
    pairs: list[ComparisonPair] = []
    for case in cases:
        yours = entries.get(case.name, {})
        ordered = [yours[label] for label in dict.fromkeys([*labels, *yours]) if label in yours]
        standing = stored_board()[case.name]
        rows += rows_of(case, ordered, standing, quality)
        pairs += pairs_of(case, ordered, standing, quality)
    return Comparison(tuple(rows), SUITE_VERSION, quality, versions(), device_name(device), tuple(pairs))


def caption(case: Case) -> str:
    return f"{case.summary} The SNR is {case.snr_db:g} dB, and most rivals have up to {case.iterations} iterations."


def _cases(names: str | Sequence[str] | None) -> list[Case]:
    cases = suite()
    listed = tuple(cases) if names is None else _chosen("scenarios", names, cases)
    if not listed:
        raise InputError(f"scenarios must name at least one of {', '.join(cases)}, or be left out for all")
    return [cases[name] for name in listed]


def _chosen(argument: str, names: str | Sequence[str], known: Iterable[str]) -> tuple[str, ...]:
    """Check an argument that is one name or a list of them, and return each name once."""
    listed = names if isinstance(names, list | tuple) else [names]
    return tuple(dict.fromkeys(require_choice(argument, name, tuple(known)) for name in listed))


def _builders(detectors: Mapping[str, Entrant]) -> dict[str, Callable[[Case], Detector]]:
    """Return for each label a function from a case to its detector."""
    if isinstance(detectors, Mapping) and not detectors:
        return {}
    require_labels(detectors)
    builders: dict[str, Callable[[Case], Detector]] = {}
    for label, entrant in detectors.items():
        if callable(entrant) and not isinstance(entrant, torch.nn.Module | type):
            builders[label] = entrant
        else:
            builders[label] = _always(require_detector(entrant, f"detectors[{label!r}]"))
    return builders


def _always(detector: Detector) -> Callable[[Case], Detector]:
    return lambda _: detector


def _raise_faults_that_are_everywhere(trials: list[Trial]) -> None:
    """Raise the error of a detector that can be built for no case, or crashes in all.

    It has a bug or a wrong setting, which its traceback shows better than a table would.
    """
    for label in dict.fromkeys(trial.label for trial in trials):
        own = [trial for trial in trials if trial.label == label]
        first_fault = own[0].fault
        if first_fault and all(map(_is_a_bug, own)):
            raise first_fault


def _is_a_bug(trial: Trial) -> bool:
    is_a_refusal = trial.was_built and isinstance(trial.fault, InputError)
    return trial.fault is not None and not is_a_refusal
