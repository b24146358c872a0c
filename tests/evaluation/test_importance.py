import math
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from eval.studies.importance import cases, judge
from tests.helpers import DATA, SIGMAS, budget, flat_scenario, seeded, small_scenario, standard_error, turbo
from thiruwb_torch.simulation.importance.sampler import MAX_WEIGHT, draw_tilted_seeds, tilted_packets
from thiruwb_torch.simulation.plan import Plan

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
        pytest.param(small_scenario(users=14, chips_per_frame=80), marks=pytest.mark.slow),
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


def test_first_iterations_are_estimated_too():
    first, second, bound = uwb.evaluate(PAPER, {"sic": turbo()}, 15.5, stop=uwb.Stop(0.2), estimator="importance").rows
    assert (first.trusted, first.stop_reason) == (True, "precision")
    assert first.ber_low > 1000 * bound.ber
    assert abs(second.ber - bound.ber) < SIGMAS * standard_error(second)


def test_the_floor_from_collisions_is_found():
    """All three frames collide, with polarities and bits that cancel, and the coin falls wrong."""
    scenario = flat_scenario(users=2, frames_per_symbol=3, chips_per_frame=30)
    row = uwb.evaluate(scenario, {"sic": turbo()}, 16, estimator="importance").curve("sic")[0]
    assert row.trusted
    assert abs(row.ber - 1 / (16 * 29**3)) < SIGMAS * standard_error(row)


def test_the_bad_channels_of_few_fingers_are_found():
    scenario = replace(PAPER, rake=uwb.Rake(10))
    results = uwb.evaluate(scenario, {"sic": turbo()}, 12, estimator="importance", seed=5)
    row, bound = results.curve("sic")[0], results.curve("single_user")[0]
    assert (row.trusted, bound.ber) == (True, pytest.approx(6.7e-5, abs=1e-6))
    assert abs(row.ber - bound.ber) < SIGMAS * standard_error(row)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        small_scenario(score="all", complex_taps=True, interferer_db=-6),
        small_scenario(code="short"),
        small_scenario(max_delay=1, estimation_error_db=-5),
        flat_scenario(users=3, chips_per_frame=1, guard=False, symbols=3),
        uwb.Scenario(system=uwb.System(users=3, symbols=2), channel=uwb.Ieee3a(shadowing=True), rake=uwb.Rake(2)),
    ],
)
def test_each_tilt_is_undone_by_its_weight(scenario):
    """Weighted, the tilted draws have the true means: of 1, of the scored user's energy and of its interference."""
    packets = 600 if isinstance(scenario.channel, uwb.Ieee3a) else 20_000
    tilted, bias = tilted_packets(Plan(scenario), *draw_tilted_seeds(Plan(scenario), packets, seeded()))
    weights = bias.apply(tilted, torch.full((packets,), 0.2))[1]
    plain, scored = uwb.simulate(scenario, packets, seeded(1)), Plan(scenario).scored_users

    def features(drawn):
        margin = (drawn.signal * drawn.amplitude.sign()).sum(1).transpose(0, 1) * drawn.bits
        own = drawn.amplitude.abs().sum(1).transpose(0, 1)
        return torch.stack([torch.ones_like(own), own, margin, (margin - own).square()])

    found = (features(tilted)[:, torch.arange(packets), bias.user] * weights).mean(2)
    expected = features(plain)[:, :, :scored].mean((2, 3))
    assert ((found - expected).mean(1).abs() < SIGMAS * (found - expected).std(1) / math.sqrt(packets)).all()
    assert weights.max() <= MAX_WEIGHT * 1.001


def test_a_points_estimate_does_not_depend_on_the_others_listed():
    def run(detectors, snr_db):
        results = uwb.evaluate(small_scenario(), detectors, snr_db, stop=budget(3000), estimator="importance")
        return [row for row in results.curve("sic") if row.snr_db == 12]

    assert run({"sic": turbo()}, 12) == run({"lmmse": uwb.Lmmse(), "sic": turbo()}, [0, 12, 30])


@pytest.mark.slow
def test_trusted_intervals_hold_the_truth_of_theory():
    outcomes = [next(judge(case, 20)) for _, case in cases() if case.theory]
    trusted = sum(outcome.trusted for outcome in outcomes)
    holding = sum(outcome.holding for outcome in outcomes)
    assert len(outcomes) == 5
    assert min(outcome.trusted for outcome in outcomes) > 10
    assert holding >= 0.9 * trusted


def test_a_folder_of_release_1_is_estimated_anew(tmp_path):
    def run():
        scenario = uwb.Scenario(system=uwb.System(symbols=10))
        options = {"stop": budget(500), "estimator": "importance", "block_packets": 259, "device": "cpu"}
        return uwb.evaluate(scenario, {"sic": turbo()}, 4, output_dir=tmp_path, **options)

    for name in ("state.json", "results.json"):
        (tmp_path / name).write_text((DATA / "formats_v1/sweep" / name).read_text().replace("counting", "importance"))
    before = (tmp_path / "state.json").read_bytes()
    with pytest.warns(UserWarning, match="could miss most errors"):
        uwb.load_results(tmp_path)
    with pytest.warns(UserWarning, match="estimated anew"):
        assert run().config["generators"] == ["splitmix64"]
    assert (tmp_path / "state.v1.json").read_bytes() == before


def test_what_ties_symbols_together_is_refused():
    with pytest.raises(uwb.InputError, match=r"'sic' ties a packet's symbols together, as .*a tolerance"):
        uwb.evaluate(PAPER, {"sic": turbo(tolerance=0.01)}, 10, estimator="importance")
    with pytest.raises(uwb.InputError, match="together, as a Search"):
        uwb.evaluate(PAPER, {"mine": uwb.Search()}, 10, estimator="importance")


@pytest.mark.parametrize("timing", ["delays", "inter_frame"])
def test_interfering_frames_are_refused(timing):
    with pytest.raises(uwb.InputError, match="needs frames that do not interfere"):
        uwb.evaluate(small_scenario(timing), {"sic": turbo()}, 10, estimator="importance")
