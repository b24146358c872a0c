"""An observation makes each view when it is first asked for, and that changes no number."""

import copy
import dataclasses
import io
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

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
        monkeypatch.setattr(module, name, lambda *given, **named: made.append(name) or step(*given, **named))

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
    for values in vars(link).values():
        if torch.is_tensor(values):
            values.zero_()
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
        one, other = (uwb.simulate(SCENARIOS["list"], 2, seeded()).observe(snr_db) for _ in range(2))
        assert_close(compiled(one), rake(other))
    assert len(graphs) == 1


def test_an_edit_of_gains_that_the_detector_itself_had_made_is_refused():
    class Editing(uwb.MrcRake):
        def forward(self, observation):
            observation.collisions.gain.mul_(2)
            return super().forward(observation)

    with pytest.raises(uwb.InputError, match=r"edited observation\.collisions\.gain in place"):
        uwb.evaluate(CROWDED, {"editing": Editing()}, 4, stop=budget(200))


def fresh(name="grid", snr_db=6):
    packets = uwb.simulate(SCENARIOS[name], 2, seeded())
    return packets, packets.observe(snr_db)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("part", ["bits", "message", "taps", "signal", "noise", "amplitude"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_an_edit_of_the_packets_reaches_no_earlier_observation(name, part, mode):
    with mode():
        _, expected = fresh(name)
        packets, seen = fresh(name)
        getattr(packets, part).zero_()
        assert torch.equal(seen.samples, expected.samples)
        assert torch.equal(seen.received(), expected.received())


def test_an_edit_of_the_noise_reaches_a_later_observation():
    packets, _ = fresh()
    packets.noise.zero_()
    assert torch.equal(packets.observe(6).samples, packets.signal)


@pytest.mark.parametrize("is_read_first", [False, True])
def test_a_belief_keeps_the_samples_and_the_factor_as_they_were(is_read_first):
    _, seen = fresh()
    if is_read_first:
        seen.samples.sum()
    factor = torch.tensor(2.0)
    believed = seen.believing(1.0, factor)
    factor += 1
    seen.samples.zero_()
    assert torch.equal(believed.samples, fresh()[1].samples / 2)
    assert not seen.believing(1.0, factor).samples.any()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("part", ["taps", "gain", "offset"])
def test_samples_are_refused_after_an_edit_of_their_collisions(part, mode):
    with mode():
        _, seen = fresh()
        owner = seen.collisions.pulses if part == "offset" else seen.collisions
        getattr(owner, part).zero_()
        with pytest.raises(uwb.InputError, match=f"{part} changed in place"):
            seen.samples.sum()


class Holding(torch.nn.Module):
    def __init__(self, seen):
        super().__init__()
        self.seen = seen

    def forward(self, weight):
        return (self.seen.samples * weight).sum()


@pytest.mark.filterwarnings("ignore:.*torch.jit.trace")
@pytest.mark.parametrize(
    "read",
    [
        lambda module, weight: torch.func.grad(module)(weight),
        lambda module, weight: torch.export.export(module, (weight,)).module()(weight),
        lambda module, weight: torch.jit.trace(module, weight)(weight),
    ],
    ids=["grad", "export", "trace"],
)
@pytest.mark.parametrize("name", ["grid", "list"])
def test_samples_that_are_first_read_in_a_transform_are_plain_tensors(name, read):
    expected = fresh(name)[1].samples
    _, seen = fresh(name)
    assert_close(read(Holding(seen), torch.tensor(1.0)), expected.sum())
    assert torch.equal(seen.samples, expected)
    torch.save(seen, io.BytesIO())


def test_an_observation_that_is_made_inside_a_transform_is_transformed():
    def total(snr_db):
        return fresh(snr_db=snr_db)[1].samples.square().sum()

    snr_db = torch.tensor(6.0, requires_grad=True)
    total(snr_db).backward()
    assert_close(torch.func.grad(total)(snr_db.detach()), snr_db.grad)


def test_a_count_of_a_detectors_operations_leaves_out_the_simulation():
    _, seen = fresh()
    with FlopCounterMode(display=False) as counter:
        uwb.MrcRake()(seen)
    assert counter.get_total_flops() == 0


def test_samples_may_first_be_read_inside_a_checkpoint():
    def gradient(call):
        snr_db = torch.tensor(6.0, requires_grad=True)
        _, seen = fresh(snr_db=snr_db)
        return torch.autograd.grad(call(lambda: seen.samples.tanh().sum()), snr_db)

    checkpointed = gradient(lambda loss: checkpoint(loss, use_reentrant=False))
    assert_close(checkpointed, gradient(lambda loss: loss()))


def test_an_observation_behaves_as_a_plain_dataclass():
    @dataclasses.dataclass(frozen=True)
    class Own(uwb.Observation):
        def __post_init__(self):
            pass

    expected = fresh()[1].samples
    _, seen = fresh()
    assert torch.equal(Own(**vars(seen)).believing(1.0, 2.0).samples, expected / 2)
    object.__setattr__(seen, "samples", -expected)
    for other in (copy.copy(seen), seen.to("cpu"), seen.believing()):
        assert torch.equal(other.samples, -expected)


def test_two_threads_share_one_making_of_the_samples(calls):
    _, seen = fresh("crowded")
    together = threading.Barrier(2)

    def read(_):
        together.wait()
        return seen.samples

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(read, range(2))
    assert first is second
    assert len(calls) == len(set(calls))


def test_a_belief_with_gradients_makes_no_pairs_for_the_graph(calls):
    _, seen = fresh("crowded")
    seen.believing(1.0, torch.tensor(0.9, requires_grad=True)).bit_graph()
    assert calls == []


def test_a_joint_model_keeps_its_gradients_after_a_look_without_them():
    model = fresh(snr_db=torch.tensor(6.0, requires_grad=True))[1].joint_model()
    with torch.no_grad():
        model.gram()
        model.solve(0.1)
    assert model.matched.requires_grad
    assert model.solve(0.1)[0].requires_grad


def test_a_joint_model_needs_only_the_attributes_that_were_released():
    model = fresh()[1].joint_model()
    released = object.__new__(uwb.JointModel)
    vars(released).update(_collisions=model._collisions, _samples=model._samples, _observed=None)
    assert torch.equal(released.gram(), model.gram())


@pytest.mark.parametrize("view", ["bit_graph", "joint_model"])
def test_a_ridge_may_be_a_number(view):
    model = getattr(fresh()[1], view)()
    assert_close(model.solve(0.125), model.solve(torch.tensor(0.125)))


def test_a_compiled_detector_that_fills_caches_is_compiled_once():
    graphs = []
    compiled = torch.compile(turbo(), backend=lambda graph, _: graphs.append(graph) or graph, fullgraph=True)
    for snr_db in (3, 6):
        compiled(fresh(snr_db=snr_db)[1])
    assert len(graphs) == 1


def test_compiled_code_reads_a_shape_without_making_the_samples():
    def sizes(seen):
        # One observation is an input of the graph, and the other is made in it.
        inner = dataclasses.replace(seen, samples=torch.zeros(seen.shape)[:1])
        return torch.ones(inner.shape) + inner.samples

    compiled = torch.compile(sizes, backend="eager", fullgraph=True)
    # While it traces, torch 2.11 reads every field of its input.
    compiled(fresh()[1])
    seen = fresh()[1]
    assert_close(compiled(seen), sizes(fresh()[1]))
    assert not vars(seen)["samples"].was_read
