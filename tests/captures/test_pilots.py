"""Captures of which only the codes and the pilots are known."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.captures.air import LEAD, detect, errors_against_told, on_air
from tests.helpers import PULSE_DETECTORS, pulse_matrix, random_channel, real_rows, seeded, small_link, turbo
from thiruwb_torch.frontend.chips import Recorded
from thiruwb_torch.frontend.rake import observe_pulses
from thiruwb_torch.link.link import pulses_of
from thiruwb_torch.link.pulses import in_pulse_layout, in_time_order
from thiruwb_torch.recordings.captures.pilots.acquire import Search
from thiruwb_torch.recordings.captures.recording import Recording

COMPLEX, REAL, SHORT = random_channel(6, True), random_channel(6), Search(response_chips=24)
REPEATING = {"hops": torch.randint(100, (3, 80), generator=seeded()).repeat(1, 4), "polarity": torch.ones(3, 320)}
SIC = {"sic": turbo(iterations=3)}


def found_in(air, tmp_path, snr_db=20, detectors=SIC, search=SHORT, extra=None, **options):
    return detect(air.save(tmp_path / "a.npz", air.samples(snr_db), **extra or {}), detectors, search, **options)


@pytest.mark.parametrize("timing", ["guard", "delays"])
def test_turning_pulses_meet_as_their_chips_do(timing):
    link, _, received = small_link(timing, True, batch=1)
    carrier = torch.exp(6j * torch.rand(link.hops.shape, generator=seeded(), dtype=torch.float64))
    pulses = replace(pulses_of(link, torch.float64), carrier=in_pulse_layout(carrier, 2))
    observation = observe_pulses(uwb.Rake(), Recorded(received), pulses, link.taps, torch.tensor([0.2]).double())
    each = (pulse_matrix(link, 0) * carrier).flatten(1)
    terms = (each.conj()[:, :, None] * each[:, None]).real * (1 - torch.eye(each.shape[1]))
    power = observation.collisions.power(torch.ones_like(observation.samples))
    assert_close(in_time_order(power).flatten(), terms.square().sum((0, 2)) / 2)
    signatures = real_rows((each * link.polarity.flatten() / 2**0.5).unflatten(1, (-1, 2)).sum(2))
    inverse = torch.linalg.inv(signatures.T @ signatures + 0.2 * torch.eye(9))
    expected = 2 * inverse @ signatures.T @ real_rows(received[0]) / (0.2 * inverse.diagonal())
    assert_close(uwb.Lmmse()(observation).llr.flatten(), expected, rtol=1e-5, atol=1e-5)
    everything = uwb.TurboDetector(uwb.GaussianApproximation(threshold_db=200))
    assert_close(everything(observation).llr, turbo("exact")(observation).llr)


@pytest.mark.parametrize(
    ("channel", "settings"),
    [
        (COMPLEX, {"per_chip": 2}),
        (COMPLEX, {"per_chip": 3, "powers_db": [0]}),
        (COMPLEX, {"spread": 150_000, "symbols": 30, "powers_db": [0, 0]}),
        (COMPLEX, {"frames_per_symbol": 1, "chips_per_frame": 300}),
        (COMPLEX, {"code": "short", "powers_db": [0], "pilots": 1, "symbols": 300, "most_khz": 20}),
        (COMPLEX, {"code": REPEATING, "symbols": 64}),
        (COMPLEX, {"pilots": 1, "most_khz": 20}),
        (COMPLEX, {"symbols": 12}),
        (COMPLEX, {"symbols": 700, "chips_per_frame": 30}),
        (COMPLEX, {"powers_db": [0] * 10, "chips_per_frame": 40, "symbols": 120}),
        (REAL, {"per_chip": 2}),
        (uwb.FlatChannel(), {}),
    ],
)
def test_starts_offsets_responses_and_bits_are_found(channel, settings, tmp_path):
    air = on_air(channel, **settings)
    found = found_in(air, tmp_path)
    assert not any(air.errors(found.llr["sic"]))
    assert float(found.noise_variance) == pytest.approx(0.01, rel=0.3)
    for user, start, offset, response in zip(found.users, air.starts, air.offsets_khz, air.responses, strict=True):
        origin = np.floor(start * air.per_chip) - LEAD * air.per_chip
        matches = np.abs(np.correlate(user.response, response, "full"))
        assert round(user.response_start_chips * air.per_chip) + matches.argmax() - (len(response) - 1) == origin
        assert -1 <= user.start_chips - start < channel.taps
        # Five times the Cramér–Rao bound at 20 dB, with a symbol's duration in ms.
        symbol = air.link.frames_per_symbol * air.link.chips_per_frame * 2e-6
        assert abs(user.offset_khz - offset) < 5 * (12 / (100 * air.link.symbols**3)) ** 0.5 / (2 * np.pi * symbol)
        assert matches.max() / np.linalg.norm(response) ** 2 == pytest.approx(1, abs=0.12)
        assert user.wrong_pilots == 0


def test_every_detector_takes_the_estimates(tmp_path):
    detectors = {name: turbo(name, 3) for name in PULSE_DETECTORS}
    detectors |= {"lmmse": uwb.Lmmse(), "ep": uwb.ExpectationPropagation(), "zero forcing": uwb.Decorrelator()}
    detectors |= {
        "chips": uwb.TurboDetector(uwb.ChipCancellation(taps=20), 3),
        "layers": uwb.LayeredDetector(uwb.ChipCancellation()),
    }
    air = on_air(COMPLEX, powers_db=[0, 15, 15], symbols=40, chips_per_frame=30, spread=600)
    found = found_in(air, tmp_path, 25, detectors | {"rake": uwb.MrcRake()}, rake=uwb.Rake(10, "strongest"))
    assert [label for label, llr in found.llr.items() if any(air.errors(llr))] == ["rake"]


def test_the_gain_and_phase_of_the_recording_change_nothing(tmp_path):
    air = on_air(COMPLEX)
    samples = air.samples(9)
    plain = detect(air.save(tmp_path / "a.npz", samples), SIC, SHORT)
    for scaled in ((samples * 1e10 * np.exp(2j)).astype(np.complex64), samples * -1e-100):
        assert_close(detect(air.save(tmp_path / "a.npz", scaled), SIC, SHORT).llr, plain.llr, rtol=1e-3, atol=1e-3)
    shifted = detect(air.save(tmp_path / "a.npz", samples + 5), SIC, SHORT)
    assert_close(shifted.llr, plain.llr, rtol=0.05, atol=0.3)
    integers = detect(air.save(tmp_path / "b.sigmf-meta", samples), SIC, SHORT)
    assert_close(integers.llr, plain.llr, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("gain", [1e10, 1e-12])
def test_a_known_link_in_single_precision_takes_any_gain(gain):
    link, _, received = small_link(complex_taps=True)
    link, received = link.to(torch.float32), received.to(torch.complex64)
    scaled = uwb.Rake()(received * gain, replace(link, taps=link.taps * gain), 0.2 * gain**2)
    assert_close(turbo()(scaled).llr.float(), turbo()(uwb.Rake()(received, link, 0.2)).llr, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("snr_db", [14, 200])
def test_a_weak_user_appears_under_a_strong_one_and_an_absent_one_does_not(snr_db, tmp_path):
    air = on_air(COMPLEX, powers_db=[0, 30, 0], chips_per_frame=20, symbols=100, spread=500)
    air.signals[2] = 0
    found = found_in(air, tmp_path, snr_db)
    assert [user.present for user in found.users] == [True, True, False]
    assert (air.errors(found.llr["sic"])[:2], found.llr["sic"][0, 2].any()) == ([0, 0], False)


@pytest.mark.parametrize("level", [1, 0])
def test_noise_or_silence_holds_nobody(level, tmp_path):
    air = on_air(COMPLEX, spread=30_000)
    found = detect(air.save(tmp_path / "a.npz", level * air.noise), SIC, SHORT)
    assert not any(user.present for user in found.users)


def test_noise_that_fills_only_the_band_gives_calibrated_llrs(tmp_path):
    air = on_air(COMPLEX, per_chip=4, powers_db=[0], symbols=200, chips_per_frame=30)
    air.noise = np.fft.ifft(np.fft.fft(air.noise) * (abs(np.fft.fftfreq(len(air.noise))) < 0.16))
    margins = found_in(air, tmp_path, 12).llr["sic"] * air.bits[..., 8:]
    assert margins.var() / (2 * margins.mean()) == pytest.approx(1, abs=4.5 * (2 / 192) ** 0.5)


@pytest.mark.parametrize("given", [["taps"], ["delays"], ["taps", "delays", "noise_variance"]])
def test_what_is_given_is_used(given, tmp_path):
    air = on_air(COMPLEX)
    known = {"taps": 3j * air.responses[:, LEAD:-LEAD], "delays": air.starts, "noise_variance": 0.012}
    found = found_in(air, tmp_path, extra={name: known[name] for name in given})
    assert not any(air.errors(found.llr["sic"]))
    assert (float(found.noise_variance) == pytest.approx(0.012)) == ("noise_variance" in given)
    assert (np.count_nonzero(found.users[0].response) == 6) == ("taps" in given)


@pytest.mark.slow
def test_windows_lose_nothing_and_reads_stay_short(tmp_path, monkeypatch):
    air = on_air(COMPLEX, powers_db=[0, 10], symbols=900, chips_per_frame=20, spread=150_000)
    whole = found_in(air, tmp_path, 10)
    sizes, read = [], Recording.read
    monkeypatch.setattr(Recording, "read", lambda self, first, count: sizes.append(count) or read(self, first, count))
    serial = found_in(air, tmp_path, 10, step=50)
    assert_close(serial.llr, whole.llr)
    assert (serial.serial, max(sizes) < len(air.noise) / 4) == (True, True)


def test_a_wandering_phase_is_followed_and_a_fading_channel_is_reported(tmp_path):
    air = on_air(COMPLEX, powers_db=[0], symbols=2000, chips_per_frame=20, spread=10)
    time = np.linspace(0, 1, len(air.noise))
    air.signals = air.signals * np.exp(3j * np.sin(2 * np.pi * time)) * (1 - 0.6 * time)
    with pytest.warns(UserWarning, match="its channel or its clock moves"):
        assert air.errors(found_in(air, tmp_path, 25).llr["sic"]) == [0]
    air.signals = air.signals * np.exp(1.4j * (time > 0.5))
    with pytest.warns(UserWarning, match="too fast to follow"):
        found_in(air, tmp_path, 25)


@pytest.mark.parametrize("in_loop", [True, False])
def test_coded_users_with_starts_of_their_own(in_loop, tmp_path):
    code = uwb.InterleavedCode(uwb.Convolutional(100), 3)
    message = torch.randn(1, 3, 48, generator=seeded()).sign()
    air = on_air(COMPLEX, symbols=108, bits=torch.cat([message[..., :8], code.encode(message)], 2), powers_db=[0, 0, 0])
    air.signals[0] = 0
    llr = found_in(air, tmp_path, 8, code=code, in_loop=in_loop).llr["sic"]
    assert torch.equal(llr.sign(), message.double() * torch.tensor([[0], [1], [1]]))


@pytest.mark.rendered
def test_the_command_on_saved_packets(run_command, tmp_path):
    generator = seeded()
    link = uwb.System(users=3, symbols=40, chips_per_frame=60, max_delay=900, interferer_db=0).draw_link(
        COMPLEX, 2, generator
    )
    bits = link.random_bits(generator)
    link.taps[1, 2] = 0
    received = link.transmit(bits) + link.random_noise(0.01, generator)
    uwb.save_capture(tmp_path / "a.mat", received, link, bits=bits, pilots=bits[..., :8], unknown=["taps", "delays"])
    code, output = run_command("detect", "capture=a.mat", "response_chips=16", "output_dir=out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (code, output.count("absent"), (tmp_path / "out/responses.png").exists()) == (0, 1, True)
    assert (summary["detectors"]["sic"]["bits"], summary["detectors"]["sic"]["errors"]) == (5 * 32, 0)
    assert [user["start_chips"] for user in summary["users"][:5]] == pytest.approx(
        link.delays.flatten()[:5].tolist(), abs=3
    )
    assert "rake.select=strongest" in run_command("detect", "capture=a.mat", "rake.fingers=4", "output_dir=b")[1]
    assert "lower it to" in run_command("detect", "capture=a.mat", "max_offset_khz=1e6", "output_dir=c")[1]


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"pilots": np.zeros((3, 8))}, "only -1 and"),
        ({"pilots": np.ones((2, 8))}, "users=3"),
        ({"pilots": np.ones((3, 8))}, "do not start with the pilots"),
        ({"pilots": np.ones((3, 60))}, "only the known ones"),
        ({"pilots": np.ones(0)}, "taps or pilots"),
    ],
)
def test_bad_pilots_are_refused(extra, message, tmp_path):
    air = on_air(REAL)
    with pytest.raises(uwb.InputError, match=message):
        uwb.load_capture(air.save(tmp_path / "a.npz", air.noise, **extra))


def test_users_with_short_codes_are_refused(tmp_path):
    with pytest.raises(uwb.InputError, match="repeats every 1 symbols"):
        found_in(on_air(COMPLEX, code="short"), tmp_path)


@pytest.mark.reference_data
def test_five_users_on_measured_responses_lose_under_half_a_decibel(reference_data, tmp_path):
    channel = uwb.ChannelSet(torch.tensor(np.load(reference_data / "dw1000_taps.npy")))
    bits, errors, told, weaker = np.sum(
        [errors_against_told(channel, tmp_path, seed, 1000, 9.6) for seed in range(4)], 0
    )
    assert abs(told - bits * 1e-3) < 4.5 * (bits * 1e-3) ** 0.5
    assert errors <= weaker
