"""Reading the hops, polarities or signatures of a spreading code from a file."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import (
    ARRAY_SUFFIXES,
    json_variables,
    read_variables,
)
from thiruwb_torch._support.files.encoding import read_text
from thiruwb_torch._support.files.text import parse_matrix
from thiruwb_torch._support.files.text_table import TextTable

ARRAY_NAMES = ("hops", "polarity", "signatures")
# A line that holds only an array's name, perhaps quoted or as a comment.
_HEADING = re.compile(rf"(?im)^[#%\"' \t]*({'|'.join(ARRAY_NAMES)})[\"' \t:=,;]*$")


def read_code(file: Any, widths: tuple[int, int]) -> Mapping[str, Any]:
    """Return a file's arrays by name. One without a name holds signatures.

    `widths` are the lengths that a row may have: one symbol's frames, or a packet's.
    """
    is_path = isinstance(file, str | os.PathLike)
    if not is_path or not Path(file).expanduser().is_file():
        raise InputError(
            "code must be long, short, a file that exists or a dict of arrays, "
            f"not {file!r}"
        )
    path = Path(file).expanduser()
    suffix = path.suffix.lower()
    if suffix == ".npy":
        arrays = read_variables(path).values()
        return {"signatures": next(iter(arrays), [])}
    if suffix in ARRAY_SUFFIXES:
        return read_variables(path)
    text = read_text(path)
    if suffix == ".json":
        return json_variables(text, path)
    return _without_numbering(_tables_in(text, path), widths, path)


def _tables_in(text: str, path: Path) -> dict[str, TextTable]:
    """Split a text file at its headings, and parse the table under each."""
    headings = list(_HEADING.finditer(text))
    if not headings:
        return {"signatures": parse_matrix(text, path)}
    names = [heading[1].lower() for heading in headings]
    if len(set(names)) < len(names):
        raise InputError(f"{path} has two tables of one name; keep one")
    starts = [heading.end() for heading in headings]
    ends = [heading.start() for heading in headings[1:]] + [len(text)]
    tables = {}
    for name, start, end in zip(names, starts, ends, strict=True):
        # These stand in for the text before, so errors give the file's line numbers.
        blank_lines = "\n" * text.count("\n", 0, start)
        tables[name] = parse_matrix(blank_lines + text[start:end], path)
    return tables


def _without_numbering(
    tables: dict[str, TextTable], widths: tuple[int, int], path: Path
) -> dict[str, np.ndarray]:
    """Drop the index column and the header row of numbers that pandas writes."""
    arrays = {
        name: _without_index_column(table.values, widths)
        for name, table in tables.items()
    }
    # Hops may well count up, so their first row is a header only if the signs' is too.
    signs = "polarity" if "polarity" in arrays else "signatures"
    if signs not in arrays or not _has_header_row(arrays[signs], tables[signs], path):
        return arrays
    return {
        name: values[1:] if _counts_up(values[0]) else values
        for name, values in arrays.items()
    }


def _without_index_column(values: np.ndarray, widths: tuple[int, int]) -> np.ndarray:
    width = values.shape[1]
    has_one_column_too_many = width not in widths and width - 1 in widths
    if has_one_column_too_many and _counts_up(values[:, 0]):
        return values[:, 1:]
    return values


def _has_header_row(signs: np.ndarray, source: TextTable, path: Path) -> bool:
    """Return whether the first row of polarities or signatures numbers the columns."""
    if len(signs) < 2 or not _counts_up(signs[0]):
        return False
    first_row = signs[0]
    other_rows = signs[1:]
    if len(first_row) <= 2:
        # So short a row counts up by chance, unless it stands out from rows of ±1.
        return bool((abs(other_rows) == 1).all() and (abs(first_row) != 1).any())
    if not np.isin(other_rows, (-1, 0, 1)).all():
        raise InputError(
            f"{path}, line {source.lines[0]} may number the columns or be the "
            "signature of user 0; remove it, or scale it if it is a signature"
        )
    return True


def _counts_up(values: np.ndarray) -> bool:
    """Return whether the values are 0, 1, 2, … or 1, 2, 3, …."""
    from_zero = np.arange(len(values))
    return np.array_equal(values, from_zero) or np.array_equal(values, from_zero + 1)
