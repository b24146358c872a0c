"""The estimator against dense least squares and theory, and in sweeps, training and inspection."""

import json
import shutil
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import (
    DATA,
    PULSE_DETECTORS,
    SIGMAS,
    TIMINGS,
    budget,
    counts,
    random_channel,
    read_csv,
    seeded,
    small_link,
    small_scenario,
    turbo,
    with_taps,
)
from thiruwb_torch.estimation.equations import normal_equations
from thiruwb_torch.estimation.solve import solve_taps
from thiruwb_torch.link.link import pulses_of, superpose
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.training import DetectorTraining, Recipe

PAPER = uwb.Scenario(system=uwb.System(pilots=8), channel=uwb.Ieee3a(1).fixed(100))


def design(link, symbols):
    """[chips, users * taps]: the signal of each tap alone."""
    units = torch.eye(link.taps.numel(), dtype=link.taps.dtype).view(-1, *link.taps.shape)
    return torch.cat([superpose(with_taps(link, unit), symbols) for unit in units]).T


def estimating(estimation="turbo", timing="guard", complex_taps=False, fec=None, **settings):
    scenario = small_scenario(timing, complex_taps, "all", **{"symbols": 20, "pilots": 8, **settings})
    return replace(scenario, estimation=estimation, fec=fec)


@pytest.mark.parametrize("complex_taps", [False, True])
@pytest.mark.parametrize("timing", TIMINGS)
def test_pilots_give_dense_least_squares(timing, complex_taps):
    link, bits, received = small_link(timing, complex_taps, batch=1, symbols=14)
    matrix = design(link, bits * (torch.arange(14) < 10))
    expected = torch.linalg.lstsq(matrix, received.T).solution
    blind = with_taps(link, torch.zeros_like(link.taps))
    observation = uwb.ChannelEstimator(uwb.Rake())(received, blind, bits[..., :10])
    assert_close(observation.collisions.taps.flatten(), expected[:, 0])
    covered = design(
        replace(link, polarity=link.polarity.abs()), 1.0 * (torch.arange(14) < 10).expand(1, link.users, -1)
    )
    left = (received.T - matrix @ expected)[covered.any(1)]
    predicted = left.abs().square().sum() * len(left) / (len(left) - len(expected)) ** 2
    assert_close(observation.chip_noise_variance[0], predicted / (1 + complex_taps))
    # What the detector sees is the rest of the packet, with the pilots cancelled.
    found = with_taps(link, observation.collisions.taps)
    rest = uwb.Rake()(received - (matrix @ expected).T, found, observation.chip_noise_variance)
    assert_close(observation.samples, rest.samples[..., 10:])


def test_a_prior_gives_the_dense_linear_mmse_estimate_with_more_taps_than_chips():
    link, bits, received = small_link("cdma", batch=1, users=6, symbols=6)
    pulses, variance = pulses_of(link, torch.float64), torch.tensor([1, 0.5, 0.2, 0.1]).double().expand(1, 6, 4)
    equations = normal_equations(received, pulses.starts(), pulses.spreading * per_bit(bits), 4)
    taps, matrix = solve_taps(equations, lambda *_: variance).taps.flatten(), design(link, bits)
    # The gradient of the squares must be one multiple of taps/variance: the noise variance.
    noise = (matrix.T @ (received[0] - matrix @ taps)) / (taps / variance.flatten())
    assert len(matrix) < len(taps)
    assert_close(noise, noise.mean().abs().expand(24), rtol=1e-6, atol=0)


@pytest.mark.parametrize("complex_taps", [False, True])
def test_the_error_of_pilots_alone_has_its_closed_form(complex_taps):
    """Lσ²/pilots in each real dimension, whatever the user's power."""
    system = uwb.System(users=1, symbols=9, pilots=8, chips_per_frame=20)
    scenario = uwb.Scenario(
        system=system,
        channel=random_channel(6, complex_taps),
        rake=uwb.Rake(),
        estimation="pilots",
        estimation_prior=False,
    )
    dimensions, packets = 6 * (1 + complex_taps), 2000
    for row in uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, [0, 30, 90], stop=budget(packets)).curve("rake"):
        expected, spread = dimensions * 10 ** (-row.snr_db / 10) / 8, (2 / (dimensions * packets)) ** 0.5
        assert row.tap_mse == pytest.approx(expected, rel=SIGMAS * spread)
        assert row.tap_mse_high - row.tap_mse == pytest.approx(1.96 * spread * expected, rel=0.15)


