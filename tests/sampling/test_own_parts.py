"""A user's own channel or pulse under a sampled receiver, and the messages about it."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import budget, seeded, turbo
from thiruwb_torch._support.description.compare import compare_descriptions
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch.channels.base import mean_profile
from thiruwb_torch.detectors.setup import received_channel
from thiruwb_torch.paper.collisions import count_worst_collisions
from thiruwb_torch.training import Recipe, train

SYSTEM = uwb.System(users=2, symbols=4, chips_per_frame=24, samples_per_chip=2, timing="continuous")


def scenario(pulse="sinc", channel=None, **settings):
    system = replace(SYSTEM, **settings)
    channel = channel or uwb.FlatChannel()
    return uwb.Scenario(system=system, channel=channel, rake=uwb.Rake(), pulse=pulse)


def bell(width):
    return lambda time: torch.exp(-((time / width) ** 2))


def test_the_profile_of_an_own_channel_covers_all_its_users():
    class OneTapEach(uwb.Channel):
        taps = 2

        def draw(self, batch, users, generator):
            return torch.eye(2)[:users].expand(batch, users, 2)

    two = scenario(channel=OneTapEach(), antennas=2, samples_per_chip=1, timing="chip")
    assert_close(mean_profile(received_channel(two), 2), torch.full((4,), 0.25))


def test_rays_after_the_last_tap_are_dropped():
    class TwoRays(uwb.Ieee3a):
        def rays(self, draws, generator, horizon_ns=math.inf):
            delay_ns = torch.tensor([[0, self.second * self.chip_ns]] * draws)
            return uwb.Rays(draws, torch.arange(draws), delay_ns, torch.ones(draws, 2))

    def taps(second):
        channel = TwoRays(taps=4)
        channel.second = second
        return SYSTEM.draw_link(channel, 8, seeded()).taps

    assert_close(taps(3.6), taps(100))
    assert (taps(3.4) - taps(100)).abs().max() > 0.1


def test_collisions_are_counted_with_the_scenarios_pulse():
    def mean_count(pulse):
        cpu = torch.device("cpu")
        worst = count_worst_collisions(scenario(pulse), 0, cpu, 1, None, 32)
        return worst[1, None].mean()

    assert mean_count(bell(0.6)) < mean_count("sinc") / 2


def test_a_fixed_set_of_qpsk_gains_is_refused():
    with pytest.raises(uwb.InputError, match="pairs of h and j·h"):
        uwb.Rayleigh(qpsk=True).fixed(4)


@pytest.mark.parametrize(("later", "words"), [(4, "margin"), (0.1, "samples_per_chip")])
def test_a_pulse_that_has_outgrown_its_scenario_is_refused(later, words):
    width = torch.tensor(0.8)
    built = scenario(bell(width))
    width.fill_(0.7)
    uwb.simulate(built, 1, seeded())
    width.fill_(later)
    message = f"{words}.*build the Scenario again"
    with pytest.raises(uwb.InputError, match=message):
        uwb.simulate(built, 1, seeded())
    with pytest.raises(uwb.InputError, match=message):
        uwb.evaluate(built, {"rake": uwb.MrcRake()}, 4, stop=budget(8))


def train_briefly(width, detector, folder):
    recipe = Recipe(batch_bits=32, validation_batches=2, validate_every=2, views=False)
    trainer = {"max_steps": 2, "enable_progress_bar": False}
    train(scenario(bell(width)), detector, 4, folder, recipe=recipe, trainer=trainer)


@pytest.mark.filterwarnings("ignore:no validation beat the start")
def test_a_pulses_parameter_is_trained_only_as_part_of_the_detector(tmp_path):
    width, detector = torch.nn.Parameter(torch.tensor(0.875)), turbo(learn=True)
    with pytest.warns(UserWarning, match="your pulse, .* not trained"):
        train_briefly(width, detector, tmp_path / "outside")
    assert width.item() == 0.875
    detector.width = width
    train_briefly(width, detector, tmp_path / "inside")
    assert width.item() != 0.875


@pytest.mark.parametrize(
    ("pulse", "words"),
    [
        (lambda time: bell(3)(time) * time.sin() / time, "not finite at time 0;"),
        (lambda time: math.exp(-(time**2)), "write it with torch's functions"),
        (lambda time, width: time / width, "one tensor of times.*width"),
        (bell(1e-9), "in chips, and is centred on time 0"),
    ],
)
def test_a_miswritten_pulse_is_refused_with_advice(pulse, words):
    with pytest.raises(uwb.InputError, match=words):
        scenario(pulse)


def test_a_pulse_off_centre_is_warned_of():
    with pytest.warns(UserWarning, match="centred on time 3.0"):
        scenario(lambda time: bell(1)(time - 3))


def test_one_antenna_of_two_is_refused_as_such():
    seen = uwb.simulate(scenario(antennas=2), 1, seeded()).observe(8)
    with pytest.raises(uwb.InputError, match=r"stops \d+ samples .* all 2 antennas"):
        seen.with_received(seen.received(by_antenna=True)[:, 0])


def test_a_limit_of_0_taps_keeps_all():
    seen = uwb.simulate(scenario(), 1, seeded()).observe(8)
    assert_close(seen.chips(0).noise_variance, seen.chips().noise_variance)


def test_a_change_to_the_default_timing_names_it():
    before, now = describe(scenario()), describe(scenario(timing="chip"))
    changes = compare_descriptions(before, now).changes
    assert changes == ["system.timing was 'continuous' and is now 'chip'"]
