"""Position modulations against closed forms, brute force and a loop over chips."""

import itertools
import math
from dataclasses import replace

import pytest
import torch
from scipy import integrate, stats
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, counts, random_channel, seeded, standard_error, turbo
from thiruwb_torch.modulation.bursts import BurstCode
from thiruwb_torch.simulation.draw import draw_packets
from thiruwb_torch.simulation.packets import synthesise
from thiruwb_torch.simulation.plan import Plan
from thiruwb_torch.training import DetectorTraining, Recipe

BURSTS = {"frames_per_symbol": 4, "chips_per_frame": 8, "guard": False, "symbols": 40}


def chip_sic(iterations=3, **options):
    return uwb.TurboDetector(uwb.ChipCancellation(), iterations, **options)


def modulated(modulation, complex_taps=False, **settings):
    usual = BURSTS if isinstance(modulation, uwb.BpmBpsk) else {"frames_per_symbol": 3, "chips_per_frame": 40}
    system = uwb.System(**{"users": 3, "symbols": 20, "interferer_db": 0, **usual, **settings})
    return uwb.Scenario(system=system, channel=random_channel(4, complex_taps), rake=uwb.Rake(), modulation=modulation)


def orthogonal_ber(order, snr):
    right = integrate.quad(lambda x: stats.norm.pdf(x - math.sqrt(snr)) * stats.norm.cdf(x) ** (order - 1), -10, 20)[0]
    return (1 - right) * order / (2 * (order - 1))


@pytest.mark.parametrize(("order", "complex_taps"), [(2, False), (4, True), (8, False)])
def test_a_lone_users_orthogonal_ppm_has_its_closed_form(order, complex_taps):
    scenario = modulated(uwb.Ppm(order), complex_taps, users=1)
    results = uwb.evaluate(scenario, {"rake": uwb.MrcRake(), "chips": chip_sic(2)}, ebn0_db=3, stop=budget(40_000))
    assert len(results.rows) == 4
    for row in results.rows:
        assert abs(row.ber - orthogonal_ber(order, 2 * math.log2(order) * 10**0.3)) < SIGMAS * standard_error(row)


def test_overlapping_positions_have_the_error_rate_of_their_distance():
    scenario = replace(modulated(uwb.Ppm(shift=1), users=1), channel=uwb.ChannelSet(torch.tensor([[0.8, 0.6]])))
    for row in uwb.evaluate(scenario, {"rake": uwb.MrcRake(), "chips": chip_sic(1)}, 10, stop=budget(40_000)).rows:
        assert abs(row.ber - stats.norm.sf(math.sqrt(10 * (1 - 0.48) / 2))) < SIGMAS * standard_error(row)


@pytest.mark.parametrize(
    "scenario",
    [
        modulated(uwb.Ppm(4, shift=3), True, symbols=3, chips_per_frame=5, guard=False, max_delay=9),
        modulated(uwb.Ppm(polarity=True), symbols=2, chips_per_frame=200),
        modulated(uwb.BpmBpsk(), True, symbols=19, max_delay=30, users=2),
    ],
)
def test_chip_cancellation_follows_its_equations(scenario):
    draw = draw_packets(Plan(scenario), 2, seeded())
    observation, pulses = synthesise(draw, scenario.rake).observe(6), draw.pulses
    received, starts, (users, count, _, symbols) = observation.received(), pulses.starts(), pulses.offset.shape
    waves = torch.zeros(users, pulses.values, symbols, received.shape[1], dtype=received.dtype)
    for user, pulse, symbol in itertools.product(range(users), range(count), range(symbols)):
        at, size = starts[user, pulse, 1, symbol], pulses.spreading[user, pulse, 1, symbol]
        waves[user, :, symbol, at : at + 4] += size * pulses.weights[:, pulse, None] * draw.taps[1, user]
    waves, chips = (torch.view_as_real(x).flatten(-2) if x.is_complex() else x for x in (waves, received[1]))
    sent = waves.take_along_dim(draw.bits[1, :, None, :, None].long(), 1).sum((0, 1, 2))
    assert float((chips - sent).var()) == pytest.approx(10**-0.6, rel=SIGMAS * (2 / len(chips)) ** 0.5)
    prior, expected = torch.zeros_like(waves), []
    for _ in range(3):
        mean = (prior.softmax(1) * waves).sum(1, keepdim=True)
        variance = (prior.softmax(1) * waves**2).sum(1, keepdim=True) - mean**2
        residual, others = chips - mean.sum((0, 1, 2)) + mean, 10**-0.6 + variance.sum((0, 1, 2)) - variance
        each = (waves * residual - waves**2 / 2) / others
        prior = each.sum(3, keepdim=True) - each
        expected.append(each.sum(3).flatten(1))
    assert_close(chip_sic()(observation).llr_by_iteration[:, 1], torch.stack(expected), rtol=1e-3, atol=1e-3)
    assert_close(uwb.MrcRake()(observation).llr[1], (waves @ chips).flatten(1) / 10**-0.6, rtol=1e-3, atol=1e-3)


def test_the_burst_code_is_the_standards_and_decodes_as_brute_force_does():
    code, messages = BurstCode(7), torch.cartesian_prod(*[torch.tensor([1.0, -1.0]).double()] * 5)
    bits = torch.nn.functional.pad(messages < 0, (2, 2)).long()
    values = 2 * bits[:, 1:-1] + (bits[:, 2:] ^ bits[:, :-2])
    assert torch.equal(code.encode(messages).long(), values)
    metrics = 3 * torch.randn(4, 7, generator=seeded(), dtype=torch.float64)
    chances, found = metrics.gather(0, values).sum(1).softmax(0), code(metrics.flatten())
    assert_close(torch.tanh(found.message / 2), chances @ messages)
    posterior = torch.einsum("w,wsv->vs", chances, torch.nn.functional.one_hot(values, 4).double())
    assert_close((metrics + found.extrinsic.view(4, 7)).softmax(0), posterior)


