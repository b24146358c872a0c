"""A sweep refuses in-place edits and broken promises, and plans for the views that a detector really makes."""

import re
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.detectors.user_detectors import Sic, editing
from tests.helpers import budget, counts, flat_scenario, seeded, small_link, small_scenario, turbo

pytestmark = pytest.mark.filterwarnings("ignore:.*never trained")


def run(detector, scenario=None, snr_db=(0, 4, 8), bits=300):
    return uwb.evaluate(scenario or small_scenario(), {"a": detector}, snr_db, stop=budget(bits))


def shared_table(collisions):
    return torch.ones(3)


EDITS = {
    "observation.amplitude": lambda seen: seen.amplitude.mul_(2),
    "observation.bit_graph().energy": lambda seen: seen.bit_graph().energy.add_(1),
    "observation.chips().amplitude": lambda seen: seen.chips().amplitude.mul_(2),
    "observation.collisions.pulses.offset": lambda seen: seen.collisions.pulses.offset.zero_(),
    "observation.collisions.edges()": lambda seen: seen.collisions.edges().gain.abs_(),
    "observation.joint_model()": lambda seen: seen.joint_model().energy.add_(1),
    "collisions.once(shared_table)": lambda seen: seen.collisions.once(shared_table).add_(1),
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("name", EDITS)
def test_an_edit_that_the_rehearsal_misses_is_refused_when_it_comes(name, mode):
    def only_at_0_db(seen):
        if seen.chip_noise_variance[0] == 1:
            with mode():
                EDITS[name](seen)

    with pytest.raises(uwb.InputError, match=rf"Editing edited .*{re.escape(name)}.* in place"):
        run(editing(only_at_0_db)())


def test_a_detector_on_a_stream_cannot_edit_the_link_that_others_use():
    link, _, received = small_link()
    serial = uwb.SerialDetector(editing(lambda seen: seen.link.taps.mul_(2))().double(), link, uwb.Rake(), 0.2)
    with pytest.raises(uwb.InputError, match=r"edited observation\.collisions"):
        serial.push(received)


def test_fixed_data_outlasts_a_detector_that_edits_its_samples():
    packets = uwb.simulate(small_scenario(), 40, seeded())
    data = uwb.FixedData((packets.observe(3), packets.message))
    detectors = {"before": turbo(), "editor": editing(lambda seen: seen.samples.zero_())(), "after": turbo()}
    results = uwb.evaluate_data(data, detectors)
    assert results.curve("before")[0].errors == results.curve("after")[0].errors < 100


class NotSeparable(Sic):
    separable = True

    def forward(self, observation, prior):
        return super().forward(observation, prior) / observation.samples.abs().mean(0)


class WithAnotherFrontEnd(uwb.SoftCancellation):
    def front_end(self, observation):
        return replace(observation, samples=observation.samples.clamp(-0.1, 0.1))


class Hasty(uwb.MrcRake):
    def llr_of_first_user(self, observation):
        return super().llr_of_first_user(observation) + 1


class Lazy(uwb.Amp):
    def iterate(self, observation, loop):
        return super().iterate(observation.believing(1.0, 0.1 if loop.first_user_only else 1.0), loop)


@pytest.mark.parametrize(
    ("detector", "words"),
    [
        (uwb.TurboDetector(NotSeparable()), "NotSeparable is marked separable"),
        (uwb.TurboDetector(WithAnotherFrontEnd()), "WithAnotherFrontEnd is marked separable"),
        (Hasty(), "Hasty.llr_of_first_user differs"),
        (Lazy(), "loop.first_user_only"),
    ],
)
def test_a_broken_promise_about_user_0_is_refused_where_it_would_be_used(detector, words):
    with pytest.raises(uwb.InputError, match=re.escape(words)):
        run(detector)
    assert run(detector, small_scenario(score="all")).rows[0].bits


def test_a_kept_promise_passes_even_if_the_detector_draws_random_numbers():
    class Dithering(Sic):
        separable = True

        def forward(self, observation, prior):
            return super().forward(observation, prior) + torch.randn(observation.shape)

    assert run(uwb.TurboDetector(Dithering())).rows[0].bits == 300


class OnTheTimeAxis(uwb.Detector):
    def forward(self, observation):
        BATCHES.append(len(observation.received()))
        return uwb.MrcRake()(observation)


BATCHES = []


def test_the_plan_counts_the_idle_chips_of_a_detector_that_asks_for_them():
    scenario = flat_scenario(users=2, symbols=10, chips_per_frame=20_000)
    found = counts(run(OnTheTimeAxis(), scenario, 3, bits=100))
    assert max(BATCHES) == 2**21 // (10 * 5 * 20_000)
    assert found == counts(run(uwb.MrcRake(), scenario, 3, bits=100))
    BATCHES.clear()
    uwb.inspect_llrs(scenario, OnTheTimeAxis(), 3, bits=100)
    assert max(BATCHES) == 2


def test_a_time_axis_that_cannot_fit_is_refused():
    with pytest.raises(uwb.InputError, match=r"1e\+09 chips with the idle ones"):
        run(OnTheTimeAxis(), flat_scenario(users=2, chips_per_frame=10**6))
