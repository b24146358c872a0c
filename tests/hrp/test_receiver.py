"""Finding frames in made recordings, and in a real one."""

import json
import shutil
import signal
import subprocess
from dataclasses import replace

import numpy as np
import pytest

import thiruwb_torch as uwb
from eval.studies.frames import CASES, collision, recovered
from tests.expected import ignored
from tests.hrp.air import RATE, made_frame, noise, on_air
from tests.hrp.recordings import SHORT, alone
from thiruwb_torch.recordings.formats.sigmf import write_sigmf
from thiruwb_torch.recordings.hrp import fields, frame as encoder, receiver
from thiruwb_torch.reports.frame_plot import plot_frames


@pytest.mark.parametrize(
    ("settings", "link"),
    [
        ({"code": 24, "sfd": "4z_2", "ranging": True}, {"offset_khz": 200, "channel_seed": 1}),
        ({"code": 12, "rate_kbps": 850, "sfd": "decawave", **SHORT}, {"offset_khz": -200, "noise_db": 5}),
        ({"code": 3, "sfd": "4z_1", **SHORT}, {"offset_khz": 77, "channel_seed": 2}),
        ({"code": 8, "rate_kbps": 850}, {"offset_khz": -13, "noise_db": 2}),
        ({"octets": 127, **SHORT}, {"offset_khz": 50, "noise_db": -1}),
        pytest.param(
            {"octets": 127, "sync_symbols": 256},
            {"offset_khz": -195, "clock_ppm": 30, "channel_seed": 3},
            marks=pytest.mark.slow,
        ),
        ({"octets": 2, **SHORT}, {"rate": 499.2e6, "start": 1500}),
        (SHORT, {"rate": 737.28e6, "offset_khz": 120, "channel_seed": 4}),
        (SHORT, {"rate": 491.52e6, "offset_khz": 320, "clock_ppm": -40, "channel_seed": 5}),
        (SHORT, {"offset_khz": -320, "clock_ppm": 40}),
        (SHORT, {"rate": 2.5e9, "offset_khz": -60}),
    ],
    ids=str,
)
def test_a_frame_is_found_with_all_its_settings(settings, link):
    sent = made_frame(0, **settings)
    (found,) = uwb.find_frames(alone(sent, **link), link.get("rate", RATE))
    names = ("psdu", "code", "rate_kbps", "sfd", "sync_symbols", "ranging")
    assert (found.status, *(getattr(found, name) for name in names)) == ("ok", *(getattr(sent, name) for name in names))
    late_ns = (found.start - link.get("start", 3000.4)) / link.get("rate", RATE) * 1e9
    assert -3 < late_ns < (40 if "channel_seed" in link else 2)
    assert found.offset_khz == pytest.approx(link.get("offset_khz", 0), abs=0.5)
    assert found.clock_ppm == pytest.approx(link.get("clock_ppm", 0), abs=1)
    assert found.power_db == pytest.approx(0, abs=0.5)


@pytest.mark.parametrize("codes", [(9, 10, 3), (9, 9, 9)], ids=str)
@pytest.mark.slow
def test_frames_under_frames_appear(codes):
    sent = [made_frame(seed, 30, code=code, **SHORT) for seed, code in enumerate(codes)]
    links = zip(sent, (9000.3, 5400.7, 1750.5), (40, 20, 0), (-150, 30, 33), strict=True)
    air = noise(100_000, -10) + sum(
        on_air(frame, 100_000, start, power_db=power, offset_khz=offset, channel_seed=power)
        for frame, start, power, offset in links
    )
    assert recovered(air, [frame.psdu for frame in sent])[:3] == (3, 1, 0)


@pytest.mark.parametrize("kind", ["white", "narrow", "silence", "tone", "clicks", "one sample"])
@pytest.mark.slow
@ignored("no frame could be read")
def test_no_frames_in_anything_else(kind):
    white = noise(150_000, 0)
    samples = {
        "white": white,
        "narrow": np.convolve(white, np.ones(6)),
        "silence": 0 * white,
        "tone": 0.1 * white + 3 + np.exp(0.001j * np.arange(len(white))),
        "clicks": white * (np.abs(white) > 3),
        "one sample": white[:1],
    }
    assert uwb.find_frames(samples[kind], RATE) == []


@pytest.mark.parametrize(("kept", "rate"), [(30_000, None), (85_000, None), (97_000, None), (105_000, 6810)])
def test_a_cut_off_frame_is_reported_as_one(kept, rate):
    (found,) = uwb.find_frames(alone(made_frame(1, 30))[:kept], RATE, codes=9)
    assert (found.status, found.psdu, found.fcs_ok, abs(found.start - 3000) < 3) == ("cut off", None, False, True)
    assert rate is None or found.rate_kbps == rate


