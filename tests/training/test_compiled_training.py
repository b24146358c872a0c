"""Training with compile=True takes the steps that uncompiled training takes."""

import pickle
from dataclasses import replace

import pytest
import torch
from lightning.pytorch import Callback

import thiruwb_torch as uwb
from tests.helpers import seeded, small_scenario, traced_graphs, turbo
from tests.training.small_runs import RECIPE, SCENARIO
from thiruwb_torch._kernels import compiling
from thiruwb_torch.training import Mix, train

pytestmark = [
    pytest.mark.usefixtures("no_reports"),
    pytest.mark.filterwarnings("ignore:no validation beat the start"),
]
slow = pytest.mark.slow
SMALL = replace(RECIPE, batch_bits=200, validation_batches=1)


@pytest.fixture
def graphs(monkeypatch):
    return traced_graphs(monkeypatch)


class Steps(Callback):
    """Keeps the loss and the gradients of each step."""

    def __init__(self):
        self.losses = []
        self.gradients = []

    def on_before_backward(self, trainer, module, loss):
        self.losses.append(loss.detach())

    def on_after_backward(self, trainer, module):
        found = [one.grad.flatten() for one in module.parameters() if one.grad is not None]
        self.gradients.append(torch.cat(found))


def run(folder, detector, source=SCENARIO, snr_db=(2, 6), steps=7, **options):
    seen = Steps()
    trainer = {"max_steps": steps, "callbacks": [seen], **options.pop("trainer", {})}
    options |= {"recipe": SMALL, "optimizer": lambda tensors: torch.optim.SGD(tensors, 0.3), "trainer": trainer}
    train(source, detector, snr_db, folder, copy=True, device="cpu", **options)
    return seen


def assert_same_steps(found, expected):
    torch.testing.assert_close(found.losses, expected.losses, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(found.gradients, expected.gradients, rtol=1e-3, atol=1e-5)
    assert expected.gradients[-1].abs().max() > 1e-4


class Network(uwb.Detector):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))

    def forward(self, observation):
        matched = (observation.amplitude * observation.samples)[..., None]
        return uwb.Detection(self.layers(matched)[..., 0].sum(1).transpose(0, 1)[None])


def network():
    torch.manual_seed(0)
    return Network()


class WithDropout(uwb.IterativeDetector):
    def __init__(self):
        super().__init__(4)
        self.layers = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Dropout(0.3), torch.nn.Linear(4, 1))

    def iterate(self, observation, loop):
        graph = observation.bit_graph()
        mean = torch.zeros_like(graph.matched)
        for _ in loop.steps:
            estimate = mean + (graph.matched - graph.multiply(mean)) / graph.energy
            uwb.show("estimate", estimate)
            iteration = loop.decide(estimate + self.layers(estimate[..., None])[..., 0])
            yield iteration
            mean = torch.tanh(iteration.llr / 2)


def fixed_data():
    packets = uwb.simulate(SCENARIO, 12, seeded())
    return uwb.FixedData((packets.observe(4), packets.message))


def matrices(generator):
    matrix = torch.randn(5, 8, 4, generator=generator)
    bits = torch.randn(5, 4, 3, generator=generator).sign()
    received = matrix @ bits + torch.randn(5, 8, 3, generator=generator)
    return uwb.Observation.from_matrix(received, matrix, 1.0), bits


def sic():
    return turbo("sic", 3, learn=True)


def test_a_network_takes_the_same_steps_and_is_compiled_once(tmp_path, graphs):
    expected = run(tmp_path / "plain", network())
    assert not graphs
    assert_same_steps(run(tmp_path / "compiled", network(), compile=True), expected)
    assert len(graphs) == 1


CASES = {
    "sic": lambda: (sic(), SCENARIO),
    "sic with delays": lambda: (sic(), small_scenario("delays", users=6)),
    "learned_amp": lambda: (uwb.LearnedAmp(4), SCENARIO),
    "chips": lambda: (uwb.TurboDetector(uwb.ChipCancellation(), 2, learn=True), SCENARIO),
    "dropout and show": lambda: (WithDropout(), SCENARIO),
    "mix": lambda: (sic(), Mix(SCENARIO, {"system.users": [4, 6], "system.interferer_db": "0.0:6"})),
    "estimated": lambda: (sic(), replace(small_scenario(pilots=8, symbols=12), estimation="pilots")),
    "fixed data": lambda: (sic(), fixed_data(), None),
    "fixed data on the graph": lambda: (WithDropout(), fixed_data(), None),
    "matrices": lambda: (WithDropout(), matrices, None),
}


@slow
@pytest.mark.parametrize("case", CASES)
def test_losses_and_gradients_are_the_uncompiled_ones(tmp_path, graphs, case):
    arguments = CASES[case]()
    found = run(tmp_path / "compiled", *arguments, steps=16, compile=True)
    assert graphs
    assert_same_steps(found, run(tmp_path / "plain", *arguments, steps=16))


@slow
@pytest.mark.parametrize("build", [sic, WithDropout])
def test_gradients_reach_the_transmitters(tmp_path, graphs, build):
    detector = build()

    def trained(**options):
        powers = torch.zeros(3, requires_grad=True)
        scenario = small_scenario(users=3, powers_db=powers, score="all")
        return run(tmp_path / str(options), detector, scenario, **options)

    assert_same_steps(trained(compile=True), trained())
    assert graphs


@slow
def test_generated_code_takes_the_same_steps(tmp_path):
    torch.manual_seed(0)
    detector = WithDropout()
    assert_same_steps(run(tmp_path / "compiled", detector, compile=True), run(tmp_path / "plain", detector))


