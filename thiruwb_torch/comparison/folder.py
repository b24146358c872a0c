"""A comparison's folder, which keeps every row that has been finished in it."""

import contextlib
from dataclasses import asdict
from pathlib import Path

from thiruwb_torch._released.comparison import entries_without_their_file
from thiruwb_torch._support.files.storage import header, locked_folder, read_json, reading, require_absent, write_json
from thiruwb_torch.comparison.cases import SUITE_VERSION
from thiruwb_torch.comparison.entries import Entries, entry_from_json
from thiruwb_torch.reports.comparison_files import COMPARISON_FILES

SWEEPS = f"suite_{SUITE_VERSION}"
_ENTRIES_FILE = "entries.json"
_VERSION = 1


def open_folder(folder: Path, stack: contextlib.ExitStack) -> Entries:
    """Make a folder and lock it for as long as the stack lasts. Return its finished entries."""
    stack.enter_context(locked_folder(folder))
    if not (folder / SWEEPS).exists():
        require_absent(folder, *COMPARISON_FILES, "results.json")
    (folder / SWEEPS).mkdir(exist_ok=True)
    path = folder / SWEEPS / _ENTRIES_FILE
    if not path.exists():
        return entries_without_their_file(folder / SWEEPS)
    content = read_json(path, "entries", _VERSION)
    with reading(path, "the entries of a comparison"):
        return {
            case: {stored["label"]: entry_from_json(stored) for stored in entries}
            for case, entries in content["cases"].items()
        }


def save_entries(folder: Path, entries: Entries) -> None:
    """Store the entries of your detectors, so that later runs keep them in the tables."""
    cases = {case: list(map(asdict, by_label.values())) for case, by_label in entries.items()}
    write_json(folder / SWEEPS / _ENTRIES_FILE, {**header("entries", _VERSION), "cases": cases})
