"""Whatever is shipped can be written by a user, and the engine treats the copy as it does the original."""

import ast
import functools
import inspect
import typing
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.detectors import copies
from tests.expected import too_few_steps_to_learn, untrained_weights
from tests.helpers import (
    SIGMAS,
    budget,
    counts,
    flat_scenario,
    q_function,
    seeded,
    small_scenario,
    standard_error,
    turbo,
)
from tests.releases import surface
from thiruwb_torch import training
from thiruwb_torch.evaluation.block_sizes import packets_at_once
from thiruwb_torch.simulation.plan import Plan


def learned(kind, layer):
    detector = kind(layer, 3, damping=0.2, learn=True)
    for parameter in detector.parameters():
        parameter.data += 0.2 * torch.randn(parameter.shape, generator=seeded())
    return detector


Turbo = functools.partial(uwb.TurboDetector, iterations=3)
PAIRS = {
    "rake": (uwb.MrcRake(), copies.Rake()),
    "sic": (Turbo(uwb.SoftCancellation()), Turbo(copies.Sic())),
    "exact": (Turbo(uwb.Exact()), Turbo(copies.Exact())),
    "gaussian": (Turbo(uwb.GaussianApproximation(threshold_db=3)), Turbo(copies.Threshold())),
    "hybrid": (Turbo(uwb.Hybrid(strongest=1)), Turbo(copies.Hybrid())),
    "chip_sic": (learned(uwb.TurboDetector, uwb.ChipCancellation()), learned(uwb.TurboDetector, copies.ChipSic())),
    "layered": tuple(learned(uwb.LayeredDetector, layer) for layer in (uwb.ChipCancellation(), copies.ChipSic())),
    "the loop": (learned(uwb.TurboDetector, uwb.SoftCancellation()), learned(copies.Turbo, copies.Sic())),
    "lmmse": (uwb.Lmmse(), copies.Linear(True)),
    "decorrelator": (uwb.Decorrelator(), copies.Linear(False)),
    "mmse_pic": (uwb.MmsePic(3), copies.Beliefs(False, 0.0)),
    "ep": (uwb.ExpectationPropagation(3), copies.Beliefs(True, 0.5)),
    "optimal": (uwb.Optimal(), copies.Optimal()),
}
SCENARIOS = {
    "guard": small_scenario(),
    "delays": small_scenario("delays", True, "all"),
    "coded and estimated": replace(small_scenario(symbols=14, pilots=6), fec=uwb.Convolutional(8), estimation="turbo"),
}
BURSTS = replace(small_scenario("inter_frame", True, "all", chips_per_frame=8, symbols=24), modulation=uwb.BpmBpsk())


