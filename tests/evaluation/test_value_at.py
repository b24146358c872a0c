"""The value of a varied setting at a target BER."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import thiruwb_torch as uwb
from tests.helpers import budget, small_scenario
from thiruwb_torch.evaluation.crossings import why_not_crossed
from thiruwb_torch.evaluation.paired import GROUPS

RAKE = {"rake": uwb.MrcRake()}
LOADS = [2, 4, 8]


@pytest.fixture(scope="module")
def by_load():
    return uwb.vary(small_scenario(), RAKE, [2, 6], key="system.users", values=LOADS, stop=budget(3000))


def with_errors(results, errors, bits):
    """Return a sweep at one SNR whose groups of packets made these errors, [values, groups], in `bits` bits each."""
    rows = []
    for row, counts in zip(results.curve("rake")[: len(LOADS)], errors, strict=True):
        replicates = (counts.sum() - counts) / ((GROUPS - 1) * bits)
        rows.append(replace(row, ber=counts.mean() / bits, replicates=tuple(replicates)))
    return replace(results, rows=tuple(rows))


def with_bers(results, bers, upper_bound=1e-3):
    """Return a sweep with these BERs, where a BER of 0 is known to lie under `upper_bound`."""
    results = with_errors(results, np.repeat(np.array(bers)[:, None], GROUPS, 1), 1)
    return replace(results, rows=tuple(replace(row, ber_high=row.ber or upper_bound) for row in results.rows))


def known_ber(value, slope):
    """Return a curve that the interpolation follows exactly."""
    return stats.norm.sf(2 * np.exp(slope * (np.asarray(value) - 5)))


@pytest.mark.parametrize("slope", [-0.1, 0.1])
def test_the_interval_covers_the_true_value_of_a_rising_or_a_falling_curve(by_load, slope):
    generator = np.random.default_rng(0)
    trials, bits = 300, 2000
    covered = 0
    for _ in range(trials):
        errors = generator.binomial(bits, known_ber(LOADS, slope)[:, None], (len(LOADS), GROUPS))
        found = with_errors(by_load, errors, bits).value_at(float(known_ber(5.5, slope)), "rake")
        covered += found.low < 5.5 < found.high
    assert covered / trials == pytest.approx(0.95, abs=3.5 * math.sqrt(0.95 * 0.05 / trials))


def test_a_simulated_point_is_found_at_its_own_value(by_load):
    ber = by_load.at(4).ber("rake", 6).value
    assert by_load.value_at(ber, "rake", snr_db=6).value == pytest.approx(4)
    assert by_load.value_at(ber, "rake", ebn0_db=by_load.curve("rake")[-1].ebn0_db).value == pytest.approx(4)


@pytest.mark.parametrize(
    ("bers", "advice"),
    [
        ([0.02, 0.03, 0.04], "stays above it; add points with system.users below 2"),
        ([0.04, 0.03, 0.02], "stays above it; add points with system.users above 8"),
        ([0.001, 0.002, 0.003], "stays below it; add points with system.users above 8"),
        ([0, 0, 0], "stays below it; add points with system.users below 2 or above 8"),
        ([0, 0, 0.04], "between system.users=4 and 8, but one of those points has no errors"),
    ],
)
def test_a_curve_that_misses_the_target_says_which_points_to_add(by_load, bers, advice):
    with pytest.warns(UserWarning, match=advice):
        assert math.isnan(with_bers(by_load, bers).value_at(0.01, "rake").value)


@pytest.mark.parametrize("bers", [[0, 0, 0], [0, 0, 0.04]])
def test_a_point_without_errors_is_not_said_to_lie_under_a_ber_that_its_bits_cannot_show(by_load, bers):
    with pytest.warns(UserWarning, match="too few bits to show so low a rate; raise stop.max_bits"):
        with_bers(by_load, bers, upper_bound=0.02).value_at(0.01, "rake")


def test_a_floor_that_seems_to_rise_is_not_followed_to_lower_snrs(by_load):
    rows = with_bers(by_load, [0.030, 0.029, 0.031]).rows
    assert why_not_crossed(rows, [20, 25, 30], "snr_db", 0.01).endswith("snr_db above 30")


def test_the_sweep_must_be_varied_and_its_snr_clear(by_load):
    with pytest.raises(uwb.InputError, match="use snr_at"):
        by_load.at(4).value_at(0.01, "rake")
    with pytest.raises(uwb.InputError, match="several SNRs; choose one with snr_db"):
        by_load.value_at(0.01, "rake")
