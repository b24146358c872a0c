import cmath
import itertools
import json
import math

import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import printed
from tests.helpers import TIMINGS, seeded, small_link
from thiruwb_torch.recordings.captures.capture import Capture
from thiruwb_torch.recordings.captures.fit import measure_fit
from thiruwb_torch.recordings.captures.samples import array_samples


def recording(channel=None, variance=0.1, **settings):
    system = uwb.System(**{"symbols": 100, "chips_per_frame": 100, "guard": False, "max_delay": 300, **settings})
    generator = seeded()
    link = system.draw_link(channel or uwb.Ieee4a(7), 1, generator)
    link = link.to(torch.float64)
    bits = link.random_bits(generator)
    return link, bits, link.transmit(bits) + link.random_noise(variance, generator)


def fits(link, received, variance, bits=None):
    capture = Capture(link, None, bits, array_samples(received.numpy(), None))
    return measure_fit(capture, None if variance is None else torch.full((link.batch,), variance, dtype=torch.float64))


def spin(chips):
    return chips * torch.exp(1j * torch.linspace(0, 20, chips.shape[1]))


FAULTS = {
    "late": (lambda x: x.roll(3, 1), "timing", "comes 3 chips later"),
    "early": (lambda x: x.roll(-40, 1), "timing", "comes 40 chips earlier"),
    "far off": (lambda x: x.roll(3000, 1), "timing", "not within 256 chips"),
    "weak": (lambda x: 0.01 * x, "gain", "times the amplitude"),
    "half": (lambda x: 0.5 * x, "gain", "times the amplitude"),
    "strong": (lambda x: 300 * x, "gain", "times the amplitude"),
    "turned": (lambda x: x * cmath.rect(1, math.radians(70)), "phase", "is turned by"),
    "inverted": (lambda x: -x, "phase", "180°"),
    "spinning": (spin, "phase", "drifts"),
}


@pytest.mark.parametrize("stated", [0.1, None])
@pytest.mark.parametrize("name", FAULTS)
def test_each_misfit_is_named(name, stated):
    (link, bits, received), (change, problem, advice) = recording(), FAULTS[name]
    (fit,) = fits(link, change(received), stated, bits)
    assert fit.problem == problem
    assert advice in fit.advice
    if problem == "gain":
        assert fit.gain == pytest.approx(float(change(torch.ones(1))), rel=0.03)
    assert name != "turned" or fit.phase_degrees == pytest.approx(70, abs=2)


def test_one_users_wrong_delay_or_power_and_a_wrong_noise_level():
    link, _, received = recording(uwb.Ieee3a(), interferer_db=0)
    link.delays[0, 2] += 5
    assert "user 2 comes 5 chips earlier" in fits(link, received, 0.1)[0].advice
    link.delays[0, 2] -= 5
    assert fits(link, received, 1e-3)[0].problem == fits(link, received, 1.0)[0].problem == "noise"
    link.taps[0, 1] /= 2
    assert fits(link, received, 0.1)[0].problem == "gain"


def test_a_slip_late_in_a_long_recording_is_found():
    link, _, received = recording(symbols=1000)
    received[:, 400_000:] = received[:, 400_000:].roll(2, 1)
    first, *_, last = fits(link, received, 0.1)
    assert (first.problem, last.problem, last.shift_chips) == (None, "timing", 2)
    assert (first.gain, first.noise_variance) == pytest.approx((1, 0.1), rel=0.03)


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("complex_taps", [pytest.param(False, marks=pytest.mark.slow), True])
def test_clean_captures_fit_at_any_snr_length_and_load(timing, complex_taps):
    settings = [{}, {"users": 1, "frames_per_symbol": 1}, {"users": 12, "code": "short"}, {"interferer_db": 40}]
    for seed, (variance, symbols, system) in enumerate(itertools.product([1e-9, 0.1, 30], [1, 60], settings)):
        link, bits, received = small_link(timing, complex_taps, 1, seed, variance, symbols=symbols, **system)
        for stated in (variance, None):
            assert [fit for fit in fits(link, received, stated, bits) if fit.problem] == [], (variance, symbols, system)


@printed("the link does not fit the capture")
@pytest.mark.parametrize(("shift", "problem"), [(0, None), (3, "timing")])
def test_the_command_warns_and_records_the_fit(shift, problem, run_command, tmp_path):
    link, bits, received = recording(uwb.Ieee3a())
    uwb.save_capture(tmp_path / "a.npz", received.roll(shift, 1), link, bits=bits)
    code, output = run_command("detect", "capture=a.npz", "output_dir=out")
    assert (code, "warning: " in output, "cause is the timing" in output) == (0, bool(shift), bool(shift)), output
    (fit,) = json.loads((tmp_path / "out/summary.json").read_text())["fit"]
    assert (fit["problem"], fit["shift_chips"]) == (problem, shift)
