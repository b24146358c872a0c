"""Error rates on captures with known bits, and on a user's own observations."""

import json
import math
from dataclasses import replace

import pytest
import torch

import thiruwb_torch as uwb
from tests.captures.air import on_air
from tests.helpers import budget, random_channel, seeded, small_link, small_scenario, turbo

DETECTORS = {"rake": uwb.MrcRake(), "sic": turbo(iterations=3)}


def as_the_command_counts(run_command, *settings):
    line = ["capture=a.npz", "detectors=[rake,sic]", "iterations=3", "output_dir=out", *settings]
    code, output = run_command("detect", *line)
    assert (code, "95 % interval" in output) == (0, True), output
    with open("out/summary.json") as file:  # noqa: PTH123
        return json.load(file)["detectors"]


def assert_same(results, summary, intervals=True):
    for label, counted in summary.items():
        row = results.curve(label)[0]
        assert (row.bits, row.errors) == (counted["bits"], counted["errors"])
        assert not intervals or (row.ber_low, row.ber_high) == pytest.approx((counted["ber_low"], counted["ber_high"]))
    assert summary["rake"]["errors"] > 5


@pytest.mark.parametrize(
    ("timing", "batch", "symbols", "is_complex"),
    [("guard", 40, 50, False), ("delays", 1, 3000, True), ("inter_frame", 3, 1500, False)],
)
def test_a_capture_gives_what_the_command_finds(timing, batch, symbols, is_complex, run_command, tmp_path):
    link, bits, received = small_link(timing, is_complex, batch, symbols=symbols)
    uwb.save_capture(tmp_path / "a.npz", received, link, bits=bits, noise_variance=0.2 if batch > 1 else None)
    results = uwb.evaluate_data(uwb.FixedData(tmp_path / "a.npz"), DETECTORS)
    assert_same(results, as_the_command_counts(run_command))
    assert ("few packets" in str(results.config["cautions"])) == (batch < 32)
    assert (results.ber("rake") / results.ber("sic")).low > 1


@pytest.mark.parametrize("symbols", [300, pytest.param(1500, marks=pytest.mark.slow)])
def test_so_does_one_with_pilots(symbols, run_command, tmp_path):
    air = on_air(random_channel(6, True), symbols=symbols, chips_per_frame=12, powers_db=[0, 4, 4, 4, 4])
    air.save(tmp_path / "a.npz", air.samples(7))
    results = uwb.evaluate_data(uwb.FixedData(tmp_path / "a.npz", response_chips=24), DETECTORS)
    assert_same(results, as_the_command_counts(run_command, "response_chips=24"), intervals=False)


def test_so_does_one_with_a_code(run_command, tmp_path):
    link, _, _ = small_link(batch=40, symbols=24)
    code = uwb.InterleavedCode(uwb.Convolutional(24), 3)
    sent = code.encode(torch.randn(40, 3, code.fec.message_bits, generator=seeded()).sign())
    received = link.transmit(sent) + link.random_noise(1.0, seeded())
    uwb.save_capture(tmp_path / "a.npz", received, link, bits=sent, noise_variance=1.0)
    results = uwb.evaluate_data(uwb.FixedData(tmp_path / "a.npz", fec=code.fec), DETECTORS)
    assert_same(results, as_the_command_counts(run_command, "fec=convolutional"))
    assert 0 < results.curve("sic")[0].block_errors < results.curve("sic")[0].blocks == 120
    assert uwb.plot_ber(results, metric="bler").axes[0].containers


@pytest.mark.parametrize("score", ["first", "all"])
def test_own_observations_are_counted_by_packet(score):
    parts = [uwb.simulate(small_scenario(users=users, symbols=9), 20, seeded(users)) for users in (1, 4)]
    data = uwb.FixedData([(part.observe(3), part.message) for part in parts], score=score)
    wrong = [(turbo()(part.observe(3)).llr * part.message < 0)[:, : 1 if score == "first" else 4] for part in parts]
    errors, bits = (torch.cat([(one | every).sum((1, 2)) for one in wrong]) for every in (False, True))
    (row,) = uwb.evaluate_data(data, {"sic": turbo()}).curve("sic")
    assert (row.ber, row.ber_low, row.ber_high) == pytest.approx(uwb.ber_interval(errors, bits)[:3])
    assert (row.snr_db, row.packets) == (3, 40)


def test_the_ebn0_of_coded_pulses_counts_the_rate_as_a_sweep_does():
    fec = uwb.Convolutional(24)
    scenario = replace(small_scenario(symbols=24), fec=fec)
    packets = uwb.simulate(scenario, 2, seeded())
    data = uwb.FixedData((packets.observe(3), packets.message), fec=fec)
    (row,) = uwb.evaluate_data(data, {"rake": uwb.MrcRake()}).curve("rake")
    (swept,) = uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 3, stop=budget(1)).curve("rake")
    # N0 is 2σ², and a message bit has the energy of 1/rate symbols.
    rate = packets.message.shape[2] / 24
    assert row.ebn0_db == swept.ebn0_db == pytest.approx(3 - 10 * math.log10(2 * rate))


def test_data_that_cannot_be_scored_is_refused(tmp_path):
    link, bits, received = small_link()
    uwb.save_capture(tmp_path / "a.npz", received, link)
    observation = uwb.Rake()(received, link, 0.2)
    ppm = uwb.simulate(replace(small_scenario(chips_per_frame=20), modulation=uwb.Ppm()), 2, seeded())
    cases = [
        (tmp_path / "a.npz", {}, "without `bits`"),
        ([], {}, "no bits"),
        (observation, {}, "pairs"),
        ((observation, bits[:1]), {}, "bits"),
        ((observation, bits.clamp(min=0)), {}, "bits"),
        ((ppm.observe(4), ppm.message), {}, "modulation"),
        ((observation, bits), {"fec": uwb.Convolutional(24)}, "fec|bits"),
    ]
    for items, options, named in cases:
        with pytest.raises(uwb.InputError, match=named):
            uwb.FixedData(items, **options)
