"""The one path from arrays with meanings to responses, which every reader takes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.names import DECIBELS, UNITS, UNKNOWN_UNIT, Meaning
from thiruwb_torch.channels.measured.response import NoChannel, Reading, Response
from thiruwb_torch.channels.measured.shape import find_delay_axis, looks_like_decibels
from thiruwb_torch.channels.measured.spectrum import from_spectrum

# The roles that make up a response, from the fullest description to the poorest. None is a name that says nothing.
_FORMS = (("real", "imag"), ("magnitude", "phase"), ("power", "phase"), ("value", "phase"))
_LONE_FORMS = (("value",), ("magnitude",), ("power",), ("real",), (None,))
AXES = ("time", "frequency")


@dataclass(frozen=True)
class Field:
    name: str
    values: np.ndarray
    meaning: Meaning


@dataclass(frozen=True)
class Source:
    """Where fields come from."""

    place: str
    rows_are_usual: bool = False  # as in NumPy, and not in MATLAB or a spreadsheet
    name: Callable[[str, int], str] = lambda axis, index: f"{axis} {index + 1}"


def best_form(roles: Sequence[str | None]) -> tuple[str | None, ...]:
    return next((form for form in (*_FORMS, *_LONE_FORMS) if set(form) <= set(roles)), ())


def to_responses(parts: Sequence[Field], axis: Field | None, source: Source, reading: Reading) -> list[Response]:
    """`parts` are the one or two fields of a form. `axis` is a vector, or has their shape."""
    is_spectrum = reading.frequency_step_mhz is not None or (axis is not None and axis.meaning.role == "frequency")
    if is_spectrum and len(parts) == 1 and not np.iscomplexobj(parts[0].values):
        raise NoChannel(
            f"{source.place} has a magnitude against frequency but no phase, and no impulse response follows from "
            "that; export the real and imaginary parts, or the phase too"
        )
    values, magnitudes_only = _amplitudes(parts, source, reading)
    dimension = _along(axis, values, reading)
    if dimension is None:
        dimension = find_delay_axis(values, source.place, reading, source.rows_are_usual)
    kind = ("column", "row")[dimension] if values.ndim == 2 else "response"
    if reading.layout == "auto" and reading.delay_axis is None and axis is None:
        how = f"the {kind}s as responses (channel.layout)" if values.ndim == 2 else f"axis {dimension} as the delay"
        reading.notes.append(f"took {how}")
    lines = np.moveaxis(values, dimension, -1).reshape(-1, values.shape[dimension])
    places = [f"{source.place}, {source.name(kind, index)}" for index in range(len(lines))]
    positions = _positions(axis, dimension, lines.shape, source.place, reading)
    if is_spectrum:
        return [from_spectrum(*line, reading) for line in zip(lines, positions, places, strict=True)]
    return [
        Response(line, place, times_ns=times, magnitudes_only=magnitudes_only)
        for line, times, place in zip(lines, positions, places, strict=True)
    ]


def split_repeats(parts: Sequence[Field], axis: np.ndarray) -> tuple[list[Field], int]:
    """Responses that stand one below the other, side by side instead. Also the length of each."""
    repeats = np.flatnonzero(axis == axis[0])
    length = int(repeats[1]) if len(repeats) > 1 else len(axis)
    if length < 2 or len(axis) % length or (axis.reshape(-1, length) != axis[:length]).any():
        return list(parts), len(axis)
    return [replace(part, values=np.hstack(np.split(part.values, len(axis) // length))) for part in parts], length


def _amplitudes(parts: Sequence[Field], source: Source, reading: Reading) -> tuple[np.ndarray, bool]:
    """Real or complex amplitudes, and whether they lack sign and phase."""
    level, *others = (replace(part, values=np.atleast_2d(part.values)) for part in parts)
    if any(other.values.shape != level.values.shape for other in others):
        raise InputError(f"{source.place}: {level.name} and {others[0].name} differ in size; complete or remove one")
    values, unit = level.values, reading.unit
    if others and others[0].meaning.role == "imag":
        return _require_finite(values + 1j * others[0].values, source), False
    if unit == "auto":
        named = "power" if level.meaning.role == "power" else None
        unit = DECIBELS if level.meaning.unit == DECIBELS else named or "amplitude"
        if unit != DECIBELS and looks_like_decibels(values):
            raise InputError(
                f"{source.place}: its values, from {values.min():.4g} to {values.max():.4g}, look like levels in dB, "
                "but nothing says so; set channel.unit=db, or channel.unit=amplitude or power if they are not"
            )
    if unit != "amplitude":
        if np.iscomplexobj(values) or (unit == "power" and (values < 0).any()):
            raise InputError(f"{source.place}: negative or complex values are no {unit}; check channel.unit")
        reading.notes.append(f"took the values as {'levels in dB' if unit == DECIBELS else 'powers'} (channel.unit)")
        values = np.sqrt(values.astype(float)) if unit == "power" else 10 ** (values.astype(float) / 20)
    _require_finite(values, source)
    if others:
        return values * np.exp(1j * _radians(others[0], source, reading)), False
    is_level = unit != "amplitude" or level.meaning.role == "magnitude"
    return values, is_level and not np.iscomplexobj(values) and bool((values >= 0).all())


def _require_finite(values: np.ndarray, source: Source) -> np.ndarray:
    if np.isfinite(values).all():
        return values
    index = tuple(np.argwhere(~np.isfinite(values))[0])
    where = (
        ", ".join(map(source.name, ("row", "column"), index)) if values.ndim == 2 else f"index {list(map(int, index))}"
    )
    hint = "if these are levels in dB set channel.unit=db, or else " if values[index] == -np.inf else ""
    raise InputError(f"{source.place}, {where} is {values[index]}; {hint}remove or correct that response")


def _radians(phase: Field, source: Source, reading: Reading) -> np.ndarray:
    values, unit = _require_finite(phase.values.real, source), phase.meaning.unit
    if unit not in ("rad", "deg"):
        unit = "rad" if np.abs(values).max() <= 2 * math.pi + 0.01 else "deg"
        # Unwrapped radians grow as large, but never jump.
        jumps = any(np.abs(np.diff(values, axis=axis)).max(initial=0) > 45 for axis in range(values.ndim))
        if unit == "deg" and not jumps:
            raise InputError(
                f"{source.place}: {phase.name} may be in degrees or radians; name it phase_deg or phase_rad"
            )
        reading.notes.append(f"took {phase.name} to be in {unit}")
    return values * UNITS[unit][1]


def _along(axis: Field | None, values: np.ndarray, reading: Reading) -> int | None:
    """The dimension that an axis runs along, if it tells."""
    if axis is None or reading.delay_axis is not None:
        return None
    if axis.values.squeeze().ndim > 1:
        if reading.layout in ("rows", "columns"):
            return None
        return int(np.argmax([(np.diff(axis.values.real, axis=n) > 0).mean() for n in range(values.ndim)]))
    matching = [dimension for dimension, length in enumerate(values.shape) if length == axis.values.size]
    return matching[0] if len(matching) == 1 else None


def _positions(axis: Field | None, dimension: int, shape: tuple[int, ...], place: str, reading: Reading) -> Iterator:
    """Each line's times in ns or frequencies in Hz, or None."""
    if axis is None:
        step = reading.frequency_step_mhz
        if step is not None and reading.band_ghz is not None:
            raise InputError(f"band_ghz needs a column of frequencies, which {place} lacks; cut the file instead")
        return iter(shape[0] * [None if step is None else 1e6 * step * np.arange(shape[1])])
    values, (role, unit) = axis.values.real.astype(float), axis.meaning
    values = np.moveaxis(values, dimension, -1).reshape(-1, shape[1]) if values.squeeze().ndim > 1 else values.ravel()
    if values.shape[-1] != shape[1]:
        raise InputError(
            f"{place}: {axis.name} has {values.size} values, and a response {shape[1]}; check channel.layout"
        )
    if unit == UNKNOWN_UNIT:
        known = ", ".join(name for name, (kind, _) in UNITS.items() if kind == role)
        raise InputError(f"{place}: the unit of {axis.name!r} is not known; use one of {known}")
    if unit is None:
        size = np.abs(values).max()
        by_size = ("hz" if size > 1e6 else "mhz" if size > 300 else "ghz", "s" if 0 < size < 1e-4 else "ns")
        unit = by_size[role == "time"]
        reading.notes.append(f"took {axis.name} to be in {unit}")
    return iter(np.broadcast_to(values * UNITS[unit][1], shape))
