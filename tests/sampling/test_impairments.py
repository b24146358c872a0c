"""Impairments and cleaners at a receiver with several antennas, or several samples a chip."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, q_function, random_channel, seeded, standard_error

pytestmark = pytest.mark.usefixtures("no_reports")
real_and_complex = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
BOTH = uwb.Sampling(antennas=2, samples_per_chip=2)
SAMPLE_RATE_MHZ = 1000


def scenario_of(impairments, is_complex=False, pulse="sinc", **settings):
    defaults = {"users": 2, "frames_per_symbol": 2, "chips_per_frame": 50, "symbols": 10, "interferer_db": 0}
    system = uwb.System(**defaults | {"antennas": 2, "samples_per_chip": 2} | settings)
    channel = random_channel(4, is_complex)
    return uwb.Scenario(system=system, channel=channel, rake=uwb.Rake(), pulse=pulse, impairments=impairments)


def added_by(impairment, is_complex=False, batch=100, **settings):
    """Return what an impairment adds in units of σ, [batch, antennas, time]."""
    clean, impaired = (
        uwb.simulate(scenario_of(one, is_complex, **settings), batch, seeded()).observe(0).received(by_antenna=True)
        for one in (None, [impairment])
    )
    return (impaired - clean).numpy()


def spectrum(signals):
    """Return the frequencies in MHz, and the windowed spectra along the last axis."""
    length = signals.shape[-1]
    windowed = signals * np.blackman(length)
    if np.iscomplexobj(signals):
        return np.fft.fftfreq(length, 1 / SAMPLE_RATE_MHZ), np.fft.fft(windowed)
    return np.fft.rfftfreq(length, 1 / SAMPLE_RATE_MHZ), np.fft.rfft(windowed)


@real_and_complex
@pytest.mark.parametrize(
    ("impairment", "half_width_mhz"),
    [(uwb.Tone(7, frequency_mhz=310), 2), (uwb.Wifi(7, bandwidth_mhz=80, centre_mhz=310, duty=1), 42)],
    ids=["tone", "wifi"],
)
def test_one_signal_reaches_each_antenna_with_its_own_phase(impairment, half_width_mhz, is_complex):
    signals = added_by(impairment, is_complex)
    independent_values = len(signals) * 150
    power = np.mean(np.abs(signals) ** 2, (0, 2)) / (1 + is_complex)
    assert power == pytest.approx(10**0.7 / 2, rel=SIGMAS / math.sqrt(independent_values))

    frequency, spectra = spectrum(signals)
    by_bin = np.mean(np.abs(spectra) ** 2, (0, 1))
    assert by_bin[np.abs(frequency - 310) < half_width_mhz].sum() > 0.999 * by_bin.sum()
    assert by_bin[np.abs(frequency - 310) < half_width_mhz / 8].sum() < 0.6 * by_bin.sum()

    first, second = spectra[:, 0], spectra[:, 1]
    coherence = (first * second.conj()).sum(1) / np.linalg.norm(first, axis=1) / np.linalg.norm(second, axis=1)
    assert np.abs(coherence).min() > 0.999
    assert stats.kstest(np.angle(coherence) / (2 * np.pi) + 0.5, "uniform").pvalue > 1e-5


@real_and_complex
@pytest.mark.parametrize(
    ("impairment", "half_width_mhz"), [(uwb.Tone(), 0), (uwb.Wifi(centre_mhz=None, duty=1), 40)], ids=["tone", "wifi"]
)
def test_a_frequency_left_to_chance_is_uniform_in_the_band_of_the_chip_rate(impairment, half_width_mhz, is_complex):
    frequency, spectra = spectrum(added_by(impairment, is_complex)[:, 0])
    power = np.abs(spectra) ** 2
    centre = (power * frequency).sum(1) / power.sum(1)
    low, high = -250 * is_complex + half_width_mhz, 250 - half_width_mhz
    assert stats.kstest((centre - low) / (high - low), "uniform").pvalue > 1e-5


def test_a_burst_keeps_its_length_in_microseconds():
    is_on = added_by(uwb.Wifi(40, duty=0.5, burst_us=0.1), batch=1, symbols=40)[0] != 0
    (switches,) = np.diff(is_on.any(0)).nonzero()
    assert np.gcd.reduce(np.diff(switches)) == 0.1 * SAMPLE_RATE_MHZ


def test_a_stated_frequency_must_lie_in_the_sampled_band():
    with pytest.raises(uwb.InputError, match="frequency_mhz must lie from 0 to 250 MHz"):
        scenario_of([uwb.Tone(frequency_mhz=310)], samples_per_chip=1)
    with pytest.raises(uwb.InputError, match="bandwidth_mhz/2 must lie from -500 to 500 MHz"):
        scenario_of([uwb.Wifi(centre_mhz=480)], is_complex=True)


def test_an_impulse_strikes_all_samples_of_its_chip():
    impulses = added_by(uwb.Impulsive(0.05, 20), is_complex=True)
    by_chip = impulses.reshape(len(impulses), 2, -1, 2).transpose(0, 2, 1, 3).reshape(-1, 4)
    hit = by_chip[(by_chip != 0).any(1)]
    assert (hit != 0).all()
    assert abs(len(hit) - 0.05 * len(by_chip)) < SIGMAS * math.sqrt(0.05 * len(by_chip))
    assert np.cov(hit.real.T) == pytest.approx(100 * np.eye(4), abs=100 * SIGMAS * math.sqrt(2 / len(hit)))


def test_a_hidden_user_has_the_pulse_its_own_timing_and_a_response_to_each_antenna():
    settings = {"pulse": "rrc", "timing": "continuous", "samples_per_chip": 4}
    signals = added_by(uwb.HiddenUsers(1, 6), **settings)
    _, spectra = spectrum(signals)
    by_bin = np.mean(np.abs(spectra) ** 2, (0, 1))
    # The pulse ends at 0.75 cycles a chip, of the 2 that are sampled.
    assert by_bin[int(0.8 / 2 * len(by_bin)) :].sum() < 1e-3 * by_bin.sum()
    assert np.median([abs(np.corrcoef(packet)[0, 1]) for packet in signals]) < 0.8

    flat = replace(scenario_of([uwb.HiddenUsers(1, 60)], users=1, **settings), channel=uwb.FlatChannel())
    received = uwb.simulate(flat, 100, seeded()).observe(100).received(by_antenna=True)
    assert_close(received.square().sum((1, 2)), torch.full((100,), 10 * 1e6), rtol=0.01, atol=0)
    place_of_peak = received[:, 0].abs().argmax(1) % 4
    assert stats.chisquare(place_of_peak.bincount(minlength=4)).pvalue > 1e-5


def test_the_adc_quantises_every_sample():
    received = uwb.simulate(scenario_of([uwb.Adc(2, clip=2)]), 1, seeded()).observe(6).received()
    assert len(received.unique()) == 4


def lone_pulses(impairment, samples_per_chip):
    """Return the Rake's result for one pulse a bit, on a flat channel at 8 dB."""
    settings = {"users": 1, "frames_per_symbol": 1, "chips_per_frame": 24, "symbols": 20, "antennas": 1}
    scenario = scenario_of([impairment], samples_per_chip=samples_per_chip, **settings)
    flat = replace(scenario, channel=uwb.FlatChannel())
    return uwb.evaluate(flat, {"rake": uwb.MrcRake()}, 8, stop=budget(20_000)).curve("rake")[0]


