"""The chip front end, and soft cancellation on it."""

import itertools
import math

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import (
    SIGMAS,
    TIMINGS,
    bit_matrix,
    budget,
    counts,
    real_rows,
    seeded,
    small_link,
    small_scenario,
    standard_error,
    turbo,
    with_taps,
)
from tests.simulation.scenarios import SCENARIOS, known_link
from thiruwb_torch._kernels.windows import combine
from thiruwb_torch.simulation.draw import draw_packets
from thiruwb_torch.simulation.packets import synthesise
from thiruwb_torch.simulation.plan import Plan

VARIANCE = 0.2


def chip_sic(iterations=3, taps=None, **options):
    return uwb.TurboDetector(uwb.ChipCancellation(taps=taps), iterations, **options)


def by_the_equation(matrix, chips, variance, iterations, damping, prior):
    """With a message for every chip and bit of the whole signature matrix."""
    message, feedback, llrs = None, prior.expand_as(matrix), []
    for _ in range(iterations):
        mean, spread = matrix * torch.tanh(feedback / 2), matrix**2 * (1 - torch.tanh(feedback / 2) ** 2)
        others = torch.ones(matrix.shape[1], matrix.shape[1], dtype=matrix.dtype).fill_diagonal_(0)
        new = 2 * matrix * (chips[:, None] - mean @ others) / (variance + spread @ others)
        message = new if message is None else (1 - damping) * new + damping * message
        llrs.append(message.sum(0) + prior)
        feedback = llrs[-1] - message
    return torch.stack(llrs)


@pytest.mark.parametrize("timing", [*TIMINGS, "dense", "wide"])
@pytest.mark.parametrize("complex_taps", [False, True])
@pytest.mark.parametrize("frames", [1, 3])
def test_against_the_equation(timing, complex_taps, frames):
    settings = {"dense": {"chips_per_frame": 6}, "wide": {"chips_per_frame": 60}}.get(timing, {})
    link, bits, received = small_link(
        "guard" if settings else timing, complex_taps, frames_per_symbol=frames, **settings
    )
    prior = torch.randn(bits.shape, dtype=torch.float64, generator=seeded())
    observation = uwb.Rake(1)(received, link, VARIANCE)
    assert (observation.chips()._signatures.index is None) == (timing == "dense")
    for given in (prior, None):
        llr = chip_sic(damping=0.3)(observation, given).llr_by_iteration
        for packet in range(link.batch):
            known = prior[packet].flatten() * (given is not None)
            matrix, chips = real_rows(bit_matrix(link, packet)), real_rows(received[packet])
            assert_close(llr[:, packet].flatten(1), by_the_equation(matrix, chips, VARIANCE, 3, 0.3, known))


@pytest.mark.parametrize("complex_taps", [False, True])
def test_taps_that_are_left_out_count_as_noise(complex_taps):
    link, bits, received = small_link(complex_taps=complex_taps, chips_per_frame=6, batch=1)
    used, rest = (
        real_rows(bit_matrix(with_taps(link, link.taps * torch.tensor(kept)), 0))
        for kept in ([1, 1, 0, 0], [0, 0, 1, 1])
    )
    variance = VARIANCE + (rest**2).sum(1, keepdim=True)
    expected = by_the_equation(used, real_rows(received[0]), variance, 3, 0, 0 * bits.flatten())
    assert_close(chip_sic(taps=2)(uwb.Rake()(received, link, VARIANCE)).llr.flatten(), expected[-1])


@pytest.mark.parametrize("timing", ["guard", "cdma"])
def test_groups_take_turns(timing):
    link, bits, received = small_link(timing, users=5, batch=1)
    observation, prior = uwb.Rake()(received, link, VARIANCE), 0.3 * bits
    alone, layered = (uwb.LayeredDetector(uwb.ChipCancellation(), 2, groups=n, damping=0.2) for n in (1, 3))
    assert_close(
        alone(observation, prior).llr_by_iteration, chip_sic(2, damping=0.2)(observation, prior).llr_by_iteration
    )
    matrix, known = bit_matrix(link, 0), prior.flatten()
    messages, others = torch.zeros_like(matrix), 1 - torch.eye(15, dtype=torch.float64)
    for damping, group in itertools.product((0, 0.2), torch.arange(15).split(6)):
        soft = torch.tanh((known + messages.sum(0) - messages) / 2)
        new = 2 * matrix * (received.T - (matrix * soft) @ others) / (VARIANCE + (matrix**2 * (1 - soft**2)) @ others)
        messages[:, group] = torch.lerp(new, messages, damping)[:, group]
    assert_close(layered(observation, prior).llr.flatten(), known + messages.sum(0))


