"""Checks of a device against the CPU. Each is a function of the device, in `CHECKS`.

test_cuda.py runs them on CUDA. So that they are known to work, the pretend device runs
the eager ones, and test_devices.py runs the others on the CPU.

They must run on a bare GPU host within a few minutes. So they are small, and import
nothing but torch, NumPy, pytest and the toolkit.
"""

import contextlib
import functools
import tempfile
import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import thiruwb_torch as uwb
import torch
from tests.devices.against_cpu.cases import (
    CODED,
    CROWDED,
    DELAYS,
    ESTIMATED,
    GUARD,
    IMPAIRED,
    SAMPLED,
    on_chips,
    on_samples,
    on_the_graph,
    searches,
    sic,
    with_cleaners,
    with_the_learned_cleaner,
)
from tests.helpers import (
    SIGMAS,
    budget,
    seeded,
    small_link,
    standard_error,
    turbo,
)
from thiruwb_torch._support.devices import make_repeatable
from thiruwb_torch.comparison.entries import stored_board
from thiruwb_torch.comparison.rivals import MAKERS
from thiruwb_torch.evaluation.blocks import BlockRunner
from thiruwb_torch.evaluation.sweep_checks import checked_sweep
from thiruwb_torch.simulation.batch import simulated_batch
from thiruwb_torch.simulation.draw import draw_seeds, expand_seeds
from thiruwb_torch.simulation.packets import packets_from
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.sweeps.routing import choose_route
from torch.testing import assert_close

CPU = torch.device("cpu")
SNR_DB = 3


def assert_same_errors(found, expected, what, share=0.01):
    """Rounding may flip a decision, and that may flip a few more."""
    assert expected.sum() >= 10, f"{what} makes too few errors to compare"
    differences = np.abs(found - expected).sum()
    message = f"{what}: {differences:g} of {expected.sum():g} errors differ"
    assert differences <= 2 + share * expected.sum(), message


def errors_in_a_block(scenario, detectors, device, packets, compile=False):
    """Return each detector's errors [iterations, packets], in a CPU's packets."""
    sweep = checked_sweep(
        scenario,
        detectors,
        SNR_DB,
        device=device,
        block_packets=packets,
        seeds_on_cpu=True,
    )
    runner = BlockRunner(choose_route(sweep, may_screen=False), compile=compile)
    block = runner(0, sweep.points, packets)
    return {label: block[label, SNR_DB][0] for label in detectors}


def same_errors(scenario, detectors, device, packets=40, share=0.01):
    found, expected = (
        errors_in_a_block(scenario, detectors(), one, packets) for one in (device, CPU)
    )
    for label in expected:
        assert_same_errors(found[label], expected[label], label, share)


def same_llrs_and_gradients(scenario, detectors, device):
    """Errors can be equal where LLRs are not, as under TF32."""
    plan = Plan(scenario)
    seeds = draw_seeds(plan, 3, seeded())

    def run(detector, device):
        packets = packets_from(plan, expand_seeds(plan, seeds.to(device)))
        batch = simulated_batch(plan, detector.to(device), packets, SNR_DB)
        llr = batch.scored_llr()
        parameters = list(detector.parameters())
        if not parameters:
            return [llr.cpu()]
        loss = torch.nn.functional.softplus(-llr * batch.message).mean()
        gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
        return [
            llr.detach().cpu(),
            torch.cat([one.flatten() for one in gradients]).cpu(),
        ]

    there, here = detectors(), detectors()
    for label in here:
        for found, expected in zip(
            run(there[label], device), run(here[label], CPU), strict=True
        ):
            distance = float((found - expected).norm() / expected.norm())
            assert distance < 1e-3, f"{label} differs by {distance:.2g} of its size"


def same_work(scenario, detectors, device):
    same_errors(scenario, detectors, device)
    same_llrs_and_gradients(scenario, detectors, device)


def same_llrs_of_a_given_link(timing, device):
    link, _, received = small_link(timing, complex_taps=True)
    for detector in on_samples().values():
        expected = detector(uwb.Rake(3)(received, link, 0.2)).llr
        found = detector.to(device)(
            uwb.Rake(3)(received.to(device), link.to(device), 0.2)
        ).llr
        assert_close(found.cpu(), expected, rtol=1e-5, atol=1e-5)


def same_ber_of_its_own_packets(scenario, device, estimator="counting"):
    """The device draws the channels itself, so only the rates can agree."""
    options = {"stop": budget(10_000), "block_packets": 1000, "estimator": estimator}
    found = uwb.evaluate(scenario, {"sic": turbo()}, SNR_DB, device=device, **options)
    expected = uwb.evaluate(
        scenario, {"sic": turbo()}, SNR_DB, device=CPU, seed=1, **options
    )
    assert found.device.startswith(device.type)
    for one, other in zip(found.rows, expected.rows, strict=True):
        spread = np.hypot(standard_error(one), standard_error(other))
        assert abs(one.ber - other.ber) <= SIGMAS * spread + 1e-6


def the_comparison_has_the_rivals_packets(device):
    rival = stored_board()["paper"]["sic"]
    twin = {"twin": MAKERS["sic"](**rival.settings)}
    found = uwb.compare(twin, scenarios="paper", device=device).row("paper", "twin")
    expected = rival.counts["quick"]
    assert found.bits == expected.bits
    assert abs(found.errors - expected.errors) <= 2


