import json
import math

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import SIGMAS, read_csv, small_link, turbo


@pytest.mark.parametrize(("suffix", "batch"), [(".npz", 1), (".npz", 3), (".mat", 1), (".mat", 3), (".sigmf-meta", 1)])
@pytest.mark.parametrize("settings", [{}, {"complex_taps": True}, {"users": 1}, {"symbols": 1}])
def test_a_capture_is_read_as_it_was_written(suffix, batch, settings, tmp_path):
    link, bits, received = small_link("delays", batch=batch, **settings)
    uwb.save_capture(tmp_path / f"a{suffix}", received, link, noise_variance=0.2, bits=bits)
    capture = uwb.load_capture(tmp_path / f"a{suffix}")
    assert_close(capture.received(), received, rtol=1e-6, atol=1e-6)
    assert_close(capture.link.transmit(capture.bits), link.transmit(bits))
    assert capture.noise_variance.tolist() == batch * [0.2]


@pytest.mark.parametrize(("timing", "complex_taps"), [("guard", False), ("delays", True), ("cdma", False)])
@pytest.mark.parametrize("variance", [1e-3, 0.2])
def test_the_noise_estimate(timing, complex_taps, variance):
    frames = 16 if timing == "cdma" else 2
    link, _, received = small_link(timing, complex_taps, noise_variance=variance, symbols=200, frames_per_symbol=frames)
    error = uwb.estimate_noise_variance(received, link) / variance - 1
    assert error.abs().max() < SIGMAS * math.sqrt(2 / link.chips)


@pytest.mark.parametrize(("suffix", "options"), [(".mat", []), (".npz", ["step=7"]), (".sigmf-meta", ["step=7"])])
def test_the_command_gives_the_llrs_of_the_library(suffix, options, run_command, tmp_path, monkeypatch):
    monkeypatch.setattr("thiruwb_torch.recordings.captures.samples._CHUNK", 100)
    link, bits, received = small_link("delays", batch=1 if "sigmf" in suffix else 2, symbols=40, noise_variance=0.6)
    uwb.save_capture(tmp_path / f"a{suffix}", received, link, noise_variance=0.6, bits=bits)
    code, output = run_command("detect", f"capture=a{suffix}", "detectors=[sic,rake]", "output_dir=out", *options)
    assert code == 0, output
    expected = turbo()(uwb.Rake()(received, link, 0.6)).llr
    with np.load(tmp_path / "out/detections.npz") as stored:
        np.testing.assert_allclose(stored["llr"][0], expected, atol=1e-4)
        assert (stored["bits"][0] == expected.sign().numpy()).all()
    rows = [row for row in read_csv(tmp_path / "out/detections.csv") if row["detector"] == "sic"]
    assert [float(row["llr"]) for row in rows] == pytest.approx(expected.flatten().tolist(), abs=1e-4)
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["detectors"]["sic"]["errors"] == int((expected * bits <= 0).sum()) > 0
    assert summary["serial"] == bool(options)
    assert "already holds" in run_command("detect", f"capture=a{suffix}", "output_dir=out")[1]


def test_a_long_capture_without_bits_or_noise_variance(run_command, tmp_path, monkeypatch):
    monkeypatch.setattr("thiruwb_torch.recordings.captures.detect._WINDOW_VALUES", 5000)
    link, _, received = small_link("delays", batch=1, symbols=700, noise_variance=0.02)
    uwb.save_capture(tmp_path / "a.npz", received, link)
    code, output = run_command("detect", "capture=a.npz", "output_dir=out")
    assert (code, "estimated" in output, "serially" in output, "BER" in output) == (0, True, True, False)
    (estimate,) = json.loads((tmp_path / "out/summary.json").read_text())["noise_variance"]
    assert abs(estimate / 0.02 - 1) < SIGMAS * math.sqrt(2 / (200 * 18))


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("hops", None, "lacks hops"),
        ("hops", lambda x: x + 0.5, "hops must be whole"),
        ("hops", lambda x: x + 9, "hops must lie from 0 to 8"),
        ("hops", np.transpose, "hops must have shape"),
        ("bits", lambda x: x > 0, "bits must hold only"),
        ("received", lambda x: x[:, :-5], "but received has"),
        ("received", lambda x: np.where(np.arange(x.size) == 7, np.nan, x), "at chip 7"),
        ("format_version", lambda x: x + 2, "upgrade"),
    ],
)
def test_faulty_captures(name, change, message, tmp_path):
    link, bits, received = small_link(batch=1)
    uwb.save_capture(tmp_path / "a.mat", received, link, bits=bits)
    content = {key: value for key, value in loadmat(tmp_path / "a.mat").items() if key[0] != "_"}
    value = content.pop(name)
    savemat(tmp_path / "a.mat", content | ({name: change(value)} if change else {}))
    with pytest.raises(uwb.InputError, match=message):
        uwb.load_capture(tmp_path / "a.mat").received()


def test_a_recording_at_another_rate_is_refused(tmp_path):
    link, _, received = small_link(batch=1)
    uwb.save_capture(tmp_path / "a.sigmf-meta", received.float(), link, chip_ns=1)
    with pytest.raises(uwb.InputError, match="set chip_ns=1"):
        uwb.load_capture(tmp_path / "a.sigmf-meta")
    assert torch.equal(uwb.load_capture(tmp_path / "a.sigmf-meta", chip_ns=1).received().float(), received.float())