def test_with_others_the_error_is_the_trace_of_the_inverse():
    link, bits, _ = small_link(batch=1, symbols=5, interferer_db=20)
    matrix, trials = design(link, bits * (torch.arange(5) < 4)), 2000
    expected = 0.2 * torch.linalg.inv(matrix.T @ matrix)
    many = uwb.Link(*(x.expand(trials, -1, -1) for x in (link.taps, link.hops, link.polarity)), 2, 9)
    received = link.transmit(bits) + many.random_noise(0.2, seeded())
    taps = uwb.ChannelEstimator(uwb.Rake())(received, many, bits[..., :4].expand(trials, -1, -1)).collisions.taps
    margin = SIGMAS * (2 * expected.square().sum() / trials).sqrt()
    assert abs((taps - link.taps).square().sum((1, 2)).mean() - expected.trace()) < margin


@pytest.mark.parametrize("profile", [None, torch.tensor([4.0, 2, 1, 1])])
@pytest.mark.parametrize("complex_taps", [False, True])
def test_gradients_pass_through_both_rounds(complex_taps, profile):
    link, bits, received = small_link("delays", complex_taps, batch=1, users=2, symbols=6)
    estimator, detector = uwb.ChannelEstimator(uwb.Rake(3), rounds=1, profile=profile), turbo()

    def llr(chips):
        return detector(estimator(chips, link, bits[..., :4], detector)).llr

    assert torch.autograd.gradcheck(llr, received.requires_grad_(), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize(("timing", "complex_taps"), [("guard", False), ("delays", True), ("inter_frame", True)])
def test_every_detector_takes_estimates_and_is_right_at_a_high_snr(timing, complex_taps):
    detectors = {name: turbo(name, 4) for name in PULSE_DETECTORS}
    detectors |= {"lmmse": uwb.Lmmse(), "decorrelator": uwb.Decorrelator(), "ep": uwb.ExpectationPropagation()}
    detectors |= {
        "chips": uwb.TurboDetector(uwb.ChipCancellation(), 4),
        "layers": uwb.LayeredDetector(uwb.ChipCancellation()),
    }
    detectors |= {"optimal": uwb.Optimal()} if timing == "guard" else {}
    scenario = estimating("turbo", timing, complex_taps, frames_per_symbol=6, users=2)
    results = uwb.evaluate(scenario, detectors, [30, 120], stop=budget(200))
    assert {label: [row.errors for row in results.curve(label)] for label in detectors} == {
        d: [0, 0] for d in detectors
    }
    assert all(results.curve(label)[1].tap_mse < 1e-8 for label in detectors)


@pytest.mark.parametrize(
    "settings",
    [
        {"users": 1, "frames_per_symbol": 1, "pilots": 1},
        {"pilots": 19},
        {"users": 20, "pilots": 1},
        {"code": "short"},
        {"powers_db": [0, -50, 50]},
    ],
)
def test_corners_give_finite_estimates(settings):
    for estimation in ("pilots", "turbo"):
        rows = uwb.evaluate(estimating(estimation, **settings), {"sic": turbo()}, [-50, 10, 120], stop=budget(100)).rows
        assert all(0 <= row.tap_mse < 1e15 for row in rows if row.bits)


@pytest.mark.parametrize("timing", ["guard", "inter_frame"])
def test_pilots_are_not_scored_and_count_in_eb_n0(timing):
    results = uwb.evaluate(estimating("known", timing), {"sic": turbo()}, ebn0_db=5, stop=budget(1))
    assert (results.rows[0].bits, results.rows[0].tap_mse) == (3 * 12, None)
    assert results.rows[0].snr_db == pytest.approx(5 + 10 * torch.tensor(2 * 12 / 20).log10().item())
    assert {row.ebn0_db for row in results.rows} == {5}
    # The modes share their draws, so they can be compared pair by pair.
    known, blind = (uwb.simulate(estimating(mode, timing), 4, seeded()) for mode in ("known", "pilots"))
    assert torch.equal(known.message, blind.message)
    assert_close(known.noise[..., 2:], blind.noise[..., 2:])


@pytest.mark.parametrize("in_loop", [True, False])
def test_the_decoder_refines_better_than_the_detector(in_loop):
    fec = uwb.Convolutional(60)
    scenario = replace(estimating(fec=fec, symbols=62, pilots=2, interferer_db=0), decoder_in_loop=in_loop)
    packets = uwb.simulate(scenario, 200, seeded())
    decoded = uwb.CodedDetector(turbo(), uwb.InterleavedCode(fec, 3), in_loop)
    with_code, without = (
        (packets.observe(7, one).collisions.taps - packets.taps).square().sum((1, 2)) for one in (decoded, turbo())
    )
    gain = (without / with_code).log()
    assert gain.mean() > SIGMAS * gain.std() / 200**0.5
    results = uwb.evaluate(scenario, {"sic": turbo()}, 7, stop=budget(2000))
    told = uwb.evaluate(replace(scenario, estimation="known"), {"sic": turbo()}, 7, stop=budget(2000))
    assert results.curve("single_user")[0].errors == told.curve("single_user")[0].errors


def test_training_and_inspection_honour_the_setting():
    modes = [estimating(mode, pilots=2, symbols=40) for mode in ("known", "turbo", "pilots")]
    learner = turbo(learn=True)
    modules = [DetectorTraining(one, learner, 6, Recipe(batch_bits=3000), torch.optim.SGD) for one in modes]
    losses = [module._step("training", 0)[0] for module in modules]
    assert losses[0] < losses[1] < losses[2]
    assert all(part.isfinite().all() and part.any() for part in torch.autograd.grad(losses[1], learner.parameters()))
    bers = [uwb.inspect_llrs(one, turbo(), 6, bits=6000).summary()["ber"][-1] for one in modes]
    assert bers[0] < bers[1] < bers[2]


def test_the_command_reports_the_error_and_resumes(run_command, tmp_path):
    line = [
        "system.pilots=4",
        "system.symbols=14",
        "estimation=turbo",
        "detectors=[sic]",
        "snr_db=6",
        "stop.precision=0",
    ]
    titles = {"last": "Tap MSE after the last iteration", "all": "tap MSE"}
    for bits, folder, table in ((100, "a", "last"), (200, "a", "last"), (200, "b", "all")):
        settings = [f"stop.max_bits={bits}", "block_packets=10", f"table={table}", f"output_dir={folder}"]
        code, output = run_command("eval", *line, *settings)
        assert (code, titles[table] in output) == (0, True)
    resumed, whole = (read_csv(tmp_path / folder / "results.csv")[0] for folder in "ab")
    assert float(resumed["tap_mse"]) == pytest.approx(float(whole["tap_mse"]))


@pytest.mark.usefixtures("rough_bounds")
@pytest.mark.parametrize("version", ["formats_v1", "formats_v2"])
def test_earlier_folders_resume_but_not_with_pilots(version, tmp_path):
    shutil.copytree(DATA / version / "sweep", tmp_path / "run")
    options = {"stop": budget(500), "device": "cpu", "output_dir": tmp_path / "run"}
    with pytest.raises(uwb.InputError, match="pilots was 0"):
        uwb.evaluate(uwb.Scenario(system=uwb.System(symbols=10, pilots=2)), {"sic": turbo()}, 4, **options)
    resumed = uwb.evaluate(uwb.Scenario(system=uwb.System(symbols=10)), {"sic": turbo()}, 4, **options)
    assert counts(resumed) == counts(uwb.load_results(DATA / version / "sweep"))
    assert json.loads((tmp_path / "run/state.json").read_text())["format_version"] == 5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uwb.Scenario(estimation="turbo"), "system.pilots"),
        (lambda: uwb.System(symbols=8, pilots=8), "leaves none"),
        (lambda: replace(estimating(), estimation_error_db=-10), "its own errors"),
        (lambda: replace(estimating(users=20, pilots=4), estimation_prior=False), "at least 5"),
        (lambda: uwb.evaluate(estimating(), {"sic": turbo()}, 4, estimator="importance"), "pilots tie"),
        (lambda: uwb.simulate(estimating(), 1, seeded()).observe(4), "detector is needed"),
        (lambda: uwb.ChannelEstimator(uwb.Rake(), profile=torch.tensor([1.0, -1.0])), "mean power"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(uwb.InputError, match=message):
        make()


@pytest.mark.slow
def test_turbo_estimation_is_within_a_quarter_of_true_taps_in_the_papers_scenario():
    known, refined = (
        uwb.evaluate(replace(PAPER, estimation=mode), {"sic": turbo()}, [8, 10], stop=budget(400_000))
        for mode in ("known", "turbo")
    )
    assert all((refined.ber("sic", snr_db) / known.ber("sic", snr_db)).high < 1.25 for snr_db in (8, 10))


def test_a_detector_that_is_told_the_taps_counts_as_without_an_estimator():
    class Told(uwb.Amp):
        def needs(self, scenario):
            return replace(super().needs(scenario), true_taps=True)

    known = uwb.Scenario(system=uwb.System(users=4, chips_per_frame=50, symbols=20, pilots=2), score="all")
    options = {"snr_db": 0, "stop": uwb.Stop(0, 20_000)}
    told = uwb.evaluate(replace(known, estimation="pilots"), {"a": Told(3), "b": uwb.Amp(3)}, **options)
    plain = uwb.evaluate(known, {"a": uwb.Amp(3)}, **options)
    difference = told.ber("a") - plain.ber("a")
    assert (abs(difference.value) <= 2 * difference.margin + 1e-4, (told.ber("b") / told.ber("a")).low > 1) == (
        True,
        True,
    )
