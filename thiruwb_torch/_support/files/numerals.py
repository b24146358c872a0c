"""Numbers as people write them: with either decimal mark, and grouped thousands."""

import re
from collections.abc import Iterable, Sequence

Number = float | complex

# Plain, no-break, narrow no-break and thin spaces, and both apostrophes.
_GROUP_MARK = "[ \xa0\u202f\u2009'\u2019]"
_LEADING_GROUP = r"[-+]?[1-9]\d{0,2}"
_GROUPED = re.compile(rf"{_LEADING_GROUP}(?:{_GROUP_MARK}\d{{3}})+(?:[.,]\d*)?")
MARKS = {"point": ".", "comma": ","}
OTHER_MARK = {"point": "comma", "comma": "point"}
# For each decimal mark, a number whose thousands are grouped by the other one.
_GROUPED_BESIDE = {
    "point": re.compile(rf"{_LEADING_GROUP}(?:,\d{{3}})+(?:\.\d*)?"),
    "comma": re.compile(rf"{_LEADING_GROUP}(?:\.\d{{3}})+(?:,\d*)?"),
}
_EITHER_WAY = re.compile(rf"{_LEADING_GROUP}[.,]\d{{3}}")
_DIGITS = rf"[\d.,]+(?:{_GROUP_MARK}\d{{3}}[\d.,]*)*"
_LIKE_A_NUMBER = re.compile(rf"[-+(]?{_DIGITS}(?:[-+]{_DIGITS}[ij])?\S{{0,2}}")
_DATE = r"\d{1,4}(?:\. ?|[-/])\d\d?(?:\. ?|[-/])\d{1,4}\.?|\d\d?\.\d\d?\."
_TIME = r"\d\d?:\d\d[\d:.,]*(?: ?[AP]M|Z|[-+][\d:]+)?"
_DATE_OR_TIME = re.compile(rf"(?:{_DATE})(?:[ T]{_TIME})?|{_TIME}")


def parse_number(cell: str, decimal: str = "auto") -> Number | None:
    """Return a cell's number, or None if it holds none.

    A lone point or comma is a decimal mark, unless `decimal` names the other one and it
    stands where thousands are grouped.

    >>> parse_number("18 014,5"), parse_number("1.234"), parse_number("1.234", "comma")
    (18014.5, 1.234, 1234.0)
    """
    if "_" in cell:
        return None
    if decimal != "auto":
        cell = without_grouping(cell, decimal)
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        pass
    if _GROUPED.fullmatch(cell):
        return float(re.sub(_GROUP_MARK, "", cell).replace(",", "."))
    if decimal == "auto" and (shown := decimal_mark_beside_groups(cell)):
        return parse_number(cell, shown)
    return _parse_complex(cell.replace(",", "."))


def parse_numbers(cells: Sequence[str], decimal: str) -> list[Number | None]:
    """Return `parse_number` of each cell, and do so quickly if all are plain."""
    joined = "".join(cells)
    may_be_grouped = decimal != "auto" and MARKS[OTHER_MARK[decimal]] in joined
    if "_" not in joined and not may_be_grouped:
        try:
            return [float(cell.replace(",", ".")) for cell in cells]
        except ValueError:
            pass
    return [parse_number(cell, decimal) for cell in cells]


def _parse_complex(cell: str) -> complex | None:
    # Python would read the header of an in-phase column, i, as √−1, and an
    # accountant's (0.5) as positive.
    if not re.search(r"(\d\.?|nan|inf)[ij]", cell, re.IGNORECASE):
        return None
    cell = re.sub(r"\s*([-+()])\s*", r"\1", cell).replace("+-", "-")
    try:
        return complex(re.sub(r"[iIJ](?=\)?$)", "j", cell))
    except ValueError:
        return None


def without_grouping(cell: str, decimal: str) -> str:
    """Remove the points or commas that group thousands beside this decimal mark."""
    if _GROUPED_BESIDE[decimal].fullmatch(cell):
        return cell.replace(MARKS[OTHER_MARK[decimal]], "")
    return cell


def decimal_mark_beside_groups(cell: str) -> str | None:
    """Return the decimal mark that a number such as 1,234.5 or 1.234,5 shows."""
    if "." in cell and "," in cell:
        for decimal, pattern in _GROUPED_BESIDE.items():
            if pattern.fullmatch(cell):
                return decimal
    return None


def may_group_thousands(mark: str, cells: Iterable[str]) -> bool:
    """Return whether every cell with this mark reads either way, as 1,234 does."""
    return all(_EITHER_WAY.fullmatch(cell) for cell in cells if mark in cell)


def is_number(cell: str) -> bool:
    return parse_number(cell) is not None


def is_grouped(cell: str) -> bool:
    """Return whether spaces or apostrophes group a number's thousands."""
    return bool(_GROUPED.fullmatch(cell))


def is_date_or_time(cell: str) -> bool:
    return bool(_DATE_OR_TIME.fullmatch(cell))


def is_label(cell: str) -> bool:
    """Return whether a cell is text, a date or blank, and no number, even mistyped."""
    if is_number(cell):
        return False
    return is_date_or_time(cell) or not _LIKE_A_NUMBER.fullmatch(cell)


def is_data(cells: Sequence[str]) -> bool:
    """Return whether a row has numbers, and no more words than numbers."""
    first_cells = cells[:50]
    others = [cell for cell in first_cells if not is_number(cell)]
    words = [cell for cell in others if cell and not is_date_or_time(cell)]
    return len(first_cells) - len(others) >= max(1, len(words))


def is_mostly_numbers(cells: Sequence[str]) -> bool:
    """Return whether half a row's cells are numbers, with blanks and dates counted."""
    first_cells = cells[:50]
    return 2 * sum(map(is_number, first_cells)) >= max(1, len(first_cells))
