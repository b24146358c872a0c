"""Responses from named arrays: NumPy, MATLAB, HDF5, JSON and Touchstone files."""

import fnmatch
from dataclasses import replace
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import Variable
from thiruwb_torch.channels.measured.fields import AXES, Field, Source, best_form, to_responses
from thiruwb_torch.channels.measured.names import Meaning, is_forward_transmission, meaning
from thiruwb_torch.channels.measured.response import NoChannel, Reading, Response
from thiruwb_torch.channels.measured.shape import could_hold_responses


def read_container(variables: dict[str, Variable], path: Path, reading: Reading) -> list[Response]:
    if reading.layout == "rays" or reading.columns:
        setting = "columns" if reading.columns else "layout=rays"
        raise InputError(f"{setting} is for text tables; for {path} remove it, and pick arrays with channel.variable")
    if {"t_ct", "h_ct"} <= variables.keys() and reading.variable in (None, "h_ct"):
        return _generator_rays(variables, path, reading)
    # A .npy file's one array has no name of its own.
    is_named = path.suffix.lower() != ".npy"
    meanings = {name: meaning(name.rpartition(".")[2]) if is_named else Meaning() for name in variables}
    responses = []
    for name in _choose_variables(variables, meanings, path, reading):
        source = Source(f"{path}, variable {name}" if is_named else str(path), path.suffix.lower() != ".mat")
        parts, axis = _companions(name, variables, meanings, reading)
        names = [*parts, *([axis] if axis else [])]
        if len(names) > 1:
            reading.notes.append(f"read {', '.join(name.rpartition('.')[2] for name in names)} together")
        for number, cells in enumerate(zip(*(_cells(variables[n], variables[name]) for n in names), strict=True), 1):
            fields = [Field(n.rpartition(".")[2], cell, meanings[n]) for n, cell in zip(names, cells, strict=True)]
            place = f"{source.place}, cell {number}" if isinstance(variables[name], list) else source.place
            responses += _read(
                fields[: len(parts)], fields[-1] if axis else None, replace(source, place=place), reading
            )
    return responses


def _read(parts: list[Field], axis: Field | None, source: Source, reading: Reading) -> list[Response]:
    values = parts[0].values
    may_be_pairs = values.shape[-1:] == (2,) and not np.iscomplexobj(values) and len(parts) == 1
    if reading.layout == "real_imag":
        if not may_be_pairs:
            raise InputError(f"layout=real_imag needs a last axis of 2, but {source.place} is {list(values.shape)}")
        parts = [replace(parts[0], values=values[..., 0] + 1j * values[..., 1])]
        reading = replace(reading, layout="auto")
    elif may_be_pairs and values.squeeze().ndim > 2 and (reading.layout, reading.delay_axis) == ("auto", None):
        raise InputError(
            f"{source.place} is {list(values.shape)}; if its last axis holds real and imaginary parts set "
            "channel.layout=real_imag, and otherwise channel.delay_axis"
        )
    if reading.delay_axis is None:
        parts = [replace(part, values=part.values.squeeze()) if part.values.ndim > 2 else part for part in parts]
    return [_sampled(response) for response in to_responses(parts, axis, source, reading)]


def _sampled(response: Response) -> Response:
    """Evenly spaced times beside an array are its sample period."""
    steps = np.diff(response.times_ns) if response.times_ns is not None else np.zeros(0)
    if len(steps) < 8 or not steps[0] > 0 or not np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
        return response
    return replace(response, times_ns=None, period_ns=float(steps.mean()))


def _cells(value: Variable, leader: Variable) -> list[np.ndarray]:
    if isinstance(value, list):
        return value
    return [value] * len(leader) if isinstance(leader, list) else [value]


def _shape(value: Variable) -> list[int] | list[list[int]]:
    return [list(cell.squeeze().shape) for cell in value] if isinstance(value, list) else list(value.squeeze().shape)


