import io
import re

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

import thiruwb_torch as uwb
from tests.expected import ignored

RANDOM = np.random.default_rng(0)
TAPS = (RANDOM.normal(size=(6, 24)) * np.exp(-np.arange(24) / 4)).round(6)
TAPS[:, 0] = [0.9, -0.8, 0.7, 1.1, -1.2, 0.6]
COMPLEX = TAPS + 1j * TAPS[::-1]


def unit(taps):
    return np.atleast_2d(taps) / np.linalg.norm(np.atleast_2d(taps), axis=1, keepdims=True)


def assert_loads(path, expected, atol=1e-6, **settings):
    np.testing.assert_allclose(uwb.load_channel(path, **settings).responses, unit(expected), atol=atol)


def text(rows=TAPS, separator=",", cell="{:.6f}".format):
    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def indexed(body, first=0):
    return "".join(f"{number},{line}\n" for number, line in enumerate(body.splitlines(), first))


HEADER = ",".join(f"tap {n}" for n in range(24)) + "\n"
SAVED = {
    "clean": text(),
    "bom": text().encode("utf-8-sig"),
    "utf16": text().encode("utf-16"),
    "utf16_without_mark": text().encode("utf-16-le"),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "decimal_commas": text(separator=";").replace(".", ","),
    "quoted_decimal_commas": text(cell=lambda x: f'"{x:.6f}"'.replace(".", ",")),
    "tabs": text(separator="\t"),
    "spaces": text(separator="  "),
    "spaces_and_decimal_commas": text(separator=" ").replace(".", ","),
    "header": HEADER + text(),
    "title": ("Messung Büro, 2024\n\n" + HEADER + text()).encode("cp1252"),
    "comment": "# saved by numpy\n" + text(cell="{:.18e}".format),
    "index": indexed(text(), 1),
    "pandas": "," + ",".join(map(str, range(24))) + "\n" + indexed(text()),
    "pandas_without_index": ",".join(map(str, range(24))) + "\n" + text(),
    "row_labels": "".join(f"room {n},{line}\n" for n, line in enumerate(text().splitlines())),
    "notes": HEADER.replace("\n", ",note\n") + text().replace("\n", ",door open\n"),
    "empty_rows": "\n" + text().replace("\n", "\n,,,\n\n"),
    "trailing_separator": text().replace("\n", ",\n"),
    "excel_hint": "sep=;\n" + text(separator=";"),
    "unicode_minus": text().replace("-", "−"),
    "columns": text(TAPS.T),
    "columns_with_index": "n,a,b,c,d,e,f\n" + indexed(text(TAPS.T)),
    "all_at_once": ("Title\n;" + HEADER.replace(",", ";") + indexed(text()).replace(",", ";").replace(".", ","))
    .replace("\n", ";\r\n")
    .encode("utf-16"),
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it(form, tmp_path):
    content = SAVED[form]
    (tmp_path / "TAPS.CSV").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_loads(tmp_path / "TAPS.CSV", TAPS)


@pytest.mark.parametrize("cell", ["{0.real:f}{0.imag:+f}i", " ({0.real:e}{0.imag:+e}j)", "{0.real:f} + {0.imag:f}i"])
def test_complex_text(cell, tmp_path):
    (tmp_path / "a.csv").write_text(text(COMPLEX, cell=cell.format))
    assert_loads(tmp_path / "a.csv", COMPLEX)


@pytest.mark.parametrize("header", ["real,imag", "I,Q", "h_re,h_im"])
def test_real_and_imaginary_columns(header, tmp_path):
    (tmp_path / "a.csv").write_text(f"{header}\n" + text(zip(COMPLEX[0].real, COMPLEX[0].imag, strict=True)))
    assert_loads(tmp_path / "a.csv", COMPLEX[0])


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:

        def store(group, name, value):
            value = np.atleast_2d(value).T
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            return group.create_dataset(name, data=value)

        for name, value in variables.items():
            if isinstance(value, list):
                references = [store(file.require_group("#refs#"), str(n), cell).ref for n, cell in enumerate(value)]
                file.create_dataset(name, data=[references], dtype=h5py.ref_dtype)
            else:
                store(file, name, value)


def save_v5(path, **variables):
    savemat(path, {k: np.array(v, dtype=object) if isinstance(v, list) else v for k, v in variables.items()})


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_matlab_arrays(save, tmp_path):
    path = tmp_path / "a.mat"
    for stored, expected in ((TAPS, TAPS), (TAPS.T, TAPS), (COMPLEX.T, COMPLEX), (TAPS[0][:, None], TAPS[0])):
        save(path, h=stored, fs=5e8)
        assert_loads(path, expected)
    save(path, cells=[TAPS[0], TAPS[1, :10]])
    assert_loads(path, [TAPS[0], np.pad(TAPS[1, :10], (0, 14))])
    save(path, first=TAPS, second=COMPLEX)
    assert_loads(path, COMPLEX, variable="second")
    with pytest.raises(uwb.InputError, match=r"channel\.variable to one of first, second"):
        uwb.load_channel(path)
    save(path, h=np.full((4, 4), -np.inf))
    with pytest.raises(uwb.InputError, match="row 1, column 1 is -inf"):
        uwb.load_channel(path)


def test_numpy_arrays_folders_and_globs(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(TAPS[:3] * 1e-200).astype(">f8"))
    np.savez_compressed(tmp_path / "b.npz", taps=TAPS[3:], note="office")
    (tmp_path / "README.txt").write_text("Measured in the office.")
    assert_loads(tmp_path, TAPS)
    assert_loads(tmp_path / "*.np?", TAPS)
    first = uwb.load_channel(tmp_path).draw(50, 2, torch.Generator().manual_seed(0))[:, :, 0]
    from_a = torch.isin(first, torch.tensor(unit(TAPS)[:3, 0]).float())
    assert (from_a.sum(1) == 1).all()


def test_ray_files(tmp_path):
    times = np.array([[4.0, 6, 10, 0], [0, 2, 4, 8]]).T
    amplitudes = np.array([[1, -0.5, 0.25, 0], [0.5, 1, -1, 0.2]]).T
    expected = [[1, -0.5, 0, 0.25, 0], [0.5, 1, -1, 0, 0.2]]
    savemat(tmp_path / "a.mat", {"t_ct": times, "h_ct": amplitudes, "t0": [4, 0], "np": [3, 4]})
    assert_loads(tmp_path / "a.mat", expected, taps=5)
    (tmp_path / "a.csv").write_text(text(np.stack([times, amplitudes], 2).reshape(4, 4)).replace("\n", ",\n"))
    assert_loads(tmp_path / "a.csv", expected, taps=5, delay_unit_ns=1)
    (tmp_path / "b.csv").write_text("Time (ps),gain\n" + text(zip(1000 * times[:, 1], amplitudes[:, 1], strict=True)))
    assert_loads(tmp_path / "b.csv", expected[1], taps=5)
    (tmp_path / "c.csv").write_text((tmp_path / "b.csv").read_text().replace("Time (ps),gain", "Time,gain\nps,V"))
    assert_loads(tmp_path / "c.csv", expected[1], taps=5)


def smooth(time_ns):
    """A response with no energy above the chip rate's band, so that resampling must simply sample it."""
    return np.exp(-(((time_ns - 24) / 6) ** 2))


def decaranging(records=2, first_path=40.25):
    samples = (1e6 * smooth((np.arange(140) - first_path) * 1000 / 998.4)).round().astype(int)
    samples[:38] = 5000
    record = f"RX OK WInd(0735), HLP({first_path:09.4f}), PSC(0274)\r\nAccum Len 140\r\n"
    return "File: a.log\r\n\r\n" + records * (
        record + "".join(f"{x}, {-x}\r\n" for x in samples) + "\r\nRX E\0 WInd(0735)\r\n"
    )


def test_decaranging_is_aligned_and_resampled(tmp_path):
    (tmp_path / "a.log").write_text(decaranging(), newline="")
    assert_loads(tmp_path / "a.log", 2 * [(1 - 1j) * smooth(2.0 * np.arange(30))], atol=1e-3, taps=30)
    assert "skipped 2 of the 4 records in a.log" in " ".join(uwb.load_channel(tmp_path / "a.log").report)


@pytest.mark.parametrize("period_ns", [0.25, 1.3, 3.0])
def test_a_stated_sample_period(period_ns, tmp_path):
    np.save(tmp_path / "a.npy", smooth(period_ns * np.arange(int(100 / period_ns))))
    assert_loads(
        tmp_path / "a.npy", smooth(2.0 * np.arange(30)), 2e-3, taps=30, sample_period_ns=period_ns, first_path_db=300
    )


def test_resampling_removes_what_the_chips_cannot_carry(tmp_path):
    time = 0.5 * np.arange(200)
    np.save(tmp_path / "a.npy", smooth(time) * (1 + np.cos(2 * np.pi * 0.6 * time)))
    assert_loads(
        tmp_path / "a.npy", smooth(2.0 * np.arange(30)), 2e-3, taps=30, sample_period_ns=0.5, first_path_db=300
    )


def test_ewine_magnitudes(tmp_path):
    header = ",".join(["NLOS", "RANGE", "FP_IDX", *(f"M{n}" for n in range(12)), *(f"CIR{n}" for n in range(120))])
    rows = [[0, 3.5, first, *12 * [7], *(1000 * smooth(np.arange(120.0) - first))] for first in (20, 31)]
    (tmp_path / "a.csv").write_text(header + "\n" + text(rows))
    assert_loads(tmp_path / "a.csv", 2 * [smooth(2.0 * np.arange(30))], atol=1e-3, taps=30)
    assert "no sign or phase" in " ".join(uwb.load_channel(tmp_path / "a.csv").report)
    assert uwb.load_channel(tmp_path / "a.csv", random_phase=True).responses.is_complex()


@ignored("may hold I and Q")
def test_late_responses_are_aligned_and_the_cut_is_reported(tmp_path):
    np.save(tmp_path / "a.npy", [[1e-3, -1e-3, 2, 2, 1, 0], [1e-3, 2, 2, 1, 0, 0]])
    assert_loads(tmp_path / "a.npy", [[1, 1], [1, 1]], taps=2)
    assert "cut 11.11% of the rest" in " ".join(uwb.load_channel(tmp_path / "a.npy", taps=2).report)


def test_a_faded_first_tap_of_an_aligned_set_stays(tmp_path):
    taps = TAPS.copy()
    taps[0, 0] = 1e-4
    np.save(tmp_path / "a.npy", taps)
    assert_loads(tmp_path / "a.npy", taps)


def npy_bytes(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


FAULTY = {
    "nan.csv": (text().replace("0.700000", "NaN"), "line 3, column 1 is nan"),
    "word.csv": (text().replace("0.700000", "0.7x"), "line 3, column 1: '0.7x' is not a number"),
    "first_word.csv": (text().replace("0.900000", "n/a"), "line 1, column 1: 'n/a' is not a number"),
    "div0.csv": (text().replace("0.900000", "#DIV/0!"), "line 1, column 1: '#DIV/0!' is not a number"),
    "brackets.csv": (text().replace("-0.800000", "(0.8)"), "line 2, column 1: '(0.8)' is not a number"),
    "grouped.csv": ("1,234;500;2,100;40\n", "may group thousands"),
    "ewine_short.csv": ("FP_IDX,CIR0,CIR1,CIR2,CIR3,CIR4\n0,5,2,1\n", "must name every column"),
    "gap.csv": (text().replace("0.700000", ""), "line 3, column 1: '' is not a number"),
    "cut.csv": (text()[:-40], "line 6 has 20 values"),
    "zeros.csv": (text(0 * TAPS), "holds only empty records"),
    "square.csv": (text(RANDOM.normal(size=(8, 8))), "channel.layout=rows or channel.layout=columns"),
    "two_columns.csv": (text(TAPS[:2].T), "real_imag"),
    "one_or_two.csv": ("0,5\n-0,25\n0,125\n", "channel.decimal=comma"),
    "thousands.csv": ("1,234;0.5;0.1\n", "thousands"),
    "empty.csv": ("", "no rows of numbers"),
    "binary.csv": (b"\x89PNG\x00\x01\x02\x03\x04\x05", "not a text file"),
    "cut.log": (decaranging()[:-200], "record 2 (line 147) is cut off"),
    "objects.npy": (npy_bytes(np.array([{"a": 1}])), "pickled"),
    "cut.npy": (npy_bytes(TAPS)[:-8], "cut off"),
    "claims_to_be_huge.npy": (
        npy_bytes(TAPS).replace(b"(6, 24), }      ", b"(6000000, 24), }"),
        "past the limit of 256 MiB",
    ),
    "cube.npy": (npy_bytes(np.ones((2, 3, 4))), "reshape"),
    "transposed.npy": (npy_bytes(TAPS.T), "channel.layout"),
    "damaged.mat": (b"MATLAB 5.0" + bytes(300), "damaged"),
}


@pytest.mark.parametrize("name", FAULTY)
def test_faults_are_reported_with_their_place(name, tmp_path):
    content, message = FAULTY[name]
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(uwb.InputError, match=re.escape(message)) as error:
        uwb.load_channel(tmp_path / name)
    assert name in str(error.value)


def test_settings_decide_ambiguous_files(tmp_path):
    (tmp_path / "a.csv").write_text("0,5\n-0,25\n0,125\n")
    assert_loads(tmp_path / "a.csv", [0.5, -0.25, 0.125], decimal="comma")
    (tmp_path / "b.csv").write_text(text(TAPS[:2].T))
    assert_loads(tmp_path / "b.csv", TAPS[:2], layout="columns")
    assert_loads(tmp_path / "b.csv", TAPS[0] + 1j * TAPS[1], layout="real_imag")


def test_a_large_file_is_refused_before_it_is_read(tmp_path):
    with (tmp_path / "a.csv").open("wb") as file:
        file.truncate(2**27)
    with pytest.raises(uwb.InputError, match="past the limit of 64 MiB"):
        uwb.load_channel(tmp_path / "a.csv")
