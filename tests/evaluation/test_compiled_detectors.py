"""With compile=True every detector gives its eager counts, or is named as left out."""

import dataclasses

import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import left_uncompiled, untrained_weights
from tests.helpers import budget, counts, small_scenario, traced_graphs, turbo
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.routes import EverySymbol
from thiruwb_torch.evaluation.sweep_checks import checked_sweep

pytestmark = [pytest.mark.slow, left_uncompiled, untrained_weights]

SNRS_DB = [0, 6]


@pytest.fixture
def graphs(monkeypatch):
    return traced_graphs(monkeypatch)


class OnTheGraph(uwb.IterativeDetector):
    def iterate(self, observation, loop):
        graph = observation.bit_graph()
        noise = observation.chip_noise_variance[:, None, None]
        soft_bits = torch.zeros_like(graph.matched)
        for number, _ in enumerate(loop.steps):
            others = graph.multiply(soft_bits) - graph.energy * soft_bits
            iteration = loop.decide(2 * (graph.matched - others) / noise)
            yield iteration
            soft_bits = self.soft_bits(iteration.llr, number)

    def soft_bits(self, llr, number):
        return torch.tanh(llr / 8)


class OnTheSamples(uwb.IterativeDetector):
    def iterate(self, observation, loop):
        soft_bits = torch.zeros_like(observation.samples)
        for _ in loop.steps:
            residual = observation.samples - self.interference(observation, soft_bits)
            weight = 2 * observation.amplitude / observation.noise_variance
            iteration = loop.decide(weight * residual)
            yield iteration
            soft_bits = torch.tanh((iteration.llr - iteration.extrinsic) / 8)

    def interference(self, observation, soft_bits):
        return observation.collisions.interference(soft_bits)


class OnTheChips(uwb.IterativeDetector):
    """Clips the chips lower in each iteration, and matches what is left."""

    def iterate(self, observation, loop):
        received = observation.received()
        for _ in loop.steps:
            limit = 0.8 * received.abs().amax(1, keepdim=True)
            received = received.clamp(-limit, limit)
            yield loop.decide(self.matched(observation, received))

    def matched(self, observation, received):
        return observation.with_received(received).bit_graph().matched


class ByNumber(OnTheGraph):
    """Its iterations do the same operations, but with constants that change."""

    def __init__(self, iterations, sign=1):
        super().__init__(iterations)
        self.sign = sign

    def soft_bits(self, llr, number):
        return self.sign * (1, 1, 0, 1, -1, 1)[number] * torch.tanh(llr / 8)


class WithAHistory(uwb.IterativeDetector):
    """Its iterations do the same operations, but on a tensor that grows."""

    def iterate(self, observation, loop):
        graph = observation.bit_graph()
        history = graph.matched[None]
        for _ in loop.steps:
            soft_bits = torch.tanh(history.mean(0))
            llr = graph.matched - graph.multiply(soft_bits) + graph.energy * soft_bits
            history = torch.cat([history, llr[None]])
            yield loop.decide(llr)


class InPlace(uwb.IterativeDetector):
    """Keeps its state in one tensor, which it edits through views."""

    def iterate(self, observation, loop):
        graph = observation.bit_graph()
        state = graph.matched.new_zeros(2, *graph.matched.shape)
        newer, older = state[0], state[1]
        for _ in loop.steps:
            soft_bits = state.mean(0)
            llr = graph.matched - graph.multiply(soft_bits) + graph.energy * soft_bits
            older.copy_(newer)
            newer.copy_(torch.tanh(llr))
            yield loop.decide(llr + state.sum(0) / 4)


class WithoutAutocast(OnTheGraph):
    def iterate(self, observation, loop):
        with torch.autocast("cpu", enabled=False):
            iterations = list(super().iterate(observation, loop))
        yield from iterations


class ReadsAValue(OnTheGraph):
    def soft_bits(self, llr, number):
        return torch.tanh(llr) if llr.abs().max().item() > 0 else llr


class ReadsTheEdges(OnTheSamples):
    def interference(self, observation, soft_bits):
        mean_gain = observation.collisions.edges().gain.mean()
        return super().interference(observation, soft_bits) + 0 * mean_gain


class ReadsShortChips(OnTheChips):
    """Leaves off the last chip, which no pulse reaches in a frame with a guard."""

    def matched(self, observation, received):
        return super().matched(observation, received[:, :-1])


def sweep(scenario, detectors, snrs_db=SNRS_DB, blocks=2, **options):
    users = scenario.system.users if scenario.score == "all" else 1
    stop = budget(blocks * 40 * users * scenario.system.symbols)
    options = {"stop": stop, "block_packets": 40, "device": "cpu"} | options
    return uwb.evaluate(scenario, detectors, snrs_db, **options)


def left_out_of_an_equal_sweep(scenario, detectors, flips=0, **options):
    """Require the eager counts of a compiled sweep, and return what it left out."""
    eager = sweep(scenario, detectors, **options)
    compiled = sweep(scenario, detectors, compile=True, **options)
    for expected, row in zip(eager.rows, compiled.rows, strict=True):
        assert row.bits == expected.bits
        assert abs(row.errors - expected.errors) <= flips, row
        assert flips or row.ber == pytest.approx(expected.ber, rel=1e-4)
    assert sum(errors for _, errors in counts(eager).values()) > 10
    return compiled.timing["not_compiled"]


