"""Text files as people save them: any encoding, separator and decimal mark, with titles, headers and gaps."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thiruwb_torch.checks import InputError
from thiruwb_torch.files.storage import require_file

MAX_TEXT_BYTES = 64 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = (";", "\t", "|", ",", " ")
_COMMENTS = ("#", "%", "//")
_SAMPLE_LINES = 20


def read_text(path: Path) -> str:
    """A file's text, with newlines as \\n."""
    require_file(path, MAX_TEXT_BYTES)
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Only numbers are read from these files, and every code page spells them alike.
        text = data.decode("cp1252" if encoding == "utf-8" else encoding, errors="replace")
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path} is not a text file; save it as CSV, .npy, .npz or .mat")
    return re.sub(r"\r+\n|\r", "\n", text)


@dataclass(frozen=True)
class Table:
    values: np.ndarray  # [rows, columns], real or complex
    header: list[str]  # a name for each column, or none
    lines: list[int]  # the line that each row came from
    first_column: int  # the file's column that `values` starts at, from 1


def parse_table(text: str, path: Path, decimal: str = "auto") -> Table:
    """The numbers in a text, without any column of row labels. `decimal` is "auto", "point" or "comma"."""
    numbered = [(number, line.strip(" \xa0")) for number, line in enumerate(text.replace("−", "-").split("\n"), 1)]
    numbered = [(number, line) for number, line in numbered if line.strip(" \t;,|\"'\xa0")]
    sample = [line for _, line in numbered if not line.startswith(_COMMENTS)][-_SAMPLE_LINES:]
    separator = _separator(sample, path, decimal)
    rows = [(number, _cells(line, separator)) for number, line in numbered if not line.startswith(_COMMENTS)]
    widths = Counter(len(cells) for _, cells in rows[:1000] if _is_data(cells))
    if not widths:
        raise InputError(f"{path} holds no rows of numbers; it needs one response in each row or in each column")
    width = max(widths, key=lambda size: (widths[size], size))
    start = next(
        index
        for index, (_, cells) in enumerate(rows)
        if _is_data(cells) and (len(cells) == width or _number(cells[0]) is not None)
    )
    if start + 1 < len(rows) and _numbers_the_columns(rows[start][1]):
        start += 1
    above = [line for number, line in numbered if number < rows[start][0]]
    header = _cells(above[-1].lstrip("#%/ "), separator) if above else []
    rows = rows[start:]
    skipped = 0
    while all(len(cells) > skipped + 1 and _is_label(cells[skipped]) for _, cells in rows):
        skipped += 1
    values = np.array([_parse_row(cells, width, skipped, f"{path}, line {number}") for number, cells in rows])
    _require_one_decimal_mark(rows, skipped, path, decimal)
    # R and pandas may leave the index column without a name.
    header = [""] * (len(header) == width - 1) + header
    header = header[skipped:] if len(header) == width else []
    return Table(values, header, [number for number, _ in rows], skipped + 1)


def _separator(sample: list[str], path: Path, decimal: str) -> str:
    """The separator under which most lines are numbers."""

    def score(separator: str) -> tuple[int, int]:
        rows = [_cells(line, separator) for line in sample]
        return sum(all(_number(cell) is not None for cell in row) for row in rows), sum(map(_is_data, rows))

    candidates = [mark for mark in _SEPARATORS if any(mark in line for line in sample)] or [";"]
    best = max([*candidates, ";"], key=score)
    with_comma = [line for line in sample if "," in line and _is_data(_cells(line, best))]
    if best == "," and with_comma and all(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", line) for line in with_comma):
        if decimal == "auto":
            raise InputError(
                f"{path}: {with_comma[0]!r} may be one number or two; set channel.decimal=comma for one, or "
                "channel.decimal=point for two"
            )
        return ";" if decimal == "comma" else ","
    return best


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        # MATLAB prints a complex number as 0.1 + 0.2i.
        cells = re.sub(r"\s*([-+])\s+(?=[\d.,]+(?:[eE][-+]?\d+)?[ij])", r"\1", line).split()
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    cells = [cell.strip().strip("\"'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | complex | None:
    if "_" in cell:
        return None
    cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        pass
    # Python would read a lone i, such as the header of an in-phase column, as √−1.
    if not re.search(r"\d|nan|inf", cell, re.IGNORECASE):
        return None
    cell = re.sub(r"\s*([-+()])\s*", r"\1", cell).replace("+-", "-")
    try:
        return complex(re.sub(r"[iIJ](?=\)?$)", "j", cell))
    except ValueError:
        return None


def _is_label(cell: str) -> bool:
    """Text, a date or nothing, as opposed to a number or a mistyped one."""
    return _number(cell) is None and not re.fullmatch(r"[-+(]?[\d.,]+\S{0,2}", cell)


def _is_data(cells: list[str]) -> bool:
    return 2 * sum(_number(cell) is not None for cell in cells[:50]) >= max(1, len(cells[:50]))


def _numbers_the_columns(cells: list[str]) -> bool:
    """Whether this is a header like the 0, 1, 2, … of pandas."""
    numbers = cells[1:] if _number(cells[0]) is None else cells
    return len(cells) >= 3 and any(numbers == [str(first + n) for n in range(len(numbers))] for first in (0, 1))


def _parse_row(cells: list[str], width: int, skipped: int, place: str) -> np.ndarray:
    if len(cells) != width:
        raise InputError(f"{place} has {len(cells)} values where the others have {width}; complete or remove it")
    numbers = [_number(cell) for cell in cells[skipped:]]
    if None in numbers:
        column = skipped + numbers.index(None)
        raise InputError(f"{place}, column {column + 1}: {cells[column][:40]!r} is not a number; correct it")
    return np.array(numbers)


def _require_one_decimal_mark(rows: list[tuple[int, list[str]]], skipped: int, path: Path, decimal: str) -> None:
    """With both marks in use, one of them groups thousands."""
    first = {
        name: next((number for number, cells in rows if mark in "".join(cells[skipped:])), None)
        for name, mark in (("point", "."), ("comma", ","))
    }
    used = [name for name, line in first.items() if line is not None]
    if len(used) == 2 or (used and decimal not in ("auto", used[0])):
        wrong = used[-1] if decimal != used[-1] else used[0]
        raise InputError(
            f"{path}, line {first[wrong]} has a {wrong} in a number, which is not the file's decimal mark; "
            "remove any thousands separators, or check channel.decimal"
        )
