"""No accident gets a detector the verdict "better", and no finished row is lost."""

import shutil
import signal
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import DATA, read_csv
from thiruwb_torch.comparison import run
from thiruwb_torch.comparison.cases import QUALITIES
from thiruwb_torch.comparison.entries import Entry, stored_board
from thiruwb_torch.comparison.rows import rows_of


@pytest.fixture(autouse=True)
def quickly(monkeypatch):
    """Small budgets, and neither timing nor plots."""
    small = {name: replace(case, bits=case.bits // 20) for name, case in uwb.suite().items()}
    monkeypatch.setattr(run, "suite", lambda: small)
    monkeypatch.setattr("thiruwb_torch.comparison.trial.timed_with_rivals", lambda *_: (1.0, {"sic": 1.0}))
    monkeypatch.setattr("thiruwb_torch.reports.comparison_files.plot_comparison", lambda _: None)
    monkeypatch.setattr("thiruwb_torch.reports.comparison_files.save_figure", lambda *_: None)


def yours_in(folder):
    rows = read_csv(folder / "comparison.csv")
    return {(row["scenario"], row["detector"]): row for row in rows if row["role"] == "yours"}


def judged(case, share, **options):
    """The row of a detector that makes this share of the best rival's errors."""
    standing = stored_board()[case]
    best = standing[standing.best].counts["quick"]
    scaled = {name: share * getattr(best, name) for name in ("ber", "ber_low", "ber_high")}
    counted = replace(
        best, **scaled, errors=round(share * best.errors), replicates=tuple(share * x for x in best.replicates)
    )
    counted = replace(counted, trusted=options.pop("trusted", True))
    return rows_of(uwb.suite()[case], [Entry("a", "yours", {"quick": counted}, **options)], standing, "quick")[0]


@pytest.mark.parametrize(
    ("case", "share", "options", "words"),
    [
        ("users_48", 0.08, {}, "under the bound of a lone user"),
        ("coded", 0.02, {}, "under the bound of a lone user"),
        ("interference", 0.003, {}, "under the bound of a lone user"),
        ("interference", 0.03, {"sees_more": False}, "under the bound for its own fingers"),
        ("antennas", 0.5, {"trusted": False}, "under the bound"),
    ],
)
def test_a_row_under_its_bound_is_never_better(case, share, options, words):
    row = judged(case, share, **options)
    assert (row.ratio_high < 1, row.verdict, row.trusted, words in row.note) == (True, "not shown", False, True)


def test_a_real_gain_is_still_better():
    row = judged("antennas", 0.5)
    assert (row.verdict, row.trusted) == ("better", True)


def test_a_detector_that_is_told_the_truth_is_not_better_and_the_table_says_why():
    class Told(uwb.Amp):
        def needs(self, scenario):
            return replace(super().needs(scenario), unimpaired=True)

    board = uwb.compare({"told": Told(3)}, scenarios="interference")
    row = board.row("interference", "told")
    assert (row.ratio_high < 1, row.verdict) == (True, "not shown")
    for shown in (str(board), board._repr_html_()):
        assert "told on interference: it is told more than the rivals are" in shown


class FailingLate(uwb.MrcRake):
    """It fails on the large batches of the paper's scenario, which only the sweep has."""

    def forward(self, observation):
        if observation.shape[0] == 5 and observation.shape[2] > 30:
            raise RuntimeError("a late fault")
        return super().forward(observation)


def test_a_late_failure_stays_in_its_row(tmp_path):
    board = uwb.compare({"a": FailingLate()}, scenarios=["paper", "near_far"], output_dir=tmp_path)
    assert board.row("paper", "a").note == "it failed with RuntimeError: a late fault"
    assert [row["verdict"] for row in yours_in(tmp_path).values()] == ["refused", "worse"]


def test_a_finished_row_outlasts_a_failure_to_build_its_detector(tmp_path):
    def build(case):
        if case.name == "near_far":
            raise RuntimeError("out of memory")
        return uwb.MrcRake()

    first = uwb.compare({"a": uwb.MrcRake()}, scenarios="near_far", output_dir=tmp_path).row("near_far", "a")
    uwb.compare({"a": build}, scenarios=["paper", "near_far"], output_dir=tmp_path)
    kept = uwb.compare({}, scenarios="near_far", output_dir=tmp_path).row("near_far", "a")
    assert (kept.errors, kept.verdict) == (first.errors, first.verdict)
    assert "in a later run, it failed with RuntimeError: out of memory" in kept.note


def test_an_error_of_the_caller_is_raised_once_the_tables_are_written(tmp_path):
    def progress(share, text):
        if "near_far" in text:
            raise RuntimeError("stop")

    with pytest.raises(RuntimeError, match="stop"):
        uwb.compare({"a": uwb.MrcRake()}, scenarios=["paper", "near_far"], output_dir=tmp_path, progress=progress)
    assert list(yours_in(tmp_path)) == [("paper", "a")]


def interrupt(*_):
    signal.raise_signal(signal.SIGINT)


def test_finished_rows_outlast_an_interruption_and_a_run_of_other_detectors(tmp_path, monkeypatch):
    options = {"scenarios": ["paper", "near_far"], "output_dir": tmp_path}
    uwb.compare({"a": uwb.MrcRake()}, **options)
    first = yours_in(tmp_path)
    # With these budgets, a scenario takes many blocks.
    monkeypatch.setitem(QUALITIES, "full", 400)
    with pytest.raises(uwb.Interrupted):
        uwb.compare({"a": uwb.MrcRake()}, **options, quality="full", progress=interrupt)
    kept = yours_in(tmp_path)
    assert [row["errors"] for row in kept.values()] == [row["errors"] for row in first.values()]
    assert all("counted at quick quality" in row["note"] for row in kept.values())
    board = uwb.compare({"b": uwb.Lmmse()}, scenarios="near_far", output_dir=tmp_path)
    assert list(yours_in(tmp_path)) == [("near_far", "b"), ("near_far", "a"), ("paper", "a")]
    for key, row in first.items():
        assert yours_in(tmp_path)[key] | {"note": row["note"]} == row
    assert board.row("paper", "a").errors == int(first["paper", "a"]["errors"])


@pytest.mark.parametrize("has_its_table", [True, False])
def test_a_released_folder_keeps_its_rows_when_a_new_detector_joins(has_its_table, tmp_path):
    folder = shutil.copytree(DATA / "formats_v4/comparison", tmp_path / "board")
    stored = yours_in(folder)
    if not has_its_table:
        (folder / "comparison.csv").unlink()
    uwb.compare({"new": uwb.Lmmse()}, scenarios="paper", output_dir=folder)
    columns = ["errors", "bits", "ber", "ber_high", *["time", "multiplications", "parameters"] * has_its_table]
    for key, row in stored.items():
        assert [yours_in(folder)[key][name] for name in columns] == [row[name] for name in columns]


def test_counts_that_may_be_those_of_other_code_are_noted_in_their_own_row_alone(tmp_path):
    uwb.compare({"a": own_amp(1)}, scenarios="paper", output_dir=tmp_path)
    with pytest.warns(UserWarning, match="cannot be verified"):
        board = uwb.compare({"a": own_amp(2), "b": uwb.MrcRake()}, scenarios="paper", output_dir=tmp_path)
    assert ["those of other code" in board.row("paper", label).note for label in "ab"] == [True, False]


def own_amp(version):
    """A user's detector, whose code differs from version to version."""
    space = {"uwb": uwb}
    exec(f"class Mine(uwb.Amp):\n def helper(self): return {version}", space)
    return space["Mine"](3)


@pytest.fixture
def weak_rival(monkeypatch):
    standing = replace(stored_board()["paper"], best="rake")
    monkeypatch.setattr(run, "stored_board", lambda: stored_board() | {"paper": standing})


@pytest.mark.usefixtures("weak_rival")
@pytest.mark.slow
def test_a_kept_row_says_what_is_known_of_its_code(tmp_path):
    def kept_row(**detectors):
        row = uwb.compare(detectors, scenarios="near_far", output_dir=tmp_path).row("paper", "a")
        # The next call finds the row in `paper` alone.
        shutil.rmtree(tmp_path / "suite_1/near_far", ignore_errors=True)
        return row.verdict, [words for words in ("not checked", "another version") if words in row.note]

    assert uwb.compare({"a": own_amp(1)}, scenarios="paper", output_dir=tmp_path).rows[0].verdict == "better"
    unchecked, same, outdated = ("better", ["not checked"]), ("better", []), ("not shown", ["another version"])
    assert kept_row() == unchecked
    assert kept_row(a=lambda case: own_amp(1) if case.name == "near_far" else 1 / 0) == unchecked
    assert kept_row(b=own_amp(1)) == unchecked
    for changed in ({"a": own_amp(2)}, {"a": uwb.MrcRake()}, {"b": own_amp(2)}):
        assert kept_row(a=own_amp(1)) == same
        assert kept_row(**changed) == outdated
        assert kept_row() == outdated


@pytest.mark.usefixtures("weak_rival")
def test_a_row_that_an_interrupted_run_did_not_reach_is_not_better_for_edited_code(tmp_path):
    def fail(*_):
        raise RuntimeError("stop")

    uwb.compare({"a": own_amp(1)}, scenarios="paper", output_dir=tmp_path)
    with pytest.warns(UserWarning, match="cannot be verified"), pytest.raises(RuntimeError, match="stop"):
        uwb.compare({"a": own_amp(2)}, scenarios=["near_far", "paper"], output_dir=tmp_path, progress=fail)
    row = yours_in(tmp_path)["paper", "a"]
    assert (row["verdict"], "another version" in row["note"]) == ("not shown", True)


NETWORK = """
import torch
import thiruwb_torch as uwb

class Net(uwb.Amp):
    def __init__(self, iterations, is_shared):
        super().__init__(iterations)
        self.weights = torch.nn.Parameter(torch.ones(1 if is_shared else iterations))
"""


@pytest.mark.slow
def test_a_trained_preset_takes_each_scenarios_depth_if_its_weights_allow(run_command, tmp_path):
    (tmp_path / "mine/detectors").mkdir(parents=True)
    (tmp_path / "mine/deep_net.py").write_text(NETWORK)
    exec(NETWORK, space := {})
    for name, is_shared in (("shared", True), ("unrolled", False)):
        trained = space["Net"](8, is_shared)
        torch.nn.init.zeros_(trained.weights)
        uwb.save_detector(trained, f"{name}.json")
        settings = (
            f"_target_: deep_net.Net, iterations: '${{iterations}}', is_shared: {is_shared}, checkpoint: {name}.json"
        )
        (tmp_path / f"mine/detectors/{name}.yaml").write_text(f"{name}: {{{settings}}}")
    line = ["--config-dir", "mine", "detectors=[shared,unrolled]", "scenarios=[paper,users_48]", "output_dir=board"]
    code, output = run_command("compare", *line)
    assert code == 0, output
    rows = yours_in(tmp_path / "board")
    assert [row["iterations"] for row in rows.values()] == ["6", "", "8", "8"]
    assert "iterations was 8 and is now 6" in rows["paper", "unrolled"]["note"]
    code, output = run_command("compare", *line, "detectors.shared.checkpoint=missing.json")
    assert (code, "missing.json is not a file" in output) == (2, True)
