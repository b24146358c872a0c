"""Each impairment against its law."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, budget, flat_scenario, q_function, seeded, small_scenario, standard_error

pytestmark = pytest.mark.usefixtures("no_reports")


def ber_of(scenario, impairments, snr_db, bits, detector=None):
    results = uwb.evaluate(
        replace(scenario, impairments=impairments), {"a": detector or uwb.MrcRake()}, snr_db, stop=budget(bits)
    )
    return results.curve("a")[0]


def added(impairments, is_complex=False, batch=200, snr_db=6, **settings):
    """What some impairments add to the chips, in units of σ."""
    scenario = small_scenario(complex_taps=is_complex, **{"chips_per_frame": 50, "symbols": 20} | settings)
    clean, impaired = (
        uwb.simulate(replace(scenario, impairments=one), batch, seeded()).observe(snr_db).received()
        for one in (None, impairments)
    )
    return (impaired - clean).numpy() * 10 ** (snr_db / 20)


@pytest.mark.parametrize("frames", [1, 3])
def test_lone_pulses_in_impulsive_noise(frames):
    row = ber_of(
        flat_scenario(users=1, frames_per_symbol=frames, chips_per_frame=4), [uwb.Impulsive(0.1, 15)], 8, 100_000
    )
    expected = sum(
        stats.binom.pmf(hit, frames, 0.1) * q_function(math.sqrt(10**0.8 / (1 + 10**1.5 * hit / frames)))
        for hit in range(frames + 1)
    )
    assert abs(row.ber - expected) < SIGMAS * standard_error(row)


def test_an_impulse_hits_both_parts_of_a_complex_chip():
    impulses = added([uwb.Impulsive(0.05, 20)], True)
    hit = impulses[np.abs(impulses) > 1e-3]
    assert abs(hit.size - 0.05 * impulses.size) < SIGMAS * math.sqrt(0.05 * impulses.size)
    assert (hit.real.var(), hit.imag.var()) == pytest.approx((100, 100), rel=SIGMAS * math.sqrt(2 / hit.size))


def test_one_bit_is_a_majority_vote_of_the_pulses():
    row = ber_of(flat_scenario(users=1, frames_per_symbol=15, chips_per_frame=2), [uwb.Adc(1)], 8, 100_000)
    expected = stats.binom.sf(7, 15, q_function(math.sqrt(10**0.8 / 15)))
    assert expected == pytest.approx(0.0211, abs=1e-4)
    assert abs(row.ber - expected) < SIGMAS * standard_error(row)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_the_quantiser_has_its_levels_and_passes_gradients(dtype):
    chips = (torch.randn(2, 5000, dtype=dtype, generator=seeded()) * torch.tensor([[1e-3], [7]])).requires_grad_()
    out = uwb.Adc(3, clip=2).apply(chips, None, torch.ones(2))
    given, found = (torch.view_as_real(one).flatten(1) if dtype.is_complex else one for one in (chips.detach(), out))
    levels = (torch.arange(8) - 3.5) * given.square().mean(1, keepdim=True).sqrt() / 2
    assert_close(found, levels.gather(1, (given[..., None] - levels[:, None]).abs().argmin(2)))
    assert_close(torch.autograd.grad(out.real.sum(), chips)[0], torch.ones_like(chips))


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_tone_is_one_line_at_a_uniform_place(is_complex):
    tone = added([uwb.Tone(7)], is_complex)
    assert np.median(np.mean(np.abs(tone) ** 2, 1)) == pytest.approx(10**0.7 * (1 + is_complex), rel=1e-2)
    power = np.abs((np.fft.fft if is_complex else np.fft.rfft)(tone * np.blackman(tone.shape[1]))) ** 2
    assert np.median(np.sort(power)[:, -5:].sum(1) / power.sum(1)) > 0.999
    assert stats.kstest((power.argmax(1) + 0.5) / power.shape[1], "uniform").pvalue > 1e-5
    first = tone[:, 0] / math.sqrt(2 * 10**0.7)
    assert stats.kstest(np.arccos(first.real.clip(-1, 1)) / np.pi, "uniform").pvalue > 1e-5


def test_a_tone_keeps_its_frequency_through_a_long_packet_of_any_chips():
    for chip_ns, channel in ((2, uwb.Ieee3a()), (1, uwb.Ieee3a(chip_ns=1).fixed(5))):
        scenario = uwb.Scenario(channel=channel, impairments=[uwb.Tone(60, frequency_mhz=62.5)])
        (chips,) = uwb.simulate(scenario, 1, seeded()).observe(0).received() / 1000
        period = 16 // chip_ns
        assert_close(chips[-1000:], -chips[-1000 - period // 2 : -period // 2], rtol=0, atol=0.02)


@pytest.mark.parametrize(("is_complex", "centre"), [(False, 120), (True, -60)])
def test_wifi_fills_its_band_in_its_share_of_the_packets(is_complex, centre):
    noise = added([uwb.Wifi(12, 80, centre, 0.3)], is_complex, batch=400)
    on = noise[np.abs(noise).max(1) > 0.01]
    assert abs(len(on) - 120) < SIGMAS * math.sqrt(400 * 0.3 * 0.7)
    independent = on.size * 80 / 500
    assert np.mean(np.abs(on) ** 2) == pytest.approx(10**1.2 * (1 + is_complex), rel=SIGMAS / math.sqrt(independent))
    power, mhz = (np.abs(np.fft.fft(on * np.hanning(on.shape[1]))) ** 2).mean(0), 500 * np.fft.fftfreq(on.shape[1])
    offset = (mhz if is_complex else np.abs(mhz)) - centre
    assert power[np.abs(offset) > 41].sum() < 1e-4 * power.sum()
    assert power[(offset > -39) & (offset < 0)].mean() == pytest.approx(
        power[(offset > 0) & (offset < 39)].mean(), rel=3 * SIGMAS / math.sqrt(independent)
    )


def test_wifi_comes_in_bursts_of_its_length():
    on = np.abs(added([uwb.Wifi(40, centre_mhz=None, duty=0.4, burst_us=0.2)], True)) > 1e-2
    assert abs(on.mean() - 0.4) < SIGMAS * math.sqrt(0.24 / (on.size / 100))
    edges = [np.flatnonzero(np.diff(packet)) for packet in on]
    assert {int(gap) for packet in edges for gap in np.diff(packet) % 100} == {0}
    assert len({int(packet[0] % 100) for packet in edges}) > 50


@pytest.mark.parametrize(
    "scenario",
    [
        small_scenario(symbols=10),
        small_scenario("delays", True, symbols=10, code="short"),
        replace(small_scenario(symbols=10, chips_per_frame=14), modulation=uwb.Ppm(2)),
    ],
)
def test_a_hidden_user_is_one_more_user_that_is_ignored(scenario):
    """The Rake's decisions use nothing of the other users, so it cannot tell the two."""
    scenario = replace(
        scenario,
        channel=uwb.ChannelSet(torch.randn(5000, 4, generator=seeded(), dtype=scenario.channel.responses.dtype)),
    )
    two, four = (
        replace(scenario, system=replace(scenario.system, users=len(one), powers_db=one))
        for one in ([0, 3], [0, 3, 6, 6])
    )
    hidden, real, neither = (
        ber_of(two, [uwb.HiddenUsers(2, 6)], 12, 60_000),
        ber_of(four, None, 12, 60_000),
        ber_of(two, None, 12, 20_000),
    )
    assert (
        abs(hidden.ber - real.ber)
        < SIGMAS * math.hypot(standard_error(hidden), standard_error(real))
        < real.ber - neither.ber
    )


