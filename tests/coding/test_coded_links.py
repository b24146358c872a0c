"""Codes with everything else: the loop, sweeps, training, inspection and captures."""

import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import (
    DATA,
    SIGMAS,
    TIMINGS,
    budget,
    counts,
    flat_scenario,
    q_function,
    read_csv,
    seeded,
    small_link,
    small_scenario,
    standard_error,
    turbo,
)
from thiruwb_torch.training import DetectorTraining, Recipe, train

ITERATING = {
    "sic": lambda **options: turbo("sic_true", 4, **options),
    "hybrid": lambda **options: turbo("hybrid", 4, **options),
    "chip_sic": lambda **options: uwb.TurboDetector(uwb.ChipCancellation(), 4, damping=0.3, **options),
    "chip_layered": lambda **options: uwb.LayeredDetector(uwb.ChipCancellation(), 4, groups=3, **options),
    "mmse_pic": lambda **options: uwb.MmsePic(4, **options),
    "ep": lambda **options: uwb.ExpectationPropagation(4, **options),
}
CODES = {"convolutional": lambda: uwb.Convolutional(24), "ldpc": lambda: uwb.Ldpc(24, iterations=5)}
ALONE = ["system.users=1", "system.frames_per_symbol=1", "system.chips_per_frame=1", "system.guard=false"]
ALONE += ["channel=flat", "rake.fingers=1", "detectors=[rake]"]
TWICE = """
import torch
import thiruwb_torch as uwb

class Twice(uwb.Fec):
    def __init__(self, length):
        super().__init__()
        self.length, self.message_bits = length, length // 2

    def encode(self, message):
        return torch.cat([message, message], -1)

    def forward(self, llr):
        first, second = llr.chunk(2, -1)
        return uwb.Decoded(first + second, torch.cat([second, first], -1))
"""


def coded(timing="guard", fec="convolutional", **settings):
    return replace(small_scenario(timing, symbols=24, **settings), fec=CODES[fec]())


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr("thiruwb_torch.sweeps.run.write_sweep_reports", lambda *_: None)


def test_the_loop_is_its_equation():
    scenario, sic = coded(), uwb.SoftCancellation()
    observation, code = uwb.simulate(scenario, 3, seeded()).observe(2), uwb.InterleavedCode(scenario.fec, 3)
    feedback, expected = torch.zeros_like(observation.samples), []
    for _ in range(3):
        pulse_llr = sic(observation, feedback)
        decoded = code(pulse_llr.sum(1).transpose(0, 1))
        feedback = pulse_llr.sum(1, keepdim=True) - pulse_llr + decoded.extrinsic.transpose(0, 1)[:, None]
        expected.append(decoded.message)
    found = uwb.CodedDetector(uwb.TurboDetector(sic, 3), code)(observation).llr_by_iteration
    assert_close(found, torch.stack(expected), atol=1e-3, rtol=1e-4)


def test_each_user_has_its_own_interleaver_whatever_the_load():
    few, many = (uwb.InterleavedCode(uwb.Convolutional(24), users).interleavers for users in (2, 9))
    assert torch.equal(few, many[:2])
    assert len(many.unique(dim=0)) == 9
    with pytest.raises(uwb.InputError, match="count from 0"):
        uwb.InterleavedCode(uwb.Convolutional(24), 2, few + 1)


@pytest.mark.parametrize("name", ITERATING)
def test_the_decoder_does_more_inside_the_loop_than_after_it(name):
    scenario = coded(users=14, interferer_db=0, score="all")
    inside, after = (
        uwb.evaluate(replace(scenario, decoder_in_loop=flag), {"it": ITERATING[name]()}, 5, stop=budget(20_000))
        for flag in (True, False)
    )
    assert (after.ber("it", 5) - inside.ber("it", 5)).low > 0


@pytest.mark.parametrize("fec", CODES)
@pytest.mark.parametrize("timing", TIMINGS)
def test_every_detector_with_every_timing(timing, fec):
    detectors = {name: make() for name, make in ITERATING.items()} | {"settling": turbo(iterations=5, tolerance=1e-3)}
    detectors |= {"rake": uwb.MrcRake(), "lmmse": uwb.Lmmse()}
    scenario = coded(timing, fec, complex_taps=True, interferer_db=0, estimation_error_db=-30)
    results = uwb.evaluate(scenario, detectors, [-20, 100], stop=budget(200))
    assert all(results.curve(label)[0].ber > 0.25 and results.curve(label)[1].ber < 0.05 for label in detectors)
    assert [label for label, _ in results.curves() if results.is_bound(label)] == ["single_user", "matched_filter"]


