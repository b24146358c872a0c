"""The standard comparison, from a user's detector to its tables."""

import html
import json
import shutil
import signal
import subprocess
from dataclasses import replace

import markdown
import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.comparison.made_up import row_of
from tests.helpers import read_csv
from thiruwb_torch.comparison import cases, run
from thiruwb_torch.comparison.entries import stored_board
from thiruwb_torch.comparison.rivals import MAKERS
from thiruwb_torch.comparison.verdict import ratio_of
from thiruwb_torch.reports.comparison_files import write_comparison
from thiruwb_torch.reports.comparison_latex import LatexOptions

ODD = r"=1+1 | *a* _b_ <b>$\x$ & 5% [c](d) #{}~^"


class ForSixUsers(uwb.Detector):
    def __init__(self):
        super().__init__()
        self.mix = torch.nn.Linear(6, 6, bias=False)
        torch.nn.init.eye_(self.mix.weight)

    def forward(self, observation):
        return uwb.Detection(self.mix(uwb.MrcRake()(observation).llr_by_iteration.mT).mT)


class Choosy(uwb.MrcRake):
    def needs(self, scenario):
        raise uwb.InputError("Choosy needs a guard of 100 % & more")


def untimed(comparison):
    return [(row.detector, row.bits, row.errors, row.ratio_low, row.ml_ratio_low) for row in comparison.rows]


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    folder = tmp_path_factory.mktemp("board")
    detectors = {
        "twin": lambda case: MAKERS["sic"](**stored_board()[case.name]["sic"].settings),
        ODD: uwb.MrcRake(),
        "six": ForSixUsers(),
        "choosy": Choosy(),
    }
    return uwb.compare(detectors, scenarios=["paper", "near_far"], output_dir=folder), folder


def test_a_newcomer_sees_the_rivals_packets(board):
    for name in ("paper", "near_far"):
        twin, sic = board[0].row(name, "twin"), board[0].row(name, "sic", "rival")
        assert (twin.bits, twin.multiplications, twin.parameters) == (uwb.suite()[name].bits, sic.multiplications, 0)
        assert (
            twin.errors == pytest.approx(sic.errors, abs=1)
            if sic.bits == twin.bits
            else sic.ber_low < twin.ber < sic.ber_high
        )
        assert (twin.time > 0, sic.time) == (True, 1)
        assert board[0].row(name, ODD).verdict == "worse"


def test_the_rivals_near_a_detector_are_timed_with_it(board):
    stored = json.loads((board[1] / "suite_1/entries.json").read_text())["cases"]["near_far"]
    twin = next(entry for entry in stored if entry["label"] == "twin")
    assert twin["rival_times"]["sic"] == 1
    assert all(time > 0 for time in twin["rival_times"].values())


def test_a_pair_is_the_ratio_of_the_two_counts(board):
    found, folder = board
    rake, twin = found.row("paper", ODD), found.row("paper", "twin")
    pair = found.pair("paper", ODD, "twin")
    assert (pair.ratio, pair.verdict) == (pytest.approx(rake.errors / twin.errors), "worse")
    assert found.pair("paper", "twin", ODD).ratio_high == pytest.approx(1 / pair.ratio_low)
    lines = read_csv(folder / "pairs.csv")
    assert [(line["detector"], line["other"]) for line in lines[:2]] == [("twin", "'" + ODD), ("'" + ODD, "twin")]
    assert "twin (yours)" in str(found)
    with pytest.raises(uwb.InputError, match="two of your own detectors that ran"):
        found.pair("paper", "twin", "choosy")


def test_a_refusal_or_a_failure_stays_in_its_row(board):
    choosy, failed, fitting = (
        board[0].row(*key) for key in (("paper", "choosy"), ("paper", "six"), ("near_far", "six"))
    )
    assert (choosy.verdict, choosy.ber, choosy.note) == ("refused", None, "Choosy needs a guard of 100 % & more")
    assert (failed.verdict, "RuntimeError" in failed.note) == ("refused", True)
    assert (fitting.errors, fitting.parameters, fitting.multiplications) == (
        board[0].row("near_far", ODD).errors,
        36,
        None,
    )


