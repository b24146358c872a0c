"""Recordings in the forms that SDR tools save."""

import json
import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
from scipy.io import savemat, wavfile

import thiruwb_torch as uwb
from tests.helpers import DATA
from thiruwb_torch.recordings.formats.opening import open_samples

NOISE = np.random.default_rng(0).normal(size=(3000, 2)) / 8
IQ = np.round(128 * NOISE) / 128
SAMPLES = IQ.view(complex)[:, 0]


def as_hdf5(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["x"] = np.ascontiguousarray(values).view([("real", "f8"), ("imag", "f8")])
        file["Fs"] = [[5e8]]


WRITERS = {
    "a.sc16": lambda path, iq: (32768 * iq).astype("<i2").tofile(path),
    "a.CS8": lambda path, iq: (128 * iq).astype("i1").tofile(path),
    "a.cu8": lambda path, iq: (128 * iq + 128).astype("u1").tofile(path),
    "a.cf64": lambda path, iq: iq.tofile(path),
    "a.cfile": lambda path, iq: iq.astype("f4").tofile(path),
    "complex.npy": lambda path, iq: np.save(path, iq.view(complex).astype(">c8")),
    "columns.npy": lambda path, iq: np.save(path, iq),
    "rows.npy": lambda path, iq: np.save(path, iq.T.copy()),
    "fortran.npy": lambda path, iq: np.save(path, iq.T),
    "records.npy": lambda path, iq: np.save(path, iq.view([("re", "f8"), ("im", "f8")])),
    "plain.mat": lambda path, iq: savemat(path, {"note": "text", "rx": iq.view(complex), "gain": 3}),
    "packed.mat": lambda path, iq: savemat(path, {"samples": iq.astype("f4"), "fs": 5e8}, do_compression=True),
    "parts.mat": lambda path, iq: savemat(path, {"Q": iq[:, 1], "I": iq[:, 0], "t": np.arange(len(iq))}),
    "struct.mat": lambda path, iq: savemat(path, {"run": {"iq": iq.view(complex)}}),
    "row_v73.mat": lambda path, iq: as_hdf5(path, iq.view(complex).T),
    "column_v73.mat": lambda path, iq: as_hdf5(path, iq.view(complex)),
    "pcm.wav": lambda path, iq: wavfile.write(path, 500_000_000, (32768 * iq).astype("i2")),
    "float.wav": lambda path, iq: wavfile.write(path, 48_000, iq.astype("f4")),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_form_gives_the_same_samples(name, tmp_path):
    WRITERS[name](tmp_path / name, IQ)
    samples = open_samples(tmp_path / name, None, None)
    assert samples.shape == (1, 3000)
    assert samples.rate == (5e8 if name in ("packed.mat", "pcm.wav") or "v73" in name else None)
    for first, count in ((0, 3000), (2999, 1), (17, 100)):
        assert np.array_equal(samples.read(0, first, count), SAMPLES[first : first + count])


@pytest.mark.parametrize("name", ["a.sc16", "rows.npy", "plain.mat", "packed.mat", "row_v73.mat", "pcm.wav"])
@pytest.mark.slow
def test_a_long_recording_is_not_loaded_whole(name, tmp_path):
    WRITERS[name](tmp_path / name, np.pad(IQ, [(0, 2_000_000), (0, 0)]))
    open_samples(tmp_path / name, None, None)
    tracemalloc.start()
    open_samples(tmp_path / name, None, None).read(0, 1_500_000, 1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


@pytest.mark.parametrize("name", ["a.cu8", "a.cf64", "complex.npy", "plain.mat", "pcm.wav"])
def test_thiruwb_detect_reads_them(name, run_command, tmp_path):
    received = uwb.load_capture(DATA / "cases/control.sigmf-meta", link=DATA / "cases/link.npz").received()[0].numpy()
    scale = 0.9 / abs(received).max()
    WRITERS[name](tmp_path / name, scale * received.astype(complex).view(float).reshape(-1, 2))
    link = dict(np.load(DATA / "cases/link.npz"))
    link.pop("noise_variance", None)
    np.savez(tmp_path / "link.npz", **link | {"taps": scale * link["taps"]})
    code, output = run_command("detect", f"capture={name}", "link=link.npz", "output_dir=out")
    assert (code, f"Read 1 × {len(received)} samples from" in output) == (0, True), output
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert [one["errors"] for one in summary["detectors"].values()] == [0]


STORED = {
    "cf32_le": NOISE.astype("<f4"),
    "cf32_be": NOISE.astype(">f4"),
    "cf64_le": NOISE,
    "cf64_le from singles": NOISE.astype("f4").astype("f8"),
    "cf64_le from integers": np.round(1000 * NOISE),
    "ci16_le": np.round(3000 * NOISE).astype("<i2"),
    "ci16_le near full scale": np.round(40_000 * NOISE).astype("<i2"),
    "ci16_be": np.round(3000 * NOISE).astype(">i2"),
    "ci8": np.round(100 * NOISE).astype("i1"),
    "cu8": np.round(100 * NOISE + 127.5).astype("u1"),
}


@pytest.mark.parametrize("truth", STORED)
@pytest.mark.parametrize("stated", ["cf32_le", "cf64_le", "ci16_le", "ci8", "cu8"])
def test_samples_that_make_no_sense_are_refused_with_their_true_type(truth, stated, tmp_path):
    true, path = truth.split()[0], tmp_path / "a.sigmf-meta"
    STORED[truth].tofile(tmp_path / "a.sigmf-data")
    path.write_text(json.dumps({"global": {"core:datatype": stated}}))
    shutil.copy(tmp_path / "a.sigmf-data", tmp_path / "a.bin")
    for file, usual in ((path, None), (tmp_path / "a.bin", stated)):
        assert open_samples(file, true, None, usual).shape == (1, 3000)
        if true == stated:
            assert open_samples(file, None, None, usual).shape == (1, 3000)
        else:
            with pytest.raises(uwb.InputError, match=f"no sense as {stated}.*datatype={true}"):
                open_samples(file, None, None, usual)


@pytest.mark.parametrize("values", [NOISE + 30, NOISE * [1, 0], 1e-12 * NOISE, NOISE**5, np.sign(NOISE)])
def test_odd_but_true_samples_are_accepted(values, tmp_path):
    values.astype("f4").tofile(tmp_path / "a.cfile")
    assert open_samples(tmp_path / "a.cfile", None, None).shape == (1, 3000)


def test_unclear_files_name_the_setting(tmp_path):
    savemat(tmp_path / "two.mat", {"x": IQ[:, 0], "y": IQ[:, 1]})
    with pytest.raises(uwb.InputError, match="holds x, y; set variable"):
        open_samples(tmp_path / "two.mat", None, None)
    assert np.array_equal(open_samples(tmp_path / "two.mat", None, ["x", "y"]).read(0, 0, 3000), SAMPLES)
    np.save(tmp_path / "a.npy", IQ.ravel())
    with pytest.raises(uwb.InputError, match="datatype=cf32"):
        uwb.find_frames(tmp_path / "a.npy", 1e9)
    assert np.array_equal(open_samples(tmp_path / "a.npy", "cf32", None).read(0, 0, 3000), SAMPLES)
    np.save(tmp_path / "a.npy", np.array([{"a": 1}]))
    with pytest.raises(uwb.InputError, match="never loaded"):
        open_samples(tmp_path / "a.npy", None, None)
    IQ.tofile(tmp_path / "a.bin")
    with pytest.raises(uwb.InputError, match="set datatype"):
        uwb.load_capture(tmp_path / "a.bin")


def test_a_whole_mat_capture_opens_whatever_rate_it_also_holds(tmp_path):
    savemat(tmp_path / "a.mat", {**np.load(DATA / "cases/link.npz"), "received": SAMPLES, "fs": 1e9})
    assert uwb.load_capture(tmp_path / "a.mat").samples.shape == (1, 3000)
