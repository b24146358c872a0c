"""Parity-check matrices in each form that Ldpc takes, and what only looks like one."""

import json
import re

import h5py
import numpy as np
import pytest
import scipy
import torch
from scipy import io, sparse

import thiruwb_torch as uwb
from tests.coding.matrices import alist, assert_encodes
from thiruwb_torch.coding.check_files import read_checks

H = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
QC = "4 2 3\n\n0 -1 1 2\n2 1 -1 0\n"
# The columns of each row's ones in that code, from 0.
QC_ONES = [[0, 7, 11], [1, 8, 9], [2, 6, 10], [2, 4, 9], [0, 5, 10], [1, 3, 11]]


def text(rows=H, separator=",", cell=str, start=lambda at: ""):
    lines = (start(at) + separator.join(map(cell, row)) for at, row in enumerate(rows))
    return "\n".join(lines) + "\n"


def read(folder, name, content):
    (folder / name).write_text(content, encoding="utf-8")
    return read_checks(folder / name)


TABLES = {
    "plain": text(),
    "spaces": text(separator=" "),
    "savetxt": "# H\n" + text(separator=" ", cell="{:.18e}".format),
    "german": "\ufeff" + text(separator=";", cell="{},00".format).replace("\n", ";\r\n"),
    "booleans": text(cell=lambda bit: str(bool(bit))),
    "title": "Hamming (7, 4)\n\n" + text(),
    "names": "b1,b2,b3,b4,b5,b6,b7\n" + text(),
    "labels": text(start="check {},".format),
    "pandas": ",0,1,2,3,4,5,6\n" + text(start="{},".format),
    "pandas_without_index": "0,1,2,3,4,5,6\n" + text(),
    "pandas_without_header": text(start="{},".format),
    "pandas_twice": ",0,1,2,3,4,5,6\n" + text(start="c{},".format),
    "r": '"","V1","V2","V3","V4","V5","V6","V7"\n' + text(start=lambda at: f'"{at + 1}",'),
    "numbered": "0,1,2,3,4,5,6,7\n" + text(start=lambda at: f"{at + 1},"),
    "corner": "check,1,2,3,4,5,6,7\n" + text(start=lambda at: f"{at + 1},"),
    "alist": alist(H),
    "alist_in_one_line": alist(H).replace("\n", " "),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_text_gives_its_matrix(name, tmp_path):
    assert np.array_equal(read(tmp_path, "a.txt", TABLES[name]), H)


def save_v73(path, matrix):
    columns = sparse.csc_array(matrix)
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("H")
        group.attrs["MATLAB_sparse"] = np.uint64(len(matrix))
        group["data"] = columns.data.astype(np.uint8)
        group["ir"] = columns.indices.astype(np.uint64)
        group["jc"] = columns.indptr.astype(np.uint64)


def save_dense_v73(path, matrix):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["H"] = matrix.T


WRITERS = {
    "a.npy": lambda path: np.save(path, H),
    "bool.npy": lambda path: np.save(path, np.asfortranarray(H, bool)),
    "a.npz": lambda path: np.savez(path, H=H, G=H[:2]),
    "csr.npz": lambda path: sparse.save_npz(path, sparse.csr_matrix(H)),
    "csc.npz": lambda path: sparse.save_npz(path, sparse.csc_array(H)),
    "coo.npz": lambda path: sparse.save_npz(path, sparse.coo_array(H)),
    "dense.mat": lambda path: io.savemat(path, {"checks": H, "n": 7, "name": "x"}),
    "sparse.mat": lambda path: io.savemat(path, {"H": sparse.csc_array(H * 1.0), "G": H[:2]}),
    "logical.mat": lambda path: io.savemat(path, {"pcm": sparse.csc_array(H > 0)}),
    "struct.mat": lambda path: io.savemat(path, {"code": {"H": sparse.csc_array(H * 1.0), "n": 7}}),
    "sparse_v73.mat": lambda path: save_v73(path, H),
    "dense_v73.mat": lambda path: save_dense_v73(path, H),
}


@pytest.mark.parametrize("name", WRITERS)
def test_an_array_file_gives_its_matrix(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert np.array_equal(read_checks(tmp_path / name), H)
    assert_encodes(uwb.Ldpc(7, tmp_path / name), H)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.ndarray.tolist,
        sparse.csr_matrix,
        torch.tensor,
        lambda rows: torch.tensor(rows).bool().to_sparse(),
        lambda rows: torch.tensor(rows).bfloat16().requires_grad_(),
    ],
)
def test_a_matrix_may_be_given_itself(convert):
    code = uwb.Ldpc(matrix=convert(H))
    assert (code.length, code.message_bits) == (7, 4)
    assert_encodes(code, H)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.qc", QC),
        ("a.txt", QC),
        ("a.qc", "# a code\n" + QC + "\n# all are sent\n1 1 1 1\n"),
        ("a.qc", QC.replace(" ", ";").replace("-", "\u2212").replace("3\n", "3;\r\n")),
    ],
)
def test_shifts_move_the_identity_to_the_right(name, content, tmp_path):
    matrix = read(tmp_path, name, content)
    assert matrix.shape == (6, 12)
    assert [np.flatnonzero(row).tolist() for row in matrix] == QC_ONES


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "no rows of numbers"),
        ("a.csv", text(H.T), "transpose it"),
        ("a.csv", text(np.argwhere(H)), "lists the places"),
        ("a.csv", text(np.argwhere(H)[::-1] + 1), "lists the places"),
        ("a.csv", text(np.argwhere(H).T), "lists the places"),
        ("a.csv", "row,column\n0,0\n1,1\n2,1\n3,0\n", "lists the places|transpose"),
        ("a.txt", QC[6:], r"base matrix.*\.qc"),
        ("a.txt", text(separator=""), "between the entries"),
        ("a.txt", text(start=lambda at: "[").replace("\n", ", ]\n"), "brackets"),
        ("a.txt", "3 7\n" + text(separator=" "), "line 1 has 2 values"),
        ("a.txt", alist(H)[:-2], "weights say"),
        ("a.csv", text(H / 2), "0.5 in row 1, column 1"),
        ("a.csv", "1,1,0,1\n0,1,1,0\n1,0", "line 3 has 2 values"),
        ("a.csv", text(0 * H), "only zeros"),
        ("a.csv", text().replace("0", ""), "line 1, column 3|line 1 has"),
        ("a.csv", text()[:-3], "values where"),
        ("a.qc", QC[6:], "must start with"),
        ("a.qc", QC.replace("4 2", "2 4"), "line 3 has 4 values"),
        ("a.qc", QC.replace("4 2", "4 3"), "has 2 rows"),
        ("a.qc", QC.replace("4 2", "4 1"), "line 4 is a row beyond"),
        ("a.qc", QC.replace("4 2 3", "4 2 2"), "the shift 2"),
        ("a.qc", QC.replace("4 2 3", "4 2 99999"), "pass the limit"),
        ("a.qc", QC.replace("-1", "-"), "-1 for a block of zeros"),
        ("a.qc", QC + "0 1 1 1", "line 5 punctures"),
        ("a.qc", "1 1 3\n-1", "only zeros"),
        ("a.mat", "1 0 1", "is not a .mat file"),
    ],
)
def test_a_doubtful_text_is_refused(name, content, message, tmp_path):
    with pytest.raises(uwb.InputError, match=message):
        read(tmp_path, name, content)


