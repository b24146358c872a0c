"""The estimator as a GPU runs it: in few launches, and with no wait in its solver."""

import math

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from eval.gpu.traffic import count_block, late_convergence
from tests.helpers import small_link
from thiruwb_torch._kernels.convergence import ConvergenceWatch
from thiruwb_torch.estimation.equations import Equations, normal_equations
from thiruwb_torch.estimation.solve import scaled_profile, solve_taps
from thiruwb_torch.link.link import pulses_of
from thiruwb_torch.link.pulses import per_bit


def small_problem(complex_taps, device="cpu"):
    link, bits, received = small_link("delays", complex_taps, batch=4, symbols=14)
    pulses = pulses_of(link, torch.float64)
    amplitudes = pulses.spreading * per_bit(bits)
    equations = normal_equations(received, pulses.starts(), amplitudes, 4)
    moved = Equations(*(values.to(device) for values in vars(equations).values()))
    profile = torch.tensor([0.5, 0.25, 0.125, 0.125], dtype=torch.float64)
    return moved, scaled_profile(profile.to(device))


@pytest.mark.parametrize("packets", [2, pytest.param(None, marks=pytest.mark.slow)])
def test_a_block_of_the_estimated_case_takes_under_5000_launches(packets):
    case = uwb.suite()["estimated"]
    detectors = {"amp": uwb.Amp(case.iterations)}
    counted = count_block(case.scenario, detectors, [case.snr_db], False, packets)
    ((_, _, launches, _),) = counted
    assert 1000 < launches < 5000


@pytest.mark.parametrize("steps_behind", [1, 7, math.inf])
@pytest.mark.parametrize("complex_taps", [False, True])
def test_the_estimate_does_not_depend_on_when_the_device_answers(complex_taps, steps_behind):
    expected = solve_taps(*small_problem(complex_taps))
    with late_convergence(steps_behind):
        found = solve_taps(*small_problem(complex_taps))
    assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize(("steps_behind", "heard_at"), [(1, 5), (3, 9)])
def test_a_watch_reads_only_the_flags_that_have_arrived(steps_behind, heard_at):
    """The last packet stops at step 4. Flags leave when the earlier ones are in."""
    stops_at = torch.tensor([1, 4, 2])
    watch = ConvergenceWatch()
    with late_convergence(steps_behind):
        answers = [watch.has_converged(step < stops_at) for step in range(12)]
    assert answers.index(True) == heard_at


@pytest.mark.cuda
def test_a_watch_hears_from_cuda():
    stops_at = torch.tensor([1, 4, 2], device="cuda")
    watch = ConvergenceWatch()
    answers = []
    for step in range(8):
        answers.append(watch.has_converged(step < stops_at))
        torch.cuda.synchronize()
    assert answers.index(True) == 5


@pytest.mark.cuda
@pytest.mark.filterwarnings("ignore:Synchronization debug mode")
@pytest.mark.parametrize("complex_taps", [False, True])
def test_cuda_finds_the_taps_of_the_cpu_without_a_wait(complex_taps):
    problem = small_problem(complex_taps, "cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        found = solve_taps(*problem)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    expected = solve_taps(*small_problem(complex_taps))
    assert_close(found, expected, rtol=1e-6, atol=1e-8, check_device=False)
