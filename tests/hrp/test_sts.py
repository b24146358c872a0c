"""Frames of 802.15.4z: their layouts, their fast header, and HPRF's preamble."""

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import ignored
from tests.helpers import DATA
from tests.hrp.air import RATE, made_frame, noise, on_air
from tests.hrp.recordings import SHORT, alone
from thiruwb_torch.recordings.hrp.preambles import preamble_code, preamble_symbol, scrambler, ternary
from thiruwb_torch.recordings.hrp.source import open_recording

PSDU = bytes.fromhex("000102030405060708090a0b0c0d0e0f101118ad")
NARROW = {"max_offset_khz": 60}


def summary(found):
    return [(one.status, one.layout, one.psdu, one.sts_units) for one in found]


def expected(frame):
    units = frame.sts and len(frame.sts) // 8
    return ("STS only", "SP3", None, units) if frame.layout == "SP3" else ("ok", frame.layout, frame.psdu, units)


@pytest.mark.parametrize("layout", ["SP1", "SP2", "SP3"])
def test_the_stored_frames_are_read_once_and_the_encoder_makes_them(layout):
    path = DATA / f"cases/sts_{layout.lower()}.sigmf.xz"
    (found,) = uwb.find_frames(path)
    assert (found.layout, found.code, found.start, found.psdu) == (layout, 10, 3000, None if layout == "SP3" else PSDU)
    assert found.power_db == pytest.approx(-0.3, abs=0.06)
    samples = open_recording(path, None, None)
    chips = np.round(samples.read(0, 3000, samples.shape[1] - 3000).real)
    settings = {name: getattr(found, name) for name in ("code", "sfd", "sync_symbols", "layout")}
    settings |= {"ranging": bool(found.ranging), "header_rate_kbps": found.header_rate_kbps or 850}
    empty, full = (uwb.HrpFrame(found.psdu or b"", sts=[bit] * 4096, **settings).chips().numpy() for bit in (0, 1))
    made = uwb.HrpFrame(found.psdu or b"", sts=chips[: len(full)][empty != full] < 0, **settings).chips().numpy()
    assert np.array_equal(np.pad(made, (0, len(chips) - len(made))), chips)


def test_the_standards_first_sts_pulses_and_the_fast_header():
    sts = bytes.fromhex("7aa6f63ef917ae47115eb6fe3b5a5791") * 32
    body = uwb.HrpFrame(b"", layout="SP3", sts=sts, **SHORT).chips()[24 * 508 :]
    assert (len(body), int(body.abs().sum())) == (33_792, 4096)
    assert body[512::8][:16].tolist() == ternary("+----+-+-+-++--+").tolist()
    slow, fast = (uwb.HrpFrame(PSDU, header_rate_kbps=rate, **SHORT).chips() for rate in (850, 6810))
    assert len(slow) - len(fast) == 10_752 - 1344
    payload = fast[24 * 508 + 1344 :][:64]
    assert abs(payload[payload != 0].numpy() @ (1 - 2 * scrambler(9, 176)[168:])) == 8


@pytest.mark.parametrize(
    ("settings", "link"),
    [
        ({"layout": "SP0", "header_rate_kbps": 6810}, {"channel_seed": 1, "noise_db": 0}),
        ({"layout": "SP1", "header_rate_kbps": 6810, "sfd": "4z_2"}, {"channel_seed": 2, "clock_ppm": 35}),
        ({"layout": "SP1", "rate_kbps": 850, "sts_units": 32, "sfd": "4z_3"}, {"offset_khz": 50, "noise_db": 4}),
        ({"layout": "SP2", "header_rate_kbps": 6810, "sfd": "4z_4"}, {"channel_seed": 3, "noise_db": -40}),
        ({"layout": "SP2", "sts_units": 128, "sfd": "decawave_16"}, {"rate": 499.2e6, "offset_khz": -20}),
        ({"layout": "SP3", "sts_units": 256}, {"channel_seed": 4, "clock_ppm": -40, "noise_db": -3}),
    ],
    ids=str,
)
@pytest.mark.slow
def test_each_layout_is_reported_once(settings, link):
    sent = made_frame(0, **SHORT, **settings)
    found = uwb.find_frames(alone(sent, **link), link.get("rate", RATE), **NARROW)
    assert summary(found) == [expected(sent)]
    assert found[0].header_rate_kbps == (None if sent.layout == "SP3" else sent.header_rate_kbps)
    assert found[0].duration_us == pytest.approx(len(sent.chips()) / 499.2)


