"""AFF3CT's .qc format: sizes, a base matrix of shifts, and any puncturing pattern."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.coding.parity_checks import require_entries

_ZERO_BLOCK = -1


class Line(NamedTuple):
    number: int
    cells: list[str]


def starts_like_qc(lines: list[Line]) -> bool:
    """Return whether three sizes stand above a wider row, and give its width."""
    if len(lines) < 2 or len(lines[0].cells) != 3:
        return False
    width = len(lines[1].cells)
    return width > 3 and lines[0].cells[0] == str(width)


def parse_qc(lines: list[Line], path: Path) -> np.ndarray:
    """Return the lifted matrix. A shift s is the identity, moved s to the right."""
    sizes = _integers(lines[0], path) if lines else []
    if len(sizes) != 3 or min(sizes) < 1:
        raise InputError(
            f"{path} must start with the columns and the rows of its base matrix, and "
            "the size of a block, as in 24 12 27; add that line"
        )
    columns, rows, lifting = sizes
    require_entries(rows * lifting, columns * lifting)
    below = lines[1:]
    for line in below:
        if len(line.cells) != columns:
            raise InputError(
                f"{path}, line {line.number} has {len(line.cells)} values, but the file "
                f"starts with {columns} columns and {rows} rows; correct one of them"
            )
    if not rows <= len(below) <= rows + 1:
        raise InputError(
            f"{path} has {len(below)} rows where its first line says {rows}; correct that line, or copy the file again"
        )
    if len(below) > rows:
        _require_no_puncturing(below[rows], rows, path)
    shifts = np.array([_shifts(line, lifting, path) for line in below[:rows]])
    matrix = np.zeros((rows, lifting, columns, lifting), bool)
    places = np.arange(lifting)
    for row, column in np.argwhere(shifts != _ZERO_BLOCK):
        matrix[row, places, column, (places + shifts[row, column]) % lifting] = True
    return matrix.reshape(rows * lifting, columns * lifting)


def _integers(line: Line, path: Path) -> list[int]:
    for cell in line.cells:
        if not re.fullmatch(r"[-+]?[0-9]{1,9}", cell):
            raise InputError(
                f"{path}, line {line.number} has {cell[:20]!r}; a .qc file holds whole "
                "numbers and # comments, with -1 for a block of zeros"
            )
    return list(map(int, line.cells))


def _shifts(line: Line, lifting: int, path: Path) -> list[int]:
    shifts = _integers(line, path)
    for shift in shifts:
        # Standards reduce a shift for a smaller block in different ways.
        if not _ZERO_BLOCK <= shift < lifting:
            raise InputError(
                f"{path}, line {line.number} has the shift {shift}, outside -1 to "
                f"{lifting - 1}; reduce it to blocks of {lifting} as its standard says"
            )
    return shifts


def _require_no_puncturing(line: Line, rows: int, path: Path) -> None:
    pattern = set(_integers(line, path))
    if not pattern <= {0, 1}:
        raise InputError(
            f"{path}, line {line.number} is a row beyond the {rows} that its first line says; correct that line"
        )
    if 0 in pattern:
        raise InputError(
            f"{path}, line {line.number} punctures the code, and Ldpc sends every bit; "
            "remove that line to use the whole code, at its lower rate"
        )