@pytest.mark.parametrize("in_loop", [True, False])
def test_user_0_is_scored_as_in_a_full_detection(in_loop):
    scenario = coded()
    receiver = uwb.CodedDetector(turbo(), uwb.InterleavedCode(scenario.fec, 3), in_loop)
    observation = uwb.simulate(scenario, 2, seeded()).observe(3)
    assert_close(receiver.llr_of_first_user(observation), receiver(observation).llr_by_iteration[:, :, :1])


def test_simulate_sends_the_callers_bits():
    for scenario, size in ((coded(), 10), (small_scenario(), 3)):
        bits = torch.randn(2, 3, size, generator=seeded(3)).sign()
        packets, drawn = (uwb.simulate(scenario, 2, seeded(), given) for given in (bits, None))
        assert torch.equal(packets.message, bits)
        assert torch.equal(packets.noise, drawn.noise)
        assert torch.equal(uwb.Optimal()(packets.observe(40)).llr.sign(), packets.bits)
    with pytest.raises(uwb.InputError, match="message bits=10"):
        uwb.simulate(coded(), 2, seeded(), torch.ones(2, 3, 24))


def test_blocks_are_counted_without_a_code_and_can_stop_a_run():
    scenario, stop = flat_scenario(users=1, symbols=20), uwb.Stop(0.05, 10**6, metric="bler")
    row = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 6, stop=stop, block_packets=100).rows[0]
    expected = 1 - (1 - q_function(10**0.3)) ** 20
    assert abs(row.bler - expected) < SIGMAS * math.sqrt(expected * (1 - expected) / row.blocks)
    exact = stats.binomtest(row.block_errors, row.blocks).proportion_ci()
    assert (row.bler_low, row.bler_high) == pytest.approx(tuple(exact), rel=1e-3)
    assert (row.stop_reason, row.blocks) == ("precision", row.packets)
    assert 0.047 < (row.bler_high - row.bler_low) / 2 / row.bler <= 0.05


@pytest.mark.rendered
@pytest.mark.slow
def test_a_users_own_code_has_the_closed_form_of_its_eb_over_n0(run_command, tmp_path):
    (tmp_path / "mine/fec").mkdir(parents=True)
    (tmp_path / "mine/twice.py").write_text(TWICE)
    (tmp_path / "mine/fec/twice.yaml").write_text("_target_: twice.Twice\n")
    settings = ["fec=twice", "ebn0_db=4", "stop.precision=0", "stop.max_bits=100000", "output_dir=out"]
    code, output = run_command("eval", "--config-dir", "mine", *ALONE, *settings)
    assert code == 0, output
    results = uwb.load_results(tmp_path / "out")
    assert [(row.detector, row.bits, row.blocks) for row in results.rows] == [
        ("rake", 100_000, 1000),
        ("single_user", 100_000, 1000),
    ]
    for row in results.rows:
        assert (row.ebn0_db, row.snr_db) == pytest.approx((4, 4))
        assert abs(results.ber(row.detector, ebn0_db=4).value - 0.0125008) < SIGMAS * standard_error(row)
    assert {"blocks", "block_errors", "bler", "bler_low", "bler_high"} <= read_csv(tmp_path / "out/results.csv")[
        0
    ].keys()
    assert (tmp_path / "out/bler.png").exists()


def test_the_reference_is_a_lone_user_with_the_same_code():
    scenario = coded(users=1, fec="ldpc")
    alone = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 3, stop=budget(60_000)).rows[0]
    reference = uwb.evaluate(coded(fec="ldpc"), {"rake": uwb.MrcRake()}, 3, stop=budget(60_000), seed=1).rows[1]
    assert abs(alone.ber - reference.ber) < SIGMAS * math.hypot(standard_error(alone), standard_error(reference))


def test_eb_counts_the_tail_and_no_errors_allow_for_bursts():
    row = uwb.evaluate(coded(), {"sic": turbo()}, ebn0_db=30, stop=budget(1000)).curve("sic")[0]
    assert row.snr_db == pytest.approx(30 + 10 * math.log10(2 * 10 / 24))
    assert (row.errors, row.ber_high) == (0, pytest.approx((1 - 0.025 ** (1 / 100)) / 2))


