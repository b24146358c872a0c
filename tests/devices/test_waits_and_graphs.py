"""What a GPU needs, checked without one: no tensor on a default device, few waits for the host, and one compilation."""

import dataclasses
import functools
import shutil

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import thiruwb_torch as uwb
from tests.expected import left_uncompiled, untrained_weights
from tests.helpers import PULSE_DETECTORS, budget, counts, small_link, small_scenario, traced_graphs, turbo
from thiruwb_torch._kernels import compiling, counters
from thiruwb_torch._support import devices
from thiruwb_torch.evaluation import scoring
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.sweep_checks import checked_sweep
from thiruwb_torch.sweeps.routing import choose_route
from thiruwb_torch.sweeps.screening import bounds as screening

CPU = torch.device("cpu")
SCENARIOS = {
    "grid": small_scenario(estimation_error_db=-20),
    "list": small_scenario("delays", complex_taps=True),
    "3a": uwb.Scenario(
        system=uwb.System(users=3, symbols=2), channel=uwb.Ieee3a(2, shadowing=True), rake=uwb.Rake(5, "strongest")
    ),
    "4a": uwb.Scenario(system=uwb.System(users=3, symbols=2), channel=uwb.Ieee4a(4), score="all"),
}


def all_detectors(iterations=2):
    joint = {"rake": uwb.MrcRake(), "lmmse": uwb.Lmmse(), "decorrelator": uwb.Decorrelator(), "optimal": uwb.Optimal()}
    return {**{name: turbo(name, iterations, learn=True) for name in PULSE_DETECTORS}, **joint}


def runner_for(scenario, detectors, snr_db, estimator="counting"):
    sweep = checked_sweep(scenario, detectors, snr_db, device=CPU, estimator=estimator, block_packets=40)
    runner = BlockRunner(choose_route(sweep, may_screen=False))
    return functools.partial(runner, 0, runner.sweep.points)


@pytest.mark.parametrize(("name", "estimator"), [*((name, "counting") for name in SCENARIOS), ("grid", "importance")])
def test_a_block_makes_no_tensor_on_the_default_device(name, estimator):
    run = runner_for(SCENARIOS[name], all_detectors(), [5], estimator)
    with torch.device("meta"):
        block = run()
    assert all((block[point] == errors).all() for point, errors in run().items())


def test_a_whole_sweep_makes_no_tensor_on_the_default_device():
    def run():
        return uwb.evaluate(
            uwb.Scenario(channel=uwb.Ieee3a().fixed(9)), {"sic": turbo()}, 4, stop=budget(400), device="cpu"
        )

    with torch.device("meta"):
        results = run()
    assert results.rows == run().rows


@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_the_chip_rate_path_makes_no_tensor_on_the_default_device(timing):
    (link, bits, received), detector = small_link(timing), turbo("hybrid", 3, tolerance=0.01)

    def run():
        serial = uwb.SerialDetector(detector, link, uwb.Rake(), 0.2, step=1).push(received)
        traced = detector(uwb.Rake(2, "strongest")(link.transmit(bits), link, 0.2), bits, trace=True)
        return (
            serial,
            traced.feedback_by_iteration,
            uwb.count_collisions(link, uwb.Rake(), 3),
            uwb.estimate_noise_variance(received, link),
        )

    with torch.device("meta"):
        found = run()
    assert_close(found, run())


class Waits(TorchDispatchMode):
    """Counts the operations that make a GPU wait for the host, or the host for it."""

    NAMES = (
        "_local_scalar_dense",
        "nonzero",
        "bincount",
        "masked_select",
        "unique",
        "equal",
        "is_nonzero",
        "lift_fresh",
        "_linalg_check_errors",
    )
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        masks = func.__name__.startswith("index.") and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.count += masks or func.__name__.startswith(self.NAMES)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_waits_do_not_grow_with_iterations_users_or_snr_points(timing, monkeypatch):
    def waits(iterations, users, snr_db):
        run = runner_for(small_scenario(timing, users=users, symbols=2), all_detectors(iterations), snr_db)
        with Waits() as mode, monkeypatch.context() as patch:
            # These read a CPU tensor without being dispatched.
            for name in ("tolist", "numpy"):
                read = getattr(torch.Tensor, name)
                patch.setattr(
                    torch.Tensor, name, lambda x, read=read: (setattr(mode, "count", mode.count + 1), read(x))[1]
                )
            patch.setattr(devices, "on_the_host", lambda _: None)
            run()
        return mode.count

    assert 0 < waits(6, 6, [0, 5, 10, 15]) <= waits(2, 3, [5]) < 40


