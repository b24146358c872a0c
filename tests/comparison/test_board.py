"""The stored rivals are whole, fairly counted, and still what the code gives."""

import hashlib
import json

import numpy as np
import pytest

import thiruwb_torch as uwb
from eval.benchmarks import board
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch.comparison.cases import QUALITIES, SEED
from thiruwb_torch.comparison.entries import stored_board

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")
CASES = uwb.suite()


def test_suite_1_is_frozen():
    cases = [(name, describe(case.scenario), case.snr_db, case.iterations, case.bits) for name, case in CASES.items()]
    assert (
        hashlib.sha256(json.dumps([SEED, QUALITIES, cases], sort_keys=True).encode()).hexdigest()[:16]
        == "3776b181dc0ee5a6"
    )


def test_its_seed_and_its_unseen_channel_are_apart_from_training_and_tuning():
    assert SEED not in (board.TUNING_SEED, *range(10_000))
    assert not [name for name, trained in uwb.shipped_weights().items() if "15.4a" in str(trained["channel"])]


@pytest.mark.parametrize("name", CASES)
def test_every_rival_has_counts_or_a_reason_and_the_best_has_enough_errors(name):
    standing = stored_board()[name]
    assert [entry.label for entry in standing.entries] == [*board.FAMILIES, "single_user", "matched_filter"]
    assert all(bool(entry.counts) != bool(entry.note) for entry in standing.entries)
    best = standing[standing.best].counts
    assert best["full"].ber == min(
        one.counts["full"].ber for one in standing.entries if one.counts and one.role == "rival"
    )
    for quality, factor in QUALITIES.items():
        assert (best[quality].errors >= 100, best[quality].bits >= factor * CASES[name].bits) == (True, True)


def assert_no_drift(name, label):
    entry = stored_board()[name][label]
    stored, detector = entry.counts["quick"], board.FAMILIES[label].make(**entry.settings)
    found = board.swept(CASES[name], {label: detector}, uwb.Stop(0, stored.bits), SEED, None).curve(label)[0]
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
    ],
)
def test_a_sample_of_every_case_and_rival_has_not_drifted(name, label):
    assert_no_drift(name, label)


def test_drift_would_be_seen(monkeypatch):
    monkeypatch.setitem(board.FAMILIES, "sic", board.Family(lambda **_: uwb.TurboDetector(uwb.SoftCancellation(), 1)))
    with pytest.raises(AssertionError, match="make board"):
        assert_no_drift("near_far", "sic")
