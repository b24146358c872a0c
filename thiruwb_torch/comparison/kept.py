"""Checking the entries that earlier runs left in a folder against today's detectors."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch

from thiruwb_torch._support.description.compare import compare_descriptions
from thiruwb_torch._support.description.objects import CLASS_CODE, items_within
from thiruwb_torch.comparison.cases import Case, suite
from thiruwb_torch.comparison.entries import Entries, Entry
from thiruwb_torch.comparison.trial import Trial, planned_run
from thiruwb_torch.detectors.base import Detector

Builder = Callable[[Case], Detector]
# The descriptions of detectors, by the name of their case and their label.
Descriptions = dict[tuple[str, str], Any]


def checked_entries(
    entries: Entries,
    trials: Iterable[Trial],
    builders: Mapping[str, Builder],
    device: torch.device,
) -> Entries:
    """Return a folder's entries, each marked with what this run can tell of its code."""
    present = {(trial.case.name, trial.label): trial.description for trial in trials}
    present |= _in_other_cases(entries, present, builders, device)
    present_classes = _classes_in(list(present.values()))
    checked: Entries = {name: {} for name in entries}
    for name, by_label in entries.items():
        for label, entry in by_label.items():
            description = present.get((name, label))
            checked[name][label] = _checked(entry, description, present_classes)
    return checked


def _in_other_cases(
    entries: Entries,
    known: Descriptions,
    builders: Mapping[str, Builder],
    device: torch.device,
) -> Descriptions:
    """Describe this run's detectors in the cases that only earlier runs counted."""
    found = {}
    for name, case in suite().items():
        for label, entry in entries.get(name, {}).items():
            if entry.counts and label in builders and (name, label) not in known:
                found[name, label] = _description(case, label, builders[label], device)
    return found


def _description(case: Case, label: str, build: Builder, device: torch.device) -> Any:
    """Describe a detector as its sweep would, or return None if it cannot run."""
    # Nobody asked for this case, so its warnings and failures are not shown.
    with warnings.catch_warnings(action="ignore"):
        try:
            run = planned_run(case, label, build(case), "quick", device)
        except Exception:
            return None
    return run.sweep.described["detectors"][label]


def _checked(entry: Entry, present: Any, present_classes: dict[str, set[str]]) -> Entry:
    """Mark an entry, given the present description of its detector or None."""
    if present is not None and entry.description is not None:
        changes, doubts = compare_descriptions(entry.description, present)
        return replace(entry, is_checked=True, is_outdated=bool(changes or doubts))

    # Its class may have been edited, and then listed under a new label.
    has_an_edited_class = any(
        name in present_classes and not hashes <= present_classes[name]
        for name, hashes in _classes_in(entry.description).items()
    )
    is_outdated = entry.is_outdated or has_an_edited_class
    return replace(entry, is_checked=False, is_outdated=is_outdated)


def _classes_in(description: Any) -> dict[str, set[str]]:
    """Return the hashes of the code of a user's classes, by the name of the class."""
    found: dict[str, set[str]] = {}
    for key, item in items_within(description):
        if key == CLASS_CODE:
            name, _, code_hash = item.rpartition(" ")
            found.setdefault(name, set()).add(code_hash)
    return found
