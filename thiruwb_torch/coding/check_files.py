"""Reading a parity-check matrix from an alist, a .qc file, a table or an array file."""

import re
import warnings
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import ARRAY_SUFFIXES
from thiruwb_torch._support.files.cells import split_lines
from thiruwb_torch._support.files.encoding import read_text
from thiruwb_torch._support.files.matrices import read_matrices
from thiruwb_torch._support.files.text import NoNumbers, parse_matrix
from thiruwb_torch.coding.check_arrays import as_checks
from thiruwb_torch.coding.parity_checks import read_alist, require_entries
from thiruwb_torch.coding.quasi_cyclic import Line, parse_qc, starts_like_qc


def read_checks(path: Path) -> np.ndarray:
    """Return a file's matrix as booleans [checks, bits]."""
    suffix = path.suffix.lower()
    if suffix in ARRAY_SUFFIXES:
        return _from_variables(path)
    text = read_text(path)
    lines = _lines_of(text)
    first_cell = lines[0].cells[0] if lines else ""
    # A table starts with a name, a 0 or a 1, and the other formats with a size.
    starts_with_a_size = first_cell.isdecimal() and first_cell not in ("0", "1")
    if starts_with_a_size or suffix == ".alist":
        try:
            return _from_alist(path)
        except InputError:
            widths = [len(line.cells) for line in lines]
            starts_like_an_alist = widths[:2] == [2, 2] and max(widths) > 2
            if starts_like_an_alist or suffix == ".alist":
                raise
    if suffix == ".qc" or (starts_with_a_size and starts_like_qc(lines)):
        return as_checks(parse_qc(lines, path), str(path))
    return _from_table(text, path)


def _lines_of(text: str) -> list[Line]:
    """Return the lines that hold more than a comment."""
    lines = []
    for number, line in enumerate(split_lines(text), 1):
        content = re.split(r"[#%]|//", line)[0]
        if cells := re.findall(r"[^\s,;\"]+", content):
            lines.append(Line(number, cells))
    return lines


def _from_alist(path: Path) -> np.ndarray:
    matrix = read_alist(path)
    checks, bits = matrix.shape
    if checks > bits:
        warnings.warn(
            f"{path} has {checks} checks on only {bits} bits. Unless so many are "
            "meant, it lists its rows first: an alist starts with its bits",
            stacklevel=4,
        )
    return matrix


def _from_variables(path: Path) -> np.ndarray:
    matrices = read_matrices(path, require_entries)
    named_h = [name for name in matrices if _last_part(name) in ("H", "h")]
    names = named_h or list(matrices)
    if len(names) != 1:
        found = f"the arrays {', '.join(names[:6])}" if names else "no array"
        raise InputError(f"{path} holds {found}; save one parity-check matrix in it, named H")
    if _last_part(names[0]) == "G":
        raise InputError(
            f"{path} holds only G, the usual name of a generator matrix; save the parity-check matrix, named H"
        )
    return as_checks(matrices[names[0]], str(path))


def _last_part(name: str) -> str:
    return name.rpartition(".")[2]


def _from_table(text: str, path: Path) -> np.ndarray:
    # That is how pandas, R and spreadsheets save a matrix of booleans.
    text = re.sub(r"(?i)\btrue\b", "1", text)
    text = re.sub(r"(?i)\bfalse\b", "0", text)
    try:
        table = parse_matrix(text, path, is_whole=True)
    except NoNumbers:
        raise InputError(f"{path} holds no rows of numbers; give each check a row of 0 and 1") from None
    lines = text.split("\n")
    for number in table.lines:
        # A first column such as "[1" would be skipped as labels.
        if re.search(r"[\[{(][01]\b", lines[number - 1]):
            raise InputError(f"{path}, line {number} has brackets; remove them")
    values = table.values
    # A header's first cell may be the corner above an index column.
    has_header = _numbers_them(values[0]) or _numbers_them(values[0, 1:])
    if len(values) > 1 and has_header:
        values = values[1:]
    if values.shape[1] > 1 and _numbers_them(values[:, 0]):
        values = values[:, 1:]
    return as_checks(values, str(path))


def _numbers_them(values: np.ndarray) -> bool:
    """Return whether values count from 0 or 1, and so far that they are no bits."""
    counts_up = values.size and values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(counts_up and values[-1] not in (0, 1))
