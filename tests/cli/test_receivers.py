"""Antennas, pulse shapes and timing on the command line."""

import re

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, counts, standard_error

pytestmark = pytest.mark.usefixtures("no_reports", "rough_bounds")

SMALL = [
    *("system.users=3", "system.symbols=10", "detectors=[rake]", "snr_db=4"),
    *("stop.max_bits=500", "stop.precision=0", "block_packets=10", "output_dir=out"),
]
MY_PULSES = """
import torch

def bell(time, width=1.0):
    return torch.exp(-((time / width) ** 2))

class Bell:
    def __init__(self, width):
        self.width = width

    def __call__(self, time):
        return bell(time, self.width)
"""
# QPSK on a square Rayleigh channel, by Eb/N0 in dB. They are from the plots' data in
# github.com/ant-uni-bremen/CMDNet (E. Beck, C. Bockelmann and A. Dekorsy).
PUBLISHED_FOR_8_BITS = {
    "rake": {6: 0.157, 10: 0.148},
    "decorrelator": {6: 0.147, 10: 0.0768},
    "lmmse": {6: 0.0665, 10: 0.0309},
    "optimal": {6: 2.58e-2, 8: 9.07e-3, 10: 2.41e-3},
}
PUBLISHED_FOR_32_BITS = {
    "lmmse": {6: 0.0633, 8: 0.0417},
    "k_best": {6: 1.07e-2, 8: 9.99e-4},  # a sphere decoder's
}


def succeeding(run_command, *arguments):
    code, output = run_command(*arguments)
    assert code == 0, output
    return output


def counts_in_python(channel, pulse, **receiver):
    system = uwb.System(users=3, symbols=10, **receiver)
    scenario = uwb.Scenario(system=system, channel=channel, pulse=pulse)
    detectors = {"rake": uwb.MrcRake()}
    results = uwb.evaluate(scenario, detectors, 4, stop=budget(500), block_packets=10)
    return counts(results)


def test_the_receivers_settings_are_those_of_python(run_command, tmp_path):
    succeeding(
        run_command,
        *("eval", *SMALL, "pulse=rrc", "pulse.roll_off=0.9", "system.antennas=2"),
        *("system.samples_per_chip=2", "system.timing=continuous", "channel=4a_cm1"),
        *("channel.draws=null", "channel.array_spacing=0.5"),
        "channel.angular_spread_deg=10",
    )
    expected = counts_in_python(
        uwb.Ieee4a(1, array_spacing=0.5, angular_spread_deg=10),
        uwb.RootRaisedCosine(0.9),
        antennas=2,
        samples_per_chip=2,
        timing="continuous",
    )
    results = uwb.load_results(tmp_path / "out")
    assert counts(results) == expected
    assert results.config["resolved"]["channel"]["angular_spread_deg"] == 10


@pytest.mark.parametrize("name", ["bell", "Bell"])
def test_a_users_own_pulse(name, run_command, tmp_path):
    (tmp_path / "my_pulses.py").write_text(MY_PULSES)
    own = [f"pulse._target_=my_pulses.{name}", "system.samples_per_chip=4"]
    succeeding(run_command, "eval", *SMALL, *own, "+pulse.width=0.3")
    expected = counts_in_python(
        uwb.Ieee3a(1).fixed(100),
        lambda time: torch.exp(-((time / 0.3) ** 2)),
        samples_per_chip=4,
    )
    assert counts(uwb.load_results(tmp_path / "out")) == expected

    succeeding(run_command, "eval", *SMALL, *own, "+pulse.width=0.3")
    code, output = run_command("eval", *SMALL, *own, "+pulse.width=0.4")
    assert code == 2
    assert "pulse" in output
    assert "0.3" in output


def assert_as_published(published, results):
    for detector, rates in published.items():
        rows = {round(row.ebn0_db): row for row in results.curve(detector)}
        for ebn0_db, rate in rates.items():
            row = rows[ebn0_db]
            assert abs(row.ber - rate) < SIGMAS * standard_error(row), row


@pytest.mark.slow
def test_mimo_has_the_published_rates_for_8_bits(run_command, tmp_path):
    succeeding(
        run_command,
        *("eval", "experiment=mimo", "detectors=[rake,decorrelator,lmmse,optimal]"),
        *("ebn0_db=[6,8,10]", "stop.precision=0", "stop.max_bits=2e5"),
        "output_dir=out",
    )
    assert_as_published(PUBLISHED_FOR_8_BITS, uwb.load_results(tmp_path / "out"))


@pytest.mark.slow
def test_mimo_has_the_published_rates_for_32_bits(run_command, tmp_path):
    succeeding(
        run_command,
        *("eval", "experiment=mimo", "system.antennas=16", "detectors=[lmmse,k_best]"),
        *("ebn0_db=[6,8]", "stop.precision=0", "stop.max_bits=1e6", "output_dir=out"),
    )
    assert_as_published(PUBLISHED_FOR_32_BITS, uwb.load_results(tmp_path / "out"))