def test_a_detector_that_crashes_everywhere_shows_its_traceback():
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        uwb.compare({"six": ForSixUsers()}, scenarios="paper")


def test_labels_stay_text(board):
    found, folder = board
    rows = read_csv(folder / "comparison.csv")
    assert (len(rows), rows[1]["detector"], rows[1]["suite"]) == (len(found.rows), "'" + ODD, "1")
    assert float(rows[1]["ratio_low"]) == found.rows[1].ratio_low
    page = markdown.markdown((folder / "comparison.md").read_text(encoding="utf-8"), extensions=["tables"])
    assert (f"<td><strong>{ODD}</strong></td>" in html.unescape(page), "<b>" in page) == (True, False)
    assert (
        r"\textbar{} {*}a{*} \_b\_ \textless{}b\textgreater{}\$\textbackslash{}x\$ \& 5\%"
        in (folder / "comparison.tex").read_text()
    )
    assert (folder / "comparison.png").stat().st_size


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_takes_the_table(board):
    text = r"\documentclass{article}\begin{document}\input{comparison.tex}\end{document}"
    line = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-jobname=page", text]
    assert subprocess.run(line, cwd=board[1], capture_output=True, check=False).returncode == 0


def test_a_folder_refuses_a_changed_detector_before_any_work(board, monkeypatch):
    monkeypatch.setattr("thiruwb_torch.comparison.trial.execute", None)
    with pytest.raises(uwb.InputError, match="holds another run"):
        uwb.compare({"new": uwb.Lmmse(), "twin": uwb.Amp()}, scenarios="paper", output_dir=board[1])


@pytest.mark.slow
def test_it_resumes_and_grows_to_the_counts_of_an_unbroken_run(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "write_comparison", lambda *_: None)
    options = {"detectors": {"a": uwb.MrcRake()}, "scenarios": "paper"}
    with pytest.raises(uwb.Interrupted):
        uwb.compare(**options, output_dir=tmp_path, progress=lambda *_: signal.raise_signal(signal.SIGINT))
    shares = []
    resumed = uwb.compare(**options, output_dir=tmp_path, progress=lambda share, _: shares.append(share))
    assert (untimed(resumed), shares[-1]) == (untimed(uwb.compare(**options)), 1)
    assert uwb.compare(**options, quality="full", output_dir=tmp_path).rows[0].bits == 4 * resumed.rows[0].bits


@pytest.mark.slow
def test_notes_say_what_makes_a_row_unfair(monkeypatch):
    small = {name: replace(case, bits=1000) for name, case in uwb.suite().items()}
    monkeypatch.setattr(run, "suite", lambda: small)

    class Told(uwb.MrcRake):
        def needs(self, scenario):
            return replace(super().needs(scenario), unimpaired=True)

    detectors = {"deep": uwb.Amp(50), "new": uwb.LearnedAmp(2), "told": Told()}
    notes = [row.note for row in uwb.compare(detectors, scenarios="interference").rows[:3]]
    assert [
        word in note for word, note in zip(("more iterations", "never trained", "told more"), notes, strict=True)
    ] == [True] * 3


@pytest.mark.parametrize(("shared", "own", "burst"), [(0.2, 0.02, 1), (0.0, 0.05, 12), (0.01, 0.004, 5), (0, 0.002, 1)])
def test_the_ratios_interval_covers_and_equal_detectors_get_no_verdict(shared, own, burst):
    random, trials = np.random.default_rng(0), 300

    def errors(rate):
        return random.poisson(rate, 600) * random.geometric(1 / burst, 600)

    commons = [errors(shared) for _ in range(trials)]
    verdicts = [ratio_of(row_of(common + errors(own)), row_of(common + errors(own))).verdict for common in commons]
    assert trials - verdicts.count("not shown") <= 0.05 * trials + 3 * (0.05 * 0.95 * trials) ** 0.5


