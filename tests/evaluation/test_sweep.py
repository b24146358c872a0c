import math
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, counts, q_function, seeded, small_scenario, standard_error, turbo
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.simulation import draw
from thiruwb_torch.simulation.importance import sampler
from thiruwb_torch.simulation.plan import Plan

LONE_USER = uwb.Scenario(system=uwb.System(users=1), channel=uwb.FlatChannel(), rake=uwb.Rake())


def test_a_lone_user_follows_theory():
    results = uwb.evaluate(LONE_USER, {"rake": uwb.MrcRake()}, [0, 7], stop=budget(200_000))
    for row, bound in zip(results.curve("rake"), results.curve("single_user"), strict=True):
        expected = q_function(10 ** (row.snr_db / 20))
        assert bound.ber == pytest.approx(expected)
        assert abs(row.ber - expected) < SIGMAS * math.sqrt(expected / row.bits)


@pytest.mark.parametrize("channel", [uwb.Ieee3a(1, shadowing=True), uwb.Ieee4a(1), uwb.Ieee3a(2).fixed(20)])
def test_the_bound_is_a_lone_users_ber(channel):
    scenario = uwb.Scenario(system=uwb.System(users=1, symbols=20), channel=channel, rake=uwb.Rake(4, "strongest"))
    row, bound = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 6, stop=budget(100_000)).rows
    assert abs(row.ber - bound.ber) < SIGMAS * math.hypot(standard_error(row), standard_error(bound))


def test_the_bound_averages_over_the_scored_users():
    scenario = replace(LONE_USER, system=uwb.System(users=3, interferer_db=-6), score="all")
    row, bound = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 6, stop=budget(600)).rows
    assert bound.ber == pytest.approx((q_function(10**0.3) + 2 * q_function(1)) / 3)
    assert (row.bits, row.packets) == (600, 1)


@pytest.mark.parametrize(("timing", "score"), [("guard", "first"), ("delays", "all")])
def test_the_ber_agrees_with_a_chip_rate_simulation(timing, score):
    scenario, generator, packets = small_scenario(timing, score=score), seeded(), 20_000
    link = scenario.system.draw_link(scenario.channel, packets, generator)
    bits = link.random_bits(generator)
    llr = turbo()(scenario.rake(link.transmit(bits) + link.random_noise(0.2, generator), link, 0.2)).llr
    rates = (llr * bits <= 0)[:, : 1 if score == "first" else None].float().mean((1, 2))
    row = uwb.evaluate(scenario, {"sic": turbo()}, 10 * math.log10(5), stop=budget(200_000)).curve("sic")[0]
    assert abs(row.ber - rates.mean()) < SIGMAS * math.hypot(standard_error(row), rates.std() / math.sqrt(packets))


def test_counts_depend_on_the_seed_and_on_nothing_else():
    def run(detectors, snr_db, seed=0, threads=1):
        torch.set_num_threads(threads)
        try:
            stop = uwb.Stop(0.1, 20_000)
            return counts(uwb.evaluate(small_scenario(), detectors, snr_db, stop=stop, seed=seed, block_packets=300))
        finally:
            torch.set_num_threads(1)

    alone = run({"sic": turbo()}, [6])
    assert alone.items() <= run({"exact": turbo("exact"), "sic": turbo(), "rake": uwb.MrcRake()}, [12, 6, 0]).items()
    assert alone == run({"sic": turbo()}, [6], threads=3)
    assert alone != run({"sic": turbo()}, [6], seed=1)


def test_each_point_says_why_it_stopped():
    low, high, none = uwb.evaluate(LONE_USER, {"rake": uwb.MrcRake()}, [0, 11, 30], stop=uwb.Stop(0.1, 500_001)).curve(
        "rake"
    )
    assert (low.stop_reason, high.stop_reason, none.stop_reason) == ("precision", "budget", "budget")
    assert (low.ber_high - low.ber_low) / 2 <= 0.1 * low.ber
    assert low.bits < high.bits == 500_200
    assert (none.errors, none.ber_low) == (0, 0)
    assert (1 - none.ber_high) ** none.bits == pytest.approx(0.025, rel=0.01)


class Constant(uwb.PulseDetector):
    def __init__(self, value):
        super().__init__()
        self.value = value

    def forward(self, observation, prior):
        return torch.full_like(prior, self.value)


@pytest.mark.parametrize("score", ["first", "all"])
def test_a_zero_llr_is_a_coin_toss_and_nan_is_a_fault(score):
    def run(value):
        return uwb.evaluate(
            small_scenario(score=score), {"mine": uwb.TurboDetector(Constant(value))}, 5, stop=budget(9000)
        )

    assert abs(run(0.0).rows[0].ber - 0.5) < SIGMAS * math.sqrt(0.25 / 9000)
    with pytest.raises(uwb.InputError, match="'mine' gave NaN LLRs at 5 dB"):
        run(math.nan)


@pytest.mark.parametrize(
    ("timing", "estimator", "failure"),
    [
        ("guard", "importance", torch.OutOfMemoryError()),
        ("delays", "counting", RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate`")),
    ],
)
def test_running_out_of_memory_splits_the_block(timing, estimator, failure, monkeypatch):
    def run():
        options = {"stop": budget(1200), "block_packets": 100, "estimator": estimator}
        return counts(uwb.evaluate(small_scenario(timing), {"sic": turbo()}, [3], **options))

    def cramped(plan, seeds):
        if len(seeds.keys) > limit:
            raise failure
        return draw.expand_seeds(plan, seeds)

    whole, limit = run(), 30
    for module in (scoring, sampler):
        monkeypatch.setattr(module, "expand_seeds", cramped)
    with pytest.warns(UserWarning, match="out of memory, so blocks now run"):
        assert run() == whole
    limit = 0
    with pytest.raises(uwb.InputError, match="one packet does not fit"), pytest.warns(UserWarning, match="memory"):
        run()


def test_channels_that_do_not_fit_are_blamed_on_the_block():
    class Huge(uwb.FlatChannel):
        def draw(self, batch, users, generator):
            raise torch.OutOfMemoryError

    with pytest.raises(uwb.InputError, match=r"block of 800 packets .* set block_packets=100"):
        uwb.evaluate(replace(LONE_USER, channel=Huge()), {"rake": uwb.MrcRake()}, 3, block_packets=800)


@pytest.mark.parametrize(
    ("settings", "estimator"),
    [({}, "counting"), ({}, "importance"), ({"impairments": [uwb.HiddenUsers()]}, "counting")],
)
def test_more_blocks_derive_no_more_plans(settings, estimator, monkeypatch):
    scenario = uwb.Scenario(system=uwb.System(symbols=10), **settings)
    derived = []
    derive = Plan.__init__

    def counted(plan, scenario):
        derived.append(plan)
        derive(plan, scenario)

    def plans_in(blocks):
        derived.clear()
        options = {"stop": budget(40 * blocks), "block_packets": 4, "estimator": estimator}
        results = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, [3], **options)
        assert results.curve("rake")[0].bits == 40 * blocks
        return len(derived)

    monkeypatch.setattr(Plan, "__init__", counted)
    assert plans_in(blocks=20) == plans_in(blocks=2) > 0