def test_a_hidden_user_repeats_one_response():
    frames = added([uwb.HiddenUsers(1, 6)], batch=3, snr_db=0)[:, :2000].reshape(3, 40, 50)
    assert np.square(frames).sum(2) == pytest.approx(np.full((3, 40), 10**0.6 / 2), rel=1e-3)
    sizes = np.sort(np.abs(frames))[..., -4:]
    assert sizes == pytest.approx(np.broadcast_to(sizes[:, :1], sizes.shape), abs=1e-4)
    assert not np.allclose(sizes[0], sizes[1], atol=1e-2)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: [uwb.Tone(frequency_mhz=2400)], "impairments.tone.frequency_mhz must lie from 0 to 250"),
        (lambda: [uwb.Wifi(centre_mhz=10)], "impairments.wifi.centre_mhz"),
        (lambda: [uwb.Wifi(bandwidth_mhz=400, centre_mhz=None)], "impairments.wifi.centre_mhz"),
        (lambda: [uwb.Wifi(bandwidth_mhz=0.1)], "use a tone"),
        (lambda: [uwb.Impulsive(2)], "probability"),
        (lambda: [uwb.Adc(0)], "bits"),
        (lambda: [uwb.Tone], "must be instances"),
        (lambda: "tone", "must be instances"),
        (lambda: {"a.b": uwb.Tone()}, "cannot have the name"),
    ],
)
def test_what_cannot_be_is_refused(make, named):
    with pytest.raises(uwb.InputError, match=named):
        uwb.Scenario(impairments=make())