@pytest.mark.parametrize("bursts", [1, 2, 5])
def test_with_a_few_bursts_the_interval_covers_or_says_that_it_rests_on_few_packets(bursts):
    random, trials = np.random.default_rng(0), 300
    true_ratio = 1 + bursts * 20 / 150
    misses = misses_with_a_burst = 0
    for _ in range(trials):
        common = random.poisson(150 / 600, 600)
        own = random.poisson(bursts / 600, 600) * random.geometric(1 / 20, 600)
        ratio = ratio_of(row_of(common + own), row_of(common))
        is_missed = not ratio.low <= true_ratio <= ratio.high
        misses += is_missed and not ratio.rests_on_few
        misses_with_a_burst += is_missed and own.any()
    assert max(misses, misses_with_a_burst) <= 0.05 * trials + 3 * (0.05 * 0.95 * trials) ** 0.5


def test_a_real_gain_is_shown_even_without_errors():
    random = np.random.default_rng(0)
    common = random.poisson(0.5, 600)
    slightly_worse, none = row_of(common + random.poisson(0.04, 600)), row_of(0 * common)
    assert slightly_worse.ber_low < row_of(common).ber_high
    assert ratio_of(row_of(common), row_of(common)).high == pytest.approx(1 + 3.7 / common.sum(), abs=1e-3)
    pairs = [(row_of(common), slightly_worse), (none, slightly_worse), (slightly_worse, none), (none, none)]
    assert [ratio_of(*pair).verdict for pair in pairs] == ["better", "better", "worse", "not shown"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quality": "best"}, "quality"),
        ({"scenarios": ["users_49"]}, "users_48"),
        ({"scenarios": []}, "at least one"),
        ({"latex_rivals": ["amp", "ampp"]}, "latex_rivals.*learned_amp"),
        ({"latex_label": r"a}\input{b"}, "latex_label must be made of letters"),
        ({"detectors": {"a": uwb.SoftCancellation()}}, "wrap it"),
        ({"detectors": {"a": uwb.MrcRake}}, "instance"),
        ({"detectors": uwb.MrcRake()}, "must name"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(uwb.InputError, match=message):
        uwb.compare(**{"detectors": {}} | arguments)


@pytest.mark.slow
def test_the_command_gives_a_users_preset_each_scenarios_iterations(run_command, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "suite", lambda: {name: replace(case, bits=2000) for name, case in cases.suite().items()})
    (tmp_path / "mine/detectors").mkdir(parents=True)
    (tmp_path / "mine/my_amp.py").write_text("import thiruwb_torch as uwb\nclass Net(uwb.Amp): ...\n")
    (tmp_path / "mine/detectors/my_net.yaml").write_text(
        "my_net:\n  _target_: my_amp.Net\n  iterations: ${iterations}\n"
    )
    line = [
        "--config-dir",
        "mine",
        "detectors=[my_net,exact]",
        "scenarios=[paper,users_96]",
        "quality=quick",
        "output_dir=board",
        "latex_rivals=[lmmse]",
        "detectors.my_net.label=Proposed",
        "latex_label=tab:mine",
    ]
    code, output = run_command("compare", *line)
    assert (code, "exact on users_96: this detector would enumerate" in output) == (0, True), output
    rows = read_csv(tmp_path / "board/comparison.csv")
    assert [row["iterations"] for row in rows if row["detector"] == "Proposed"] == ["6", "12"]
    latex = (tmp_path / "board/comparison.tex").read_text()
    assert (latex.count("\nLMMSE &"), r"\label{tab:mine}" in latex) == (2, True)
    assert "holds another run" in run_command("compare", *line, "iterations=3")[1]
    assert "not a setting" in run_command("compare", "stop.max_bits=5")[1]


def test_the_rivals_alone_can_be_written(tmp_path):
    write_comparison(uwb.compare({}, scenarios="coded"), {"coded": "A caption."}, tmp_path, LatexOptions())
    assert (tmp_path / "comparison.md").read_text(encoding="utf-8").count("| best rival |") == 2