def test_the_advice_for_coordinates_gives_the_matrix(tmp_path, monkeypatch):
    with pytest.raises(uwb.InputError) as refusal:
        read(tmp_path, "a.csv", text(np.argwhere(H)))
    monkeypatch.chdir(tmp_path)
    rows, columns = H.nonzero()
    advice = re.search(r"scipy\.(sparse.*\))", str(refusal.value))[0]
    exec(advice, {"scipy": scipy, "rows": rows, "columns": columns})
    assert np.array_equal(read_checks(tmp_path / "H.npz"), H)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"A": H, "B": H}, "the arrays A, B; .* named H"),
        ({"G": H}, "generator"),
        ({"n": 7}, "no array"),
        ({"H": np.stack([H, H])}, r"shape \[2, 3, 7\]"),
        ({"H": sparse.eye_array(32_400, 64_800, format="csc")}, "shorter code"),
    ],
)
def test_a_doubtful_mat_file_is_refused(variables, message, tmp_path):
    io.savemat(tmp_path / "a.mat", variables)
    with pytest.raises(uwb.InputError, match=message):
        uwb.Ldpc(path=tmp_path / "a.mat")


def test_an_index_outside_a_sparse_matrix_is_refused(tmp_path):
    matrix = sparse.csr_array(H)
    matrix.indices[3] = 10**9
    sparse.save_npz(tmp_path / "a.npz", matrix)
    with pytest.raises(uwb.InputError, match="is damaged"):
        uwb.Ldpc(path=tmp_path / "a.npz")


def test_an_alist_that_may_be_transposed_is_doubted(tmp_path):
    with pytest.warns(UserWarning, match="7 checks on only 3 bits"):
        read(tmp_path, "a.alist", alist(H.T))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"length": torch.tensor(H)}, "pass it as matrix="),
        ({"path": H}, "pass it as matrix="),
        ({"path": "a.csv", "matrix": H}, "remove one"),
        ({"matrix": "a.csv"}, "a file goes in path"),
        ({"matrix": [[1, 1, 0], [1, 1]]}, "rows of one length"),
        ({"matrix": H * np.nan}, "nan in row 1"),
        ({"matrix": H, "length": 8}, r"system\.symbols=7"),
    ],
)
def test_wrong_arguments_are_refused(arguments, message):
    with pytest.raises(uwb.InputError, match=message):
        uwb.Ldpc(**arguments)


def test_a_command_takes_a_file_or_rows(run_command, tmp_path):
    WRITERS["sparse.mat"](tmp_path / "a.mat")
    rows = str(H.tolist()).replace(" ", "")
    common = [
        "fec=ldpc",
        "system.symbols=7",
        "snr_db=0",
        "stop.max_bits=400",
        "detectors=[rake]",
    ]
    for folder, given in {"a": "fec.path=a.mat", "b": f"fec.matrix={rows}"}.items():
        code, output = run_command("eval", *common, given, f"output_dir={folder}")
        assert code == 0, output
    first, second = ((tmp_path / folder / "results.json").read_text() for folder in "ab")
    assert json.loads(first)["rows"] == json.loads(second)["rows"]
