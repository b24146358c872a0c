"""The fast path against the chip-rate path."""

import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import (
    SIGMAS,
    pulse_matrix,
    real_rows,
    seeded,
    small_scenario,
    turbo,
    with_taps,
)
from tests.simulation.scenarios import SCENARIOS, known_link
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.link.pulses import in_time_order
from thiruwb_torch.simulation.draw import draw_packets, draw_seeds, expand_seeds
from thiruwb_torch.simulation.packets import synthesise
from thiruwb_torch.simulation.plan import Plan


@pytest.mark.parametrize("name", SCENARIOS)
def test_signal_and_model_equal_those_from_the_chips(name):
    scenario = SCENARIOS[name]
    draw = draw_packets(Plan(scenario), 3, seeded())
    packets, link = synthesise(draw, scenario.rake), known_link(draw)
    from_chips = scenario.rake(with_taps(link, draw.taps).transmit(draw.bits), link, 0.1)
    fast = replace(packets, noise=0 * packets.noise).observe(snr_db=10)
    assert_close(fast.samples, from_chips.samples, atol=1e-5, rtol=1e-5)
    assert_close(turbo()(fast).llr, turbo()(from_chips).llr, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("name", SCENARIOS)
def test_noise_has_the_covariance_of_the_chips(name):
    """The noise is linear in the white numbers, so feeding each one alone gives its covariance without sampling."""
    scenario = SCENARIOS[name]
    seeds = draw_seeds(Plan(scenario), 2, seeded())
    draw = expand_seeds(Plan(scenario), seeds)
    white = draw.white_noise[1]
    basis = torch.eye(white.numel(), dtype=white.dtype)
    basis = torch.cat([basis, 1j * basis]) if white.is_complex() else basis
    copies = replace(
        expand_seeds(Plan(scenario), seeds.packets([1] * len(basis))), white_noise=basis.view(-1, *white.shape)
    )
    packets = synthesise(copies, scenario.rake)
    factor = in_time_order(packets.observe(snr_db=-6).samples - packets.signal).flatten(1)
    link = known_link(draw)
    fingers = real_rows(pulse_matrix(link, 1, select_fingers(scenario.rake, link.taps)).flatten(1))
    assert_close(factor.T @ factor, 10**0.6 * fingers.T @ fingers, atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["sparse", "sparse_complex", "many_sparse_users"])
def test_padding_a_run_of_pulses_changes_neither_its_noise_nor_the_gradient(name, monkeypatch):
    draw, found = draw_packets(Plan(SCENARIOS[name]), 20, seeded()), []
    for longest in (1000, 1):
        monkeypatch.setattr("thiruwb_torch.simulation.noise._LONGEST_UNROLLED", longest)
        taps = draw.taps.to(torch.promote_types(draw.taps.dtype, torch.float64)).requires_grad_()
        noise = synthesise(replace(draw, taps=taps, white_noise=draw.white_noise.double()), uwb.Rake(3)).noise
        found.append((noise, *torch.autograd.grad(noise.sum(), taps)))
    assert_close(*found, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", ["guard", "complex_inter_frame"])
def test_the_drawn_noise_has_the_stated_variance(name):
    packets = uwb.simulate(SCENARIOS[name], 4000, seeded())
    observation = packets.observe(torch.linspace(0, 20, 4000))
    scaled = ((observation.samples - packets.signal) / observation.noise_variance.sqrt())[1, 0, :, 0]
    assert abs(scaled.var() - 1) < SIGMAS * math.sqrt(2 / 4000)
    assert_close(observation.chip_noise_variance[[0, -1]], torch.tensor([1, 0.01]))


@pytest.mark.parametrize("complex_taps", [False, True])
def test_the_estimation_error_is_as_stated_and_changes_nothing_else(complex_taps):
    draw, perfect = (
        draw_packets(Plan(small_scenario(complex_taps=complex_taps, estimation_error_db=level)), 2000, seeded())
        for level in (-13, None)
    )
    share = ((draw.estimate - draw.taps).abs() ** 2).sum(-1) / (draw.taps.abs() ** 2).sum(-1)
    assert abs(share.mean() - 10**-1.3) < SIGMAS * share.std() / math.sqrt(share.numel())
    assert torch.equal(draw.white_noise, perfect.white_noise)
