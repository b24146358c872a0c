"""Tables as people save them: with titles, headers, labels and gaps."""

import itertools
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.cells import (
    Row,
    find_separator,
    last_lines,
    split_lines,
    split_row,
    split_rows,
)
from thiruwb_torch._support.files.numerals import (
    is_data,
    is_label,
    is_mostly_numbers,
    is_number,
)
from thiruwb_torch._support.files.text_table import TextTable, parse_columns


class NoNumbers(InputError):
    """A text that holds no table at all."""


def parse_table(text: str, path: Path, decimal: str = "auto") -> TextTable:
    """Return the numbers in a text, without columns of labels or notes.

    `decimal` is "auto", "point" or "comma". The caller must pass the columns that it
    uses to the table's `require_numbers`.
    """
    lines = split_lines(text)
    separator = _separator(last_lines(lines), path, decimal)
    with_comments = list(split_rows(lines, separator))
    rows = [row for row in with_comments if not row.is_comment]
    data = [row for row in rows[:1000] if is_data(row.cells)]
    if not data:
        raise NoNumbers(f"{path} holds no rows of numbers; it needs one response in each row or in each column")
    # Settings such as `Run,,3` must not outvote the rows, so each number has a vote.
    plain = [row for row in data if is_mostly_numbers(row.cells)]
    if 2 * _count_numbers(plain) >= _count_numbers(data):
        data = plain
    width = _most_common([len(row.cells) for row in data])
    rows = _body(rows, width, _most_common([row.size for row in data]))
    cells = _columns(rows, width, path)
    _refuse_summary_row(cells[0], rows[-1].line, path)
    above = [row.text for row in with_comments if row.line < rows[0].line]
    header, lowest = _header(above, separator, len(cells), rows[0].size)
    if not header and (names := re.search(r"(?i)fp[ _-]?idx", text[:100_000])):
        raise InputError(f"{path} names {names[0]}, so its header must name every column; complete it")
    kept = _numeric_columns(cells, bool(header))
    table = parse_columns(path, cells, [row.line for row in rows], kept, decimal)
    if not header:
        return table
    left_out = sorted(set(range(len(cells))) - set(kept))
    return replace(
        table,
        header=[header[at] for at in kept],
        labels={header[at]: list(cells[at]) for at in left_out if header[at]},
        lower_header=[lowest[at] for at in kept],
    )


def parse_matrix(text: str, path: Path, *, is_whole: bool = False) -> TextTable:
    """Return a table in which every line with a number is a row.

    Titles, a header and labels are left out. A header or a first column of numbers is
    kept, since only the caller can tell it from data. If the numbers are known to be
    whole, a line such as 3,7 holds two.
    """
    lines = split_lines(text)
    separator = _separator(last_lines(lines), path, "point" if is_whole else None)
    rows = [row for row in split_rows(lines, separator) if not row.is_comment]
    width = len(rows[-1].cells) if rows else 0
    rows = list(itertools.dropwhile(lambda row: _is_title(row.cells, width), rows))
    if not rows:
        raise NoNumbers(f"{path} holds a table without rows; fill it in")
    # Beside a header such as `,0,1,2`, the first column numbers the rows.
    first = rows[0].cells
    is_indexed = len(rows) > 1 and is_label(first[0]) and _numbers_the_columns(first)
    rows = rows[is_indexed:]
    # The last row may be the one that was cut short.
    cells = _columns(rows, _most_common([len(row.cells) for row in rows]), path)
    kept = [at for at in _numeric_columns(cells, False) if at or not is_indexed]
    table = parse_columns(path, cells, [row.line for row in rows], kept, "auto")
    table.require_numbers(range(len(kept)))
    return table


def _separator(sample: list[str], path: Path, decimal: str | None) -> str:
    """Return the separator. `decimal` is None where there is no such setting."""
    separator = find_separator(sample)
    if separator != ",":
        return separator
    with_comma = [row.text for row in split_rows(sample, separator) if "," in row.text and is_data(row.cells)]
    one_number = re.compile(r"[-+]?\d+(?:[\s'’]\d{3})*,\d+([eE][-+]?\d+)?")
    if not with_comma or not all(map(one_number.fullmatch, with_comma)):
        return separator
    if decimal in ("point", "comma"):
        return ";" if decimal == "comma" else ","
    remedy = "write a decimal point for one, or a semicolon between two"
    if decimal == "auto":
        remedy = "set channel.decimal=comma for one, or channel.decimal=point for two"
    raise InputError(f"{path}: {with_comma[0]!r} may be one number or two; {remedy}")


def _count_numbers(rows: list[Row]) -> int:
    return sum(is_number(cell) for row in rows for cell in row.cells[:50])


def _most_common(sizes: list[int]) -> int:
    counts = Counter(sizes)
    return max(counts, key=lambda size: (counts[size], size))


def _is_title(cells: list[str], width: int) -> bool:
    """Return whether a line above a table is text.

    One as wide as the table that has any number is a row with a fault.
    """
    if all(map(is_label, cells)):
        return True
    is_a_row = len(cells) == width or (is_data(cells) and len(cells) > 2)
    return is_label(cells[0]) and not is_a_row


def _body(rows: list[Row], width: int, size: int) -> list[Row]:
    """Return the rows between what a person or an instrument has put around them.

    Most rows have `size` cells, and are filled as far as `width`.
    """

    def is_in_table(row: Row) -> bool:
        # A spreadsheet pads its titles to the same size, but they are mostly empty.
        is_well_filled = row.size == size and len(row.cells) > max(2, width / 2)
        fits = len(row.cells) == width or is_well_filled or is_number(row.cells[0])
        return is_data(row.cells) and fits

    in_table = [at for at, row in enumerate(rows) if is_in_table(row)]
    start = _first_row(rows, in_table, width)
    last = in_table[-1]
    end = len(rows)
    while end - 1 > last and _is_closing_line(rows[end - 1].cells, width):
        end -= 1
    if start + 1 < end and _numbers_the_columns(rows[start].cells):
        start += 1
    return rows[start:end]


