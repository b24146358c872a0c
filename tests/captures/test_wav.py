"""WAV files as recorders leave them."""

import io
import json
import struct
import tracemalloc
import wave

import numpy as np
import pytest
from scipy.io import wavfile

import thiruwb_torch as uwb
from tests.expected import printed
from tests.helpers import DATA
from thiruwb_torch.recordings.formats.opening import open_samples

IQ = np.round(16 * np.random.default_rng(0).normal(size=(3001, 2))) / 128
SAMPLES = IQ.view(complex)[:, 0]
HEADER = 44


def pcm(values, width=2):
    """Return a file from Python's own writer."""
    whole = np.round(values * 2 ** (8 * width - 1)).astype(int) + 128 * (width == 1)
    file = io.BytesIO()
    with wave.open(file, "wb") as writer:
        writer.setparams((values.shape[1], width, 500_000_000, 0, "NONE", ""))
        writer.writeframes(b"".join(int(one).to_bytes(width, "little", signed=width > 1) for one in whole.flat))
    return file.getvalue()


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def riff(*chunks):
    return chunk(b"RIFF", b"WAVE" + b"".join(chunks))


def stating(content, size):
    whole = struct.pack("<I", min(size + 36, 0xFFFFFFFF))
    return b"RIFF" + whole + content[8:40] + struct.pack("<I", size) + content[HEADER:]


def rf64(content, size):
    sizes = chunk(b"ds64", struct.pack("<QQQI", size + 72, size, size // 4, 0))
    return b"RF64\xff\xff\xff\xffWAVE" + sizes + stating(content, 0xFFFFFFFF)[12:]


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "a.wav").write_bytes(content)
        samples = open_samples(tmp_path / "a.wav", None, None)
        return samples.read(0, 0, samples.shape[1])

    return read


NOTES = {
    "none": b"",
    "LIST": chunk(b"LIST", b"INFO" + chunk(b"ISFT", b"radio")),
    "several": chunk(b"auxi", bytes(163)) + chunk(b"id3 ", b"ID3\x03" + bytes(7)),
}
ODD_NOTES = {
    "unknown": chunk(b"mine", b"odd") + chunk(b"also", b"x"),
    "unpadded": chunk(b"mine", b"odd")[:-1],
    "cut off": NOTES["LIST"][:-6],
    "ID3v1": b"TAG" + b"title".ljust(125),
    "zeros": bytes(300),
}


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("notes", NOTES | ODD_NOTES)
def test_a_sound_file_is_read_to_its_notes_without_a_warning(width, notes, read):
    tail = (NOTES | ODD_NOTES)[notes]
    assert np.array_equal(read(riff(pcm(IQ, width)[12:], tail)), SAMPLES)
    for padding in {b"", bytes(width % 2)}:
        assert np.array_equal(read(riff(pcm(IQ[:, :1], width)[12:], padding, tail)), IQ[:, 0])


@pytest.mark.parametrize("notes", NOTES)
@pytest.mark.parametrize(
    ("size", "claim"),
    [(0, "0 samples"), (0xFFFFFFFF, "no length"), (4000, "1,000 samples"), (40_000, "10,000 samples")],
)
def test_a_wrong_length_loses_nothing(size, claim, notes, read):
    for content in (stating(pcm(IQ), size), rf64(pcm(IQ), size)):
        with pytest.warns(UserWarning, match=f"holds 3,001 samples, but its header gives {claim}"):
            assert np.array_equal(read(content + NOTES[notes]), SAMPLES)


def test_a_torn_last_sample_is_left_out(read):
    with pytest.warns(UserWarning, match="ends 4 bytes into"), pytest.warns(UserWarning, match="holds 3,000 samples"):
        assert np.array_equal(read(pcm(IQ, 3)[:-2]), SAMPLES[:-1])


def test_a_second_recording_is_not_taken_for_a_note(read):
    with pytest.warns(UserWarning, match="gives 3,001 samples"):
        assert np.array_equal(read(2 * pcm(IQ))[-3001:], SAMPLES)


@pytest.mark.parametrize("form", ["plain", "extensible", "RF64", "big-endian"])
def test_24_bits_equal_scipys(form, read):
    content = pcm(np.random.default_rng(1).uniform(-1, 0.999, (500, 2)), 3)
    if form == "extensible":
        extension = struct.pack("<HHI", 22, 24, 3) + bytes.fromhex("0100000000001000800000aa00389b71")
        content = riff(chunk(b"fmt ", b"\xfe\xff" + content[22:36] + extension), chunk(b"JUNK", b"odd"), content[36:])
    elif form == "RF64":
        content = rf64(content, 3000)
    elif form == "big-endian":
        fields = struct.unpack("<I8sIHHIIHH4sI", content[4:HEADER])
        content = b"RIFX" + struct.pack(">I8sIHHIIHH4sI", *fields) + content[HEADER:]
    expected = wavfile.read(io.BytesIO(content))[1] / 2**31
    assert np.array_equal(read(content), expected.view(complex)[:, 0])


@pytest.mark.parametrize("width", [2, 3])
def test_a_length_that_wrapped_at_4_gib(width, tmp_path):
    content = pcm(IQ, width)
    count = 2**32 // (2 * width) + 5000
    size = 2 * width * count
    with (tmp_path / "a.wav").open("wb") as file:
        file.write(stating(content, size % 2**32))
        # The gap takes no room on the disk.
        file.seek(HEADER + size - len(content[HEADER:]))
        file.write(content[HEADER:] + ODD_NOTES["unknown"])
    tracemalloc.start()
    with pytest.warns(UserWarning, match=f"holds {count:,} samples"):
        samples = open_samples(tmp_path / "a.wav", None, None)
    last = samples.read(0, count - 3001, 3001)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / "a.wav").unlink()
    assert np.array_equal(last, SAMPLES)
    assert peak < 4e6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pcm(IQ[:0]) + NOTES["LIST"], "no samples"),
        (pcm(IQ)[:30], "lacks a WAV file's"),
        (pcm(IQ)[HEADER:], "no WAV header"),
        (pcm(np.zeros((5, 3)), 1), "3 channels"),
        (pcm(IQ, 1)[:20] + b"\x07" + pcm(IQ, 1)[21:], "encoding 7; save it as PCM"),
    ],
    ids=["empty", "cut", "raw", "channels", "mu-law"],
)
def test_refusals(content, message, read):
    with pytest.raises(uwb.InputError, match=message):
        read(content)


