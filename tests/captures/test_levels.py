"""Integer samples in every container."""

import json
import re
import struct

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import thiruwb_torch as uwb
from tests.helpers import DATA
from thiruwb_torch.recordings.formats.opening import open_samples

IQ = np.round(16 * np.random.default_rng(0).normal(size=(3000, 2))) / 128
SAMPLES = IQ.view(complex)[:, 0]
BYTES = (128 * IQ + 128).astype("u1")
LINK = DATA / "cases/link.npz"


def records(iq):
    return iq.view([("real", iq.dtype), ("imag", iq.dtype)])[:, 0]


def as_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["x"] = values


def as_sigmf(path, iq):
    iq.tofile(path.with_suffix(".sigmf-data"))
    path.write_text(json.dumps({"global": {"core:datatype": f"cu{8 * iq.itemsize}_le"}}))


ARRAYS = {
    "flat.npy": lambda path, iq: np.save(path, iq.ravel()),
    "columns.npy": np.save,
    "rows.npy": lambda path, iq: np.save(path, iq.T.astype(iq.dtype.newbyteorder(">"), order="C")),
    "records.npy": lambda path, iq: np.save(path, records(iq)),
    "columns.mat": lambda path, iq: savemat(path, {"x": iq}),
    "parts.mat": lambda path, iq: savemat(path, {"I": iq[:, 0], "Q": iq[:, 1]}),
    "struct.mat": lambda path, iq: savemat(path, {"run": {"iq": iq}}),
    "columns.h5": as_hdf5,
    "records.h5": lambda path, iq: as_hdf5(path, records(iq)),
}
OTHERS = {
    "a.bin": lambda path, iq: iq.tofile(path),
    "a.sigmf-meta": as_sigmf,
    "doubles.mat": lambda path, iq: savemat(path, {"x": iq.astype(float).ravel()}),
    "complex.npy": lambda path, iq: np.save(path, iq.astype(float).view(complex)),
}


def read(path, datatype):
    return open_samples(path, datatype, None).read(0, 0, 3000)


@pytest.mark.parametrize("bits", [8, 16, 32])
@pytest.mark.parametrize("name", ARRAYS | OTHERS)
def test_an_unsigned_datatype_gives_the_same_samples_everywhere(name, bits, tmp_path):
    iq = IQ + np.random.default_rng(1).integers(2 ** (bits - 8), size=IQ.shape) / 2 ** (bits - 1)
    (ARRAYS | OTHERS)[name](tmp_path / name, ((iq + 1) * 2 ** (bits - 1)).astype(f"u{bits // 8}"))
    assert np.array_equal(read(tmp_path / name, f"cu{bits}"), iq.view(complex)[:, 0])


@pytest.mark.parametrize("name", ARRAYS)
def test_signed_arrays_keep_their_units_and_say_so(name, tmp_path):
    ARRAYS[name](tmp_path / name, (32768 * IQ).astype("i2"))
    assert np.array_equal(read(tmp_path / name, "sc16"), 32768 * SAMPLES)
    assert "unscaled int16" in open_samples(tmp_path / name, "sc16", None).how


@pytest.mark.parametrize("name", ARRAYS)
def test_an_offset_that_is_kept_is_warned_of_with_its_remedy(name, tmp_path):
    ARRAYS[name](tmp_path / name, BYTES)
    with pytest.warns(UserWarning, match="keep their offset") as caught:
        read(tmp_path / name, "cf32")
    advice = re.search(r"datatype=(\w+)", str(caught[0].message))[1]
    assert np.array_equal(read(tmp_path / name, advice), SAMPLES)


@pytest.mark.parametrize(
    ("values", "datatype"), [(IQ, "cu8"), (128 * IQ, "cu8"), (BYTES, "cu16"), (4.0 * BYTES, "cu8")]
)
def test_values_of_another_type_are_not_centred(values, datatype, tmp_path):
    np.save(tmp_path / "a.npy", values)
    with pytest.warns(UserWarning, match=f"not those of {datatype}"):
        assert np.array_equal(read(tmp_path / "a.npy", datatype), values @ [1, 1j])


def test_doubles_that_matlab_stores_as_bytes_are_not_unsigned(tmp_path):
    savemat(tmp_path / "a.mat", {"x": BYTES})
    content = bytearray((tmp_path / "a.mat").read_bytes())
    # The array's class, which follows the file's header and two tags, becomes `double`.
    struct.pack_into("<I", content, 144, 6)
    (tmp_path / "a.mat").write_bytes(content)
    assert np.array_equal(read(tmp_path / "a.mat", None), BYTES @ [1, 1j])


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_the_packets_of_a_capture_are_centred_too(name, tmp_path):
    link = dict(np.load(LINK))
    link = {key: np.stack([value, value]) if value.ndim else value for key, value in link.items()}
    variables = link | {"received": BYTES.T.copy()}
    path = tmp_path / name
    if name == "a.mat":
        savemat(path, variables)
    else:
        np.savez(path, **variables)
    with pytest.warns(UserWarning, match="datatype=ru8"):
        uwb.load_capture(path)
    with pytest.raises(uwb.InputError, match="datatype=ru8"):
        uwb.load_capture(path, datatype="cu8")
    assert np.array_equal(uwb.load_capture(path, datatype="ru8").samples.read(1, 0, 3000), IQ[:, 1])
