import math

import pytest
import torch
from scipy import stats

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, q_function, seeded, small_scenario
from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch.simulation.draw import draw_seeds, expand_seeds
from thiruwb_torch.simulation.plan import Plan

KEYS = counters.draw_keys(seeded(), 100)


def test_splitmix64_gives_its_known_answers(either_spelling):
    """The first outputs of the reference implementation for the seed 1234567."""
    steps_to_seed = 1234567 * pow(0x9E3779B97F4A7C15, -1, 2**64)
    counter = torch.tensor([(steps_to_seed + n + 2**63) % 2**64 - 2**63 for n in range(1, 6)])
    outputs = counters.words(counter[:1], Lane.NOISE, 10).view(torch.int64)[0]
    assert torch.equal(outputs, counters.splitmix64(counter))
    assert [word % 2**64 for word in outputs.tolist()] == [
        6457827717110365317,
        3203168211198807973,
        9817491932198370423,
        4593380528125082431,
        16408922859458223821,
    ]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_the_noise_is_normal_and_white(dtype):
    noise = counters.normal(KEYS, 3, 3333, dtype=dtype)
    noise = (torch.view_as_real(noise) if dtype.is_complex else noise).flatten(1).double()
    assert stats.kstest(noise.flatten(), "norm").pvalue > 1e-5
    beyond = 2 * q_function(3.5) * noise.numel()
    assert abs((noise.abs() > 3.5).sum() - beyond) < SIGMAS * math.sqrt(beyond)
    # The two numbers of one Box–Muller pair lie half a row apart.
    for lag in (1, (noise.shape[1] + 1) // 2):
        for values in (noise, (noise**2 - 1) / math.sqrt(2)):
            products = values[:, lag:] * values[:, :-lag]
            assert abs(products.mean()) < SIGMAS / math.sqrt(products.numel())


@pytest.mark.parametrize("level", [5.61, 6.0, 6.6])
def test_the_far_tail_has_its_true_weight(level):
    """Every radius that can pass the level is enumerated, so nothing is sampled. 5.61 σ is a BER of 1e-8."""
    reach = math.ceil(2**31 * math.exp(-(level**2) / 2))
    radial, angular = torch.cartesian_prod(torch.arange(-reach, reach), torch.arange(256)).int().T
    radius = torch.hypot(*counters.box_muller(radial, angular, torch.float32))
    share = torch.acos((level / radius.double()).clamp(max=1)).sum() / math.pi / 2**40
    assert float(share) == pytest.approx(q_function(level), rel=0.005)
    assert 7.4 < radius.max() < 7.5


def test_integers_are_even_and_lanes_are_independent():
    first, second = (counters.integers(KEYS, lane, 7, 1001).flatten() for lane in (Lane.CODES, Lane.BITS))
    assert stats.chisquare(torch.bincount(7 * first + second, minlength=49)).pvalue > 1e-5
    assert stats.kstest(counters.uniform(KEYS, Lane.BITS, 1001).flatten(), "uniform").pvalue > 1e-5
    assert abs(counters.signs(KEYS, Lane.BITS, 1001).mean()) < SIGMAS / math.sqrt(100_100)


def test_a_packet_is_the_same_in_any_part_of_its_block():
    scenario = small_scenario("delays")
    seeds = draw_seeds(Plan(scenario), 9, seeded())
    whole, part = expand_seeds(Plan(scenario), seeds), expand_seeds(Plan(scenario), seeds.packets(slice(4, 7)))
    assert torch.equal(whole.pulses.offset[:, :, 4:7], part.pulses.offset)
    assert torch.equal(whole.bits[4:7], part.bits)
    torch.testing.assert_close(whole.white_noise[4:7], part.white_noise)


def test_simulations_and_links_take_their_noise_from_it(monkeypatch):
    monkeypatch.setattr(counters, "box_muller", lambda radial, *_: (torch.full(radial.shape, 7.0),) * 2)
    scenario = uwb.Scenario(system=uwb.System(users=1), channel=uwb.FlatChannel(), rake=uwb.Rake())
    assert uwb.simulate(scenario, 1, seeded()).noise.min() == pytest.approx(7, rel=1e-4)
    assert scenario.system.draw_link(scenario.channel, 1, seeded()).random_noise(1, seeded()).min() == 7


@pytest.mark.parametrize("count", [1, 420, 2**15 - 1, 2**15, 2 * 10**7])
def test_an_integer_is_the_top_of_its_word_times_the_count(count):
    words = counters.words(KEYS, Lane.CODES, 99).flatten().tolist()
    expected = [(word + 2**31) * count >> 32 for word in words]
    assert counters.integers(KEYS, Lane.CODES, count, 99).flatten().tolist() == expected
