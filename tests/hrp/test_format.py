"""The frame's format, against its definitions and against recordings."""

import binascii
import itertools

import numpy as np
import pytest
from scipy import signal

import thiruwb_torch as uwb
from thiruwb_torch.recordings.hrp import fields, preambles


@pytest.mark.parametrize("code", preambles.CODES)
def test_codes_have_a_perfect_periodic_autocorrelation(code):
    entries = preambles.preamble_code(code)
    pulses = 16 if code < 9 else 64
    assert [entries @ np.roll(entries, lag) for lag in range(len(entries))] == [pulses] + [0] * (2 * pulses - 2)


def test_the_scrambler_of_code_6_is_the_standards_example():
    assert "".join(map(str, preambles.scrambler(6, 16))) == "0010011101101110"


@pytest.mark.parametrize("octets", [0, 1, 9, 125])
def test_the_fcs_is_the_reflected_ccitt_crc(octets):
    def reflected(value, bits):
        return int(f"{value:0{bits}b}"[::-1], 2)

    data = np.random.default_rng(octets).bytes(octets)
    expected = reflected(binascii.crc_hqx(bytes(reflected(octet, 8) for octet in data), 0), 16)
    assert uwb.with_fcs(data) == data + expected.to_bytes(2, "little")


def test_the_header_corrects_one_error_and_detects_two():
    header, flips = fields.Header(6810, 93, True), np.eye(19, dtype=int)
    bits = fields.header_bits(header, 128)
    assert "".join(map(str, bits[:13])) == "10" + "1011101" + "1" + "0" + "01"
    assert {fields.read_header(bits ^ flip) for flip in (0, *flips)} == {header}
    assert {fields.read_header(bits ^ one ^ other) for one, other in itertools.combinations(flips, 2)} == {None}


def test_reed_solomon_has_the_standards_generator():
    """The parity of the message 1 is the generator itself."""
    assert list(fields._reed_solomon().encode(bytearray([0] * 54 + [1])))[54:] == [1, 55, 61, 37, 48, 47, 20, 6, 22]


@pytest.mark.parametrize("octets", [1, 41, 42, 127])
def test_each_block_corrects_four_symbols(octets):
    psdu = np.random.default_rng(octets).bytes(octets)
    bits = fields.payload_bits(psdu)
    assert len(bits) == fields.coded_length(octets)
    bits[-51:-30] ^= 1
    assert fields.read_payload(bits) == (psdu, 4)
    bits[-30:] ^= 1
    assert fields.read_payload(bits)[1] is None


@pytest.mark.parametrize(("code", "rate", "burst", "slots"), [(3, 850, 16, 32), (3, 6810, 2, 32), (9, 850, 64, 8)])
def test_bursts_follow_a_loop_over_symbols(code, rate, burst, slots):
    frame = uwb.HrpFrame(b"ab", code=code, rate_kbps=rate, sync_symbols=16, sfd="4z_1")
    bits = [0, 0, *fields.header_bits(fields.Header(rate, 2, False), 16), *fields.payload_bits(b"ab"), 0, 0]
    stream, chips = iter(preambles.scrambler(code, 10_000)), []
    for symbol in range(len(bits) - 2):
        size = 512 // slots if symbol < 21 else burst
        own, slot = np.array([next(stream) for _ in range(size)]), np.zeros((slots, size))
        hop = sum(bit << place for place, bit in enumerate(own[: 1 if slots == 8 else 3]))
        slot[bits[symbol + 1] * slots // 2 + hop] = (-1) ** (own + bits[symbol] + bits[symbol + 2])
        chips += list(slot.flat)
    assert frame.chips()[20 * (496 if code < 9 else 508) :].tolist() == chips


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"psdu": bytes(128)}, "at most 127"),
        ({"psdu": "a"}, "bytes"),
        ({"code": 25}, "24"),
        ({"rate_kbps": 110}, "850"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(uwb.InputError, match=message):
        uwb.HrpFrame(**{"psdu": b"", **settings})


@pytest.mark.reference_data
@pytest.mark.parametrize(("code", "sync", "start"), [(10, 16, 0), (9, 64, 9984)])
def test_the_encoder_gives_matlabs_recordings(code, sync, start, reference_data):
    recorded = np.fromfile(reference_data / f"hrp/matlab_code{code}.cfile", np.complex64)
    psdu = bytes(range(1, 9)) if code == 10 else (reference_data / "hrp/matlab_code9_psdu.bin").read_bytes()
    chips, impulses = uwb.HrpFrame(psdu, code=code, sync_symbols=sync).chips(), np.zeros(len(recorded))
    impulses[start : start + 2 * len(chips) : 2] = chips
    made = signal.lfilter(*signal.butter(4, 0.5), impulses)
    assert np.abs(recorded - made * (made @ recorded) / (made @ made)).max() < 1e-6
    (frame,) = uwb.find_frames(recorded, 998.4e6)
    assert (frame.psdu, frame.fcs_ok, frame.code, frame.sync_symbols) == (psdu, code == 9, code, sync)