@printed("its header gives")
@pytest.mark.slow
def test_thiruwb_frames_warns_and_finds_a_frame_past_the_stated_length(run_command, tmp_path):
    chips = uwb.HrpFrame(uwb.with_fcs(b"late"), code=9).chips().numpy()
    air = 0.01 * np.random.default_rng(0).normal(size=(len(chips) + 6000, 2))
    air[5000:-1000, 0] += 0.5 * chips
    content = stating(pcm(air, 3), 6000)
    (tmp_path / "a.wav").write_bytes(content[:24] + struct.pack("<I", 499_200_000) + content[28:])
    code, output = run_command("frames", "capture=a.wav", "codes=9", "max_offset_khz=10", "output_dir=out")
    assert (code, "header gives 1,000 samples" in output) == (0, True), output
    frames = json.loads((tmp_path / "out/frames.json").read_text())["frames"]
    assert [(frame["status"], frame["start"]) for frame in frames] == [("ok", 5000)]


@printed("its header gives")
def test_thiruwb_detect_warns_and_reads_on(run_command, tmp_path):
    data = (DATA / "cases/control.sigmf-data").read_bytes()
    (tmp_path / "a.wav").write_bytes(pcm(IQ[:0]) + data)
    code, output = run_command("detect", "capture=a.wav", f"link={DATA / 'cases/link.npz'}", "output_dir=out")
    assert (code, output.count("header gives 0 samples")) == (0, 1), output
    assert json.loads((tmp_path / "out/summary.json").read_text())["detectors"]["sic"]["errors"] == 0