def test_on_a_flat_channel_it_is_the_papers_detector_with_learned_values_too():
    link = uwb.System(users=4, chips_per_frame=3, symbols=5).draw_link(uwb.FlatChannel(), 2, seeded())
    link = link.to(torch.float64)
    observation = uwb.Rake()(link.transmit(link.random_bits(seeded())) + link.random_noise(0.3, seeded()), link, 0.3)
    on_chips, on_pulses = chip_sic(learn=True), turbo("sic", 3, learn=True)
    for parameter in on_chips.parameters():
        parameter.data.normal_(0, 0.3, generator=seeded(len(parameter)))
    on_pulses.load_state_dict(on_chips.state_dict())
    assert_close(on_chips(observation).llr_by_iteration, on_pulses(observation).llr_by_iteration, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", SCENARIOS)
def test_simulated_chips_are_those_that_the_rake_saw(name):
    scenario = SCENARIOS[name]
    draw = draw_packets(Plan(scenario), 3, seeded())
    packets = synthesise(draw, scenario.rake)
    observation = packets.observe(3)
    seen = combine(observation.received(), observation.collisions.pulses.starts(), observation.collisions.fingers)
    # The jitter of a singular covariance is 2e-3 of a standard deviation.
    assert_close(seen, observation.samples, atol=0.03, rtol=0)
    link, clean = known_link(draw), packets.as_told(torch.zeros(3)).received()
    assert_close(clean[:, : link.chips], with_taps(link, draw.taps).transmit(draw.bits))


@pytest.mark.parametrize("name", ["guard", "complex", "sparse", "sparse_singular", "singular", "many_users", "delays"])
def test_simulated_chips_have_white_noise(name):
    packets = 6000
    drawn = uwb.simulate(SCENARIOS[name], packets, seeded())
    noisy, clean = (drawn.as_told(torch.full((packets,), variance)).received() for variance in (1.0, 0.0))
    noise = real_rows((noisy - clean)[:, :40].T)
    error = noise @ noise.T / packets - torch.eye(len(noise))
    # Of up to 3,200 entries, each with a standard deviation of at most √(2/packets).
    assert error.abs().max() < 5.5 * math.sqrt(2 / packets)
    assert abs(error.diagonal().mean()) < SIGMAS * math.sqrt(2 / noise.numel())


@pytest.mark.parametrize("settings", [{}, {"timing": "delays", "complex_taps": True}, {"chips_per_frame": 90}])
def test_a_sweep_agrees_with_the_chip_rate_path_and_leaves_the_others_draws_alone(settings):
    scenario, generator, packets = small_scenario(score="all", **settings), seeded(), 5000
    link = scenario.system.draw_link(scenario.channel, packets, generator)
    bits = link.random_bits(generator)
    llr = chip_sic()(scenario.rake(link.transmit(bits) + link.random_noise(VARIANCE, generator), link, VARIANCE)).llr
    rates, options = (llr * bits < 0).float().mean((1, 2)), {"snr_db": 10 * math.log10(5), "stop": budget(60_000)}
    results = uwb.evaluate(scenario, {"chip": chip_sic(), "sic": turbo()}, **options)
    row = results.curve("chip")[0]
    assert abs(row.ber - rates.mean()) < SIGMAS * math.hypot(standard_error(row), rates.std() / math.sqrt(packets))
    assert counts(uwb.evaluate(scenario, {"sic": turbo()}, **options)).items() < counts(results).items()
    assert results.bound_of("chip") == "matched_filter"


def test_importance_sampling_pushes_the_chips_too():
    weighted, counted = (
        uwb.evaluate(small_scenario(), {"chip": chip_sic(2)}, 8, stop=budget(60_000), estimator=how).curve("chip")[0]
        for how in ("importance", "counting")
    )
    assert weighted.errors > 5 * counted.errors
    assert abs(weighted.ber - counted.ber) < SIGMAS * math.hypot(standard_error(weighted), standard_error(counted))


@pytest.mark.parametrize("timing", ["delays", "cdma"])
def test_serial_detection_equals_whole_packets(timing):
    link, _, received = small_link(timing, symbols=30)
    serial = uwb.SerialDetector(chip_sic(), link, uwb.Rake(2), VARIANCE, step=4).push(received)
    assert_close(serial, chip_sic()(uwb.Rake()(received, link, VARIANCE)).llr)