@pytest.mark.parametrize("turn", [1j, -1])
def test_the_zeros_that_end_a_delimiter_do_not_lose_the_carrier(turn):
    sent = made_frame(4, sfd="decawave", sync_symbols=128)
    air = alone(sent, -30, offset_khz=-3) * turn
    assert [found.psdu for found in uwb.find_frames(air, RATE, codes=9, max_offset_khz=0)] == [sent.psdu]


def test_a_receiver_tuned_off_centre_needs_its_setting():
    air = alone(made_frame(5, **SHORT), offset_khz=25_010)
    with pytest.warns(UserWarning, match="at the right rate.*centre_mhz"):
        assert not any(one.psdu for one in uwb.find_frames(air, RATE, codes=9))
    (found,) = uwb.find_frames(air, RATE, codes=9, centre_mhz=25)
    assert (found.status, found.offset_khz) == ("ok", pytest.approx(10, abs=0.5))


@pytest.mark.parametrize(
    ("true", "given", "code"), [(998.4e6, 998e6, 9), (998.4e6, 1e9, 3), (491.52e6, 500e6, 9), (1e9, 5e8, 9)]
)
@pytest.mark.slow
def test_a_wrong_sample_rate_is_named_with_the_right_one(true, given, code):
    air = alone(made_frame(5, code=code), rate=true, offset_khz=90, channel_seed=1)
    with pytest.warns(UserWarning, match="Try sample_rate") as caught:
        uwb.find_frames(air, given, codes=code)
    assert float(str(caught[-1].message).rpartition("=")[2]) == pytest.approx(true, rel=2e-5)


def test_labels_in_the_picture_do_not_overlap():
    (one,) = uwb.find_frames(made_frame(0, **SHORT).chips() + 0j, RATE / 2, codes=9)
    frames = [replace(one, start=start, power_db=start % 3 / 10) for start in (*range(0, 8000, 1000), 998_000, 999_000)]
    axes = plot_frames(frames, RATE, 1_000_000).axes[0]
    axes.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in axes.texts if text.get_text()]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 10
    assert max(box.x1 for box in boxes) < axes.get_window_extent().x1


def test_a_recorders_dc_offset_is_removed():
    (found,) = uwb.find_frames(alone(made_frame(5, **SHORT)) + 3 - 2j, RATE, codes=9)
    assert (found.status, found.snr_db) == ("ok", pytest.approx(10, abs=0.5))


@pytest.mark.slow
def test_what_is_left_of_a_broken_frame_is_no_second_frame():
    air = np.pad(on_air(made_frame(0), 100_000, 100), (0, 30_000))
    for seed in range(4):
        assert [one.status for one in uwb.find_frames(air + noise(len(air), -25, seed), RATE, codes=9)] == ["bad FCS"]


def test_a_gap_of_zeros_does_not_pass_for_a_payload():
    air = alone(made_frame(1, 30))
    air[98_000:] = 0
    (found,) = uwb.find_frames(air, RATE, codes=9)
    assert (found.status, found.psdu) == ("bad FCS", None)


def test_a_frame_whose_start_is_missing_still_decodes():
    (found,) = uwb.find_frames(alone(made_frame(1))[40_000:], RATE, codes=9)
    assert (found.status, found.sync_symbols) == ("ok", 28)


def test_other_rates_are_named_and_skipped(monkeypatch):
    monkeypatch.setattr(
        encoder, "header_bits", lambda header, sync: fields.header_bits(header._replace(rate_kbps=27240), sync)
    )
    fast, slow = made_frame(2, **SHORT), made_frame(3, **SHORT)
    object.__setattr__(slow, "sfd", "ieee_long")
    found = uwb.find_frames(np.concatenate([alone(fast), alone(slow)]), RATE, codes=9)
    assert [(one.status, one.rate_kbps, one.psdu) for one in found] == [
        ("rate not decoded", r, None) for r in (27240, 110)
    ]


def test_a_long_recording_holds_few_frames_at_a_time(monkeypatch):
    sent = [made_frame(seed, **SHORT) for seed in range(6)]
    air = np.concatenate([np.pad(alone(frame), (0, 47_000)) for frame in sent]) * 1e15
    held, search, shares = [], receiver.Receiver._search, []
    monkeypatch.setattr(
        receiver.Receiver, "_search", lambda self, first: search(self, first) or held.append(len(self._held))
    )
    found = uwb.find_frames(air, RATE, codes=[9], max_offset_khz=10, progress=shares.append)
    assert [one.psdu for one in found] == [frame.psdu for frame in sent]
    assert (max(held) < 5, shares == sorted(shares), shares[-1]) == (True, True, 1)


@pytest.fixture
def written(run_command, tmp_path):
    """An acknowledgement, and a data frame with a wrong FCS."""
    sent = [
        uwb.HrpFrame(uwb.with_fcs(bytes([2, 0, 106])), **SHORT),
        uwb.HrpFrame(bytes.fromhex("418807cdabffff0100ee0000"), **SHORT),
    ]
    np.concatenate([alone(frame) for frame in sent]).astype(np.complex64).tofile(tmp_path / "air.cfile")
    code, output = run_command("frames", "capture=air.cfile", "sample_rate=998.4e6", "output_dir=out")
    assert (code, "bad FCS" in output, "searched" in output) == (0, True, True), output
    return [frame.psdu for frame in sent]