def test_mimo_stays_square_as_its_antennas_are_varied(run_command, tmp_path):
    succeeding(
        run_command,
        *("eval", "experiment=mimo", "detectors=[lmmse]", "ebn0_db=6"),
        *("vary.key=system.antennas", "vary.values=[1,3]", "stop.max_bits=600"),
        "output_dir=out",
    )
    results = uwb.load_results(tmp_path / "out")
    users = [results.at(n).config["resolved"]["system"]["users"] for n in (1, 3)]
    assert users == [2, 6]


def test_timing_is_swept_by_name_and_says_once_what_the_rays_are(run_command, tmp_path):
    output = succeeding(run_command, "eval", "experiment=timing", *SMALL)
    assert output.count("chip-spaced taps stand for the rays") == 1
    results = uwb.load_results(tmp_path / "out")
    for timing in ("chip", "continuous"):
        expected = counts_in_python(uwb.Ieee3a(1).fixed(100), "doublet", samples_per_chip=8, timing=timing)
        assert counts(results.at(timing)) == expected
        assert re.search(rf"\n {timing} +4 +{results.at(timing).ber('rake', 4).value:.2e} ", output)


@pytest.mark.parametrize(
    "overrides",
    [
        "system.antennas=2",
        "system.timing=continuous channel.draws=null",
        "system.timing=continuous channel=rayleigh",
    ],
)
def test_other_channels_say_nothing_of_rays(overrides, run_command):
    output = succeeding(run_command, "eval", *SMALL, *overrides.split())
    assert "rays" not in output
    assert ("SNR is the total over all antennas" in output) == ("antennas" in overrides)


def test_the_pulse_is_swept_by_name_and_by_its_setting(run_command, tmp_path):
    succeeding(
        run_command,
        *("eval", *SMALL, "pulse=rrc", "system.samples_per_chip=2"),
        *("vary.key=pulse.roll_off", "vary.values=[0.5,1]"),
        *("vary.second_key=pulse", "vary.second_values=[sinc,rrc]"),
    )
    by_roll_off = uwb.load_results(tmp_path / "out")
    by_name = uwb.load_results(tmp_path / "out/pulse")
    assert by_roll_off.at(1).config["resolved"]["pulse"]["roll_off"] == 1
    assert counts(by_name.at("rrc")) == counts(by_roll_off.at(0.5))
    assert "pulse" not in by_name.at("sinc").config["resolved"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("channel.array_spacing=0.5 channel.draws=null", "array_spacing .* only one antenna"),
        (
            "channel.angular_spread_deg=5 system.antennas=2 channel.draws=null",
            "angular_spread_deg .* only with a channel.array_spacing",
        ),
        (
            "pulse=doublet pulse.tau=1 vary.key=pulse vary.values=[sinc]",
            "pulse.tau .* default shape",
        ),
    ],
)
@pytest.mark.filterwarnings("always:.*has no effect here")
def test_a_typed_setting_without_effect_warns(overrides, message, run_command):
    arguments = ["eval", *SMALL, "channel=4a_cm1", *overrides.split()]
    assert re.search(f"warning: .*{message}", succeeding(run_command, *arguments))


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("pulse=doublet", "set system.samples_per_chip=8"),
        ("pulse=square", "choose from doublet, rrc, sinc"),
        ("pulse=rrc pulse.roll_off=2", "pulse.roll_off must"),
        ("pulse._target_=torch.nn.functional.nothing", "cannot be imported"),
        ("vary.key=pulse vary.values=[sinc,rrc]", "at pulse=rrc: system.samples_per"),
        ("vary.key=system.timing vary.values=[0,1]", "one of chip, continuous"),
        ("vary.key=system.antennas vary.values=[chip]", "vary.values"),
    ],
)
def test_a_mistake_is_named_before_any_work(overrides, message, run_command, tmp_path):
    code, output = run_command("eval", *SMALL, *overrides.split())
    assert code == 2
    assert message in output
    assert not (tmp_path / "out").exists()


def test_a_training_mix_takes_pulses_timings_and_flat_channels(run_command, tmp_path):
    mix = (
        "{system.antennas:1:2,system.timing:[chip,continuous],channel:[flat,rayleigh],"
        "pulse:[rrc,{_target_:thiruwb_torch.Doublet,tau:2}]}"
    )
    succeeding(
        run_command,
        *("train", f"training.mix={mix}", "system.samples_per_chip=2"),
        *("system.users=3", "system.symbols=4", "iterations=2", "rake.fingers=1"),
        *("training.batch_bits=48", "training.validation_batches=1"),
        *("training.views=false", "trainer.max_steps=4", "system.guard=false"),
        "output_dir=out",
    )
    assert (tmp_path / "out/best.ckpt").exists()