@pytest.mark.usefixtures("no_plots")
def test_a_coded_run_resumes_and_grows_but_keeps_its_code(tmp_path):
    def run(scenario, detectors, bits, folder=None):
        return uwb.evaluate(scenario, detectors, [0, 3], stop=budget(bits), block_packets=30, output_dir=folder)

    both = {"sic": turbo(), "lmmse": uwb.Lmmse()}
    run(coded(), {"sic": turbo()}, 450, tmp_path)
    assert run(coded(), both, 900, tmp_path).rows == run(coded(), both, 900).rows
    for other in (coded(fec="ldpc"), replace(coded(), fec=None), replace(coded(), decoder_in_loop=False)):
        with pytest.raises(uwb.InputError, match="holds another run"):
            run(other, both, 900, tmp_path)


def test_folders_of_version_1_count_blocks_from_now_on_and_take_no_code(tmp_path):
    shutil.copytree(DATA / "formats_v1", tmp_path / "old")
    plain = uwb.Scenario(system=uwb.System(symbols=10))
    with_code = replace(plain, fec=uwb.Convolutional(10))
    with pytest.raises(uwb.InputError, match="fec was None"):
        uwb.evaluate(with_code, {"sic": turbo()}, 4, output_dir=tmp_path / "old/sweep")
    with pytest.raises(uwb.InputError, match="fec was None"):
        train(with_code, turbo("hybrid", learn=True), 4, tmp_path / "old/training")
    row = uwb.evaluate(plain, {"sic": turbo()}, 4, stop=budget(800), output_dir=tmp_path / "old/sweep").rows[0]
    assert (row.packets, row.blocks) == (80, 30)


def test_a_setting_of_the_code_can_be_varied():
    scenario = coded(fec="ldpc")
    results = uwb.vary(scenario, {"sic": turbo()}, 4, key="fec.iterations", values=[1, 5], stop=budget(3000))
    assert counts(results.at(5)) == counts(uwb.evaluate(scenario, {"sic": turbo()}, 4, stop=budget(3000)))
    assert counts(results.at(1)) != counts(results.at(5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fec=convolutional system.symbols=201", "set system.symbols=200"),
        ("fec=convolutional estimator=importance", "a code ties"),
        ("stop.metric=bler estimator=importance", "needs estimator=counting"),
        ("fec=ldpc fec.path=none.alist", "none.alist"),
        ("fec=convolutional fec.polynomials=[5,9]", "fec.polynomials must"),
        ("fec=convolutional +fec.rate=2", "fec.rate is not a setting"),
    ],
)
def test_refusals_come_before_any_work(arguments, message, run_command, tmp_path):
    code, output = run_command("eval", *arguments.split(), "output_dir=out")
    assert (code, message in output, (tmp_path / "out").exists()) == (2, True, False), output


@pytest.mark.parametrize("in_loop", [True, False])
@pytest.mark.parametrize("fec", CODES)
@pytest.mark.parametrize("name", ["sic", "chip_layered", "mmse_pic"])
def test_learned_values_have_their_gradients_through_the_decoder(name, fec, in_loop):
    scenario = replace(coded(fec=fec, users=5, score="all"), decoder_in_loop=in_loop)
    if fec == "ldpc":
        scenario = replace(scenario, fec=uwb.Ldpc(24, iterations=3, early_stop=False))
    module = DetectorTraining(scenario, ITERATING[name](learn=["noise"]), 0, Recipe(batch_bits=600), torch.optim.SGD)
    noise = module.detector.schedule.noise
    (gradient,) = torch.autograd.grad(module._step("training", 0)[0], noise)
    with torch.no_grad():
        losses = [float(noise.fill_(step).sum() * 0 + module._step("training", 0)[0]) for step in (3e-3, -3e-3)]
    assert float(gradient.sum()) == pytest.approx((losses[0] - losses[1]) / 6e-3, rel=0.02, abs=1e-4)
    assert gradient.abs().min() > 0


def test_the_exit_curve_of_a_repetition_code_is_the_diagonal():
    scenario = replace(coded(), fec=uwb.Convolutional(24, [1, 1]))
    inspection = uwb.inspect_llrs(scenario, turbo(), 4, bits=1200)
    np.testing.assert_allclose(*inspection.decoder_transfer.T, atol=1e-9)
    assert inspection.llr.shape == (2, 1200)
    # In the loop, a pulse also hears the two pulses of the other copy.
    plain = uwb.inspect_llrs(replace(scenario, decoder_in_loop=False), turbo(), 4, bits=1200)
    assert inspection.symbol_transfer[4, 0] > plain.symbol_transfer[4, 0] + 0.1


