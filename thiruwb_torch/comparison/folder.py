"""A comparison's folder, which keeps every row that has been finished in it."""

import contextlib
import math
from dataclasses import asdict
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from thiruwb_torch._released.comparison import entries_without_their_file, with_unpaired_noted
from thiruwb_torch._support.checks import is_number
from thiruwb_torch._support.files.storage import header, locked_folder, read_json, reading, require_absent, write_json
from thiruwb_torch.comparison.cases import QUALITIES, SUITE_VERSION, suite
from thiruwb_torch.comparison.entries import Entries, Entry, entry_from_json
from thiruwb_torch.comparison.rivals import MAKERS
from thiruwb_torch.evaluation.results import Row
from thiruwb_torch.reports.comparison_files import COMPARISON_FILES, PAIRS_FILE

SWEEPS = f"suite_{SUITE_VERSION}"
_ENTRIES_FILE = "entries.json"
_VERSION = 1


def open_folder(folder: Path, stack: contextlib.ExitStack) -> Entries:
    """Make a folder and lock it for as long as the stack lasts. Return its finished entries."""
    stack.enter_context(locked_folder(folder))
    if not (folder / SWEEPS).exists():
        require_absent(folder, *COMPARISON_FILES, PAIRS_FILE, "results.json")
    (folder / SWEEPS).mkdir(exist_ok=True)
    return with_unpaired_noted(_read_entries(folder / SWEEPS), folder / SWEEPS)


def _read_entries(sweeps: Path) -> Entries:
    path = sweeps / _ENTRIES_FILE
    if not path.exists():
        return entries_without_their_file(sweeps)
    content = read_json(path, "entries", _VERSION)
    with reading(path, "the entries of a comparison"):
        return {case: _read_case(case, stored) for case, stored in content["cases"].items()}


def _read_case(case: str, stored_entries: list[dict[str, Any]]) -> dict[str, Entry]:
    """Return a case's entries by label. What no run would have written raises a ValueError."""
    if case not in suite():
        raise ValueError(f"{case!r} is no scenario")
    entries = {}
    for stored in stored_entries:
        _require_fields(stored, Entry)
        label = stored["label"]
        if stored["role"] != "yours":
            raise ValueError(f"the role of {label!r} is {stored['role']!r}")
        if label in entries:
            raise ValueError(f"{label!r} is listed twice in {case}")
        for rival, time in stored["rival_times"].items():
            if rival not in MAKERS or not _has_type(time, float):
                raise ValueError(f"the time of {rival!r} is {time!r}")
        for quality, row in stored["counts"].items():
            if quality not in QUALITIES:
                raise ValueError(f"{quality!r} is no quality")
            # No verdict rests on the shares.
            _require_fields({"shares": None} | row, Row)
        entries[label] = entry_from_json(stored)
    return entries


def _require_fields(stored: dict[str, Any], kind: type) -> None:
    """Require every field of a dataclass, since a default could turn a verdict."""
    for name, hint in get_type_hints(kind).items():
        if name not in stored:
            raise ValueError(f"{name} is missing")
        if not _has_type(stored[name], hint):
            raise ValueError(f"{name} is {stored[name]!r}")


def _has_type(value: Any, hint: Any) -> bool:
    """Return whether a value from JSON has an annotated type. A float must be finite."""
    origin = get_origin(hint) or hint
    if origin is UnionType:
        return any(_has_type(value, one) for one in get_args(hint))
    if origin is tuple:
        return isinstance(value, list) and all(_has_type(item, get_args(hint)[0]) for item in value)
    if origin is float:
        return is_number(value) and math.isfinite(value)
    return type(value) is origin


def save_entries(folder: Path, entries: Entries) -> None:
    """Store the entries of your detectors, so that later runs keep them in the tables."""
    cases = {case: list(map(asdict, by_label.values())) for case, by_label in entries.items()}
    write_json(folder / SWEEPS / _ENTRIES_FILE, {**header("entries", _VERSION), "cases": cases})
