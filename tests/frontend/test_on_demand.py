"""An observation makes each view when it is first asked for, and that changes no number."""

import copy
import pickle

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import budget, seeded, small_link, small_scenario, turbo
from thiruwb_torch.frontend import collisions
from thiruwb_torch.simulation import packets as simulation

CROWDED = uwb.Scenario(system=uwb.System(users=16, chips_per_frame=50, symbols=6), score="all")
SCENARIOS = {
    "crowded": CROWDED,
    "grid": small_scenario(),
    "list": small_scenario("delays", complex_taps=True),
    "wrong taps": small_scenario(estimation_error_db=-10),
    "estimated": uwb.Scenario(system=uwb.System(users=2, symbols=12, pilots=6), estimation="pilots"),
    "ppm": uwb.Scenario(system=uwb.System(users=2, symbols=6), modulation=uwb.Ppm()),
}
VIEWS = {
    "samples": lambda seen: seen.samples,
    "chips": lambda seen: seen.received(),
}


@pytest.fixture
def calls(monkeypatch):
    """The names of the Rake's costly steps, each time that one is run."""
    made = []

    def record(module, name):
        step = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *arguments: made.append(name) or step(*arguments))

    record(collisions, "find_pairs")
    record(collisions, "pair_gains")
    record(simulation, "combined_noise")
    return made


def test_the_rakes_samples_are_made_when_they_are_read_and_only_once(calls):
    packets = uwb.simulate(CROWDED, 2, seeded())
    seen = packets.observe(8)
    assert (seen.shape, calls) == ((16, 5, 2, 6), [])
    assert seen.samples.shape == packets.observe(9).samples.shape == seen.shape
    assert sorted(calls) == ["combined_noise", "find_pairs", "pair_gains"]


@pytest.mark.parametrize("detector", [uwb.Amp(2), uwb.TurboDetector(uwb.ChipCancellation())], ids=["graph", "chips"])
def test_a_sweep_of_a_detector_on_other_views_makes_no_pairs(detector, calls):
    results = uwb.evaluate(CROWDED, {"detector": detector}, 4, stop=budget(200))
    assert results.rows[0].errors > 0
    assert calls == []


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_view_is_the_same_whichever_was_made_first(name):
    def views(order):
        seen = uwb.simulate(SCENARIOS[name], 2, seeded()).observe(6)
        shape = seen.shape
        found = {view: VIEWS[view](seen) for view in order}
        assert found["samples"].shape == shape
        return found

    assert_close(views(["samples", "chips"]), views(["chips", "samples"]), rtol=0, atol=0)


@pytest.mark.parametrize("name", SCENARIOS)
def test_samples_do_not_depend_on_the_modes_of_their_first_reader(name):
    expected = uwb.simulate(SCENARIOS[name], 2, seeded()).observe(6).samples
    seen = uwb.simulate(SCENARIOS[name], 2, seeded()).observe(6)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.autocast("cpu"), torch.inference_mode():
            samples = seen.samples
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(samples, expected, rtol=0, atol=0)
    assert not samples.is_inference()


def test_gradients_survive_a_first_look_without_them():
    def gradient(look_first):
        powers = torch.tensor([0.0, 1.0, 2.0], requires_grad=True)
        seen = uwb.simulate(small_scenario(powers_db=powers), 2, seeded()).observe(6)
        if look_first:
            with torch.no_grad():
                turbo()(seen)
        return torch.autograd.grad(turbo()(seen).llr.square().sum(), powers)[0]

    assert_close(gradient(look_first=True), gradient(look_first=False))


def test_a_belief_edited_before_the_samples_are_read_does_not_change_them():
    packets = uwb.simulate(CROWDED, 2, seeded())
    seen = packets.observe(6)
    seen.chip_noise_variance.mul_(0.01)
    assert torch.equal(seen.samples, packets.observe(6).samples)


def test_a_caller_may_reuse_the_tensors_that_it_gave():
    link, _, received = small_link()
    expected = turbo()(uwb.Rake()(received, link, 0.2)).llr
    seen = uwb.Rake()(received, link, 0.2)
    again = seen.with_received(received)
    received.zero_()
    link.taps.zero_()
    assert torch.equal(turbo()(seen).llr, expected)
    assert torch.equal(turbo()(again).llr, expected)


@pytest.mark.parametrize(
    "copier", [copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one)), lambda one: one.to("cpu")]
)
def test_copies_hold_the_views_that_were_not_yet_made(copier):
    packets = uwb.simulate(SCENARIOS["list"], 2, seeded())
    copied = copier(packets.observe(6))
    assert torch.equal(turbo()(copied).llr, turbo()(packets.observe(6)).llr)
    assert torch.equal(copied.received(), packets.observe(6).received())


def test_a_compiled_detector_does_not_trace_the_simulation():
    """A list of pairs is found by a search whose shapes depend on the data, which no whole graph can hold."""
    graphs = []

    def backend(graph, _):
        graphs.append(graph)
        return graph

    def rake(seen):
        return seen.samples - seen.collisions.interference(torch.ones_like(seen.samples))

    compiled = torch.compile(rake, backend=backend, fullgraph=True)
    for snr_db in (3, 6):
        fresh, other = (uwb.simulate(SCENARIOS["list"], 2, seeded()).observe(snr_db) for _ in range(2))
        assert_close(compiled(fresh), rake(other))
    assert len(graphs) == 1


def test_an_edit_of_gains_that_the_detector_itself_had_made_is_refused():
    class Editing(uwb.MrcRake):
        def forward(self, observation):
            observation.collisions.gain.mul_(2)
            return super().forward(observation)

    with pytest.raises(uwb.InputError, match=r"edited observation\.collisions\.gain in place"):
        uwb.evaluate(CROWDED, {"editing": Editing()}, 4, stop=budget(200))