@pytest.mark.pictures
@pytest.mark.slow
def test_the_area_over_the_decoders_curve_is_its_rate(tmp_path):
    scenario = replace(small_scenario(symbols=300), fec=uwb.Convolutional(300, [13, 15, 17]))
    inspection = uwb.inspect_llrs(scenario, uwb.Lmmse(), 0, bits=100)
    given, extrinsic = inspection.decoder_transfer.T
    # The area theorem is exact for erasures, and near for Gaussian LLRs.
    assert 1 - np.trapezoid(extrinsic, given) == pytest.approx(97 / 300, abs=0.03)
    uwb.write_inspection(inspection, tmp_path)
    assert (tmp_path / "decoder_exit_curve.png").exists()


@pytest.mark.parametrize("options", [[], ["fec.in_loop=false", "step=5"]])
@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_a_coded_capture(name, options, run_command, tmp_path):
    link = small_link("delays", symbols=24)[0]
    interleavers = torch.rand(3, 24, generator=seeded()).argsort()
    code, message = (
        uwb.InterleavedCode(uwb.Convolutional(24), 3, interleavers),
        torch.randn(2, 3, 10, generator=seeded()),
    )
    bits = code.encode(message.sign().double())
    received = link.transmit(bits) + link.random_noise(0.2, seeded(1))
    uwb.save_capture(tmp_path / name, received, link, noise_variance=0.2, bits=bits, interleavers=interleavers)
    common = [f"capture={name}", "detectors=[sic,rake]", "fec=convolutional"]
    status, output = run_command("detect", *common, *options, "output_dir=out")
    assert status == 0, output
    expected = uwb.CodedDetector(turbo(), code, not options)(uwb.Rake()(received, link, 0.2)).llr
    assert_close(torch.tensor(np.load(tmp_path / "out/detections.npz")["llr"][0]), expected, atol=1e-4, rtol=1e-4)
    summary = json.loads((tmp_path / "out/summary.json").read_text())["detectors"]["sic"]
    assert (summary["bits"], summary["errors"]) == (60, int((expected * message < 0).sum()))
    assert "no codewords" in run_command("detect", *common, "fec.polynomials=[7,5]", "output_dir=other")[1]
    assert "needs whole packets" in run_command("detect", *common, "step=5", "output_dir=other")[1]


PUBLISHED = {
    "rsc_23_33": "fec=convolutional fec.polynomials=[23,33] fec.recursive=true fec.max_log=true system.symbols=2056",
    "conv_5_7": "fec=convolutional fec.terminated=false fec.max_log=true system.symbols=1000",
    "wimax_288_576": "fec=ldpc fec.path={}/WIMAX_288_576.alist fec.iterations=100 system.symbols=576",
}


@pytest.mark.reference_data
@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_error_rates(name, reference_data, run_command, tmp_path):
    published = [row for row in read_csv(reference_data / "codes/reference.csv") if row["code"] == name]
    settings = PUBLISHED[name].format(reference_data / "codes").split()
    settings += [f"ebn0_db=[{','.join(row['ebn0_db'] for row in published)}]", "stop.metric=bler", "block_packets=250"]
    code, output = run_command("eval", *ALONE, *settings, "stop.precision=0.15", "stop.max_bits=4e6", "output_dir=out")
    assert code == 0, output
    for ours, theirs in zip(uwb.load_results(tmp_path / "out").curve("rake"), published, strict=True):
        blocks, lost = int(theirs["blocks"]), int(theirs["block_errors"])
        table = [[ours.block_errors, ours.blocks - ours.block_errors], [lost, blocks - lost]]
        assert stats.fisher_exact(table).pvalue > 2 * special.ndtr(-SIGMAS), theirs
        # Their packets vary as ours do. With few lost blocks our own spread says little, and the interval is used.
        error = standard_error(ours) * math.sqrt(1 + ours.blocks / blocks)
        assert abs(ours.ber - float(theirs["ber"])) < SIGMAS * error, theirs


@pytest.mark.slow
@pytest.mark.usefixtures("no_plots")
def test_the_preset_loses_under_one_block_in_a_hundred(run_command, tmp_path):
    assert run_command("eval", "experiment=coded", "snr_db=10", "stop.max_bits=300000", "output_dir=out")[0] == 0
    assert uwb.load_results(tmp_path / "out").curve("sic_true_variance")[0].bler_high < 0.01
