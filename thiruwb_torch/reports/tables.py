"""CSV files."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from thiruwb_torch._support.files.storage import atomic_write


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows with the first one's keys. An unknown number is an empty cell."""
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        writer = csv.writer(text)
        for index, row in enumerate(rows):
            if index == 0:
                writer.writerow(map(_cell, row))
            writer.writerow(map(_cell, row.values()))
        text.detach()


def append_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Add rows that have the keys of the file's header, in its order."""
    with path.open("a", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(map(_cell, row.values()) for row in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    return as_text(value) if isinstance(value, str) else value


def as_text(text: str) -> str:
    """Return text as a cell that no spreadsheet will run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
