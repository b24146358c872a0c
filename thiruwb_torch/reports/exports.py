"""A plot's curves as data, for MATLAB and for pgfplots."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from thiruwb_torch._support.files.storage import atomic_write
from thiruwb_torch.evaluation.results import Row
from thiruwb_torch.reports.curves import Curve

_FIELDS = (
    "ber",
    "ber_low",
    "ber_high",
    "errors",
    "bits",
    "trusted",
    "iteration",
    "snr_db",
    "ebn0_db",
)
_ENDS = ("", "_low", "_high")


def write_mat(curves: list[Curve], axis: str, path: Path) -> None:
    """Write `curves`, an array of structs, and `x_name`, which names their `x`."""
    from scipy.io import savemat

    fields = [(name, object) for name in ("label", "detector", "x", *_FIELDS)]
    structs = np.empty(len(curves), fields)
    for at, curve in enumerate(curves):
        structs[at] = _struct(curve)
    with atomic_write(path) as file:
        savemat(file, {"curves": structs, "x_name": axis})


def _struct(curve: Curve) -> tuple[Any, ...]:
    has_names = any(isinstance(value, str) for value in curve.x)
    # An array of objects becomes a cell array.
    x = np.array(curve.x, object if has_names else float)
    columns = []
    for name in _FIELDS:
        columns.append(np.array([getattr(row, name) for row in curve.rows], float))
    return curve.text, curve.detector, x, *columns


def write_pgfplots(curves: list[Curve], axis: str, path: Path) -> None:
    """Write a row for each x, with the BER and the interval of each curve.

    A point that the plot leaves off its line is nan.
    """
    x_name, *names = _column_names([axis, *(curve.text for curve in curves)])
    lines = [[x_name, *_with_ends(names)]]
    rows_by_x = [dict(zip(curve.x, curve.rows, strict=True)) for curve in curves]
    for x in sorted({x for curve in curves for x in curve.x}):
        cells = [x if isinstance(x, str) else f"{x:.8g}"]
        for rows in rows_by_x:
            cells += _cells(rows.get(x))
        lines.append(cells)

    text = "".join(" ".join(cells) + "\n" for cells in lines)
    with atomic_write(path) as file:
        file.write(text.encode())


def _cells(row: Row | None) -> list[str]:
    """Return a BER and the ends of its interval. A logarithmic axis cannot show 0."""
    if row is None or not row.trusted:
        return ["nan"] * len(_ENDS)
    rates = (row.ber, row.ber_low, row.ber_high)
    return [f"{rate:.8g}" if rate else "nan" for rate in rates]


def _column_names(texts: list[str]) -> list[str]:
    """Return a plain name for each text, so that no two of their columns share one."""
    names: list[str] = []
    for text in texts:
        name = _plain_name(text)
        taken = set(_with_ends(names))
        while not taken.isdisjoint(_with_ends([name])):
            name += "_"
        names.append(name)
    return names


def _plain_name(text: str) -> str:
    """Return a text in letters, digits and underscores, which TeX can read."""
    without_remark = re.sub(r"\(.*\)$", "", text)
    # Otherwise the settings -3 and 3 would get the same name.
    with_signs = without_remark.replace("=-", "=m")
    name = re.sub(r"[^A-Za-z0-9]+", "_", with_signs)
    return name.strip("_") or "curve"


def _with_ends(names: list[str]) -> list[str]:
    """Return the three columns of each curve: its BER, and its interval's two ends."""
    return [name + end for name in names for end in _ENDS]
