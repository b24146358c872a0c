"""Tables whose cells hold whole responses as lists, as pandas writes a column of arrays."""

import csv
import re
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import Variable
from thiruwb_torch._support.files.cells import COMMENT, join_quoted_lines

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|nan|inf)"
_VALUE = re.compile(rf"{_NUMBER}(?:\s*[-+]\s*{_NUMBER}[ij]|[ij])?")
# Brackets may nest once, for pairs of parts.
_BRACKETED = re.compile(r"\[(?:[^\[\]\"]|\[[^\[\]\"]*\])*+\]|\{[^{}\"]*\}")
_TYPES = re.compile(r"np\.\w+|array|tensor|,?\s*dtype=[\w.]+")
_LEAST_LENGTH = 3


def list_variables(text: str, path: Path) -> dict[str, Variable] | None:
    """Return each column of lists as cells, by its name, or None for a text that has no such column."""
    lists: list[str] = []

    def set_aside(match: re.Match[str]) -> str:
        if len(_VALUE.findall(match[0])) < _LEAST_LENGTH:
            return match[0]
        lists.append(match[0])
        return f"\0{len(lists) - 1}\0"

    # A list in brackets may hold the separator and line breaks without being quoted.
    lines = _BRACKETED.sub(set_aside, text).split("\n")
    for separator in ",;\t|":
        records = [record for _, record in join_quoted_lines(lines, separator)]
        records = list(filter(_is_record, records))
        if not records or not any(map(_is_list, _cells(records[-1], separator))):
            continue
        rows = [_cells(record, separator) for record in records]
        first = next(at for at, cells in enumerate(rows) if any(map(_is_list, cells)))
        width = len(rows[-1])
        has_header = first > 0 and len(rows[first - 1]) == width
        if not lists and not (has_header and width > 1):
            continue
        names = rows[first - 1] if has_header else [f"column_{at + 1}" for at in range(width)]
        if uneven := [at for at in range(first, len(rows)) if len(rows[at]) != width]:
            raise InputError(f"{path}, row {uneven[0] - first + 1} has not {width} cells; complete or remove it")
        return {
            name.replace(".", "_"): [
                _parse(re.sub(r"\0(\d+)\0", lambda match: lists[int(match[1])], cell), f"{path}, {name} in row {row}")
                for row, cell in enumerate(column, 1)
            ]
            for name, column in zip(names, zip(*rows[first:], strict=True), strict=True)
            if 2 * sum(map(_is_list, column)) > len(column)
        } or None
    return None


def _is_record(text: str) -> bool:
    is_blank = not text.strip(' \t,;"')
    return not (is_blank or COMMENT.match(text) or text.startswith("```"))


def _cells(line: str, separator: str) -> list[str]:
    csv.field_size_limit(max(csv.field_size_limit(), len(line)))
    cells = next(csv.reader([line.strip().rstrip(separator)], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _is_list(cell: str) -> bool:
    if "\0" in cell:
        return bool(re.fullmatch(r"\0\d+\0", _TYPES.sub("", cell).strip("() '")))
    is_numbers = not _VALUE.sub("", cell).strip("() \t,;|")
    # Without brackets it must be longer than a date.
    return is_numbers and len(re.split(r"[\s,;|]+", cell)) > 2 * _LEAST_LENGTH


def _parse(cell: str, place: str) -> np.ndarray:
    cell = _TYPES.sub("", cell)
    if "..." in cell:
        raise InputError(f"{place} was shortened with '...' when it was saved; save the arrays' tolist(), or a .npy")
    if rest := re.sub(r"[\s,;|()\[\]{}'\"]", "", _VALUE.sub("", cell)):
        raise InputError(f"{place} has {rest[:20]!r} among its numbers; correct it")
    words = [re.sub(r"\s", "", word) for word in _VALUE.findall(cell)]
    is_complex = any(word[-1] in "ij" for word in words)
    values = np.array([complex(re.sub("i$", "j", word)) if is_complex else float(word) for word in words])
    lengths = {len(_VALUE.findall(inner)) for inner in re.findall(r"[\[(]([^\[\]()]*)[\])]", cell)}
    if len(lengths) > 1:
        raise InputError(f"{place} holds lists of unequal lengths; give each response a row")
    inner = lengths.pop() if lengths else 1
    return values.reshape(-1, inner) if 1 < inner < len(values) else values
