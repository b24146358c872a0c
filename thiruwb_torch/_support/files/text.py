"""Tables as people save them: any separator and decimal mark, with titles, headers and gaps."""

import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError

_SEPARATORS = (";", "\t", "|", ",", " ")
# A spreadsheet's #DIV/0! or #N/A is a bad value, not a comment.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//|!")
_SAMPLE_LINES = 20


class NoNumbers(InputError):
    """A text that holds no table at all."""


@dataclass(frozen=True)
class TextTable:
    values: np.ndarray  # [rows, columns], real or complex
    header: list[str]  # a name for each column, or none
    lines: list[int]  # the line that each row came from
    columns: list[int]  # and the file's column, from 1, that each column came from
    labels: dict[str, list[str]] = field(default_factory=dict)  # the named columns of text
    lower_header: list[str] = field(default_factory=list)  # of a header in two lines, the second


def parse_table(text: str, path: Path, decimal: str = "auto") -> TextTable:
    """The numbers in a text, without columns of labels or notes. `decimal` is "auto", "point" or "comma"."""
    numbered = [(number, line.strip(" \xa0")) for number, line in enumerate(text.replace("−", "-").split("\n"), 1)]
    numbered = [(number, line) for number, line in numbered if line.strip(" \t;,|\"'\xa0")]
    sample = [line for _, line in numbered if not COMMENT.match(line)][-_SAMPLE_LINES:]
    separator = _separator(sample, path, decimal)
    rows = [(number, _cells(line, separator)) for number, line in numbered if not COMMENT.match(line)]
    widths = Counter(len(cells) for _, cells in rows[:1000] if _is_data(cells))
    if not widths:
        raise NoNumbers(f"{path} holds no rows of numbers; it needs one response in each row or in each column")
    width = max(widths, key=lambda size: (widths[size], size))
    rows = rows[_body([cells for _, cells in rows], width)]
    # A last column that is empty throughout still has its name.
    room = max(width, dict(numbered)[rows[0][0]].count(separator) + 1 if separator != " " else 0)
    header, lowest = _header([line for number, line in numbered if number < rows[0][0]], separator, width, room)
    kept = _numeric_columns([cells for _, cells in rows], width, bool(header))
    values = np.array([_parse_row(cells, width, kept, f"{path}, line {number}") for number, cells in rows])
    _require_one_decimal_mark([(number, [cells[at] for at in kept]) for number, cells in rows], path, decimal)
    if not header and (names := re.search(r"(?i)fp[ _-]?idx", text[:100_000])):
        raise InputError(f"{path} names {names[0]}, so its header must name every column; complete it")
    names_kept = [header[at] for at in kept] if header else []
    labels = {name: [cells[at] for _, cells in rows] for at, name in enumerate(header) if name and at not in kept}
    return TextTable(
        values,
        names_kept,
        [number for number, _ in rows],
        [at + 1 for at in kept],
        labels,
        [lowest[at] for at in kept] if header else [],
    )


def parse_matrix(text: str, path: Path) -> TextTable:
    """A text in which every line with a number is a row, below any titles and a header, and after any labels.

    A header or a first column of numbers is kept, since only the caller can tell it from data.
    """
    numbered = [(number, line.strip(" \xa0")) for number, line in enumerate(text.replace("−", "-").split("\n"), 1)]
    numbered = [(n, line) for n, line in numbered if line.strip(" \t;,|\"'\xa0") and not COMMENT.match(line)]
    separator = _separator([line for _, line in numbered[-_SAMPLE_LINES:]], path, "auto")
    rows = [(number, _cells(line, separator)) for number, line in numbered]
    width = len(rows[-1][1]) if rows else 0
    rows = list(itertools.dropwhile(lambda row: _is_title(row[1], width), rows))
    if not rows:
        raise NoNumbers(f"{path} holds a table without rows; fill it in")
    # Beside a header such as `,0,1,2`, the first column numbers the rows.
    is_indexed = len(rows) > 1 and _is_label(rows[0][1][0]) and _numbers_the_columns(rows[0][1])
    rows, kept = rows[is_indexed:], _numeric_columns([cells for _, cells in rows[is_indexed:]], width, False)
    kept = [at for at in kept if at or not is_indexed]
    values = np.array([_parse_row(cells, width, kept, f"{path}, line {number}") for number, cells in rows])
    _require_one_decimal_mark([(number, [cells[at] for at in kept]) for number, cells in rows], path, "auto")
    return TextTable(values, [], [number for number, _ in rows], [at + 1 for at in kept])


