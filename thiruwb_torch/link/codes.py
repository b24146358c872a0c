"""Spreading codes that are given, as arrays or in a file."""

import hashlib
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import ARRAY_SUFFIXES, json_variables, read_variables
from thiruwb_torch._support.files.encoding import read_text
from thiruwb_torch._support.files.text import Table, parse_matrix

RANDOM_CODES = ("long", "short")
_NAMES = ("hops", "polarity", "signatures")
_HEADING = re.compile(rf"(?im)^[#%\"' \t]*({'|'.join(_NAMES)})[\"' \t:=,;]*$")


@dataclass(frozen=True, eq=False)
class FixedCode:
    """The same in every packet. Both are [users, frames, 1, symbols or 1]."""

    hops: Tensor
    spreading: Tensor  # of unit energy over each symbol's frames
    is_even: bool  # whether all frames get the same energy

    @property
    def name(self) -> str:
        """It tells one code from another, wherever its file is."""
        return (
            "fixed " + hashlib.sha256(self.hops.numpy().tobytes() + self.spreading.numpy().tobytes()).hexdigest()[:12]
        )


def fixed_code(code: Any, users: int, frames: int, symbols: int, chips_per_frame: int) -> FixedCode:
    """From a file or a mapping of arrays, of which the first `users` rows are taken."""
    source = "code" if isinstance(code, Mapping) else f"code={code}"
    arrays = code if isinstance(code, Mapping) else _read(code, (frames, symbols * frames))
    given = {
        name: _rows(f"{source}: {name}", arrays[name], users, frames, symbols) for name in _NAMES if name in arrays
    }
    if set(given) not in ({"hops", "polarity"}, {"signatures"}, {"hops", "signatures"}):
        found = ", ".join(map(str, list(arrays)[:8])) or "nothing"
        raise InputError(f"{source} must hold hops and polarity, or signatures with or without hops; it has {found}")
    values = given.get("polarity", given.get("signatures", np.ones(1)))
    hops, values = np.broadcast_arrays(given.get("hops", np.zeros(1)), values)
    if (hops != hops.round()).any() or hops.min() < 0 or hops.max() >= chips_per_frame:
        raise InputError(
            f"{source}: hops must be whole numbers from 0 to system.chips_per_frame − 1 = {chips_per_frame - 1}, but "
            f"run from {hops.min():g} to {hops.max():g}"
        )
    if "polarity" in given and (abs(values) != 1).any():
        raise InputError(f"{source}: polarity must hold only -1 and +1; convert 0/1 values, or call them signatures")
    peak = abs(values).max(1, keepdims=True)
    if not peak.all():
        raise InputError(f"{source}: the signature of user {int(np.argwhere(peak == 0)[0, 0])} is all zeros; remove it")
    if np.isin(values, (0, 1)).all() and not values.all():
        warnings.warn(
            f"{source} holds only 0 and 1, which are taken as on-off amplitudes: a 0 sends no pulse. If they are bits "
            "that stand for ±1, give 2 * bits - 1",
            stacklevel=2,
        )
    values = values / peak
    spreading = (values / np.linalg.norm(values, axis=1, keepdims=True)).astype(np.float32)
    return FixedCode(
        torch.from_numpy(hops.astype(np.int32)), torch.from_numpy(spreading), bool((abs(values) == 1).all())
    )


def _read(code: Any, widths: tuple[int, int]) -> Mapping[str, Any]:
    if not isinstance(code, str | os.PathLike) or not (path := Path(code).expanduser()).is_file():
        raise InputError(f"code must be long, short, a file that exists or a dict of arrays, not {code!r}")
    if path.suffix.lower() == ".npy":
        return {"signatures": next(iter(read_variables(path).values()), [])}
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return read_variables(path)
    text = read_text(path)
    if path.suffix.lower() == ".json":
        return json_variables(text, path)
    headings = list(_HEADING.finditer(text))
    if not headings:
        return _without_numbering({"signatures": parse_matrix(text, path)}, widths, path)
    if len({heading[1].lower() for heading in headings}) < len(headings):
        raise InputError(f"{path} has two tables of one name; keep one")
    ends = [heading.start() for heading in headings[1:]] + [len(text)]
    # Blank lines stand in for what comes before, so that errors give the file's line numbers.
    tables = {
        heading[1].lower(): parse_matrix("\n" * text.count("\n", 0, heading.end()) + text[heading.end() : end], path)
        for heading, end in zip(headings, ends, strict=True)
    }
    return _without_numbering(tables, widths, path)


def _without_numbering(tables: dict[str, Table], widths: tuple[int, int], path: Path) -> dict[str, np.ndarray]:
    """Drop a first row or column that only counts, as pandas writes them."""

    def counts(values: np.ndarray) -> bool:
        return any(np.array_equal(values, first + np.arange(len(values))) for first in (0, 1))

    found = {}
    for name, table in tables.items():
        values = table.values
        is_indexed = values.shape[1] not in widths and values.shape[1] - 1 in widths and counts(values[:, 0])
        found[name] = values[:, int(is_indexed) :]
    # Hops may well count up, so theirs is a header only if the signs have one too.
    signs = next((name for name in ("polarity", "signatures") if name in found), None)
    if signs is None or len(found[signs]) < 2 or not counts(first := found[signs][0]):
        return found
    rest = found[signs][1:]
    are_signs = np.isin(rest, (-1, 0, 1)).all()
    if len(first) > 2 and not are_signs:
        raise InputError(
            f"{path}, line {tables[signs].lines[0]} may number the columns or be the signature of user 0; remove it, "
            "or scale it if it is a signature"
        )
    # So short a row counts by chance, unless it stands out from rows of ±1.
    if len(first) <= 2 and not ((abs(rest) == 1).all() and (abs(first) != 1).any()):
        return found
    return {name: values[int(counts(values[0])) :] for name, values in found.items()}


def _rows(name: str, given: Any, users: int, frames: int, symbols: int) -> np.ndarray:
    if isinstance(given, Tensor) and given.requires_grad:
        raise InputError(f"{name} cannot be learned through a simulation; detach it, or use it as a Link's polarity")
    try:
        values = np.atleast_2d(np.asarray(given.cpu() if isinstance(given, Tensor) else given))
    except ValueError:
        raise InputError(f"{name} must have rows of one length") from None
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"{name} must hold real, finite numbers")
    if values.ndim != 2 or len(values) < users or values.shape[1] not in (frames, symbols * frames):
        raise InputError(
            f"{name} has shape {list(values.shape)}, but needs a row for each of system.users={users}, with "
            f"system.frames_per_symbol={frames} values or with {symbols * frames} for a whole packet"
        )
    return values[:users].astype(float).reshape(users, 1, -1, frames).transpose(0, 3, 1, 2).copy()