def _first_row(rows: list[Row], in_table: list[int], width: int) -> int:
    """Return the first of the places `in_table` that is no instrument's setting."""

    def starts_with_a_number(at: int) -> bool:
        return is_number(rows[at].cells[0])

    def is_plain(at: int) -> bool:
        is_full = len(rows[at].cells) == width or starts_with_a_number(at)
        return is_full and is_mostly_numbers(rows[at].cells)

    def is_a_header(cells: list[str]) -> bool:
        return len(cells) >= width and all(map(is_label, cells))

    start = in_table[0]
    # `Run,,3` is like a row with a gap. But a header follows it, or it has a word where
    # the rows have a number, or it is unlike them and no header makes it one of them.
    first_plain = next(filter(is_plain, in_table), start)
    is_under_a_header = any(is_a_header(row.cells) for row in rows[:start])
    for at in range(start, first_plain):
        cells = rows[at].cells
        has_a_word = "".join(cells[:1]).isalpha() and starts_with_a_number(first_plain)
        is_unlike = not is_under_a_header and _is_unlike(rows[at], rows[first_plain])
        if has_a_word or is_unlike or all(map(is_label, cells)):
            start = at + 1
            is_under_a_header |= is_a_header(cells)
    # `Points,201` can be as wide as the table, but then a header follows it.
    first_number = next(filter(starts_with_a_number, in_table), start)
    if first_number > start and not is_data(rows[first_number - 1].cells):
        return first_number
    return start


def _is_unlike(line: Row, row: Row) -> bool:
    """Return whether a line has one number at most, and other text than a row has."""

    def form(cell: str) -> str:
        return "0" if is_number(cell) else re.sub(r"\d+", "0", cell)

    pairs = zip(line.cells, row.cells, strict=False)
    differs = any(own and form(own) != form(other) for own, other in pairs)
    return differs and _count_numbers([line]) <= 1


def _is_closing_line(cells: list[str], width: int) -> bool:
    """Return whether a line closes a table, and is no row whose values are missing."""
    if not cells or "END" in map(str.upper, cells):
        return True
    return is_label(cells[0]) and len(cells) != width


def _columns(rows: list[Row], width: int, path: Path) -> list[tuple[str, ...]]:
    """Return each column's cells. A row may end in blanks, but may not be cut short."""
    longest = max(len(row.cells) for row in rows)
    if all(row.size >= longest for row in rows):
        width = longest
    for row in rows:
        if not len(row.cells) <= width <= row.size:
            raise InputError(
                f"{path}, line {row.line} has {len(row.cells)} values where the others "
                f"have {width}; complete or remove it"
            )
    return list(itertools.zip_longest(*(row.cells for row in rows), fillvalue=""))


def _refuse_summary_row(first_column: tuple[str, ...], line: int, path: Path) -> None:
    """A word below a first column of numbers marks a total, in any language."""
    *others, last = first_column
    is_a_word = last.rstrip(":").isalpha() and not is_number(last)
    if is_a_word and others and all(map(is_number, others)):
        raise InputError(
            f"{path}, line {line} starts with {last[:40]!r}, where the others have a "
            "number; remove the row if it sums them up, or else correct that cell"
        )


def _header(above: list[str], separator: str, width: int, size: int) -> tuple[list[str], list[str]]:
    """Return the columns' names from one line or two, and those of the lower line.

    A row has `size` cells, of which those beyond `width` are empty throughout.
    """
    names: list[str] = []
    lowest: list[str] = []
    for line in reversed(above[-2:]):
        row = split_row(line.lstrip("#%/! "), separator)
        cells = row.cells
        if separator == " " and len(cells) != width:
            cells = re.sub(r"\s+(?=[(\[])", "", " ".join(cells)).split()
        # A last column that is empty throughout still has its name.
        is_padded = separator != " " and row.size == width
        if len(cells) <= max(width, size) and (len(cells) > width or is_padded):
            cells = (cells + [""] * width)[:width]
        # R leaves the index column without a name.
        if len(cells) == width - 1 > 1:
            cells = ["", *cells]
        if len(cells) != width or (names and any(map(is_number, cells))):
            break
        # A title fills only its first cell.
        if names and width > 1 and not any(cells[1:]):
            break
        lowest = lowest or cells
        pairs = zip(cells, names or [""] * width, strict=True)
        names = [" ".join(pair).strip() for pair in pairs]
    return names, lowest


def _numeric_columns(cells: list[tuple[str, ...]], are_named: bool) -> list[int]:
    """Return all columns but the labels at the left and the notes at the right.

    With names to go by, text between the numbers is left out too.
    """
    is_text = [all(map(is_label, column)) for column in cells]
    has_several_rows = len(cells[0]) > 1
    first = 0
    end = len(cells)
    while first + 1 < end and is_text[first]:
        first += 1
    while first + 1 < end and has_several_rows and is_text[end - 1]:
        end -= 1
    if not (are_named and has_several_rows) or first + 1 == end:
        return list(range(first, end))
    return [at for at in range(first, end) if not is_text[at]]


def _numbers_the_columns(cells: list[str]) -> bool:
    """Return whether this is a header like the 0, 1, 2, … of pandas."""
    numbers = cells if is_number(cells[0]) else cells[1:]
    counts = ([str(first + n) for n in range(len(numbers))] for first in (0, 1))
    return len(cells) >= 3 and numbers in counts
