"""Files in the forms that labs save. All hold the same three paths."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import thiruwb_torch as uwb
from tests.channels.three_paths import (
    CASES,
    DB,
    DEGREES,
    HERTZ,
    PATHS,
    RECORD,
    SIZES,
    SPECTRUM,
    assert_reads,
    numbered,
    table,
    wide,
)
from thiruwb_torch.channels.measured.logs import read_decaranging
from thiruwb_torch.channels.measured.names import meaning
from thiruwb_torch.channels.measured.response import Reading
from thiruwb_torch.reports.channel_plot import plot_profile


@pytest.mark.parametrize(
    ("name", "count", "settings"),
    [
        *((name, 1, {}) for name in ("pdp_dbm.csv", "sweep_hz_re_im.csv", "sweep.s2p", "sweep_begin_end.csv")),
        *((name, 2, {}) for name in ("fp_idx_complex.csv", "fp_idx_window.csv", "nested_json.txt", "plain.h5")),
        *((name, 1, {"unit": "db", "atol": 0.01}) for name in ("db_finite.mat", "db_minus_inf.mat")),
        ("sweep.npy", 2, {"frequency_step_mhz": 7.8125}),
        ("meta_then_cir.csv", 6, {}),
        ("index_re_im_mag.csv", 1, {}),
        ("mimo_3d.mat", 4, {}),
        ("rays_struct.mat", 1, {}),
        ("rays_struct.mat", 1, {"variable": "s.c1.pathPowers"}),
        ("folder", 2, {}),
    ],
)
def test_the_stored_cases(name, count, settings):
    is_complex = assert_reads(CASES / name, count, **settings).responses.is_complex()
    assert is_complex == bool(re.match("sweep|index|mimo|rays|fp_idx_complex", name))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("db_finite.mat", "look like levels in dB, but nothing says so; set channel.unit=db"),
        ("db_minus_inf.mat", "set channel.unit=db"),
        ("sweep_ghz_mag.csv", "no phase"),
        ("features_only.csv", "none holds a response"),
        ("hex_bytes.txt", "looks like a hex dump"),
        ("p4xx_log.csv", "export the samples of MrmFullScanInfo"),
    ],
)
def test_the_stored_refusals(name, message):
    with pytest.raises(uwb.InputError, match=re.escape(message)):
        uwb.load_channel(CASES / name)


LEVELS = 20 * np.log10(np.maximum(np.abs(RECORD), 1e-6))
TEXTS = {
    "mhz_db_deg": table("Frequency (MHz),S21 Log Mag(dB),S21 Phase(°)", HERTZ / 1e6, DB, DEGREES),
    "falling_ghz": table("f_GHz,mag,phase", *np.flip([HERTZ / 1e9, abs(SPECTRUM), np.angle(SPECTRUM)], 1)),
    "s11_too": table("freq,re:S11,im:S11,re:S21,im:S21", HERTZ, DB, DB, SPECTRUM.real, SPECTRUM.imag),
    "instrument": '"# Channel 1"\nModel,E5071C,x\nPoints,64,1\n\n'
    + table("Freq(Hz),S21(DB),S21(DEG)", HERTZ, DB, DEGREES)
    + "END\n\nSaved by,me\n",
    "spaces": table("! Freq (Hz) Real (V) Imag (V)", HERTZ, SPECTRUM.real, SPECTRUM.imag, separator=" "),
    "units_row": table("Frequency,Magnitude,Phase\nGHz,dB,deg", HERTZ / 1e9, DB, DEGREES),
    "linear_power": table("Delay [us],Power (mW)", np.arange(32) / 500, np.abs(RECORD) ** 2),
    "seconds": table("delay,rx_power_dBm", 2e-9 * np.array([50, 52, 55]), LEVELS[[4, 6, 9]] - 70),
    "db_column": table("sample,cir_dB", np.arange(32), LEVELS),
    "minus_inf": table("pdp (dB)", np.where(RECORD == 0, -np.inf, LEVELS)),
    "polar_taps": table("tap,amplitude,phase_deg", np.arange(32), np.abs(RECORD), np.angle(RECORD, deg=True)),
    "imag_first": table("rssi,Q,I", np.full(32, -80), RECORD.imag, RECORD.real),
    "interleaved": wide(
        ["range", *np.transpose([numbered("re{}"), numbered("im{}")]).ravel()], [3.5, *RECORD.view(float)]
    ),
    "stamped": wide(["time", "rx_power", *numbered("CIR {}", first=1)], [17.5, -80, *np.abs(RECORD)]),
    "window": wide(["fp_index", *numbered("cir_{}", first=741)], [745, 0.5, *np.abs(RECORD[1:])]),
    "labels_between": "id,room,rssi," + ",".join(numbered("h{}")) + "\n"
    + "".join(f"{n},lab,-80," + ",".join(map(str, np.abs(RECORD))) + "\n" for n in (4, 9)),
    "empty_last_column": table("rssi,cir,spare", np.full(32, -80), np.abs(RECORD)).replace("\n", ",\n"),
    "few_units": table("sample,cir,spare\n,V,", np.arange(32), np.abs(RECORD), np.ones(32)) + ",,END\n",
    "one_below_the_other": table("index,real,imag", *np.tile([np.arange(32), RECORD.real, RECORD.imag], 2)),
    "two_sweeps": table("Hz,re,im", *np.tile([HERTZ, SPECTRUM.real, SPECTRUM.imag], 2)),
    "json_parts": json.dumps({"site": "a", "cir": {"real": RECORD.real.tolist(), "imag": RECORD.imag.tolist()}}),
    "json_records": json.dumps([{"range": 3.5, "cir": np.abs(RECORD).tolist()}] * 2),
    "json_lines": 2 * (json.dumps({"rssi": -80, "cir": np.abs(RECORD).tolist()}) + "\n"),
}  # fmt: skip


@pytest.mark.parametrize("form", TEXTS)
def test_other_texts_of_these_kinds(form, tmp_path):
    (tmp_path / "a.txt").write_text(TEXTS[form], encoding="utf-8")
    twice = ("labels_between", "one_below_the_other", "two_sweeps", "json_records", "json_lines")
    assert_reads(tmp_path / "a.txt", 1 + (form in twice))


def test_phases_survive(tmp_path):
    for form in ("polar_taps", "imag_first", "interleaved", "json_parts"):
        (tmp_path / "a.txt").write_text(TEXTS[form])
        np.testing.assert_allclose(assert_reads(tmp_path / "a.txt").responses[0], PATHS * SIZES[0], atol=1e-6)


def test_other_containers_of_these_kinds(tmp_path):
    cube = np.tile(RECORD, (3, 2, 1))
    for axes in ((0, 1, 2), (0, 2, 1), (2, 0, 1)):
        np.save(tmp_path / "cube.npy", cube.transpose(axes))
        assert_reads(tmp_path / "cube.npy", 6)
        assert_reads(tmp_path / "cube.npy", 6, delay_axis=axes.index(2))
    np.save(tmp_path / "pairs.npy", np.stack([cube[0].real, cube[0].imag], -1))
    with pytest.raises(uwb.InputError, match=r"channel\.layout=real_imag"):
        uwb.load_channel(tmp_path / "pairs.npy")
    assert_reads(tmp_path / "pairs.npy", 2, layout="real_imag")
    savemat(tmp_path / "sweep.mat", {"H": np.tile(SPECTRUM, (3, 1)).T, "f": HERTZ, "distance": [1.0, 2, 3]})
    assert_reads(tmp_path / "sweep.mat", 3)
    rays = {"tau": [1e-7, 1.04e-7, 1.1e-7], "gain_dB": LEVELS[[4, 6, 9]], "phase": [0, 90, 180]}
    savemat(tmp_path / "rays.mat", {"links": np.array([rays, rays], object), "site": {"a": rays, "b": rays}})
    assert_reads(tmp_path / "rays.mat", 2, variable="links")
    assert_reads(tmp_path / "rays.mat", 2, variable="site.*")
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["run/cir"], file["run/time_ns"] = np.kron(cube[0], [1, 0]), np.arange(64.0)
    assert_reads(tmp_path / "a.hdf5", 2)


def test_a_setting_picks_columns(tmp_path):
    (tmp_path / "a.csv").write_text(table("x,near,far", LEVELS, np.abs(RECORD), np.abs(RECORD)))
    for columns, count in (("near", 1), (["NEAR", "f*"], 2), ("2-3", 2), (3, 1)):
        assert_reads(tmp_path / "a.csv", count, columns=columns)
    assert_reads(tmp_path / "a.csv", columns="x", unit="db")
    with pytest.raises(uwb.InputError, match="are x, near, far"):
        uwb.load_channel(tmp_path / "a.csv", columns="h")


def test_the_band_and_the_window(tmp_path):
    """Paths on the chip grid keep their sizes in any 500 MHz of a wide sweep."""
    hertz = 3e9 + 2e6 * np.arange(2000)
    spectrum = np.exp(-2j * np.pi * hertz[:, None] * (100 + 2 * np.arange(6)) * 1e-9) @ PATHS
    (tmp_path / "a.csv").write_text(table("freq,re,im", hertz, spectrum.real, spectrum.imag))
    assert "the chips keep the middle 500 MHz" in " ".join(assert_reads(tmp_path / "a.csv").report)
    assert "from 4 to 4.498 GHz" in " ".join(assert_reads(tmp_path / "a.csv", band_ghz=[4, 4.499]).report)
    tapered = uwb.load_channel(tmp_path / "a.csv", band_ghz=[4, 4.499], window="hann").responses[0].abs()
    assert float(tapered[0] / tapered[1]) == pytest.approx(0.5, abs=0.01)
    (tmp_path / "b.csv").write_text(table("freq,re,im", np.geomspace(3e9, 5e9, 2000), spectrum.real, spectrum.imag))
    with pytest.raises(uwb.InputError, match="not evenly spaced"):
        uwb.load_channel(tmp_path / "b.csv")


def test_the_stored_noisy_record():
    expected = uwb.ChannelSet(torch.from_numpy(np.load(CASES / "noisy_lead.npy")[:, 370:490])).responses
    channel = uwb.load_channel(CASES / "noisy_lead.npy")
    np.testing.assert_allclose(channel.responses, expected, atol=1e-6)
    assert "is the record's noise" in " ".join(channel.report)


@pytest.mark.parametrize("kind", ["complex", "real", "magnitude", "timed"])
@pytest.mark.parametrize("noise_db", [-18, -24, -30])
def test_noise_is_not_taken_for_the_first_path(kind, noise_db, tmp_path):
    random = np.random.default_rng(0)
    noise = 10 ** (noise_db / 20) * random.normal(size=(40, 1016, 2)).view(complex)[..., 0] / np.sqrt(2)
    records = np.pad(PATHS, (746, 264)) + noise
    records = {"complex": records, "magnitude": np.abs(records)}.get(kind, records.real)
    path = tmp_path / ("a.csv" if kind == "timed" else "a.npy")
    path.write_text(table("time_ns" + 40 * ",h", 2 * np.arange(1016), *records)) if kind == "timed" else np.save(
        path, records
    )
    first_taps = uwb.load_channel(path, taps=6).responses.abs().argmax(1)
    # Noise just before the path can pass for its rising edge, or now and then for a path.
    assert (first_taps == 0).float().mean() >= 0.9


@pytest.mark.reference_data
def test_real_records_are_aligned_as_their_radio_aligned_them(reference_data, tmp_path):
    reading = Reading(**dict.fromkeys(set(Reading.__dataclass_fields__) - {"notes", "doubts"}))
    logs = sorted((reference_data / "dw1000").glob("*.log"))
    records = [r for log in logs for r in read_decaranging(log.read_text("latin-1"), log, reading)]
    random = np.random.default_rng(0)
    for record in records:
        np.save(tmp_path / "a.npy", record.values + 0.04 * random.normal(size=(1016, 2)).view(complex)[:, 0])
        found = re.search(r"average sample ([\d.]+)", " ".join(uwb.load_channel(tmp_path / "a.npy").report))
        assert abs(float(found[1]) - record.first_path) < 16


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        (np.tile(SPECTRUM, (2, 1)), {}, "looks like a frequency response"),
        (np.random.default_rng(0).normal(size=(4, 200)).cumsum(1) + 1000, {}, "does not die away"),
        (np.exp(-np.arange(3000) / 500), {}, "of a response's energy is cut"),
        (np.exp(-np.arange(40) / 4), {"sample_period_ns": 0.01}, "within one chip"),
    ],
)
def test_the_net_under_all_readers(values, settings, message, tmp_path):
    np.save(tmp_path / "a.npy", values)
    with pytest.warns(UserWarning, match=f"{message}.*channel\\."):
        assert message in " ".join(uwb.load_channel(tmp_path / "a.npy", **settings).report)


@pytest.mark.parametrize("model", [uwb.Ieee3a(4), uwb.Ieee3a(4, chip_ns=0.167), uwb.Ieee4a(6, taps=120), uwb.Ieee4a(8)])
def test_model_channels_pass_unchanged(model, tmp_path):
    responses = model.fixed(30).responses
    np.save(tmp_path / "a.npy", responses)
    found = uwb.load_channel(tmp_path / "a.npy", taps=model.taps, first_path_db=None if model.chip_ns == 2 else 400)
    np.testing.assert_allclose(found.responses, responses, atol=1e-6)


def test_a_folder_skips_and_names_what_holds_no_channel(tmp_path):
    for name in ("folder/a.npy", "folder/anchors.csv", "features_only.csv", "hex_bytes.txt"):
        shutil.copy(CASES / name, tmp_path)
    (tmp_path / "site.json").write_text('{"x": [1, 2, 3], "y": [2, 2, 2]}')
    (tmp_path / "notes.txt").write_text("Door open.")
    with pytest.warns(UserWarning, match="skipped a file: .*hex dump"):
        report = " ".join(assert_reads(tmp_path, 2).report)
    assert len(re.findall(r"skipped \S+, which holds no channel", report)) == 5
    (tmp_path / "b.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:-8])
    with pytest.raises(uwb.InputError, match="cut off"):
        uwb.load_channel(tmp_path)


def test_touchstone_files_never_run_code(tmp_path):
    (tmp_path / "a.s2p").write_bytes(b"cbuiltins\nopen\n(V" + str(tmp_path / "ran").encode() + b"\nVw\ntR.")
    with pytest.raises(uwb.InputError, match="not a Touchstone file"):
        uwb.load_channel(tmp_path / "a.s2p")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["rms_delay_spread", "timestamp", "range", "office", "rxpacc"])
def test_names_that_say_nothing(name):
    assert meaning(name).role is None


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("eval", "stop.max_bits=10"),
        pytest.param("inspect", "bits=10", marks=pytest.mark.rendered),
        ("train", "trainer.max_steps=1 training.batch_bits=10"),
    ],
)
def test_a_run_draws_the_channel_as_read(command, settings, run_command, tmp_path):
    shared = f"channel=file channel.path={CASES / 'noisy_lead.npy'} channel.taps=8 rake.fingers=6 system.users=2"
    code, output = run_command(command, *f"{shared} {settings} snr_db=4 output_dir=out".split())
    assert (code, "warning" in output) == (0, False), output
    assert (tmp_path / "out/channel.png").stat().st_size


def test_the_picture_marks_the_first_path_and_the_cut():
    curve, first, cut = plot_profile(uwb.load_channel(CASES / "noisy_lead.npy", taps=8).profile, "").axes[0].lines
    assert (curve.get_xdata()[curve.get_ydata().argmax()], curve.get_xdata()[1]) == (0, -740)
    assert (first.get_xdata()[0], cut.get_xdata()[0]) == (0, 16)