@pytest.mark.parametrize(("layout", "code"), [("SP1", 9), ("SP2", 11), ("SP3", 9)])
@pytest.mark.slow
def test_a_frame_20_db_beneath_an_sts_decodes(layout, code):
    strong, weak = made_frame(1, layout=layout, **SHORT), made_frame(2, code=code, **SHORT)
    air = noise(150_000, -10) + on_air(strong, 150_000, 2000.3, power_db=20, offset_khz=40, channel_seed=5)
    air += on_air(weak, 150_000, 30_000.6 + 36_000 * (layout == "SP2"), offset_khz=-25, channel_seed=6)
    assert summary(uwb.find_frames(air, RATE, codes=[9, 11], **NARROW)) == [expected(strong), expected(weak)]


@pytest.mark.slow
def test_another_frames_sts_is_not_taken_for_ones_own():
    """The two share a carrier and a grid of chips, and the STS covers the other's header and what follows it."""
    with_sts, plain = made_frame(1, layout="SP3", code=10, sts_units=128, **SHORT), made_frame(2, **SHORT)
    air = noise(170_000, -15) + on_air(with_sts, 170_000, 2000) + on_air(plain, 170_000, 2000 + 16 * 800, power_db=1)
    assert summary(uwb.find_frames(air, RATE, codes=[9, 10], **NARROW)) == [expected(with_sts), expected(plain)]


@pytest.mark.slow
@ignored("no frame could be read")
def test_an_sts_that_is_cut_off_invents_nothing():
    air = alone(made_frame(3, layout="SP1", **SHORT), -25)
    assert summary(uwb.find_frames(air[:60_000], RATE, **NARROW)) == [("cut off", None, None, 32)]
    assert uwb.find_frames(air[30_000:], RATE, **NARROW) == []


@pytest.mark.parametrize("code", range(25, 33))
def test_hprf_codes_have_a_perfect_autocorrelation(code):
    np.testing.assert_allclose(abs(np.fft.fft(preamble_code(code))) ** 2, np.full(91, 81))


def test_an_hprf_frame_is_named_and_not_decoded():
    class Hprf:
        def chips(self):
            signs = np.concatenate([np.ones(32), ternary("---+--+-")])
            sts = np.kron(np.random.default_rng(0).choice([-1, 1], 8192), [1, 0, 0, 0])
            return torch.from_numpy(np.concatenate([np.kron(signs, preamble_symbol(27)), np.pad(sts, 512)]))

    (found,) = uwb.find_frames(alone(Hprf(), -25, channel_seed=1), RATE, **NARROW)
    assert (found.status, found.code, found.sfd, found.psdu) == ("HPRF not decoded", 27, "4z_2", None)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"layout": "SP1"}, "go together"),
        ({"sts": bytes(512)}, "go together"),
        ({"layout": "SP3", "sts": bytes(512)}, "no payload"),
        ({"layout": "SP1", "sts": bytes(16)}, "4,096 bits"),
        ({"layout": "SP1", "sts": [-1, 1] * 2048}, "0 and 1"),
        ({"layout": "SP1", "sts": bytes(512), "code": 3}, "62.4 MHz"),
        ({"header_rate_kbps": 6810, "rate_kbps": 850}, "payload's rate"),
    ],
)
def test_impossible_frames_are_refused(settings, message):
    with pytest.raises(uwb.InputError, match=message):
        uwb.HrpFrame(PSDU, **settings)
