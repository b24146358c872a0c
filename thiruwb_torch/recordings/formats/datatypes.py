"""How raw bytes hold samples, in SigMF's words, and whether given bytes make sense that way."""

import math
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError

_SIGMF = re.compile(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?")
# Other tools' names, which are also their files' extensions.
_ALIASES = {
    **dict.fromkeys(("cfile", "fc32", "complex64"), "cf32"),
    **dict.fromkeys(("fc64", "complex128"), "cf64"),
    **{f"{stem}{bits}": f"ci{bits}" for stem in ("sc", "cs") for bits in (8, 16, 32)},
}
_RIVALS = ("f32", "f64", "i16", "i8", "u8", "i32", "u16", "f32_be", "f64_be", "i16_be")
_STRETCHES, _STRETCH_BYTES, _LEAST_BYTES = 8, 2**13, 2**12
# The share of all bits by which another datatype must describe the bytes better.
_MARGIN = 0.025


@dataclass(frozen=True)
class Datatype:
    name: str
    part: np.dtype
    is_complex: bool

    @property
    def width(self) -> int:
        """The bytes of a sample."""
        return self.part.itemsize * (1 + self.is_complex)

    def decode(self, data: bytes) -> np.ndarray:
        """Return the samples, with integers scaled to ±1."""
        values = self.scaled(np.frombuffer(data, self.part).astype(float))
        return values.view(complex) if self.is_complex else values

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Return real values of this type, with the range of an integer mapped to ±1."""
        if self.part.kind == "f":
            return values
        return values / 2 ** (8 * self.part.itemsize - 1) - (self.part.kind == "u")


class Packed24(Datatype):
    """Integers of three bytes, which NumPy lacks, read as the top of a wider `part`."""

    @property
    def width(self) -> int:
        return 3 * (1 + self.is_complex)

    def decode(self, data: bytes) -> np.ndarray:
        triples = np.frombuffer(data, np.uint8).reshape(-1, 3)
        low_byte = (0, 1) if self.name.endswith("_be") else (1, 0)
        return super().decode(np.pad(triples, [(0, 0), low_byte]).tobytes())


def find_datatype(name: str) -> Datatype | None:
    if not (match := _SIGMF.fullmatch(_ALIASES.get(name.lower(), name.lower()))):
        return None
    part = np.dtype(f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}")
    return Datatype(match[1] + match[2] + (match[3] or "_le") * (part.itemsize > 1), part, match[1] == "c")


def require_datatype(name: object) -> Datatype:
    if (found := find_datatype(str(name))) is None:
        raise InputError(f"datatype must be one such as cf32, cf64, sc16, cs8, cu8, ci16_be or rf32, not {name!r}")
    return found


def check_sense(read: Callable[[int, int], bytes], size: int, datatype: Datatype, path: Path, is_told: bool) -> None:
    """Refuse bytes that another datatype describes better, or only warn if the user has named this one."""
    if isinstance(datatype, Packed24):
        # The rivals are compared on rows of 16 bytes, which these do not fill.
        return
    step = max(_STRETCH_BYTES, size // _STRETCHES // 16 * 16)
    data = b"".join(read(first, min(_STRETCH_BYTES, (size - first) // 16 * 16)) for first in range(0, size, step))
    rows = np.frombuffer(data, np.uint8).reshape(-1, 16)
    rows = rows[rows.any(1)]
    # Made samples without noise have too few values to tell by.
    if rows.size < _LEAST_BYTES or len(np.unique(rows)) < 24:
        return
    data, own = rows.tobytes(), datatype.part
    cost = _cost(data, own)
    if own.kind == "f" and cost < math.inf:
        # Floats round a large offset are close as integers too.
        cost = min(cost, _cost(data, np.dtype(own.str.replace("f", "i"))))
    rivals = [require_datatype(datatype.name[0] + name) for name in _RIVALS]
    costs = [_cost(data, rival.part) for rival in rivals]
    if min(costs) < cost - _MARGIN:
        problem = f"{path} makes no sense as {datatype.name} samples"
        best = next(rival for rival, one in zip(rivals, costs, strict=True) if one < min(costs) + _MARGIN / 5)
        advice = f"it looks like {best.name}; set datatype={best.name}" if min(costs) < 1 - _MARGIN else "set datatype"
        if not is_told:
            raise InputError(f"{problem}: {advice}")
        warnings.warn(f"{problem}: {advice}", stacklevel=2)


def _cost(data: bytes, part: np.dtype) -> float:
    """The share of the bits that is needed to write these values as a size and digits. The true type needs least."""
    values = np.frombuffer(data, part)
    if part.kind == "f":
        with np.errstate(invalid="ignore"):
            sizes = np.abs(values.astype(float))
        if (~(sizes < 1e25)).mean() > 0.01 or not (sizes > 1e-30).any():
            return math.inf
        fraction, size = np.frexp(np.nan_to_num(sizes))
        digits = np.ldexp(fraction, 53).astype(np.int64)
    else:
        wide = values.astype(np.int64)
        digits = np.abs(wide - np.sort(wide)[len(wide) // 2])
        size = np.frexp(digits.astype(float))[1]
    # From the highest set bit to the lowest.
    length = np.frexp((digits // np.maximum(digits & -digits, 1)).astype(float))[1]
    shares = np.unique(128 * size.astype(np.int64) + length, return_counts=True)[1] / len(values)
    bits = -(shares * np.log2(shares)).sum() + np.mean(np.maximum(length - 2, 0) + (length > 0))
    return float(bits) / (8 * part.itemsize)