def training_learns(device):
    """A whole run, with Lightning and its checkpoints."""
    pytest.importorskip("tensorboard")
    from thiruwb_torch.training import Recipe, train

    detector = turbo(learn=True)
    before = [one.detach().clone() for one in detector.parameters()]
    recipe = Recipe(
        batch_bits=2000, validation_batches=1, validate_every=5, views=False
    )
    adam = functools.partial(torch.optim.Adam, lr=0.05)
    with tempfile.TemporaryDirectory() as folder:
        options = {
            "recipe": recipe,
            "optimizer": adam,
            "trainer": {"max_steps": 10},
            "device": device,
        }
        best = train(CROWDED, detector, 10, folder, **options)
    assert best.trained_on["validation"]["loss"] < 0.69
    assert not all(map(torch.equal, before, (one.cpu() for one in best.parameters())))


def reruns_are_identical(device):
    """With `deterministic=true`, torch warns of any operation without a fixed order."""

    def run():
        scenario = replace(IMPAIRED, channel=uwb.Ieee4a(1, taps=4))
        learned = with_the_learned_cleaner()["learned"].to(device)
        packets = uwb.simulate(scenario, 20, torch.Generator(device).manual_seed(0))
        llr = simulated_batch(Plan(scenario), learned, packets, SNR_DB).scored_llr()
        gradients = torch.autograd.grad(
            llr.tanh().sum(), list(learned.parameters()), materialize_grads=True
        )
        return [one.detach().cpu() for one in (llr, *gradients)]

    was_on = torch.are_deterministic_algorithms_enabled()
    make_repeatable()
    try:
        assert all(map(torch.equal, run(), run()))
    finally:
        torch.use_deterministic_algorithms(was_on, warn_only=True)


@contextlib.contextmanager
def compiled_source():
    """Yield a list that gains the source lines of each graph that is compiled."""
    lines = []
    compile_with = torch.compile

    def recording(function, *, backend, **options):
        def recording_backend(graph, inputs):
            traces = [node.meta.get("stack_trace") or "" for node in graph.graph.nodes]
            compiled = backend(graph, inputs)
            lines.extend(traces)
            return compiled

        return compile_with(function, backend=recording_backend, **options)

    with mock.patch.object(torch, "compile", recording):
        yield lines


def same_errors_when_compiled(scenario, detector, source_file, device):
    """A fallback warns, which fails the check. So does a `source_file` in no graph."""
    with compiled_source() as lines:
        found = errors_in_a_block(
            scenario, {"it": detector()}, device, 200, compile=True
        )
    was_compiled = any(source_file in line for line in lines)
    assert was_compiled, f"no code of {source_file} was compiled"
    expected = errors_in_a_block(scenario, {"it": detector()}, CPU, 200)
    assert_same_errors(found["it"], expected["it"], source_file)


def _check(body, *arguments, **options):
    """Return a function of the device, in which UserWarnings are errors."""

    def check(device):
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            # Inductor and Lightning give advice on how to use a large host.
            warnings.filterwarnings("ignore", "TensorFloat32 tensor cores")
            warnings.filterwarnings("ignore", ".*does not have many workers")
            warnings.filterwarnings("ignore", "GPU available but not used")
            warnings.filterwarnings("ignore", ".*far outside what it was trained on")
            body(*arguments, torch.device(device), **options)

    return check


EAGER = {
    "a given link": _check(same_llrs_of_a_given_link, "guard"),
    "a given link with delays": _check(same_llrs_of_a_given_link, "delays"),
    "detectors on samples": _check(same_work, GUARD, on_samples),
    "detectors on samples with delays": _check(same_work, DELAYS, on_samples),
    "detectors on the graph": _check(same_work, CROWDED, on_the_graph),
    "detectors on the graph with delays": _check(same_work, DELAYS, on_the_graph),
    "detectors on chips": _check(same_work, CROWDED, on_chips),
    "searches": _check(same_errors, CROWDED, searches, packets=8),
    "antennas and samples": _check(same_work, SAMPLED, lambda: sic() | on_chips()),
    "impairments and cleaners": _check(same_work, IMPAIRED, with_cleaners),
    # A change in the last bit of its sums moves up to 3 % of its errors.
    "the learned cleaner": _check(
        same_errors, IMPAIRED, with_the_learned_cleaner, share=0.1
    ),
    "a convolutional code": _check(
        same_work, replace(CODED, fec=uwb.Convolutional(12)), sic
    ),
    "an LDPC code": _check(
        same_work, replace(CODED, fec=uwb.Ldpc(12, iterations=4)), sic
    ),
    "estimation": _check(same_work, ESTIMATED, sic),
    "its own 802.15.3a channels": _check(
        same_ber_of_its_own_packets,
        replace(CROWDED, channel=uwb.Ieee3a(2, shadowing=True)),
    ),
    "its own 802.15.4a channels": _check(
        same_ber_of_its_own_packets, replace(CROWDED, channel=uwb.Ieee4a(4, taps=25))
    ),
    "importance sampling": _check(
        same_ber_of_its_own_packets, GUARD, estimator="importance"
    ),
    "the comparison": _check(the_comparison_has_the_rivals_packets),
    "deterministic reruns": _check(reruns_are_identical),
}
COMPILED = {
    "compiled sic": _check(
        same_errors_when_compiled, GUARD, turbo, "soft_cancellation.py"
    ),
    "compiled amp": _check(
        same_errors_when_compiled, CROWDED, lambda: uwb.Amp(4), "amp.py"
    ),
    "compiled chip_sic": _check(
        same_errors_when_compiled,
        CROWDED,
        lambda: on_chips()["chip_sic"],
        "chip_cancellation.py",
    ),
}
# Lightning knows no pretend device.
WITH_LIGHTNING = {"training": _check(training_learns)}
CHECKS = EAGER | WITH_LIGHTNING | COMPILED
