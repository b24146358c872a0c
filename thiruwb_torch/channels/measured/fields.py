"""The one path from arrays with meanings to responses, which every reader takes."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.antennas import antennas_of_lines
from thiruwb_torch.channels.measured.edges import doubt_the_edges, index_of_samples
from thiruwb_torch.channels.measured.names import DECIBELS, UNITS, Meaning, says_phase
from thiruwb_torch.channels.measured.parts import doubt_real_samples
from thiruwb_torch.channels.measured.response import NoChannel, Reading, Response
from thiruwb_torch.channels.measured.shape import find_delay_axis, lines_along, looks_like_decibels, may_be_decibels
from thiruwb_torch.channels.measured.spectrum import from_spectrum
from thiruwb_torch.channels.measured.units import size_of_unit

# The roles that make up a response, from the fullest description to the poorest. None is a name that says nothing.
_FORMS = (("real", "imag"), *((level, "phase") for level in ("magnitude", "power", "value", "coefficient", "loss")))
_LONE_FORMS = (("value",), ("coefficient",), ("magnitude",), ("power",), ("loss",), ("real",), (None,))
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
    columns: Sequence[int] = ()  # of a table, the file's number for each column of the values


def best_form(roles: Sequence[str | None]) -> tuple[str | None, ...]:
    return next((form for form in (*_FORMS, *_LONE_FORMS) if set(form) <= set(roles)), ())


def to_responses(
    parts: Sequence[Field], axis: Field | None, source: Source, reading: Reading, padding: np.ndarray | None = None
) -> list[Response]:
    """`parts` are the one or two fields of a form. `axis` is a vector or has their shape, as `padding` has."""
    if padding is not None and padding.all():
        return [Response(np.zeros(0), source.place)]
    if padding is not None:
        parts, axis = [_filled(part, padding) for part in parts], axis and _filled(axis, padding)
    is_spectrum = reading.frequency_step_mhz is not None or (axis is not None and axis.meaning.role == "frequency")
    if is_spectrum and len(parts) == 1 and not np.iscomplexobj(parts[0].values):
        raise NoChannel(
            f"{source.place} has a magnitude against frequency but no phase, and no impulse response follows from "
            "that; export the real and imaginary parts, or the phase too"
        )
    chosen: tuple[slice, ...] = ()
    if reading.samples is not None:
        parts, chosen = _chosen_samples(parts, axis, source, reading)
        padding = None if padding is None else padding[chosen]
    values, magnitudes_only = _amplitudes(parts, source, reading)
    is_missing = np.isnan(values)
    values = np.where(is_missing, 0, values)
    is_there = np.atleast_2d(np.ones(values.shape, bool) if padding is None else ~padding)
    if len(parts) == 2 and axis is not None and not is_spectrum:
        _doubt_an_angle(parts[1], source, reading)
    if len(parts) == 1 and parts[0].meaning.role == "real" and not (reading.columns or reading.variable):
        reading.doubts.append(
            f"{source.place}: {parts[0].name} is a real part without its imaginary one. Export that too, or name it in "
            "channel.columns or channel.variable to use it alone"
        )
    dimension = len(chosen) - 1 if chosen else _along(axis, values, reading)
    # A record of nothing but NaN is empty, and any other NaN is a fault.
    _require_whole_records(is_missing, range(values.ndim), source)
    if dimension is None:
        dimension = find_delay_axis(values, source.place, reading, source.rows_are_usual)
    _require_whole_records(is_missing, [dimension], source)
    kind = ("column", "row")[dimension] if values.ndim == 2 else "response"
    if reading.layout == "auto" and reading.delay_axis is None and axis is None:
        by_axis = (
            f"axis {dimension} of {list(values.shape)} as the delay, and the others as responses (channel.delay_axis)"
        )
        reading.notes.append(
            f"took the {kind}s as responses (channel.layout)" if values.ndim == 2 else f"took {by_axis}"
        )
    lines, is_there = lines_along(values * is_there, dimension), lines_along(is_there, dimension)
    places = [f"{source.place}, {source.name(kind, index)}" for index in range(len(lines))]
    positions = _positions(axis, dimension, lines.shape, source.place, reading)
    antennas = antennas_of_lines(values.shape, dimension, source.place, reading)
    responses = []
    for line, there, position, place, antenna in zip(lines, is_there, positions, places, antennas, strict=True):
        if there.any():
            kept = slice(np.flatnonzero(there)[-1] + 1)
            line, position = line[kept], None if position is None else position[kept]
            if is_spectrum and position is not None:
                response = from_spectrum(line, position, place, reading)
            else:
                response = Response(line, place, times_ns=position, magnitudes_only=magnitudes_only)
            responses.append(response if antenna is None else replace(response, antenna=antenna))
    if len(responses) < len(lines):
        reading.notes.append(f"left out {len(lines) - len(responses)} of {len(lines)} links, which have no path")
    if axis is None and len(parts) == 1 and not is_spectrum:
        saved = lines_along(np.atleast_2d(parts[0].values), dimension)
        doubt_the_edges(saved, lines, dimension, source.place, reading, source.columns)
    if axis is None and not is_spectrum and not np.iscomplexobj(values) and len(parts) == 1 and values.min() < 0:
        doubt_real_samples(values, dimension, source.place, reading)
    return responses


def _chosen_samples(
    parts: Sequence[Field], axis: Field | None, source: Source, reading: Reading
) -> tuple[list[Field], tuple[slice, ...]]:
    """Cut each record to `reading.samples`, before anything else is inferred from its values."""
    if axis is not None:
        raise InputError(f"{source.place} has {axis.name} beside its values, so remove channel.samples")
    values = np.nan_to_num(np.atleast_2d(parts[0].values), posinf=0, neginf=0)
    dimension = find_delay_axis(values, source.place, reading, source.rows_are_usual)
    kept = index_of_samples(values.shape, dimension, source.place, reading)
    parts = [replace(part, values=np.atleast_2d(part.values)[kept]) for part in parts]
    return parts, kept


def _filled(field: Field, padding: np.ndarray) -> Field:
    """With a true value in place of the padding, which would otherwise mislead the choice of a unit."""
    return replace(field, values=np.where(padding, field.values[~padding][0], field.values))


def _doubt_an_angle(field: Field, source: Source, reading: Reading) -> None:
    if field.meaning.role == "phase" and not says_phase(field.name) and not (reading.columns or reading.variable):
        reading.doubts.append(
            f"{source.place}: {field.name} was taken as the rays' phase, but may be a direction. Name it phase or aoa, "
            "or choose with channel.columns or channel.variable"
        )


def _amplitudes(parts: Sequence[Field], source: Source, reading: Reading) -> tuple[np.ndarray, bool]:
    """Real or complex amplitudes, and whether they lack sign and phase."""
    level, *others = (replace(part, values=np.atleast_2d(part.values)) for part in parts)
    if any(other.values.shape != level.values.shape for other in others):
        raise InputError(f"{source.place}: {level.name} and {others[0].name} differ in size; complete or remove one")
    values, unit = level.values, reading.unit
    if others and others[0].meaning.role == "imag":
        return _require_finite(values + 1j * others[0].values, source), False
    known = values[~np.isnan(values)]
    if unit == "auto":
        named = "power" if level.meaning.role == "power" else None
        unit = DECIBELS if level.meaning.unit == DECIBELS or level.meaning.role == "loss" else named or "amplitude"
        if unit != DECIBELS and looks_like_decibels(known):
            raise InputError(
                f"{source.place}: its values, from {known.min():.4g} to {known.max():.4g}, look like levels in dB, "
                "but nothing says so; set channel.unit=db, or channel.unit=amplitude or power if they are not"
            )
        if level.meaning.unit is None and unit != DECIBELS and may_be_decibels(known, unit):
            reading.doubts.append(
                f"{source.place}: its values, from {known.min():.4g} to {known.max():.4g}, were taken as linear. If "
                f"they are levels set channel.unit=db, and otherwise channel.unit={unit}"
            )
    if level.meaning.role == "loss" and unit == DECIBELS and known.size and np.median(known.real) > 0:
        reading.notes.append(f"took {level.name} as losses, so that the least is the strongest")
        values = -values.astype(float)
    if unit != "amplitude":
        if np.iscomplexobj(values) or (unit == "power" and (values < 0).any()):
            raise InputError(f"{source.place}: negative or complex values are no {unit}; check channel.unit")
        reading.notes.append(f"took the values as {'levels in dB' if unit == DECIBELS else 'powers'} (channel.unit)")
        values = np.sqrt(values.astype(float)) if unit == "power" else 10 ** (values.astype(float) / 20)
    _require_finite(values, source)
    if others:
        return values * np.exp(1j * _radians(others[0], source, reading)), False
    is_level = unit != "amplitude" or level.meaning.role == "magnitude"
    return values, is_level and not np.iscomplexobj(values) and not (values < 0).any()


def _require_finite(values: np.ndarray, source: Source) -> np.ndarray:
    """NaN is left to `_require_whole_records`."""
    if np.isinf(values).any():
        value = values[np.isinf(values)][0]
        hint = "if these are levels in dB set channel.unit=db, or else " if value == -np.inf else ""
        raise InputError(f"{_first(np.isinf(values), source)} is {value}; {hint}remove or correct that response")
    return values


def _require_whole_records(is_missing: np.ndarray, dimensions: Sequence[int], source: Source) -> None:
    """Refuse a NaN, unless it fills its whole line along one of these dimensions."""
    is_stray = is_missing.copy()
    for dimension in dimensions:
        if is_missing.shape[dimension] > 1:
            is_stray &= ~is_missing.all(dimension, keepdims=True)
    if is_stray.any():
        raise InputError(f"{_first(is_stray, source)} is nan; remove or correct that response")


def _first(is_faulty: np.ndarray, source: Source) -> str:
    index = np.argwhere(is_faulty)[0].tolist()
    where = ", ".join(map(source.name, ("row", "column"), index)) if len(index) == 2 else f"index {index}"
    return f"{source.place}, {where}"


def _radians(phase: Field, source: Source, reading: Reading) -> np.ndarray:
    values, unit = _require_finite(phase.values.real, source), phase.meaning.unit
    if unit not in ("rad", "deg"):
        unit = "deg" if (np.abs(values) > 2 * math.pi + 0.01).any() else "rad"
        # Unwrapped radians grow as large, but never jump.
        jumps = any((np.abs(np.diff(values, axis=axis)) > 45).any() for axis in range(values.ndim))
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
    matching = [dimension for dimension, length in enumerate(values.shape) if length == axis.values.size]
    matching = [dimension for dimension in matching if dimension != reading.antenna_axis]
    return matching[0] if len(matching) == 1 else None


def _positions(axis: Field | None, dimension: int, shape: tuple[int, ...], place: str, reading: Reading) -> Iterator:
    """Each line's times in ns or frequencies in Hz, or None."""
    if axis is None:
        step = reading.frequency_step_mhz
        if step is not None and reading.band_ghz is not None:
            raise InputError(f"band_ghz needs a column of frequencies, which {place} lacks; cut the file instead")
        return iter(shape[0] * [None if step is None else 1e6 * step * np.arange(shape[1])])
    values = axis.values.real.astype(float)
    values = lines_along(values, dimension) if values.squeeze().ndim > 1 else values.ravel()
    if values.shape[-1] != shape[1]:
        raise InputError(
            f"{place}: {axis.name} has {values.size} values, and a response {shape[1]}; check channel.layout"
        )
    return iter(np.broadcast_to(values * size_of_unit(axis.name, axis.meaning, values, place, reading), shape))