def compiled_counts(scenario, detectors, **options):
    results = uwb.evaluate(scenario, detectors, [0, 5, 10], stop=budget(2000), block_packets=100, **options)
    return counts(results), results.timing["compiled"]


@left_uncompiled
@untrained_weights
@pytest.mark.parametrize(("timing", "graphs"), [pytest.param("guard", 9, marks=pytest.mark.slow), ("delays", 2)])
def test_each_kernel_compiles_once_and_whole(timing, graphs, monkeypatch):
    """With a guard: the simulation, five detectors and three preparations. With delays: the Rake and SIC."""
    traced = traced_graphs(monkeypatch)
    detectors = {"rake": uwb.MrcRake(), "sic": turbo(learn=True), "lmmse": uwb.Lmmse()}
    detectors |= {name: turbo(name) for name in ("threshold", "strongest", "hybrid")}
    scenario = small_scenario(timing)
    assert compiled_counts(scenario, detectors, compile=True) == (compiled_counts(scenario, detectors)[0], True)
    assert len(traced) == graphs


@left_uncompiled
def test_a_coded_sweep_compiles_and_gives_the_same_counts(monkeypatch):
    traced = traced_graphs(monkeypatch)
    scenario = dataclasses.replace(small_scenario(symbols=12), fec=uwb.Convolutional(12))
    eager = compiled_counts(scenario, {"sic": turbo()})[0]
    assert compiled_counts(scenario, {"sic": turbo()}, compile=True) == (eager, True)
    assert len(traced)


SIGN = 1


class FollowsAGlobal(uwb.MrcRake):
    def forward(self, observation):
        return uwb.Detection(SIGN * super().forward(observation).llr_by_iteration)


def test_no_graph_outlives_its_sweep(monkeypatch):
    traced = traced_graphs(monkeypatch)
    for sign in (1, -1):
        monkeypatch.setitem(globals(), "SIGN", sign)
        eager = compiled_counts(small_scenario(), {"own": FollowsAGlobal()})[0]
        assert compiled_counts(small_scenario(), {"own": FollowsAGlobal()}, compile=True) == (eager, True)
    assert len(traced) == 4


def test_a_block_that_is_halved_stays_compiled(monkeypatch):
    def cramped(step, device):
        def run(*arguments):
            if step is scoring.simulate_seeds and len(arguments[1].keys) > 50:
                raise torch.OutOfMemoryError
            return step(*arguments)

        return run

    monkeypatch.setattr(compiling, "compiled", cramped)
    with pytest.warns(UserWarning, match="50 packets at a time, which compiles again"):
        found = compiled_counts(small_scenario(), {"sic": turbo()}, compile=True)
    assert found == (compiled_counts(small_scenario(), {"sic": turbo()})[0], True)


needs_a_compiler = pytest.mark.skipif(
    not shutil.which("g++") or " " in torch.__file__, reason="no C++ compiler, or torch cannot link from its path"
)


@pytest.mark.slow
@needs_a_compiler
@pytest.mark.parametrize("vector_bits", [None, 1])
def test_compiled_random_words_survive_their_overflow(vector_bits):
    """With one key, a C++ compiler can see the most about the loop. One vector bit means scalar code."""
    keys = torch.tensor([2**63 - 5])

    def draw(keys):
        return counters.words(keys, counters.Lane.CODES, 1001)

    with torch._inductor.config.patch({"cpp.simdlen": vector_bits}):
        assert torch.equal(compiling.compiled(draw, CPU)(keys), draw(keys))


@pytest.mark.slow
@needs_a_compiler
@pytest.mark.parametrize("is_screened", [False, True])
def test_compiled_code_gives_the_same_counts(is_screened, monkeypatch):
    monkeypatch.setattr(screening, "pays", lambda *_: is_screened)
    scenario, detectors = small_scenario(), {"sic": turbo(), "gaussian": turbo("threshold")}
    assert compiled_counts(scenario, detectors, compile=True) == (compiled_counts(scenario, detectors)[0], True)