def chip_sic(cleaner=None):
    return uwb.TurboDetector(uwb.ChipCancellation(cleaner=cleaner), 2, damping=0.3)


def with_moved_weights(detector):
    """Return a detector whose iterations differ in their learned values."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for values in detector.parameters():
            values += 0.1 * torch.randn(values.shape, generator=generator)
    return detector


DETECTORS = {
    "learned_amp": lambda: with_moved_weights(uwb.LearnedAmp(4)),
    "layered": lambda: uwb.LayeredDetector(uwb.ChipCancellation(), 3, groups=2),
    "own on the graph": lambda: OnTheGraph(4),
    "own on the samples": lambda: OnTheSamples(4),
    "own on the chips": lambda: OnTheChips(4),
    "growing shapes": lambda: WithAHistory(12),
    "edits in place": lambda: InPlace(4),
    "a context": lambda: WithoutAutocast(4),
}
ALL = small_scenario(score="all")
SCENARIOS = {
    "first user": small_scenario(),
    "delays": small_scenario("delays", score="all"),
    "complex taps": small_scenario(complex_taps=True, score="all"),
    "wrong taps": small_scenario(score="all", estimation_error_db=-15),
    "antennas": small_scenario(score="all", antennas=2),
}


def on_the_graph_and_the_chips():
    return {"amp": uwb.Amp(2), "chip_sic": chip_sic()}


@pytest.mark.parametrize("name", DETECTORS)
def test_a_compiled_detector_gives_its_eager_counts(name, graphs):
    assert left_out_of_an_equal_sweep(ALL, {name: DETECTORS[name]()}) == {}
    assert graphs


def test_the_networks_on_the_graph_give_their_eager_counts(graphs):
    detectors = {
        "oamp_net": with_moved_weights(uwb.OampNet(3)),
        "gepnet": with_moved_weights(uwb.GepNet(3, width=8)),
    }
    assert left_out_of_an_equal_sweep(ALL, detectors) == {}


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_graph_and_the_chips_compile_in_each_scenario(name, graphs):
    left_out = left_out_of_an_equal_sweep(SCENARIOS[name], on_the_graph_and_the_chips())
    assert list(left_out) == (["the simulation"] if name == "delays" else [])


def test_written_out_signatures_compile(graphs):
    """So many pulses share their fingers that the noise magnifies rounding."""
    crowded = small_scenario(score="all", users=12)
    detectors = on_the_graph_and_the_chips()
    assert left_out_of_an_equal_sweep(crowded, detectors, flips=2) == {}


def test_cleaners_compile_behind_an_uncompiled_impairment(graphs):
    scenario = dataclasses.replace(ALL, impairments=[uwb.Impulsive()])
    detectors = {"robust": chip_sic(uwb.Robust()), "sic": turbo()}
    left_out = left_out_of_an_equal_sweep(scenario, detectors)
    assert left_out == {"the simulation": "it has impairments"}


def test_importance_sampling_compiles_its_detectors(graphs):
    detectors = on_the_graph_and_the_chips()
    left_out = left_out_of_an_equal_sweep(ALL, detectors, estimator="importance")
    assert left_out == {"the simulation": "importance sampling tilts its packets"}


def test_shared_code_follows_each_iteration_and_each_detector(graphs):
    detectors = {"plus": ByNumber(6), "minus": ByNumber(6, sign=-1)}
    assert left_out_of_an_equal_sweep(ALL, detectors) == {}


def test_a_hook_fires_in_compiled_code(graphs):
    detector = turbo(iterations=3)
    detector.pulse_detector.register_forward_hook(lambda _, __, llr: llr.clamp(max=1))
    assert left_out_of_an_equal_sweep(small_scenario(), {"hooked": detector}) == {}


@pytest.mark.parametrize(
    ("kind", "reason"),
    [
        (ReadsAValue, r"line \d+ of test_compiled_detectors.py"),
        (ReadsTheEdges, r"it reads collisions.edges\(\)"),
        (ReadsShortChips, r"line \d+ of sources.py"),
    ],
)
def test_what_cannot_be_traced_is_named_and_the_rest_compiles(kind, reason, graphs):
    detectors = {"mine": kind(2), "other": OnTheGraph(1)}
    with pytest.warns(UserWarning, match=f"leaves mine uncompiled.*{reason}"):
        left_out = left_out_of_an_equal_sweep(ALL, detectors)
    assert list(left_out) == ["mine"]


@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_later_blocks_and_snr_points_compile_nothing(timing, graphs):
    scenario = small_scenario(timing, score="all")
    detectors = on_the_graph_and_the_chips() | {"own": OnTheSamples(2)}
    cpu = torch.device("cpu")
    checked = checked_sweep(scenario, detectors, SNRS_DB, device=cpu, block_packets=40)
    runner = BlockRunner(EverySymbol(checked), compile=True)
    runner(0, [point for point in checked.points if point[1] == SNRS_DB[0]])
    for_one_point = len(graphs)
    for block in range(1, 4):
        runner(block, checked.points)
    assert len(graphs) == for_one_point
    assert not set(runner.compiler.left_out) & set(detectors)


def test_24_iterations_compile_one_and_reuse_it(graphs):
    assert left_out_of_an_equal_sweep(ALL, {"amp": uwb.Amp(24)}) == {}
    simulation_and_views = 2
    first_last_and_those_between = 3
    assert len(graphs) == simulation_and_views + first_last_and_those_between
