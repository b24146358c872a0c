import math

import pytest

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, small_scenario, standard_error, turbo

PAPER = uwb.Scenario(channel=uwb.Ieee3a().fixed(100))


@pytest.mark.parametrize("channel", [uwb.Ieee3a().fixed(10), uwb.Ieee4a(3).fixed(10)])
def test_a_lone_user_follows_theory_far_below_counting(channel):
    scenario = uwb.Scenario(system=uwb.System(users=1, symbols=20), channel=channel, rake=uwb.Rake(20))
    results = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, [0, 15, 22], stop=budget(100_000), estimator="importance")
    for row, bound in zip(results.curve("rake"), results.curve("single_user"), strict=True):
        assert row.trusted
        assert abs(row.ber - bound.ber) < SIGMAS * standard_error(row) < 0.3 * row.ber
    assert row.ber < 1e-20


@pytest.mark.parametrize(
    "scenario",
    [
        small_scenario(),
        small_scenario(score="all", complex_taps=True),
        small_scenario(estimation_error_db=-10),
        small_scenario(users=14, chips_per_frame=80),
    ],
)
def test_it_agrees_with_counting_floors_included(scenario):
    detectors = {"rake": uwb.MrcRake(), "sic": turbo()}
    weighted, counted = (
        uwb.evaluate(scenario, detectors, [6, 12, 40], stop=budget(60_000), estimator=estimator, seed=seed).rows[:9]
        for seed, estimator in enumerate(("importance", "counting"))
    )
    assert sum(row.trusted for row in weighted) >= 6
    for one, other in zip(weighted, counted, strict=True):
        if one.trusted:
            assert abs(one.ber - other.ber) < SIGMAS * math.hypot(standard_error(one), standard_error(other))


def test_errors_from_collisions_are_flagged_and_do_not_hold_up_the_rest():
    first, second, bound = uwb.evaluate(PAPER, {"sic": turbo()}, 15.5, estimator="importance").rows
    assert (first.trusted, first.stop_reason) == (False, "untrusted")
    assert (second.trusted, second.stop_reason) == (True, "precision")
    assert abs(second.ber - bound.ber) < SIGMAS * standard_error(second)


@pytest.mark.parametrize("timing", ["delays", "inter_frame"])
def test_interfering_frames_are_refused(timing):
    with pytest.raises(uwb.InputError, match="needs frames that do not interfere"):
        uwb.evaluate(small_scenario(timing), {"sic": turbo()}, 10, estimator="importance")
