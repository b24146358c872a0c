"""The numbers of a text table. A column's faults count only once it is used."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.numerals import (
    MARKS,
    OTHER_MARK,
    decimal_mark_beside_groups,
    is_number,
    may_group_thousands,
    parse_number,
    parse_numbers,
    without_grouping,
)


@dataclass(frozen=True)
class TextTable:
    path: Path
    cells: list[tuple[str, ...]]  # the text of each column
    values: np.ndarray  # [rows, columns], real or complex; NaN where there is no number
    decimal: str  # "point" or "comma" if that is known, and otherwise "auto"
    lines: list[int]  # the line that each row came from
    columns: list[int]  # and the file's column, from 1, that each column came from
    header: list[str] = field(default_factory=list)  # a name for each column, or none
    labels: dict[str, list[str]] = field(default_factory=dict)  # named columns of text
    lower_header: list[str] = field(default_factory=list)  # a header's second line

    def require_numbers(self, used: Sequence[int], section: str | None = None) -> None:
        """Refuse columns with a cell that is no number, or with unclear marks.

        `section` is that of the settings `columns` and `decimal`, if there are such.
        """
        self._require_every_cell(used, section)
        self._require_one_decimal_mark(used, section)

    def point_that_may_group(self, used: Sequence[int]) -> str | None:
        """Return a number such as 18.014, if it stands among whole ones such as 731."""
        if self.decimal != "auto" or not may_group_thousands(".", self._cells_of(used)):
            return None
        whole = (cell for cell in self._cells_of(used) if cell.lstrip("-").isdecimal())
        if not any(0 < abs(float(cell)) < 1000 for cell in whole):
            return None
        return next((cell for cell in self._cells_of(used) if "." in cell), None)

    def _require_every_cell(self, used: Sequence[int], section: str | None) -> None:
        is_missing = np.isnan(self.values[:, used])
        if section and len(used) > 1:
            # A row without any value is an empty record, like one of NaN.
            for row in np.flatnonzero(is_missing.all(1)):
                is_missing[row] = any(self.cells[at][row] for at in used)
        for row, at in np.argwhere(is_missing):
            cell = self.cells[used[at]][row]
            if parse_number(cell, self.decimal) is not None:
                continue
            place = f"line {self.lines[row]}, column {self.columns[used[at]]}"
            remedy = "correct it"
            marks = [mark for mark in MARKS if parse_number(cell, mark) is not None]
            if section and marks:
                remedy += f", or set {section}.decimal={marks[0]}"
            elif section:
                remedy += f", remove its line, or leave its column out of {section}.columns"
            raise InputError(f"{self.path}, {place}: {cell[:40]!r} is not a number; {remedy}")

    def _require_one_decimal_mark(self, used: Sequence[int], section: str | None) -> None:
        lines = {name: self._first_line_with(name, used) for name in MARKS}
        found = [name for name in MARKS if lines[name] is not None]
        if self.decimal == "auto" and len(found) == 1:
            self._require_a_clear_mark(found[0], used, section)
        wrong = [name for name in found if name != self.decimal]
        if not wrong or (self.decimal == "auto" and len(found) == 1):
            return
        remedy = "remove any thousands separators"
        if section:
            remedy += f", or set {section}.decimal to the decimal mark, point or comma"
        raise InputError(
            f"{self.path}, line {lines[wrong[-1]]} has a {wrong[-1]} in a number, "
            f"which is not the file's decimal mark; {remedy}"
        )

    def _require_a_clear_mark(self, name: str, used: Sequence[int], section: str | None) -> None:
        """Where all marks could group thousands, the other columns may settle it."""
        if not may_group_thousands(MARKS[name], self._cells_of(used)):
            return
        # A point can stand in a time or a version number, so only commas are evidence.
        every_cell = self._cells_of(range(len(self.cells)))
        with_comma = (cell for cell in every_cell if "," in cell and is_number(cell))
        has_decimal_commas = not may_group_thousands(",", with_comma)
        if has_decimal_commas == (name == "comma"):
            return
        remedy = "remove them if they do, and otherwise add a 0 after the decimals"
        if section:
            remedy = f"set {section}.decimal={OTHER_MARK[name]} if they do, and otherwise {section}.decimal={name}"
        line = self._first_line_with(name, used)
        raise InputError(f"{self.path}, line {line}: its {name}s may group thousands; {remedy}")

    def _first_line_with(self, name: str, used: Sequence[int]) -> int | None:
        """Return the first line with this mark, unless it is known to group there."""
        mark = MARKS[name]
        marked = [self.cells[at] for at in used if mark in "".join(self.cells[at])]
        for line, cells in zip(self.lines, zip(*marked, strict=True), strict=False):
            if self.decimal == OTHER_MARK[name]:
                cells = tuple(without_grouping(cell, self.decimal) for cell in cells)
            if mark in "".join(cells):
                return line
        return None

    def _cells_of(self, used: Sequence[int]) -> Iterator[str]:
        return itertools.chain.from_iterable(self.cells[at] for at in used)


def parse_columns(
    path: Path,
    cells: list[tuple[str, ...]],
    lines: list[int],
    kept: list[int],
    decimal: str,
) -> TextTable:
    """Return the numbers in the `kept` ones of a file's columns."""
    cells = [cells[at] for at in kept]
    if decimal == "auto":
        decimal = _decimal_mark_shown(cells)
    numbers = [[np.nan if number is None else number for number in parse_numbers(one, decimal)] for one in cells]
    values = np.ascontiguousarray(np.array(numbers).T)
    return TextTable(path, cells, values, decimal, lines, [at + 1 for at in kept])


def _decimal_mark_shown(cells: list[tuple[str, ...]]) -> str:
    """Return the decimal mark of numbers that have both marks, or else "auto"."""
    shown: set[str] = set()
    for column in cells:
        joined = "".join(column)
        if "." in joined and "," in joined:
            shown.update(filter(None, map(decimal_mark_beside_groups, column)))
    return shown.pop() if len(shown) == 1 else "auto"