def _is_title(cells: list[str], width: int) -> bool:
    """Whether a line above a table is text. One as wide as the table that has any number is a row with a fault."""
    return all(map(_is_label, cells)) or (
        len(cells) != width and _is_label(cells[0]) and not (_is_data(cells) and len(cells) > 2)
    )


def _body(rows: list[list[str]], width: int) -> slice:
    """The rows between what a person or an instrument has put above and below them."""
    data = [at for at, cells in enumerate(rows) if _is_data(cells) and (len(cells) == width or _starts_a_row(cells))]
    start, end = data[0], len(rows)
    # Settings such as `Points,201` can be as wide as the table, but then a header follows them.
    first_number = next((at for at in data if _starts_a_row(rows[at])), start)
    if first_number > start and not _is_data(rows[first_number - 1]):
        start = first_number
    while end - 1 > data[-1] and _is_closing_line(rows[end - 1], width):
        end -= 1
    return slice(start + (start + 1 < end and _numbers_the_columns(rows[start])), end)


def _is_closing_line(cells: list[str], width: int) -> bool:
    """As opposed to a last row whose values are missing."""
    return "END" in map(str.upper, cells) or (_is_label(cells[0]) and len(cells) != width)


def _starts_a_row(cells: list[str]) -> bool:
    return _number(cells[0]) is not None


def _header(lines_above: list[str], separator: str, width: int, room: int) -> tuple[list[str], list[str]]:
    """The columns' names, from one line or two, as when units come second. Also the lower line alone."""
    names: list[str] = []
    lowest: list[str] = []
    for line in reversed(lines_above[-2:]):
        cells = _cells(line.lstrip("#%/! "), separator)
        if separator == " " and len(cells) != width:
            cells = re.sub(r"\s+(?=[(\[])", "", " ".join(cells)).split()
        if len(cells) <= room and (len(cells) > width or line.count(separator) + 1 == width):
            cells = (cells + [""] * width)[:width]
        # R leaves the index column without a name.
        cells = [""] * (len(cells) == width - 1 > 1) + cells
        if len(cells) != width or (names and any(_number(cell) is not None for cell in cells)):
            break
        # A title fills only its first cell.
        if names and width > 1 and not any(cells[1:]):
            break
        lowest = lowest or cells
        names = [" ".join(parts).strip() for parts in zip(cells, names or [""] * width, strict=True)]
    return names, lowest


def _numeric_columns(rows: list[list[str]], width: int, are_named: bool) -> list[int]:
    """All but the columns of labels at the left, and of notes at the right. With names to go by, also those between."""

    def is_text(column: int) -> bool:
        return all(len(cells) == width and _is_label(cells[column]) for cells in rows)

    first, end = 0, width
    while first + 1 < end and is_text(first):
        first += 1
    while first + 1 < end and len(rows) > 1 and is_text(end - 1):
        end -= 1
    between = {at for at in range(first + 1, end - 1) if are_named and len(rows) > 1 and is_text(at)}
    return [at for at in range(first, end) if at not in between or not any(cells[at] for cells in rows)]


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
    # Python would read the header of an in-phase column, i, as √−1, and an accountant's (0.5) as positive.
    if not re.search(r"(\d\.?|nan|inf)[ij]", cell, re.IGNORECASE):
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


def _parse_row(cells: list[str], width: int, kept: list[int], place: str) -> np.ndarray:
    if len(cells) != width:
        raise InputError(f"{place} has {len(cells)} values where the others have {width}; complete or remove it")
    numbers = [_number(cells[column]) for column in kept]
    if None in numbers:
        column = kept[numbers.index(None)]
        raise InputError(f"{place}, column {column + 1}: {cells[column][:40]!r} is not a number; correct it")
    return np.array(numbers)


def _require_one_decimal_mark(rows: list[tuple[int, list[str]]], path: Path, decimal: str) -> None:
    """With both marks in use, one of them groups thousands."""
    first = {
        name: next((number for number, cells in rows if mark in "".join(cells)), None)
        for name, mark in (("point", "."), ("comma", ","))
    }
    used = [name for name, line in first.items() if line is not None]
    with_comma = (cell for _, cells in rows for cell in cells if "," in cell)
    if used == ["comma"] and decimal == "auto" and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", c) for c in with_comma):
        raise InputError(
            f"{path}, line {first['comma']}: its commas may group thousands; remove them, or set channel.decimal=comma"
        )
    if len(used) == 2 or (used and decimal not in ("auto", used[0])):
        wrong = used[-1] if decimal != used[-1] else used[0]
        raise InputError(
            f"{path}, line {first[wrong]} has a {wrong} in a number, which is not the file's decimal mark; "
            "remove any thousands separators, or check channel.decimal"
        )