def ber_in_a_tone(power):
    offsets = math.sqrt(2 * power) * np.cos(np.linspace(0, 2 * np.pi, 200, endpoint=False))
    return stats.norm.sf(10**0.4 + offsets).mean()


@pytest.mark.parametrize("samples_per_chip", [1, 2])
@pytest.mark.parametrize(
    ("impairment", "expected"),
    [
        (uwb.Tone(3, frequency_mhz=93), ber_in_a_tone(10**0.3)),
        (uwb.Wifi(3, duty=1), q_function(math.sqrt(10**0.8 / (1 + 10**0.3)))),
        (uwb.Impulsive(1, 3), q_function(math.sqrt(10**0.8 / (1 + 10**0.3)))),
    ],
    ids=["tone", "wifi", "impulses"],
)
def test_a_stated_power_costs_the_same_ber_at_any_sample_rate(impairment, expected, samples_per_chip):
    row = lone_pulses(impairment, samples_per_chip)
    assert abs(row.ber - expected) < SIGMAS * standard_error(row)


def test_rare_impulses_each_meet_the_energy_that_a_pulse_has_in_their_chip():
    energy = uwb.Sinc()(torch.arange(-20, 20) / 2).view(-1, 2).square().sum(1).numpy()
    is_hit = np.random.default_rng(0).random((200_000, len(energy))) < 0.1
    variance = 1 + 10**1.5 * is_hit @ energy / energy.sum()
    row = lone_pulses(uwb.Impulsive(0.1, 15), samples_per_chip=2)
    assert abs(row.ber - stats.norm.sf(np.sqrt(10**0.8 / variance)).mean()) < SIGMAS * standard_error(row)