def assert_alike(scenario, original, copy, snr_db=3):
    results = [
        uwb.evaluate(scenario, {"a": one}, snr_db, stop=budget(600), block_packets=100) for one in (original, copy)
    ]
    assert counts(results[0]) == counts(results[1])
    assert results[0].config["bounds"] == results[1].config["bounds"]
    assert original.needs(scenario) == copy.needs(scenario)
    assert (
        len(
            {
                packets_at_once(scenario, Plan(scenario), [one.needs(scenario)], torch.device("cpu"), 10**6)
                for one in (original, copy)
            }
        )
        == 1
    )
    views = [asdict(uwb.inspect_llrs(scenario, one, snr_db, bits=100)) for one in (original, copy)]
    for name, expected in views[0].items():
        assert (views[1][name] is None) == (expected is None), name
        if isinstance(expected, dict):
            assert len(views[1][name]) == len(expected) or name == "shown"
        elif expected is not None and name != "notes":
            np.testing.assert_allclose(views[1][name], expected, rtol=1e-2, atol=1e-2, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("label", PAIRS)
def test_a_copy_has_the_same_counts_memory_plan_views_and_cost(label, name, monkeypatch):
    monkeypatch.setattr("thiruwb_torch.evaluation.information._DECODER_BITS", 100)
    assert_alike(SCENARIOS[name], *PAIRS[label])
    seen = uwb.simulate(SCENARIOS[name], 2, seeded()).as_told(torch.ones(2)) if name != "coded and estimated" else None
    if seen is not None:
        assert_close(*(uwb.multiplications(one, seen) for one in PAIRS[label]))


@pytest.mark.parametrize(
    "pair", [PAIRS["rake"], PAIRS["chip_sic"], PAIRS["layered"], (uwb.FrameSubtraction(3), copies.Subtraction(3))]
)
def test_copies_under_a_modulation(pair):
    assert_alike(BURSTS, *pair, snr_db=6)


def test_the_copies_use_only_what_the_reference_lists():
    listed = {name.rpartition(".")[2].rpartition(":")[2] for name in surface.signatures()}
    listed |= {field for name in uwb.__all__ for field in getattr(getattr(uwb, name), "__annotations__", {})}
    ours = {
        key
        for name in uwb.__all__
        for base in getattr(getattr(uwb, name), "__mro__", ())
        if "thiruwb" in base.__module__
        for key in vars(base)
    }
    used = {
        node.attr for node in ast.walk(ast.parse(Path(copies.__file__).read_text())) if isinstance(node, ast.Attribute)
    }
    assert {name for name in used if name[0] == "_" or name in ours - listed} - {"__init__"} == set()
    assert "from thiruwb_torch" not in Path(copies.__file__).read_text()


def test_every_type_that_a_public_signature_names_is_exported():
    def types_in(hint):
        if isinstance(hint, type) and hint.__module__.startswith("thiruwb_torch"):
            yield hint
        for inner in hint if isinstance(hint, list) else typing.get_args(hint):
            yield from types_in(inner)

    exported = {name: getattr(module, name) for module in (uwb, training) for name in module.__all__}
    named = set()
    for place in surface.signatures():
        name, _, member = place.partition(":")[2].partition(".")
        public = inspect.getattr_static(exported[name], member) if member else exported[name]
        function = (
            public.fget if isinstance(public, property) else public.__init__ if inspect.isclass(public) else public
        )
        hints = (
            typing.get_type_hints(inspect.unwrap(function), localns={**exported, "Figure": object, "Axes": object})
            if callable(function)
            else {}
        )
        named |= {kind for key, hint in hints.items() if key[0] != "_" for kind in types_in(hint)}
    assert named - set(exported.values()) == set()


class Remembering(uwb.IterativeDetector):
    """It has weights for each iteration, and a state between them."""

    def __init__(self, iterations=3, **options):
        super().__init__(iterations, **options)
        self.momentum = torch.nn.Parameter(torch.zeros(iterations))

    def iterate(self, observation, loop):
        graph, state = observation.bit_graph(), 0
        soft_bits = torch.zeros_like(graph.matched) if loop.prior is None else torch.tanh(loop.prior / 2)
        for momentum in self.momentum:
            residual = graph.matched - graph.multiply(soft_bits) + graph.energy * soft_bits
            others = graph.multiply_squared(1 - soft_bits**2, diagonal=False) / graph.energy
            state = momentum * state + 2 * residual / (observation.chip_noise_variance[:, None, None] + others)
            iteration = loop.decide(state)
            yield iteration
            soft_bits = torch.tanh(iteration.llr / 2)


@untrained_weights
def test_an_own_loop_gets_the_decoder_priors_traces_and_a_tolerance():
    scenario = replace(small_scenario(users=8, symbols=60, score="all", chips_per_frame=7), fec=uwb.Convolutional(60))
    inside, after = (
        uwb.evaluate(replace(scenario, decoder_in_loop=in_loop), {"a": Remembering(4)}, 8, stop=budget(10_000)).curve(
            "a"
        )[0]
        for in_loop in (True, False)
    )
    assert inside.errors < after.errors / 5
    packets = uwb.simulate(small_scenario(), 20, seeded())
    found = Remembering(tolerance=0.01)(packets.observe(3), 50 * packets.bits, trace=True)
    assert torch.equal(found.llr.sign(), packets.bits)
    assert_close(found.feedback_by_iteration[0], 50 * packets.bits)
    assert found.iterations_used.tolist() == 20 * [2]


@too_few_steps_to_learn
def test_an_own_loop_is_trained_saved_and_loaded(tmp_path):
    options = {"recipe": training.Recipe(batch_bits=300, validation_batches=1), "trainer": {"max_steps": 3}}
    best = training.train(small_scenario(), last := Remembering(), 4, tmp_path, **options)
    assert last.momentum[1:].all()
    assert torch.equal(uwb.load_detector(tmp_path / "best.ckpt", detector=Remembering()).momentum, best.momentum)


@pytest.mark.parametrize(
    ("iterations", "message"),
    [
        (lambda loop, llr: [loop.decide(llr)], "gave NoneType in step 2"),
        (lambda loop, llr: [llr, llr], "gave Tensor in step 1"),
        (lambda loop, llr: [loop.decide(llr[:, :1])] * 2, r"decided \[2, 1, 3\] bits"),
    ],
)
def test_a_loop_that_yields_the_wrong_thing_is_named(iterations, message):
    class Careless(uwb.IterativeDetector):
        def iterate(self, observation, loop):
            return iterations(loop, observation.bit_graph().matched)

    with pytest.raises(uwb.InputError, match=f"Careless.iterate {message}"):
        Careless()(uwb.simulate(small_scenario(), 2, seeded()).observe(3))


def test_a_pulse_detector_for_each_iteration(tmp_path):
    seen, layers = (
        uwb.simulate(small_scenario(), 4, seeded()).observe(3),
        [uwb.Exact(), uwb.SoftCancellation(), uwb.Hybrid(strongest=1)],
    )
    listed, feedback, expected = uwb.TurboDetector(layers, learn=["scale"]), torch.zeros(seen.shape), []
    for layer in layers:
        pulse_llr = layer(seen, feedback)
        expected.append(pulse_llr.sum(1).transpose(0, 1))
        feedback = pulse_llr.sum(1, keepdim=True) - pulse_llr
    uwb.save_detector(listed, tmp_path / "a.json")
    for detector in (listed, uwb.load_detector(tmp_path / "a.json")):
        assert_close(detector(seen).llr_by_iteration, torch.stack(expected), atol=1e-4, rtol=1e-4)
        assert_close(detector.llr_of_first_user(seen), torch.stack(expected)[:, :, :1], atol=1e-4, rtol=1e-4)
    alike = {"listed": uwb.TurboDetector([uwb.Exact(), uwb.Exact()]), "shared": turbo("exact")}
    found = counts(uwb.evaluate(small_scenario(), alike, 3, stop=budget(900)))
    assert found["listed", 2, 3] == found["shared", 2, 3]
    for wrong, message in (
        ((layers, 2), "3 pulse detectors are listed"),
        (([uwb.Exact(), uwb.ChipCancellation()],), "one kind"),
    ):
        with pytest.raises(uwb.InputError, match=message):
            uwb.TurboDetector(*wrong)


def test_groups_take_turns_on_the_rakes_samples_too():
    seen, layer = uwb.simulate(small_scenario("delays"), 4, seeded()).observe(3), copies.Sic()
    feedback, llr = torch.zeros(seen.shape), []
    for user in 2 * list(range(3)):
        pulse_llr = layer(seen, feedback)[user]
        llr.append(pulse_llr.sum(0))
        feedback[user] = llr[-1] - pulse_llr
    assert_close(uwb.LayeredDetector(layer, groups=3)(seen).llr, torch.stack(llr[3:], 1))


def test_a_detector_states_its_memory_and_may_refuse_a_scenario():
    class Large(uwb.MrcRake):
        def needs(self, scenario):
            if scenario.system.max_delay:
                raise uwb.InputError("Large takes no delays")
            return uwb.Needs(values=10**5 * scenario.system.symbols)

        def forward(self, observation):
            batches.append(observation.shape[2])
            return super().forward(observation)

    batches = []
    uwb.evaluate(small_scenario(), {"a": Large()}, 3, stop=budget(90))
    assert max(batches) == 2**21 // (3 * 10**5)
    for scenario, message in (
        (small_scenario("delays"), "no delays"),
        (small_scenario(symbols=1000), "in Large, past"),
    ):
        with pytest.raises(uwb.InputError, match=message):
            uwb.evaluate(scenario, {"a": Large()}, 3)


def test_an_own_modulation_has_its_closed_form():
    scenario = replace(flat_scenario(users=1, symbols=20, chips_per_frame=4), modulation=copies.OnOff())
    row = uwb.evaluate(scenario, {"a": uwb.TurboDetector(uwb.ChipCancellation(), 1)}, 8, stop=budget(20_000)).rows[0]
    assert abs(row.ber - q_function((10**0.8 / 2) ** 0.5)) < SIGMAS * standard_error(row)