@slow
@pytest.mark.parametrize("is_compiled_first", [False, True])
def test_a_run_is_resumed_with_compiling_switched(tmp_path, graphs, is_compiled_first):
    run(tmp_path / "whole", network(), steps=16)
    run(tmp_path / "parts", network(), steps=8, compile=is_compiled_first)
    assert len(run(tmp_path / "parts", network(), steps=16, compile=not is_compiled_first).losses) == 8
    whole, parts = (torch.load(tmp_path / name / "last.ckpt") for name in ("whole", "parts"))
    torch.testing.assert_close(parts["state_dict"], whole["state_dict"])
    assert parts.keys() == whole.keys()
    assert parts["trained_on"] == whole["trained_on"]
    assert graphs


class Branching(uwb.Detector):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.ones(()))

    def forward(self, observation):
        matched = observation.bit_graph().matched
        if matched.mean() > 0:
            matched = 2 * matched
        return uwb.Detection(self.scale * matched[None])


class ReadsTheEdges(Network):
    def forward(self, observation):
        mean_gain = observation.collisions.edges().gain.mean()
        return uwb.Detection((1 + mean_gain) * super().forward(observation).llr_by_iteration)


UNCOMPILED = {
    "reads collisions.edges": lambda: (ReadsTheEdges(), small_scenario("delays", users=6)),
    "a decoder": lambda: (sic(), replace(small_scenario(symbols=24), fec=uwb.Convolutional(24)), -4),
    "static_shapes=False.*pass static_shapes=True": lambda: (uwb.LearnedAmp(3, tolerance=0.01), SCENARIO),
    r"Branching .* line \d+ of test_compiled_training.py; use torch.where": lambda: (Branching(), SCENARIO),
}


@slow
@pytest.mark.parametrize("reason", UNCOMPILED)
def test_what_is_not_compiled_is_named_once_and_still_trained(tmp_path, graphs, reason):
    arguments = UNCOMPILED[reason]()
    with pytest.warns(UserWarning, match=reason) as warned:
        found = run(tmp_path / "compiled", *arguments, compile=True)
    assert sum("compile=true" in str(one.message) for one in warned) == 1
    assert not graphs
    assert_same_steps(found, run(tmp_path / "plain", *arguments))


@slow
def test_a_backward_pass_that_cannot_be_compiled_is_run_as_it_is(tmp_path, monkeypatch):
    from torch._dynamo.backends.common import aot_autograd

    def fail(graph, inputs):
        raise RuntimeError("no such kernel")

    backend = aot_autograd(fw_compiler=lambda graph, _: graph, bw_compiler=fail)
    monkeypatch.setattr(compiling, "generate_code", lambda graph, inputs, options: backend(graph, inputs))
    with pytest.warns(UserWarning, match="leaves Network uncompiled.*no such kernel"):
        found = run(tmp_path / "compiled", network(), compile=True)
    assert_same_steps(found, run(tmp_path / "plain", network()))


@slow
def test_a_mix_of_many_sizes_is_not_compiled_for_each(tmp_path, graphs):
    with pytest.warns(UserWarning, match="rare shapes"):
        run(tmp_path, network(), Mix(SCENARIO, {"system.symbols": "2:60"}), steps=44, compile=True)
    assert not graphs


@slow
@pytest.mark.parametrize("register", ["register_forward_hook", "register_full_backward_hook"])
def test_a_hook_that_is_added_after_compiling_fires(tmp_path, graphs, register):
    calls = []

    def add_a_hook(module):
        if module.global_step == 8:
            getattr(module.detector.layers[2], register)(lambda layer, *_: calls.append(layer.training))

    with pytest.warns(UserWarning, match="a hook is registered"):
        run(tmp_path, network(), steps=11, compile=True, after_validation=add_a_hook)
    assert graphs
    assert sum(calls) == 3


def test_compile_must_be_a_flag(tmp_path):
    with pytest.raises(uwb.InputError, match="compile"):
        run(tmp_path, network(), compile="yes")


class Editing(Network):
    edits = False

    def forward(self, observation):
        if self.edits:
            observation.amplitude.mul_(2)
        return super().forward(observation)


@slow
def test_an_edit_in_compiled_code_is_refused(tmp_path, graphs):
    class StartsEditing(Callback):
        def on_train_batch_start(self, trainer, module, *_):
            module.detector.edits = trainer.global_step == 6

    with pytest.raises(uwb.InputError, match=r"Editing edited observation\.amplitude"):
        run(tmp_path, Editing(), compile=True, trainer={"callbacks": [StartsEditing()]})
    assert len(graphs) == 2


@slow
def test_a_module_can_be_pickled_while_it_is_compiled(tmp_path, graphs):
    copies = []

    def keep_a_copy(module):
        copies.append(pickle.loads(pickle.dumps(module)))

    options = {"recipe": SMALL, "trainer": {"max_steps": 6}, "compile": True}
    train(SCENARIO, network(), 4, tmp_path, after_validation=keep_a_copy, **options)
    assert graphs
    assert copies[-1].validation_loss() < copies[0].validation_loss()


@slow
def test_the_command_compiles_a_run_that_began_uncompiled(run_command, graphs):
    line = (
        "system.users=4 system.symbols=5 training.batch_bits=100 training.views=false "
        "training.validation_batches=1 detectors=[amp] detectors.amp.iterations=2 "
        "output_dir=out"
    )
    assert run_command("train", *line.split(), "trainer.max_steps=2")[0] == 0
    assert not graphs
    code, output = run_command("train", *line.split(), "trainer.max_steps=8", "compile=true")
    assert (code, "step 8 of 8" in output, "uncompiled" in output) == (0, True, False)
    assert "Progress will pause" in output
    assert graphs
