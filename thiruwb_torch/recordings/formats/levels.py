"""The zero and the scale of samples that were saved as an array, not as raw bytes."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from thiruwb_torch.recordings.captures.samples import Samples
from thiruwb_torch.recordings.formats.datatypes import Datatype, find_datatype

_STRETCHES = 8
_STRETCH_SAMPLES = 2**12


def levelled(samples: Samples, part: np.dtype, told: Datatype | None, path: Path) -> Samples:
    """Centre and scale an array like a raw file, if `told` is unsigned.

    All other arrays keep their values, since a capture's taps are in those units.
    `part` is the type in which the array stores I and Q.
    """
    if 0 in samples.shape:
        return samples
    if told is not None and told.part.kind == "u":
        if _could_be(samples, part, told):
            return _centred(samples, told)
        warnings.warn(
            f"{path} holds {part.name} values that are not those of {told.name}, so they are not centred; "
            "correct datatype, or remove it",
            stacklevel=2,
        )
    elif part.kind == "u":
        _warn_of_offset(samples, part, path)
    if part.kind in "iu":
        return replace(samples, how=f"{samples.how}, as unscaled {part.name}")
    return samples


def _warn_of_offset(samples: Samples, part: np.dtype, path: Path) -> None:
    remedy = "save them as floats around zero"
    prefix = "c" if np.iscomplexobj(samples.read(0, 0, 1)) else "r"
    name = f"{prefix}u{8 * part.itemsize}"
    if find_datatype(name) is not None:
        setting = f"datatype={name}"
        if prefix == "r":
            setting += f" (c{name[1:]} for I and Q in turn)"
        remedy = f"set {setting} to centre them, or {remedy}"
    problem = f"{path} holds {part.name} samples, which keep their offset"
    warnings.warn(f"{problem}; {remedy}", stacklevel=3)


def _could_be(samples: Samples, part: np.dtype, told: Datatype) -> bool:
    """Whether the values are those of `told`, though perhaps saved as doubles."""
    if part.name == told.part.name:
        return True
    values = _some_values(samples)
    largest = np.iinfo(told.part).max
    # Samples swing around half of the range. Far smaller ones are of a narrower type.
    is_in_range = values.min() >= 0 and largest / 4 < values.max() <= largest
    return bool(is_in_range and (values == values.round()).all())


def _some_values(samples: Samples) -> np.ndarray:
    """Return I and Q from a few stretches, spread over the first packet."""
    length = samples.shape[1]
    step = max(_STRETCH_SAMPLES, length // _STRETCHES)
    stretches = []
    for first in range(0, length, step):
        count = min(_STRETCH_SAMPLES, length - first)
        stretches.append(samples.read(0, first, count))
    return _parts(np.concatenate(stretches))


def _centred(samples: Samples, told: Datatype) -> Samples:
    def read(packet: int, first: int, count: int) -> np.ndarray:
        stored = samples.read(packet, first, count)
        values = told.scaled(_parts(stored))
        return values.view(complex) if np.iscomplexobj(stored) else values

    return replace(samples, read=read, how=f"{samples.how}, centred and scaled as {told.name} (datatype)")


def _parts(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values):
        return values.astype(complex).view(float)
    return values.astype(float)