def _companions(
    name: str, variables: dict[str, Variable], meanings: dict[str, Meaning], reading: Reading
) -> tuple[list[str], str | None]:
    """The arrays in the same struct that complete this one: its other part, and its times or frequencies."""
    value, role = variables[name], meanings[name].role
    siblings = [other for other in variables if other != name and other.rpartition(".")[0] == name.rpartition(".")[0]]
    alike = [other for other in siblings if _shape(variables[other]) == _shape(value)]
    is_complex = any(map(np.iscomplexobj, _cells(value, value)))
    wanted = {"real": "imag", "imag": "real"}.get(role or "", None if is_complex else "phase")
    same_role = [other for other in variables if other in (name, *alike) and meanings[other].role == role]
    partners = [other for other in alike if wanted and meanings[other].role == wanted]
    parts = [name, partners[same_role.index(name) if len(partners) == len(same_role) else 0]] if partners else [name]
    lengths = _cells(value, value)[0].shape

    def is_axis(other: str) -> bool:
        axis, (kind, unit) = variables[other], meanings[other]
        fits = other in alike or (not isinstance(axis, list) and axis.squeeze().ndim == 1 and axis.size in lengths)
        if kind not in AXES or not fits or (kind == "time" and reading.sample_period_ns is not None):
            return False
        steps = np.diff(_cells(axis, axis)[0].ravel())
        # Such times only number the samples, or stamp the responses of a matrix.
        numbers_them = unit is None and bool((steps == 1).all())
        stamps_them = other not in alike and np.size(axis) < max(lengths)
        return kind == "frequency" or not (numbers_them or stamps_them)

    return parts[:: -1 if role == "imag" else 1], next(filter(is_axis, siblings), None)


def _choose_variables(
    variables: dict[str, Variable], meanings: dict[str, Meaning], path: Path, reading: Reading
) -> list[str]:
    """Those asked for, or the one that names and sizes leave. A struct stands for the best of its fields."""
    arrays = [name for name, value in variables.items() if (len(value) if isinstance(value, list) else value.size > 1)]
    arrays = arrays or [name for name, value in variables.items() if np.size(value)]
    if not arrays:
        raise NoChannel(f"{path} holds no numeric array; save the responses as [responses, taps]")
    wanted = reading.variable
    if wanted in arrays or (wanted is None and len(arrays) == 1):
        return [wanted or arrays[0]]
    pool = [
        name for name in arrays if wanted is None or any(fnmatch.fnmatchcase(name, wanted + end) for end in ("", ".*"))
    ]
    pool = list(filter(is_forward_transmission, pool)) or pool
    form = best_form([meanings[name].role for name in pool])
    found = [name for name in pool if form and meanings[name].role == form[0]]
    if len(found) == 1 or (found and wanted and "*" in wanted):
        reading.notes.append(f"chose {', '.join(found[:5])}{' …' * (len(found) > 5)} (channel.variable)")
        return found
    problem = "holds several arrays" if wanted is None or found else f"has no array {wanted!r}"
    cells = (cell for name in arrays for cell in _cells(variables[name], variables[name])[:1])
    kind = InputError if any(map(could_hold_responses, cells)) else NoChannel
    raise kind(
        f"{path} {problem}; set channel.variable to one of {', '.join((found or arrays)[:20])}, or to a pattern with *"
    )


def _generator_rays(variables: dict[str, Variable], path: Path, reading: Reading) -> list[Response]:
    """The output of the 802.15.3a generator: [rays, draws], padded with zeros."""
    times, amplitudes = variables["t_ct"], variables["h_ct"]
    if isinstance(times, list) or isinstance(amplitudes, list) or times.shape != amplitudes.shape or times.ndim > 2:
        raise InputError(f"{path}: t_ct and h_ct must be matrices of one shape, [rays, draws]")
    times, amplitudes = (values.reshape(len(values), -1) for values in (times, amplitudes))
    counts = np.ravel(variables.get("np", np.full(times.shape[1], len(times))))
    if len(counts) != times.shape[1] or not ((counts >= 1) & (counts <= len(times))).all():
        raise InputError(f"{path}: np must give the number of rays in each of the {times.shape[1]} columns of h_ct")
    times, amplitudes = (np.where(np.arange(len(times))[:, None] < counts, values, 0) for values in (times, amplitudes))
    parts, axis = [Field("h_ct", amplitudes, Meaning())], Field("t_ct", times, Meaning("time", "ns"))
    return to_responses(parts, axis, Source(f"{path}, h_ct"), replace(reading, delay_axis=0, unit="amplitude"))
