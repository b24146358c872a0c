import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, flat_scenario, q_function, turbo
from thiruwb_torch.evaluation.paired import Measured, crossing
from thiruwb_torch.evaluation.state import fresh_state
from thiruwb_torch.evaluation.sweep_checks import checked_sweep
from thiruwb_torch.evaluation.tally import Tally, clopper_pearson


def assert_covers(hits, runs):
    assert hits / runs > 0.95 - 3 * math.sqrt(0.95 * 0.05 / runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ber", "shape", "stop"),
    [
        (0.02, 1000, uwb.Stop(0.1, 10**6)),
        (0.02, 0.1, uwb.Stop(0.15, 10**6)),
        (0.002, 0.02, uwb.Stop(0.3, 10**6)),
        (1e-4, 0.05, uwb.Stop(0.1, 10**5)),
        *((ber, 0.05, uwb.Stop(0.1, 10**5)) for ber in (1e-5, 3e-5, 5e-5)),
    ],
)
def test_coverage_under_the_stop_rule(ber, shape, stop):
    """Each packet has its own error rate, from a beta law: the smaller `shape`, the burstier the errors."""
    scenario = uwb.Scenario(system=uwb.System(symbols=100))
    sweep = checked_sweep(scenario, {"a": uwb.MrcRake()}, 0, device=torch.device("cpu"), block_packets=100)
    random, point, runs, hits = np.random.default_rng(0), ("a", 0.0), 800, 0
    for _ in range(runs):
        state, index = fresh_state(sweep), 0
        while state.is_open(point, sweep, stop):
            errors = random.binomial(100, random.beta(shape, shape * (1 - ber) / ber, (1, 100))).astype(float)
            state.take(point, index, {point: np.stack([errors, errors, errors > 0])}, sweep, stop)
            index += 1
        (estimate,) = state.tallies[point].estimates(100, weighted=False)
        hits += estimate.low <= ber <= estimate.high
    assert_covers(hits, runs)


@pytest.mark.slow
def test_coverage_of_whole_sweeps_on_a_fading_channel():
    system = uwb.System(users=1, frames_per_symbol=1, symbols=100)
    scenario = uwb.Scenario(system=system, channel=uwb.Ieee3a().fixed(50), rake=uwb.Rake(2))
    runs, hits, naive_hits = 200, 0, 0
    for seed in range(runs):
        row, bound = uwb.evaluate(
            scenario, {"a": uwb.MrcRake()}, 12, stop=uwb.Stop(0.2), seed=seed, block_packets=100
        ).rows
        hits += row.ber_low <= bound.ber <= row.ber_high
        naive_hits += abs(row.ber - bound.ber) < 1.96 * math.sqrt(bound.ber / row.bits)
    assert_covers(hits, runs)
    assert naive_hits < 0.8 * runs


def test_packets_of_one_bit_give_clopper_pearson():
    expected = stats.binomtest(7, 100_000).proportion_ci()
    assert clopper_pearson(100_000, 1, 7, 7)[1:3] == pytest.approx(expected, rel=1e-3)


def test_no_errors_are_bounded_just_below_one_error():
    none, one = clopper_pearson(1000, 200, 0, 0), clopper_pearson(1000, 200, 1, 1)
    assert none.high == pytest.approx(stats.binomtest(0, 200_000).proportion_ci().high, rel=0.01)
    assert one.high == pytest.approx(stats.binomtest(1, 200_000).proportion_ci().high, rel=0.01)
    assert clopper_pearson(1, 200, 0, 0).high == pytest.approx(0.975)


def test_a_short_code_allows_for_the_packet_whose_hops_all_collide():
    """One packet in 499 collides, and then loses a quarter of its bits. Most runs of 100 see none."""
    scenario = flat_scenario(users=2, frames_per_symbol=1, chips_per_frame=500, code="short")
    rows = [uwb.evaluate(scenario, {"a": uwb.MrcRake()}, 30, stop=budget(20_000), seed=n).rows[0] for n in range(30)]
    assert sum(row.errors == 0 for row in rows) > 15
    assert all(row.ber_low <= 1 / 499 / 4 <= row.ber_high for row in rows if row.errors == 0)
    assert max(row.ber_high for row in rows if not row.errors) <= min(row.ber_high for row in rows if row.errors)


def test_packets_that_fail_whole_count_as_one_bit_each():
    assert clopper_pearson(5000, 100, 7 * 100, 7 * 100**2)[1:3] == pytest.approx(
        stats.binomtest(7, 5000).proportion_ci(), rel=1e-3
    )


def test_replicates_leave_out_one_group():
    errors, tally = np.arange(70.0)[None], Tally.empty(1)
    for part in np.split(errors, [13, 50], axis=1):
        tally.add(part, part)
    expected = [np.delete(errors[0], np.s_[group::32]).mean() / 100 for group in range(32)]
    assert tally.replicates(100)[0] == pytest.approx(expected)


def test_interpolation_is_exact_for_a_lone_user_and_never_extrapolates():
    grid = [0, 6, 12, 18]
    bers = [Measured(np.full(3, q_function(10 ** (snr / 20)))) for snr in grid]
    assert crossing(grid, bers, 1e-3).value == pytest.approx(20 * math.log10(-special.ndtri(1e-3)))
    assert math.isnan(crossing(grid[:2], bers[:2], 1e-3).value)
    assert math.isnan(crossing(grid[:3], [*bers[:2], Measured(np.zeros(3))], 1e-3).value)


def test_paired_intervals():
    scenario = uwb.Scenario(channel=uwb.Ieee3a().fixed(20))
    results = uwb.evaluate(scenario, {"a": turbo(), "b": turbo()}, [4, 8], stop=budget(100_000))
    (row, _), ber = results.curve("a"), results.ber("a", 4)
    # A margin from 32 groups has a relative standard error of 1/√62.
    assert ber.margin == pytest.approx((row.ber_high - row.ber_low) / 2, rel=SIGMAS / math.sqrt(62))
    assert (ber - results.ber("b", 4)).margin == 0
    first, second = results.loss_db(0.02, "a", 1), results.loss_db(0.02, "a", 2)
    assert abs(second.value) < SIGMAS * second.margin / 2
    assert (first - second).low > 0
    assert (first - second).margin < math.hypot(first.margin, second.margin)
