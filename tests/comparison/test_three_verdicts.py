"""The three verdicts and the pairs, on a made-up board, and how they are shown."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import thiruwb_torch as uwb
from tests.comparison.made_up import row_of
from thiruwb_torch.comparison import equal_time
from thiruwb_torch.comparison.entries import Entry, Standing
from thiruwb_torch.comparison.rivals import MAKERS
from thiruwb_torch.comparison.rows import pairs_of, rows_of
from thiruwb_torch.comparison.trial import _in_words
from thiruwb_torch.evaluation.comparison_text import Verdict, ratio_text
from thiruwb_torch.reports import comparison_latex
from thiruwb_torch.reports.comparison_latex import LatexOptions, latex_table
from thiruwb_torch.reports.comparison_plot import plot_comparison

CASE = uwb.suite()["users_96"]
SHARED = np.random.default_rng(0).poisson(1, 640)
NONE = 0 * SHARED


def entry(label, role, errors, **fields):
    """An entry with these errors in each packet."""
    return Entry(label, role, dict.fromkeys(("quick", "full"), row_of(errors)), **fields)


def board(search=2 * SHARED, ml=SHARED):
    rivals = {"search": (search, 3), "ep": (6 * SHARED, 20), "amp": (4 * SHARED, 0.5), "sic": (50 * SHARED, 1)}
    rivals["rake"] = (300 * SHARED, 0.01)
    entries = [entry(label, "rival", errors, time=time) for label, (errors, time) in rivals.items()]
    bounds = [entry(label, "bound", NONE) for label in ("single_user", "matched_filter")]
    return Standing("search", (*entries, entry("ml", "reference", ml), *bounds))


def yours(errors, label="mine", time=1.0, **fields):
    return entry(label, "yours", errors, **{"time": time, "rival_times": {"sic": 1.0}} | fields)


def compared(*entries, standing=None):
    standing = standing or board()
    rows, pairs = (tuple(make(CASE, entries, standing, "quick")) for make in (rows_of, pairs_of))
    return uwb.Comparison(rows, 1, "quick", {"thiruwb-torch": "9"}, "cpu", pairs)


def test_a_row_has_three_verdicts():
    row = compared(yours(3 * SHARED)).rows[0]
    assert (row.best_rival, row.ratio, row.verdict) == ("search", pytest.approx(3 / 2), "worse")
    at_equal_time = (row.equal_time_rival, row.equal_time_ratio, row.equal_time_verdict)
    assert at_equal_time == ("amp", pytest.approx(3 / 4), "better")
    assert (row.ml_ratio, row.ml_verdict) == (pytest.approx(3), "worse")


@pytest.mark.parametrize(
    ("time", "rival_times", "rival"),
    [
        (30, {"sic": 1}, "search"),
        (2.6, {"sic": 1}, "search"),
        (2.4, {"sic": 1}, "amp"),
        (0.1, {"sic": 1}, "rake"),
        # A rival is as quick if it is so on this machine, or on the board's.
        (1, {"sic": 1, "search": 1.1}, "search"),
        (1, {"sic": 1, "amp": 1.5}, "amp"),
        (0.001, {"sic": 1}, ""),
        (1, {}, ""),
    ],
)
def test_the_rival_at_equal_time_is_the_best_that_is_about_as_quick(time, rival_times, rival):
    row = compared(yours(3 * SHARED, time=time, rival_times=rival_times)).rows[0]
    assert (row.equal_time_rival, bool(row.equal_time_verdict)) == (rival, bool(rival))
    reason = "no rival is as quick" if rival_times else "an earlier release timed it"
    assert (reason in row.note) == (not rival)


def test_a_rival_is_not_set_against_itself():
    found = compared()
    assert [found.row(CASE.name, label, "rival").equal_time_rival for label in ("search", "amp")] == ["amp", "rake"]


def test_the_near_rivals_are_timed_again_unless_a_clearly_quicker_one_beats_them(monkeypatch):
    standing = board()
    close_behind = entry("gepnet", "rival", 3 * SHARED, time=3.5)
    far_behind = entry("lmmse", "rival", 3 * SHARED, time=9)
    standing = replace(standing, entries=(*standing.entries, close_behind, far_behind))
    seconds = {"mine": 12, "search": 14, "sic": 4, "gepnet": 8}
    monkeypatch.setattr(equal_time, "MAKERS", {label: lambda label=label: label for label in seconds})
    monkeypatch.setattr(equal_time, "seconds_per_bit", lambda labels, _: [seconds[label] for label in labels])
    assert equal_time.timed_with_rivals("mine", CASE, standing) == (3, {"sic": 1, "search": 3.5, "gepnet": 2})


def test_no_detector_wins_against_an_outdated_one():
    found = compared(yours(3 * SHARED), yours(6 * SHARED, "earlier", is_outdated=True))
    pair = found.pair(CASE.name, "mine", "earlier")
    assert (pair.ratio_high < 1, pair.verdict, "in the row of earlier" in pair.note) == (True, "not shown", True)


@pytest.mark.parametrize("doubt", [{"is_fair": False}, {"is_outdated": True}])
def test_a_doubtful_detector_wins_nowhere(doubt):
    found = compared(yours(SHARED // 2, **doubt), yours(3 * SHARED, "other"))
    row = found.rows[0]
    assert max(row.ratio_high, row.equal_time_ratio_high, row.ml_ratio_high) < 1
    assert {row.verdict, row.equal_time_verdict, row.ml_verdict, *(one.verdict for one in found.pairs)} == {"not shown"}
    assert ["withheld" in one.note for one in (row, *found.pairs)] == [True] * 3


def test_a_rival_with_too_few_errors_gives_a_limit_and_no_ratio():
    three_errors = (np.arange(640) < 3).astype(int)
    found = compared(yours(SHARED), standing=board(search=three_errors, ml=NONE))
    row = found.rows[0]
    assert (math.isnan(row.ratio), math.isnan(row.ml_ratio), row.verdict) == (True, True, "worse")
    assert 10 < row.ratio_low < SHARED.sum() / 3
    assert "the errors of the best rival and the optimum are too few for a ratio" in row.note
    assert re.search(r"search \(best rival\) +over \d+\.\d +worse", str(found))


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((0.0012, 0.00031, 0.046), "0.0012 (0.00031 to 0.046)"),
        ((1.234, 0.5, 1234.5), "1.23 (0.50 to 1,234)"),
        ((0, 0, 0.0031), "under 0.0031"),
        ((0, 0, 2), "too few errors"),
        ((math.nan, 12.34, math.inf), "over 12.3"),
        ((math.nan, 0, math.inf), "too few errors"),
    ],
)
def test_no_ratio_is_printed_as_zero(numbers, text):
    assert ratio_text(Verdict("rival", *numbers, "")) == text


def test_the_printed_table_leaves_no_line_out():
    found = compared(*(yours(SHARED, f"net {number}") for number in range(12)))
    assert str(found).count("ml (optimum)") == 12


@pytest.mark.parametrize(
    ("rivals", "shown"),
    [(None, ["AMP + search", "AMP", "ML (estimate)"]), (["rake", "ep"], ["EP", "Rake"]), ([], [])],
)
def test_the_latex_table_has_a_label_the_snr_and_the_chosen_rivals(rivals, shown):
    text = latex_table(compared(yours(3 * SHARED)), LatexOptions(rivals, "tab:mine"))
    _, own, *others = (line.split(" & ")[0] for line in text.splitlines() if " & " in line)
    assert (own.startswith(r"\textbf{mine}"), others, r"\label{tab:mine}" in text) == (True, shown, True)
    assert r"\textit{96 users, SNR 12\,dB.} The best rival is AMP + search." in text


def test_the_latex_table_of_the_whole_board_has_no_config_key():
    text = latex_table(uwb.compare({}), LatexOptions([*MAKERS, "ml", "single_user", "matched_filter"]))
    assert not re.search(r"_|=|\b(system|channel|rake)\.", text)
    assert list(comparison_latex.SCENARIO_TITLES) == list(uwb.suite())


def test_a_caution_becomes_a_note_without_config_keys():
    caution = "'rake.x' is far outside what it was trained on, with system.interferer_db 3; snr_db 4; fec Ldpc"
    note = "it is far outside what it was trained on, with interferers in dB 3; SNR in dB 4; code Ldpc"
    assert _in_words(caution, "rake.x") == note


def test_the_plot_is_scaled_to_the_serious_detectors():
    standing = board()
    close = [entry(f"close {number}", "rival", 3 * SHARED, time=5) for number in range(7)]
    found = compared(yours(3 * SHARED), standing=replace(standing, entries=(*standing.entries, *close)))
    figure = plot_comparison(found)
    drawn = {text.get_text() for text in figure.legends[0].get_texts()}
    assert {"mine (yours)", "search", "amp", "close 6", "ml (estimate)"} <= drawn
    assert not {"rake", "sic", "ep"} & drawn
    assert figure.axes[0].get_ylim()[1] < 2 * found.row(CASE.name, "amp", "rival").ber


def test_a_detector_without_a_time_is_drawn_at_no_time():
    (axes,) = plot_comparison(compared(yours(3 * SHARED, time=None))).axes
    (line,) = (line for line in axes.lines if line.get_marker() == "*")
    assert line.get_transform() == axes.get_yaxis_transform()
