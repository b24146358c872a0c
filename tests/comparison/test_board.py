"""The stored rivals are whole, fairly counted, and still what the code gives."""

import hashlib
import itertools
import json
from dataclasses import replace

import numpy as np
import pytest

import thiruwb_torch as uwb
from eval.benchmarks import board, tuning
from eval.benchmarks.rivals import FAMILIES, Family
from tests.comparison.made_up import row_of
from tests.helpers import DATA, read_csv
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch.comparison.cases import QUALITIES, SEED
from thiruwb_torch.comparison.entries import stored_board
from thiruwb_torch.comparison.rivals import MAKERS

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")
CASES = uwb.suite()


@pytest.mark.parametrize(("count", "digest"), [(10, "3776b181dc0ee5a6"), (13, "ff422ff928f78358")])
def test_the_cases_of_each_release_are_frozen(count, digest):
    cases = [(name, describe(case.scenario), case.snr_db, case.iterations, case.bits) for name, case in CASES.items()]
    text = json.dumps([SEED, QUALITIES, cases[:count]], sort_keys=True)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == digest


def test_its_seed_and_its_unseen_channel_are_apart_from_training_and_tuning():
    assert SEED not in (tuning.TUNING_SEED, *range(10_000))
    assert not [name for name, trained in uwb.shipped_weights().items() if "15.4a" in str(trained["channel"])]


@pytest.mark.parametrize("name", CASES)
def test_every_rival_has_counts_or_a_reason_and_the_best_is_counted_to_the_end(name):
    standing = stored_board()[name]
    assert [entry.label for entry in standing.entries] == [*MAKERS, "ml", "single_user", "matched_filter"]
    rivals = [entry for entry in standing.entries if entry.role == "rival"]
    assert all(bool(entry.counts) != bool(entry.note) for entry in rivals)
    best = standing[standing.best].counts
    assert best["full"].ber == min(one.counts["full"].ber for one in rivals if one.counts)
    for quality, factor in QUALITIES.items():
        assert best[quality].bits >= factor * CASES[name].bits
    assert bool(standing["ml"].counts) == (CASES[name].scenario.fec is None)


@pytest.mark.parametrize("name", ["paper", "near_far"])
def test_the_rivals_have_the_counts_of_release_1_2(name):
    released = read_csv(DATA / "formats_v4/comparison/comparison.csv")
    compared = 0
    for row in released:
        if row["scenario"] == name and row["detector"] in ("lmmse", "oamp_net", "learned_amp"):
            now = stored_board()[name][row["detector"]].counts["quick"]
            if now.bits == int(row["bits"]):
                assert now.errors == pytest.approx(int(row["errors"]), abs=1)
                compared += 1
    assert compared


@pytest.mark.parametrize("name", FAMILIES)
def test_a_grid_is_widened_only_at_its_ends_and_by_values_that_can_be_built(name):
    family = FAMILIES[name]
    first = {key: values[0] for key, values in family.grid.items()}
    for (key, end), values in family.beyond.items():
        assert tuning.widened(family, first | {key: end})[key] == (end, *values)
        if key != "enumerates":
            assert end in (min(family.grid[key]), max(family.grid[key]))
            assert all(not min(family.grid[key]) <= value <= max(family.grid[key]) for value in values)
        for value in values:
            assert MAKERS[name](**first | {key: value}, iterations=2).iterations == 2
    assert list(FAMILIES) == list(MAKERS)


@pytest.mark.slow
def test_tuning_goes_beyond_the_end_of_a_grid_that_is_too_narrow(tmp_path, monkeypatch):
    family = Family({"onsager": (0.0, 0.1)}, {("onsager", 0.1): (0.9,)})
    monkeypatch.setitem(FAMILIES, "amp", family)
    monkeypatch.setattr(tuning, "FOLDER", tmp_path)
    # With 96 users AMP needs most of its Onsager term.
    assert tuning.tuned("amp", replace(CASES["users_96"], bits=50_000))["onsager"] == 0.9


@pytest.mark.parametrize(("time", "drops_out"), [(2, True), (1.2, False), (0.5, False)])
def test_a_rival_is_counted_to_the_end_unless_a_clearly_quicker_one_beats_it(time, drops_out):
    errors = np.random.default_rng(0).poisson(1, 640)
    rows = {"a": row_of(errors), "b": row_of(errors), "c": row_of(errors), "worse": row_of(9 * errors)}
    assert board._may_drop_out("worse", rows, {"a": 1, "b": 1, "c": 1, "worse": time}) == drops_out


@pytest.mark.parametrize("name", CASES)
def test_the_stored_times_of_amp_grow_with_its_depth(name):
    """They would not if the board had been timed on a busy machine."""
    standing = stored_board()[name]
    by_depth = sorted((standing[label] for label in ("amp", "amp_half", "amp_quarter", "amp_double")), key=depth_of)
    for shallower, deeper in itertools.pairwise(by_depth):
        assert shallower.time <= 1.2 * deeper.time


def depth_of(entry):
    return entry.settings["iterations"]


def assert_no_drift(name, label):
    entry = stored_board()[name][label]
    stored = entry.counts["quick"]
    detector = uwb.EstimatedOptimum() if label == "ml" else MAKERS[label](**entry.settings)
    found = tuning.swept(CASES[name], {label: detector}, uwb.Stop(0, stored.bits), SEED, None).curve(label)[0]
    # Another CPU rounds otherwise, which can tip a few symbols. A changed detector moves the mean, and other packets
    # move the groups apart.
    change = uwb.Measured(np.subtract([found.ber, *found.replicates], [stored.ber, *stored.replicates]))
    assert max(2 * abs(change.value), change.margin) <= (stored.ber_high - stored.ber) / 2, "run make board"


def test_a_first_sample_has_not_drifted():
    assert_no_drift("near_far", "sic")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "label"),
    [
        *(("paper", label) for label in ("exact", "gaussian", "mmse_pic")),
        *(("near_far", "ep"), ("users_48", "learned"), ("users_48", "amp"), ("users_96", "learned_amp")),
        *(
            ("users_144", "rake"),
            ("delays", "chip_sic"),
            ("delays", "lmmse"),
            ("coded", "gepnet"),
            ("coded", "learned_layered"),
            ("estimated", "sic"),
        ),
        *(("interference", "chip_robust"), ("interference", "chip_learned"), ("unseen_channel", "oamp_net")),
        *(("antennas", "search"), ("antennas", "amp_half"), ("timing", "amp_quarter"), ("timing", "sic_half")),
        *(("mimo", "k_best"), ("mimo", "sic_quarter"), ("mimo", "ml")),
        *(("coded", "amp_double"), ("mimo", "learned_amp_double")),
    ],
)
def test_a_sample_of_every_case_and_rival_has_not_drifted(name, label):
    assert_no_drift(name, label)


def test_drift_would_be_seen(monkeypatch):
    monkeypatch.setitem(MAKERS, "sic", lambda **_: uwb.TurboDetector(uwb.SoftCancellation(), 1))
    with pytest.raises(AssertionError, match="make board"):
        assert_no_drift("near_far", "sic")
