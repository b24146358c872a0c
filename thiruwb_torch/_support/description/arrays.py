"""Fingerprints of arrays: a hash of their bytes, and a sketch that is the same to within rounding on any CPU."""

import hashlib
import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_FORM = re.compile(r"([0-9a-f]{16}) (\w+\[[\d,]*\])((?: ~\S+)*)( drawn)?")
# Shares of an array's norm. A drawn response has been through many more roundings than a given value.
_ROUNDING, _ROUNDING_OF_DRAWS = 1e-6, 1e-4


class Fingerprint(NamedTuple):
    digest: str
    layout: str  # the type and the shape
    sketch: tuple[float, ...]  # the norm and two projections, for finite floating-point values
    is_drawn: bool = False  # whether the values follow from a recipe, which is described beside them

    def __str__(self) -> str:
        return " ".join([self.digest, self.layout, *(f"~{x:.9g}" for x in self.sketch), *["drawn"] * self.is_drawn])

    def is_close_to(self, other: "Fingerprint") -> bool:
        if self.layout != other.layout or not self.sketch or not other.sketch:
            return False
        tolerance = (_ROUNDING_OF_DRAWS if self.is_drawn else _ROUNDING) * self.sketch[0]
        return all(abs(mine - its) <= tolerance for mine, its in zip(self.sketch, other.sketch, strict=True))


def fingerprint(values: Tensor | np.ndarray, salt: str = "") -> Fingerprint:
    if isinstance(values, Tensor):
        dense = values.detach().to_dense().cpu().resolve_conj().resolve_neg().flatten().contiguous()
        content = dense.view(torch.uint8).numpy().tobytes() if dense.numel() else b""
        real = torch.view_as_real(dense) if dense.is_complex() else dense
        floats = real.double().numpy().ravel() if real.is_floating_point() else None
    else:
        content = values.tobytes()
        floats = np.ravel([values.real, values.imag]).astype(float) if values.dtype.kind in "fc" else None
    layout = re.sub(r"\W", "", str(values.dtype).removeprefix("torch.")) + f"[{','.join(map(str, values.shape))}]"
    return Fingerprint(hashlib.sha256(content + salt.encode()).hexdigest()[:16], layout, _sketch(floats))


def read_fingerprint(text: object) -> Fingerprint | None:
    if not isinstance(text, str) or not (match := _FORM.fullmatch(text)):
        return None
    return Fingerprint(match[1], match[2], tuple(map(float, match[3].split(" ~")[1:])), bool(match[4]))


def _sketch(values: np.ndarray | None) -> tuple[float, ...]:
    if values is None or not np.isfinite(values).all():
        return ()
    # NumPy promises never to change the numbers of its legacy generator.
    directions = np.random.RandomState(0)
    return float(np.linalg.norm(values)), *(float(values @ directions.uniform(-2, 2, len(values))) for _ in range(2))
