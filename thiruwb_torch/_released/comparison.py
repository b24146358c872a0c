"""The comparison folders of earlier releases.

Release 1.2 kept its rows only in the tables, and a GPU drew its own packets.
"""

import contextlib
import csv
import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from thiruwb_torch._released.evaluation.states import as_version_5
from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch._support.files.encoding import read_text
from thiruwb_torch._support.files.storage import read_json, reading
from thiruwb_torch.comparison.cases import QUALITIES, SEED, Case, budget, suite
from thiruwb_torch.comparison.entries import (
    TOLD_MORE,
    UNPAIRED,
    UNVERIFIED,
    Entries,
    Entry,
)
from thiruwb_torch.evaluation.lone_user import LoneUser
from thiruwb_torch.evaluation.results import Row
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.state_file import STATE_FILE, STATE_VERSION
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.evaluation.tally import Tally
from thiruwb_torch.reports.tables import as_text
from thiruwb_torch.simulation.plan import Plan

_REMEDY = "run it again in this folder for a verdict"
_LOST = f"its costs and notes were not kept; {_REMEDY}"
_NEEDS_UNKNOWN = f"what it was told of the truth was not recorded; {_REMEDY}"

Line = dict[str, str]  # of a table, by the name of each column


def began_on_a_gpus_packets(case_folder: Path | None) -> bool:
    """Return whether a GPU drew the packets of a case, whose sweep must go on so."""
    if case_folder is None or not (case_folder / STATE_FILE).exists():
        return False
    path = case_folder / STATE_FILE
    content = read_json(path, "state", STATE_VERSION)
    with reading(path, "the state of a sweep"):
        return bool(content["sweep"]["device"] != "cpu")


def with_unpaired_noted(entries: Entries, sweeps: Path) -> Entries:
    """Return a folder's entries, with a note on those that a GPU's packets made."""
    noted = dict(entries)
    for name, by_label in entries.items():
        if began_on_a_gpus_packets(sweeps / name):
            noted[name] = {label: as_unpaired(one) for label, one in by_label.items()}
    return noted


def as_unpaired(entry: Entry) -> Entry:
    """Return an entry with the note that its packets are not those of the rivals."""
    if not entry.counts or UNPAIRED in entry.note:
        return entry
    return replace(entry, note="; ".join(filter(None, [entry.note, UNPAIRED])))


def entries_without_their_file(sweeps: Path) -> Entries:
    """Return a folder's finished entries.

    Their counts come from its states, and their costs and notes from its table.
    """
    lines = _lines_of_yours(sweeps.parent / "comparison.csv")
    entries: Entries = {}
    for name, case in suite().items():
        path = sweeps / name / STATE_FILE
        if not path.exists():
            continue
        content = read_json(path, "state", STATE_VERSION)
        with reading(path, "the state of a sweep"):
            if content["format_version"] == 4:
                content = as_version_5(content, {})
            for entry in _finished_entries(case, content):
                line = lines.get((name, as_text(entry.label)), {})
                is_mixed = entry.label in content["mixed"]
                judged = _judged(_with_line(entry, line), case, is_mixed)
                entries.setdefault(name, {})[entry.label] = judged
    return entries


def _finished_entries(case: Case, content: dict[str, Any]) -> list[Entry]:
    """Return an entry for each detector in a state that has reached a quality."""
    entries = []
    for row in _last_iterations(case, content):
        reached = [one for one in QUALITIES if row.bits >= budget(case, one).max_bits]
        if reached:
            entry = Entry(
                label=row.detector,
                role="yours",
                counts={reached[-1]: row},
                sees_more=row.detector in content["sees_more"],
                description=content["sweep"]["detectors"][row.detector],
            )
            entries.append(entry)
    return entries


def _last_iterations(case: Case, content: dict[str, Any]) -> list[Row]:
    """Return the row of each detector in a stored state, after its last iteration."""

    def tallies(name: str) -> dict[tuple[str, float], Tally]:
        return {
            (one["detector"], one["snr_db"]): Tally.from_json(one)
            for one in content[name]
        }

    detectors = content["sweep"]["detectors"]
    sees_more = content["sees_more"]
    state = State(tallies("tallies"), detectors, sees_more, lost=tallies("lost"))
    sweep = Sweep(
        scenario=case.scenario,
        plan=Plan(case.scenario),
        detectors={},
        grids={},
        seed=SEED,
        estimator="counting",
        device=torch.device("cpu"),
        seed_device=torch.device("cpu"),
        block_packets=content["sweep"]["block_packets"],
        described={},
        found_values={},
    )
    last = {row.detector: row for row in state.rows(sweep, budget(case, "quick"))}
    bounds = [label for label in last if detectors[label]["kind"] == LoneUser.__name__]
    return [row for label, row in last.items() if label not in bounds]


def _lines_of_yours(table: Path) -> dict[tuple[str, str], Line]:
    """Return the lines of a user's counted detectors, by scenario and label.

    A table that a spreadsheet has saved in another form gives none.
    """
    try:
        lines = csv.DictReader(io.StringIO(read_text(table)))
        return {
            (line["scenario"], line["detector"]): line
            for line in lines
            if line["role"] == "yours" and line["errors"]
        }
    except (OSError, ValueError, KeyError, csv.Error):
        return {}


def _with_line(entry: Entry, line: Line) -> Entry:
    """Return an entry with the costs and note in its line, if they can all be read."""
    with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
        return replace(
            entry,
            parameters=require_integer("parameters", int(line["parameters"]), 0),
            multiplications=_cost(line["multiplications"]),
            time=_cost(line["time"]),
            note=line["note"].removeprefix("'"),
        )
    return replace(entry, note=_LOST, is_fair=False)


def _cost(cell: str) -> float | None:
    return require_number("cost", float(cell), 0) if cell != "" else None


def _judged(entry: Entry, case: Case, is_mixed: bool) -> Entry:
    """Mark an entry as unfair if it is, or if only an editable note would tell."""
    if is_mixed or "resumed although" in entry.note:
        return replace(entry, note=UNVERIFIED, is_fair=False)
    if TOLD_MORE in entry.note:
        return replace(entry, is_fair=False)
    scenario = case.scenario
    has_a_truth_to_tell = scenario.estimation != "known" or scenario.impairments
    if entry.is_fair and has_a_truth_to_tell:
        note = "; ".join(filter(None, [entry.note, _NEEDS_UNKNOWN]))
        return replace(entry, note=note, is_fair=False)
    return entry
