"""The comparison folders of release 1.2, which kept their rows only in the tables."""

import contextlib
import csv
from pathlib import Path
from typing import Any

import torch

from thiruwb_torch._support.files.storage import read_json, reading
from thiruwb_torch.comparison.cases import QUALITIES, SEED, Case, budget, suite
from thiruwb_torch.comparison.entries import TOLD_MORE, UNVERIFIED, Entries, Entry
from thiruwb_torch.evaluation.lone_user import LoneUser
from thiruwb_torch.evaluation.results import Row
from thiruwb_torch.evaluation.state import State
from thiruwb_torch.evaluation.state_file import STATE_FILE, STATE_VERSION
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.evaluation.tally import Tally
from thiruwb_torch.reports.tables import as_text

_LOST = "its costs and notes were not kept; run it again in this folder for a verdict"


def entries_without_their_file(sweeps: Path) -> Entries:
    """Return a folder's finished entries: their counts from its states, the rest from its table."""
    described = _described_in(sweeps.parent / "comparison.csv")
    entries: Entries = {}
    for name, case in suite().items():
        path = sweeps / name / STATE_FILE
        if not path.exists():
            continue
        content = read_json(path, "state", STATE_VERSION)
        with reading(path, "the state of a sweep"):
            for row in _last_iterations(case, content):
                reached = [quality for quality in QUALITIES if row.bits >= budget(case, quality).max_bits]
                if reached:
                    rest = described.get((name, as_text(row.detector)), {"note": _LOST, "is_fair": False})
                    sees_more = row.detector in content["sees_more"]
                    entry = Entry(row.detector, "yours", {reached[-1]: row}, sees_more=sees_more, **rest)
                    entries.setdefault(name, {})[row.detector] = entry
    return entries


def _last_iterations(case: Case, content: dict[str, Any]) -> list[Row]:
    """Return the row of each detector in a stored state, after its last iteration."""
    stored = content["sweep"]
    tallies, lost = (
        {(one["detector"], one["snr_db"]): Tally.from_json(one) for one in content[name]}
        for name in ("tallies", "lost")
    )
    state = State(tallies, stored["detectors"], content["sees_more"], lost=lost)
    sweep = Sweep(
        scenario=case.scenario,
        plan=Plan(case.scenario),
        detectors={},
        grids={},
        seed=SEED,
        estimator="counting",
        device=torch.device("cpu"),
        block_packets=stored["block_packets"],
        described={},
        found_values={},
    )
    last = {row.detector: row for row in state.rows(sweep, budget(case, "quick"))}
    return [row for label, row in last.items() if stored["detectors"][label]["kind"] != LoneUser.__name__]


def _described_in(table: Path) -> dict[tuple[str, str], dict[str, Any]]:
    """Return the costs and notes in a table, by scenario and label.

    A table that a spreadsheet has saved in another form gives none.
    """
    described = {}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, csv.Error):
        lines = table.read_text(encoding="utf-8-sig").splitlines(keepends=True)
        for row in csv.DictReader(lines):
            if row["role"] != "yours" or not row["errors"]:
                continue
            was_doubted = "resumed although" in row["note"]
            described[row["scenario"], row["detector"]] = {
                "parameters": int(row["parameters"]),
                "multiplications": float(row["multiplications"]) if row["multiplications"] else None,
                "time": float(row["time"]),
                "note": UNVERIFIED if was_doubted else row["note"].removeprefix("'"),
                "is_fair": TOLD_MORE not in row["note"] and not was_doubted,
            }
    return described
