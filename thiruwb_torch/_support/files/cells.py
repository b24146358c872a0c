"""Splitting the text of a table into rows, and its rows into cells."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from thiruwb_torch._support.files.numerals import is_data, is_grouped, is_number

# A spreadsheet's #DIV/0! or #N/A is a bad value, not a comment.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|%|//|!")
_SEPARATORS = (";", "\t", "|", ",", " ")
_SAMPLE_LINES = 20
_BLANK = " \t;,|\"'\xa0"
_QUOTED = re.compile(r'"[^"]*"')
# MATLAB prints a complex number as 0.1 + 0.2i.
_SPACED_SIGN = re.compile(r"\s*([-+])\s+(?=[\d.,]+(?:[eE][-+]?\d+)?[ij])")


class Row(NamedTuple):
    line: int  # where it starts, from 1
    text: str
    cells: list[str]  # without the empty ones at its end
    size: int  # how many cells it has with those

    @property
    def is_comment(self) -> bool:
        return bool(COMMENT.match(self.text))


def split_lines(text: str) -> list[str]:
    """Return a text's lines, with plain minus signs and without padding."""
    plain = text.replace("\u2212", "-").replace("\u2013", "-")
    return [line.strip(" \xa0") for line in plain.split("\n")]


def last_lines(lines: list[str]) -> list[str]:
    """Return a sample from the end of a table, where no title is."""
    # Until the separator is known, a piece of a quoted note could pass for a row.
    lines = _QUOTED.sub(_without_note, "\n".join(lines)).split("\n")
    filled = [line for line in lines if line.strip(_BLANK) and not COMMENT.match(line)]
    return filled[-_SAMPLE_LINES:]


def _without_note(quoted: re.Match[str]) -> str:
    return "note" if "\n" in quoted[0] else quoted[0]


def split_rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Yield the rows that are not blank."""
    for line, text in join_quoted_lines(lines, separator):
        if text.strip(_BLANK):
            yield split_row(text, separator, line)


def join_quoted_lines(lines: list[str], separator: str) -> Iterator[tuple[int, str]]:
    """Yield each row's line number and text. A line break in quotes becomes a space."""
    start = 0
    while start < len(lines):
        end = _end_of_row(lines, start, separator)
        yield start + 1, " ".join(lines[start:end])
        start = end


def split_row(text: str, separator: str, line: int = 0) -> Row:
    cells = [cell.strip().strip("\"'") for cell in _split(text, separator)]
    size = len(cells)
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, text, cells, size)


def find_separator(sample: list[str]) -> str:
    """Return the separator under which most lines are numbers."""

    def score(separator: str) -> tuple[int, int, bool]:
        rows = [row.cells for row in split_rows(sample, separator)]
        all_numbers = sum(all(map(is_number, cells)) for cells in rows)
        # 0,5 100,25 is two numbers with decimal commas, and has no 5 100 in it.
        is_doubtful = separator == "," and any(" " in cell and is_grouped(cell) for cells in rows for cell in cells)
        return all_numbers, sum(map(is_data, rows)), not is_doubtful

    present = [mark for mark in _SEPARATORS if any(mark in line for line in sample)]
    # A separator that is absent leaves one column.
    return max([*present, ";"], key=score)


def _end_of_row(lines: list[str], start: int, separator: str) -> int:
    """Return the index after a row's last line. A stray quote joins no lines."""
    has_open_quote = lines[start].count('"') % 2
    if not has_open_quote or COMMENT.match(lines[start]):
        return start + 1
    rest = (lines[at] + "\n" for at in range(start, len(lines)))
    reader = csv.reader(rest, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return start + 1
    # Two stray quotes, such as ditto marks, would hide a row of numbers between them.
    quoted = [cell.split(separator) for cell in cells if "\n" in cell]
    hides_a_row = any(len(inner) >= len(cells) and is_data(inner) for inner in quoted)
    return start + (1 if hides_a_row else reader.line_num)


def _split(text: str, separator: str) -> list[str]:
    if separator == " ":
        return _split_at_spaces(text)
    return _split_as_csv(text, separator)


def _split_as_csv(text: str, separator: str) -> list[str]:
    if len(text) > csv.field_size_limit():
        csv.field_size_limit(len(text))
    return next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])


def _split_at_spaces(text: str) -> list[str]:
    text = _SPACED_SIGN.sub(r"\1", text).replace("\t", " ").strip()
    if '"' in text:
        return _split_as_csv(text, " ")
    if text.isascii():
        return text.split()
    # A no-break space separates cells, unless it groups thousands.
    cells = []
    for word in text.split(" "):
        cells += [word] if is_grouped(word) else word.split()
    return cells