@pytest.mark.rendered
def test_the_command_writes_its_files_from_either_format(written, run_command, tmp_path):
    raw = json.loads((tmp_path / "out/frames.json").read_text())
    assert [(one["psdu"], one["fcs_ok"]) for one in raw["frames"]] == [
        (written[0].hex(), True),
        (written[1].hex(), False),
    ]
    assert (raw["format_version"], len(raw["frames"][0]["response"]["imag"])) == (1, 128)
    write_sigmf(tmp_path / "air.sigmf-meta", np.fromfile(tmp_path / "air.cfile", np.complex64), 1e9 / RATE)
    assert run_command("frames", "capture=air.sigmf-meta", "codes=9", "output_dir=b")[0] == 0
    assert (tmp_path / "b/frames.pcap").read_bytes() == (tmp_path / "out/frames.pcap").read_bytes()
    assert "leave it out" in run_command("frames", "capture=air.sigmf-meta", "sample_rate=1e9", "output_dir=c")[1]
    assert "already holds" in run_command("frames", "capture=air.sigmf-meta", "output_dir=b")[1]


@pytest.mark.parametrize(("stop", "after"), [(signal.SIGINT, 200_000), (signal.SIGTERM, 0)])
def test_an_interrupted_search_keeps_its_frames_and_says_so(stop, after, run_command, tmp_path, monkeypatch):
    def search(self, first, search=receiver.Receiver._search):
        if first > after:
            signal.raise_signal(stop)
        search(self, first)

    monkeypatch.setattr(receiver.Receiver, "_search", search)
    np.pad(alone(made_frame(0, **SHORT)), (0, 300_000)).astype(np.complex64).tofile(tmp_path / "air.cfile")
    assert run_command("frames", "capture=air.cfile", "sample_rate=998.4e6", "codes=9", "output_dir=out")[0] == 130
    record = json.loads((tmp_path / "out/frames.json").read_text())
    assert (record["complete"], len(record["frames"])) == (False, 1)


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_wireshark_reads_the_pcap(written, tmp_path):
    columns = [part for name in ("frame.time_epoch", "wpan.seq_no", "wpan.fcs_ok") for part in ("-e", name)]
    line = ["tshark", "-n", "-r", tmp_path / "out/frames.pcap", "-T", "fields", *columns]
    rows = [row.split() for row in subprocess.run(line, capture_output=True, text=True, check=True).stdout.splitlines()]
    assert [(number, ok in ("1", "True")) for _, number, ok in rows] == [("106", True), ("7", False)]
    assert float(rows[0][0]) == pytest.approx(3000 / RATE, abs=3e-9)


@pytest.mark.parametrize(
    ("content", "settings", "message"),
    [
        (noise(2000, 0).astype(np.complex64).tobytes(), {}, "sample_rate is needed"),
        (noise(2000, 0).astype(np.complex64).tobytes(), {"sample_rate": 998.4}, "in Hz"),
        (noise(2000, 0).astype(np.complex64).tobytes(), {"sample_rate": RATE, "codes": [9, 33]}, "codes"),
        (np.full(9, np.nan, np.complex64).tobytes(), {"sample_rate": RATE}, "NaN"),
        (noise(2000, 0).tobytes(), {"sample_rate": RATE}, "datatype=cf64"),
        (noise(2000, 50).view(float).astype("<i2").tobytes(), {"sample_rate": RATE}, "datatype=ci16"),
        (b"1.0,2.0\n" * 100, {"sample_rate": RATE}, "samples of a known kind"),
        (b"", {"sample_rate": RATE}, "samples of a known kind"),
    ],
    ids=range(8),
)
def test_bad_input_is_refused(content, settings, message, tmp_path):
    (tmp_path / "a.cfile").write_bytes(content)
    with pytest.raises(uwb.InputError, match=message):
        uwb.find_frames(tmp_path / "a.cfile", **settings)


@pytest.mark.reference_data
def test_a_real_frame_alone_and_in_collisions(reference_data):
    path = reference_data / "hrp/dw1000_code11.cfile"
    (real,) = uwb.find_frames(path, RATE)
    assert (real.psdu.hex(), real.fcs_ok) == ("618873f2f002000100004044", True)
    assert (real.start, real.code, real.sync_symbols, real.sfd, real.ranging) == (10_000, 11, 128, "decawave", True)
    assert real.offset_khz == pytest.approx(-2.67, abs=0.02)
    for powers_db in CASES.values():
        found, _, others, _ = recovered(*collision(np.fromfile(path, np.complex64), real, powers_db, 0))
        assert (found, others) == (len(powers_db) + 1, 0)