def test_the_share_of_hit_packets_is_asked_for_in_chips():
    asked = set()

    class Rare(uwb.Impulsive):
        def share_of_packets(self, chips, chip_ns):
            asked.add((chips, chip_ns))
            return 1.0

    scenario = scenario_of([Rare()])
    uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 8, stop=budget(20))
    samples = uwb.simulate(scenario, 1, seeded()).observe(8).received().shape[1]
    assert asked == {(samples // 4, 2)}


class Ramp(uwb.Impairment):
    def draw(self, air):
        return torch.arange(air.chips).expand(air.batch, -1)


class LouderTone(uwb.Tone):
    def draw(self, air):
        return 2 * super().draw(air)


class RampOnSamples(Ramp):
    handles_samples = True

    def draw(self, air):
        return super().draw(air).repeat_interleave(air.sampling.stride, 1)


@pytest.mark.parametrize("kind", [Ramp, LouderTone])
def test_an_impairment_written_for_chips_is_refused(kind):
    with pytest.raises(uwb.InputError, match=f"let {kind.__name__} allow for air.sampling, and set handles_samples"):
        scenario_of([kind()])
    scenario_of([kind()], antennas=1, samples_per_chip=1, timing="continuous")


def test_an_impairment_that_handles_samples_is_told_their_layout():
    ramps = added_by(RampOnSamples(), batch=1)[0]
    assert np.abs(ramps - np.arange(ramps.shape[1]) // 2).max() < 1e-3


def cancelling(cleaner=None):
    return uwb.TurboDetector(uwb.ChipCancellation(cleaner=cleaner), 2)


@real_and_complex
@pytest.mark.parametrize(
    ("impairment", "cleaners"),
    [
        (uwb.Impulsive(0.05, 25), [uwb.Blanking, uwb.Huber, uwb.LocalVariance, uwb.Robust, uwb.KnownImpulses]),
        (uwb.Tone(15, frequency_mhz=93), [uwb.Notch, uwb.Robust]),
    ],
    ids=["impulses", "tone"],
)
def test_each_fixed_cleaner_removes_most_errors(impairment, cleaners, is_complex):
    scenario = scenario_of([impairment], is_complex, chips_per_frame=30, symbols=25)
    detectors = {"plain": cancelling()} | {kind.__name__: cancelling(kind()) for kind in cleaners}
    results = uwb.evaluate(replace(scenario, score="all"), detectors, 11, stop=budget(2000))
    assert results.ber("plain").value > 0.05
    for kind in cleaners:
        assert results.ber(kind.__name__).value < results.ber("plain").value / 5, kind


def test_a_cleaners_lengths_are_in_chips():
    residual = torch.zeros(1, 9 * 4, 1)
    residual[0, 4 * 4 + 1] = 12
    given = (residual, torch.ones_like(residual), torch.ones(1, 1, 1), BOTH)
    _, local = uwb.LocalVariance(width=3, margin=0)(*given)
    assert local.view(9, 4).T.tolist() == [[1, 1, 1, 13, 13, 13, 1, 1, 1]] * 4
    _, blanked = uwb.Blanking()(*given)
    assert (blanked.view(9, 4) > 1).T.tolist() == [[chip == 4 for chip in range(9)]] * 4


def test_known_impulses_gives_the_posterior_precision_of_a_whole_chip():
    residual = 2.5 * torch.randn(1, 50 * 4, 2, generator=seeded(), dtype=torch.float64)
    ones = torch.ones_like(residual)
    _, variance = uwb.KnownImpulses(0.1, 20)(residual, ones, ones[:, :1, :1], BOTH)
    chips = residual.view(50, 8).numpy()
    hit, missed = 0.1 * stats.norm.pdf(chips, scale=101**0.5).prod(1), 0.9 * stats.norm.pdf(chips).prod(1)
    precision = torch.tensor((hit / 101 + missed) / (hit + missed))
    assert_close(1 / variance.view(50, 8), precision[:, None].expand(-1, 8))


@real_and_complex
def test_the_notch_spares_a_strong_signal_in_the_pulses_band(is_complex):
    scenario = scenario_of(None, is_complex, users=8, samples_per_chip=4)
    chips = uwb.simulate(scenario, 4, seeded()).observe(40).chips()
    notched, _ = uwb.Notch()(chips.samples, chips.noise_variance, chips.gaussian_variance, chips.sampling)
    assert notched.square().sum() > 0.8 * chips.samples.square().sum()


class ForChips(uwb.Notch):
    def forward(self, residual, variance, noise_variance):
        return super().forward(residual, variance, noise_variance)


@pytest.mark.parametrize("kind", [uwb.LearnedCleaner, ForChips])
def test_a_cleaner_written_for_chips_is_refused(kind):
    scenario = scenario_of([uwb.Tone()])
    message = f"{kind.__name__} is written for one sample of each chip"
    for detector in (cancelling(kind()), uwb.LayeredDetector(uwb.ChipCancellation(cleaner=kind()), 2)):
        with pytest.raises(uwb.InputError, match=message):
            detector.needs(scenario)
        with pytest.raises(uwb.InputError, match=message):
            detector(uwb.simulate(scenario, 1, seeded()).observe(8))
