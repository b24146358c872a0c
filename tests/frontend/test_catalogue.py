import copy
import gc
import pickle
import weakref
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import PULSE_DETECTORS, budget, counts, random_channel, seeded, small_scenario, turbo
from thiruwb_torch._kernels import tables
from thiruwb_torch.evaluation import blocks
from thiruwb_torch.simulation.draw import draw_packets
from thiruwb_torch.simulation.packets import packets_from
from thiruwb_torch.simulation.scenario import catalogue_of

SCENARIOS = {
    "grid": small_scenario(),
    "list": small_scenario("delays", chips_per_frame=30),
    "complex": small_scenario("inter_frame", complex_taps=True),
    "one user": small_scenario(users=1),
    "strongest fingers": replace(small_scenario(powers_db=[0, -4, 7]), rake=uwb.Rake(2, "strongest")),
    "all taps": replace(small_scenario(), rake=uwb.Rake()),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_catalogued_tables_give_the_same_samples_and_llrs(name):
    scenario = SCENARIOS[name]
    draw, catalogue = draw_packets(scenario, 7, seeded()), catalogue_of(scenario)
    assert catalogue.tabulator(draw.taps) is not None
    made, copied = (packets_from(scenario, draw, known).observe(6) for known in (None, catalogue))
    torch.testing.assert_close(copied.samples, made.samples)
    for detector in map(turbo, PULSE_DETECTORS):
        torch.testing.assert_close(detector(copied).llr, detector(made).llr, rtol=1e-4, atol=1e-4)


def test_a_sweep_makes_each_table_once(monkeypatch):
    made, correlate = [], tables._correlate
    monkeypatch.setattr(tables, "_correlate", lambda *given: (made.append(given[0].shape[:2]), correlate(*given))[1])
    uwb.evaluate(small_scenario(), {"sic": turbo()}, [3, 6], stop=budget(300), block_packets=10)
    # Gain, noise and power, for 30 responses at two powers.
    assert made == [(1, 60)] * 3


def test_a_set_that_draws_other_responses_gets_tables_of_those():
    class Reversed(uwb.ChannelSet):
        def draw(self, batch, users, generator):
            return super().draw(batch, users, generator).flip(2)

    responses = random_channel().responses
    found, expected = (
        counts(uwb.evaluate(replace(small_scenario(), channel=channel), {"sic": turbo()}, 3, stop=budget(3000)))
        for channel in (Reversed(responses, normalise=False), uwb.ChannelSet(responses.flip(1), normalise=False))
    )
    assert found == expected


def test_large_sets_and_estimated_taps_have_no_catalogue():
    assert catalogue_of(replace(small_scenario(), channel=random_channel(draws=1000))) is None
    assert catalogue_of(small_scenario(estimation_error_db=-10)) is None


def test_a_converted_observation_makes_its_tables_in_its_own_precision():
    scenario = small_scenario()
    observation = packets_from(scenario, draw_packets(scenario, 2, seeded()), catalogue_of(scenario)).observe(6)
    assert observation.to(torch.float64).collisions.pair_power().dtype == torch.float64


def test_a_finished_sweep_frees_its_catalogue_at_once(monkeypatch):
    made = []
    monkeypatch.setattr(
        blocks, "catalogue_of", lambda given: (made.append(weakref.ref(one := catalogue_of(given))), one)[1]
    )
    gc.disable()
    try:
        uwb.evaluate(small_scenario(), {"sic": turbo(), "exact": turbo("exact")}, 3, stop=budget(300))
        assert [reference() for reference in made] == [None]
    finally:
        gc.enable()


def test_a_detector_that_compiles_itself_runs_on_a_fixed_set():
    power = torch.compile(lambda collisions: collisions.total_power(), backend="eager", fullgraph=True)

    class Own(uwb.SoftCancellation):
        def without_prior(self, observation):
            return self._llr(observation, observation.samples, power(observation.collisions))

    own, shipped = (
        counts(uwb.evaluate(small_scenario(), {"sic": uwb.TurboDetector(layer)}, 3, stop=budget(300)))
        for layer in (Own(), uwb.SoftCancellation())
    )
    assert own == shipped


@pytest.mark.parametrize("name", ["grid", "list"])
@pytest.mark.parametrize("copied", [copy.deepcopy, lambda seen: pickle.loads(pickle.dumps(seen))])
def test_a_detector_can_copy_the_observation_that_a_sweep_gives_it(name, copied):
    class Own(uwb.MrcRake):
        def llr_of_first_user(self, observation):
            # What another detector has remembered comes along.
            turbo("exact").llr_of_first_user(observation)
            return turbo().llr_of_first_user(copied(observation))[-1:]

    results = uwb.evaluate(SCENARIOS[name], {"own": Own(), "sic": turbo()}, 3, stop=budget(1000))
    assert results.curve("own")[0].errors == results.curve("sic")[0].errors > 0
