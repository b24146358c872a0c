"""A comparison's folder is read rightly after an edit, or refused by name."""

import contextlib
import json
import math
import shutil
from dataclasses import replace

import pytest

import thiruwb_torch as uwb
from tests.helpers import DATA
from thiruwb_torch.comparison.entries import UNVERIFIED, stored_board
from thiruwb_torch.comparison.folder import open_folder, save_entries

OWN_TIME = "1.0850718863833817"


@pytest.fixture
def folder(tmp_path):
    """A folder of release 1.2, which has no entries.json."""
    return shutil.copytree(DATA / "formats_v4/comparison", tmp_path / "board")


def entries_in(folder):
    with contextlib.ExitStack() as stack:
        return open_folder(folder, stack)


@contextlib.contextmanager
def edited(path):
    content = json.loads(path.read_text())
    yield content
    path.write_text(json.dumps(content))


def test_stored_entries_come_back_as_they_were(folder):
    entries = entries_in(folder)
    save_entries(folder, entries)
    (folder / "comparison.csv").unlink()
    assert entries_in(folder) == entries


EDITS = {
    "time is nan": lambda cases: cases["paper"][0].update(time=math.nan),
    "the time of 'amp' is '1'": lambda cases: cases["paper"][0].update(rival_times={"amp": "1"}),
    "note is None": lambda cases: cases["paper"][0].update(note=None),
    "is_fair is 'false'": lambda cases: cases["paper"][0].update(is_fair="false"),
    "is_fair is missing": lambda cases: cases["paper"][0].pop("is_fair"),
    "errors is '7'": lambda cases: cases["paper"][0]["counts"]["quick"].update(errors="7"),
    "replicates is .inf.": lambda cases: cases["paper"][0]["counts"]["quick"].update(replicates=[math.inf]),
    "is 'Yours'": lambda cases: cases["paper"][0].update(role="Yours"),
    "listed twice": lambda cases: cases["paper"].append(cases["paper"][0]),
    "'Paper' is no scenario": lambda cases: cases.update(Paper=[]),
    "'fast' is no quality": lambda cases: cases["paper"][0]["counts"].update(fast={}),
}


@pytest.mark.parametrize("message", EDITS)
def test_entries_that_no_run_wrote_are_refused(message, folder):
    save_entries(folder, entries_in(folder))
    with edited(folder / "suite_1/entries.json") as content:
        EDITS[message](content["cases"])
    with pytest.raises(uwb.InputError, match=f"entries.json is damaged.*{message}"):
        entries_in(folder)


@pytest.mark.parametrize("cell", ["nan", "inf", "-1", "fast"])
def test_a_cell_that_is_no_cost_loses_the_costs_of_its_own_row_alone(cell, folder):
    whole = entries_in(folder)
    table = folder / "comparison.csv"
    table.write_text(table.read_text().replace(OWN_TIME, cell))
    found = entries_in(folder)
    own = found["paper"]["own"]
    assert (own.counts, own.time, own.is_fair) == (whole["paper"]["own"].counts, None, False)
    assert found["near_far"] == whole["near_far"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_table_is_read_in_the_encoding_of_a_spreadsheet(encoding, folder):
    table = folder / "comparison.csv"
    text = table.read_text().replace(f"{OWN_TIME},,", f"{OWN_TIME},,geprüft")
    table.write_text(text, encoding=encoding)
    own = entries_in(folder)["paper"]["own"]
    assert (own.time, own.note, own.is_fair) == (float(OWN_TIME), "geprüft", True)


def test_an_empty_note_does_not_vouch_for_a_detector_that_could_be_told_the_truth(folder):
    (folder / "suite_1/paper").rename(folder / "suite_1/interference")
    table = folder / "comparison.csv"
    table.write_text(table.read_text().replace("\npaper,", "\ninterference,"))
    own = entries_in(folder)["interference"]["own"]
    assert (own.time, own.is_fair, "what it was told" in own.note) == (float(OWN_TIME), False, True)


def test_a_row_whose_counts_the_migration_doubts_is_not_fair(folder):
    with edited(folder / "suite_1/paper/state.json") as content:
        content["sweep"]["detectors"]["own"]["learn"] = ["noise"]
    entries = entries_in(folder)["paper"]
    assert (entries["own"].is_fair, entries["own"].note, entries["=rake"].is_fair) == (False, UNVERIFIED, True)


def test_entries_like_those_of_every_rival_and_scenario_are_accepted(folder):
    entries = {
        name: {entry.label: replace(entry, role="yours") for entry in standing.entries}
        for name, standing in stored_board().items()
    }
    save_entries(folder, entries)
    assert entries_in(folder) == entries
