"""The lone user's bound, and importance sampling, where a few draws make up the BER."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, flat_scenario, q_function, seeded, standard_error, turbo

RAKE = {"rake": uwb.MrcRake()}
WEAK, STRONG = q_function(math.sqrt(10 * 0.25)), q_function(math.sqrt(10))


class Rayleigh(uwb.Channel):
    def __init__(self, taps):
        self.taps = taps

    def draw(self, batch, users, generator):
        return torch.randn(batch, users, self.taps, generator=generator, dtype=torch.complex64) / math.sqrt(self.taps)


def mrc_in_rayleigh_fading(taps, snr_db):
    """The textbook's closed form, with Eb/N0 shared among the taps."""
    each = 10 ** (snr_db / 10) / 2 / taps
    mu = math.sqrt(each / (1 + each))
    return ((1 - mu) / 2) ** taps * sum(math.comb(taps - 1 + n, n) * ((1 + mu) / 2) ** n for n in range(taps))


def lone(channel, fingers=None, **settings):
    return uwb.Scenario(system=uwb.System(users=1, symbols=1), channel=channel, rake=uwb.Rake(fingers), **settings)


def bounds(scenario, snr_db, seed=0):
    return uwb.evaluate(scenario, RAKE, snr_db, stop=budget(1), seed=seed, block_packets=1).curve("single_user")


def test_a_bound_in_deep_fades_is_right_or_marked():
    near, deep, deepest = bounds(lone(Rayleigh(2)), [20, 36, 100])
    assert mrc_in_rayleigh_fading(2, 36) == pytest.approx(1.9e-7, rel=0.01)
    assert near.trusted
    assert abs(near.ber - mrc_in_rayleigh_fading(2, 20)) < SIGMAS * standard_error(near) < 0.5 * near.ber
    for row in (deep, deepest):
        assert not row.trusted
        assert row.ber_low <= mrc_in_rayleigh_fading(2, row.snr_db) <= row.ber_high


@pytest.mark.slow
def test_trusted_bounds_hold_the_truth_as_often_as_they_say():
    rows = [
        (taps, row) for taps in (1, 2, 4) for seed in range(20) for row in bounds(lone(Rayleigh(taps)), "8:4:28", seed)
    ]
    holds = [
        row.ber_low <= mrc_in_rayleigh_fading(taps, row.snr_db) <= row.ber_high for taps, row in rows if row.trusted
    ]
    # The points of one seed share their draws, so only the seeds count as independent.
    assert len(holds) > len(rows) / 2
    assert np.mean(holds) > 0.95 - 3 * math.sqrt(0.05 * 0.95 / 60)


@pytest.mark.slow
def test_cm1_on_three_fingers():
    """The truth is 2.8e-5 ± 10 %, from 300,000 draws."""
    for seed in range(3):
        (row,) = bounds(lone(uwb.Ieee3a(), 3), 30, seed)
        assert row.ber_low < 1.1 * 2.8e-5 and row.ber_high > 0.9 * 2.8e-5  # noqa: PT018


def test_a_channel_that_never_fades_has_a_trusted_bound_at_any_snr():
    rows = bounds(lone(uwb.Ieee3a()), [10, 30, 120])
    assert all(row.trusted for row in rows)
    assert [row.ber for row in rows] == pytest.approx([STRONG, q_function(10**1.5), 0], rel=1e-3, abs=0)


def unequal(users, score="first", **options):
    responses = torch.tensor([[0.5, 0.75**0.5]] + 9 * [[1, 0]])
    channel = uwb.ChannelSet(responses, sources=[0] + 9 * [1], **options)
    system = uwb.System(users=users, symbols=1, chips_per_frame=10**5, interferer_db=0)
    return uwb.Scenario(system=system, channel=channel, rake=uwb.Rake(1), score=score)


@pytest.mark.parametrize("estimator", ["counting", "importance"])
@pytest.mark.parametrize(
    ("users", "score", "weak_share"),
    [(1, "first", 1 / 2), (5, "first", 1 / 2), (12, "first", 1 / 2), (5, "all", 1 / 5), (12, "all", 2 / 12)],
)
def test_the_bound_and_the_count_follow_the_sources(users, score, weak_share, estimator):
    scenario = unequal(users, score, allow_repeats=True)
    row, bound = uwb.evaluate(
        scenario, RAKE, 10, stop=budget(20_000 if estimator == "counting" else 4000), estimator=estimator
    ).rows
    assert bound.ber == pytest.approx(weak_share * WEAK + (1 - weak_share) * STRONG)
    assert abs(row.ber - bound.ber) < SIGMAS * standard_error(row)


@pytest.mark.parametrize("users", [1, 3, 4, 6, 8, 13])
def test_each_response_is_drawn_as_often_as_the_bound_expects(users):
    channel, draws = uwb.ChannelSet(torch.eye(8), sources=[2, 0, 1, 2, 1, 2, 2, 1], allow_repeats=True), 20_000
    taps = channel.draw(draws, users, seeded())
    assert taps.sum(1).mean(0).tolist() == pytest.approx(channel._expected_uses(users), abs=SIGMAS * 0.5 / draws**0.5)
    expected = [1 / 12, 1 / 3, 1 / 9, 1 / 12, 1 / 9, 1 / 12, 1 / 12, 1 / 9]
    assert taps[:, 0].mean(0).tolist() == pytest.approx(expected, abs=SIGMAS * 0.5 / draws**0.5)


