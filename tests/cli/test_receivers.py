"""Antennas, pulse shapes and timing on the command line."""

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