def test_bursts_keep_to_their_quarters():
    draw = draw_packets(Plan(modulated(uwb.BpmBpsk(), chips_per_frame=16)), 20, seeded())
    first = draw.pulses.offset[:, 0]
    assert first.unique().tolist() == [0, 4, 8, 12]
    assert (draw.pulses.offset - first[:, None])[0, :, 0, 0].tolist() == [0, 1, 2, 3, 32, 33, 34, 35]
    assert_close(draw.pulses.sent(draw.bits).square().sum(1), torch.ones(3, 20, 40))


def test_subtraction_and_the_loop_recover_a_frame_under_a_stronger_one():
    scenario = modulated(uwb.BpmBpsk(), True, users=2, interferer_db=20, max_delay=32)
    detectors = {"rake": uwb.MrcRake(), "subtract": uwb.FrameSubtraction(), "chips": chip_sic(4)}
    results = uwb.evaluate(scenario, detectors, ebn0_db=12, stop=budget(2200))
    assert counts(results)["rake", 1, results.rows[0].snr_db] == counts(results)["subtract", 1, results.rows[0].snr_db]
    assert results.curve("rake")[0].bler_low > 0.5
    assert all(results.curve(label)[0].bler_high < 0.1 for label in ("subtract", "chips"))


@pytest.mark.parametrize(
    "change",
    [
        {"estimation": "turbo"},
        {"estimation": "pilots", "estimation_prior": False},
        {"estimation_error_db": -25, "score": "all"},
        {"rake": uwb.Rake(1, "strongest"), "decoder_in_loop": False},
    ],
    ids=lambda change: next(iter(change)),
)
@pytest.mark.parametrize("kind", ["ppm", "coded ppm", "bursts"])
def test_with_the_other_features_a_high_snr_gives_no_errors(kind, change):
    scenario = modulated(
        uwb.BpmBpsk() if kind == "bursts" else uwb.Ppm(4, 2), True, symbols=40, pilots=10, max_delay=20
    )
    scenario = replace(scenario, fec=uwb.Convolutional(60) if kind == "coded ppm" else None, **change)
    detectors = {"chips": chip_sic(5, tolerance=1e-4), "layers": uwb.LayeredDetector(uwb.ChipCancellation(taps=4), 4)}
    # A receiver whose taps are off by 25 dB cannot also be told that there is no noise.
    highest = 35 if "estimation_error_db" in change else 120
    results = uwb.evaluate(scenario, detectors | {"rake": uwb.MrcRake()}, [0, 30, highest], stop=budget(200))
    for label in (*detectors, "single_user"):
        assert [row.errors > 0 for row in results.curve(label)] == [True, False, False], label


@pytest.mark.parametrize("modulation", [uwb.Ppm(4), uwb.BpmBpsk()])
def test_training_and_inspection(modulation):
    scenario, learner = modulated(modulation, users=6), chip_sic(learn=True)
    module = DetectorTraining(scenario, learner, 8, Recipe(batch_bits=1000), torch.optim.SGD)
    gradients = torch.autograd.grad(module._step("training", 0)[0], learner.parameters())
    assert all(part.isfinite().all() and part.any() for part in gradients)
    first, *_, last = uwb.inspect_llrs(scenario, learner, 10, bits=3000).summary()["ber"]
    assert last < first


@pytest.mark.parametrize("setting", ["modulation=ppm", "system.pilots=8"])
def test_the_papers_figures_keep_to_its_model(setting, run_command):
    assert "use thiruwb-eval" in run_command("paper", "experiment=figure4", setting)[1]


def test_the_hrp_preset_plots_against_both_settings(run_command, tmp_path):
    small = ["vary.values=[1,2]", "vary.second_values=[20]", "stop.max_bits=100", "system.symbols=30", "channel.taps=8"]
    code, output = run_command("eval", "experiment=hrp", *small, "output_dir=out")
    assert code == 0, output
    for folder, key in (("out", "system.users"), ("out/system.interferer_db", "system.interferer_db")):
        assert (uwb.load_results(tmp_path / folder).varied, (tmp_path / folder / "bler.png").exists()) == (key, True)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uwb.evaluate(modulated(uwb.Ppm()), {"sic": turbo()}, 4), "SoftCancellation takes only antipodal"),
        (lambda: uwb.inspect_llrs(modulated(uwb.Ppm()), uwb.Lmmse(), 4), "Lmmse takes only antipodal"),
        (lambda: turbo()(uwb.simulate(modulated(uwb.Ppm()), 1, seeded()).observe(4)), "takes only antipodal"),
        (lambda: uwb.evaluate(uwb.Scenario(), {"s": uwb.FrameSubtraction()}, 4), "bpm_bpsk"),
        (lambda: uwb.evaluate(modulated(uwb.Ppm()), {"r": uwb.MrcRake()}, 4, estimator="importance"), "counting"),
        (lambda: modulated(uwb.Ppm(16)), "above 64"),
        (lambda: uwb.Ppm(3), "power of two"),
        (lambda: modulated(uwb.BpmBpsk(), chips_per_frame=6), "multiple of 4"),
        (lambda: modulated(uwb.BpmBpsk(), symbols=18), "above 18"),
        (lambda: replace(modulated(uwb.BpmBpsk()), fec=uwb.Convolutional(22)), "its own code"),
        (lambda: replace(modulated(uwb.Ppm(4)), fec=uwb.Convolutional(20)), "system.symbols=10"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(uwb.InputError, match=message):
        make()