def test_each_scored_user_has_its_own_law_and_power():
    class ByUser(uwb.FlatChannel):
        def draw(self, batch, users, generator):
            return torch.tensor([[1.0], [0.25]]).expand(batch, 2, 1)

    scenario = replace(flat_scenario("all", users=2, symbols=1, interferer_db=10 * math.log10(4)), channel=ByUser())
    assert bounds(scenario, 10)[0].ber == pytest.approx((STRONG + WEAK) / 2)


def sampled(scenario, snr_db, detector=None, bits=40_000):
    detectors = {"a": detector or uwb.MrcRake()}
    return uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0.1, bits), estimator="importance").curve("a")[-1]


@pytest.mark.parametrize("error_db", [-12, -16])
def test_an_estimate_of_the_wrong_sign_is_found(error_db):
    row = sampled(lone(uwb.FlatChannel(), estimation_error_db=error_db), 16)
    assert row.trusted
    assert abs(row.ber - q_function(10 ** (-error_db / 20)) - q_function(10**0.8)) < SIGMAS * standard_error(row)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("response", "rake"),
    [([0.6, 0.8j], uwb.Rake()), ([0.98, 0.2], uwb.Rake(1, "strongest")), ([0.6, 0.8], uwb.Rake(1))],
)
def test_errors_of_the_estimate_against_their_integral(response, rake):
    taps = torch.tensor([response]) / torch.tensor(response).norm()
    error = torch.randn(4_000_000, 2, generator=seeded(), dtype=taps.dtype) * (10**-0.7 / 2) ** 0.5
    fingers = (taps + error) * {None: 1, 1: torch.tensor([1, 0])}[rake.fingers]
    if rake.select == "strongest":
        fingers = (taps + error) * torch.eye(2)[(taps + error).abs().argmax(1)]
    rates = (
        torch.special.erfc((fingers.conj() * taps).real.sum(1).double() / fingers.norm(dim=1) * 10**0.8 / 2**0.5) / 2
    )
    row = sampled(replace(lone(uwb.ChannelSet(taps), estimation_error_db=-7), rake=rake), 16, bits=400_000)
    assert row.trusted
    assert abs(row.ber - rates.mean()) < SIGMAS * math.hypot(standard_error(row), rates.std() / 2000)


def under_a_given_code(snr_db):
    """Return the Rake's estimated row and its true BER among 16 correlated users.

    Importance sampling does not tilt the other users' bits. Without noise, the Rake
    fails only if all 16 of them agree.
    """
    rho, others = 0.07, 16
    signatures = torch.cat([torch.eye(others + 1)[:1], torch.eye(others + 1)[1:] * math.sqrt(1 - rho**2)])
    signatures[1:, 0] = rho
    timing = {"frames_per_symbol": others + 1, "chips_per_frame": 1, "guard": False}
    scenario = flat_scenario(users=others + 1, symbols=4, code={"signatures": signatures}, **timing)
    margins = ((1 + rho * (others - 2 * n), math.comb(others, n) / 2**others) for n in range(others + 1))
    truth = sum(chance * q_function(margin * 10 ** (snr_db / 20)) for margin, chance in margins)
    return sampled(scenario, snr_db, bits=8000), truth


@pytest.mark.parametrize("snr_db", [6, 10])
def test_errors_that_noise_makes_under_a_given_code_are_trusted_and_right(snr_db):
    row, truth = under_a_given_code(snr_db)
    assert row.trusted
    assert abs(row.ber - truth) < SIGMAS * standard_error(row) < 0.5 * truth


@pytest.mark.parametrize("snr_db", [14, 22, 40])
def test_errors_that_need_rare_bits_of_the_other_users_are_not_trusted(snr_db):
    row, _ = under_a_given_code(snr_db)
    assert not row.trusted


def test_it_says_how_rare_a_fade_of_a_users_channel_may_have_been_missed():
    with pytest.warns(UserWarning, match="Rayleigh only by its draws.* rarer than 1 response in 1,7"):
        results = uwb.evaluate(lone(Rayleigh(2)), {"a": turbo()}, 4, stop=budget(200), estimator="importance")
    assert "rarer than" in results.config["cautions"][0]


def test_the_bound_of_a_tiny_sweep_draws_few_responses_of_a_model_with_many_rays(monkeypatch):
    channel, drawn = uwb.Ieee4a(4, taps=12), []

    def cheap_draw(channel, batch, users, generator):
        drawn.append(batch * users)
        return torch.randn(batch, users, 12, generator=generator, dtype=torch.complex64) / 4

    monkeypatch.setattr("thiruwb_torch.evaluation.fading.checked_draw", cheap_draw)
    uwb.evaluate(uwb.Scenario(channel=channel, rake=uwb.Rake(1)), {"a": uwb.MrcRake()}, 45, stop=budget(100))
    assert 2048 < sum(drawn) < 80_000
