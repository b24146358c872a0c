"""A plot's curves as data, for MATLAB and for pgfplots."""

import math
import re
from pathlib import Path

import numpy as np

from thiruwb_torch._support.files.storage import atomic_write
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
    """`curves` is an array of structs, and `x_name` says what their `x` is."""
    from scipy.io import savemat

    records = np.empty(
        len(curves), [(name, object) for name in ("label", "detector", "x", *_FIELDS)]
    )
    for at, curve in enumerate(curves):
        columns = (
            np.array([getattr(row, name) for row in curve.rows], float)
            for name in _FIELDS
        )
        # An array of objects becomes a cell array.
        x = np.array(
            curve.x, object if any(isinstance(one, str) for one in curve.x) else float
        )
        records[at] = (curve.text, curve.detector, x, *columns)
    with atomic_write(path) as file:
        savemat(file, {"curves": records, "x_name": axis})


def write_pgfplots(curves: list[Curve], axis: str, path: Path) -> None:
    """Write a row for each x, with the BER and the interval of each curve.

    A point that the plot leaves off its line is nan.
    """
    names = _column_names([axis, *(curve.text for curve in curves)])
    lines = [[names[0], *(name + end for name in names[1:] for end in _ENDS)]]
    by_x = [dict(zip(curve.x, curve.rows, strict=True)) for curve in curves]
    for x in sorted({x for curve in curves for x in curve.x}):
        cells = [x]
        for row in (rows.get(x) for rows in by_x):
            known = (
                (row.ber, row.ber_low, row.ber_high)
                if row and row.trusted
                else (0, 0, 0)
            )
            cells += [value or math.nan for value in known]
        lines.append(
            [cell if isinstance(cell, str) else f"{cell:.8g}" for cell in cells]
        )
    with atomic_write(path) as file:
        file.write("".join(" ".join(line) + "\n" for line in lines).encode())


def _column_names(texts: list[str]) -> list[str]:
    """Distinct, and plain enough for TeX."""
    names: list[str] = []
    for text in texts:
        name = (
            re.sub(
                r"[^A-Za-z0-9]+", "_", re.sub(r"\(.*\)$", "", text).replace("=-", "=m")
            ).strip("_")
            or "curve"
        )
        while {name + end for end in _ENDS} & {
            other + end for other in names for end in _ENDS
        }:
            name += "_"
        names.append(name)
    return names
