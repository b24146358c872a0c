"""Responses from named arrays: NumPy, MATLAB, HDF5, JSON and Touchstone files."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import Variable
from thiruwb_torch.channels.measured.antennas import require_one_clock, with_antenna_axis
from thiruwb_torch.channels.measured.delays import padding_of, spread_delays
from thiruwb_torch.channels.measured.fields import Field, Source, to_responses
from thiruwb_torch.channels.measured.names import DECIBELS, Meaning
from thiruwb_torch.channels.measured.parts import join_parts
from thiruwb_torch.channels.measured.response import Reading, Response
from thiruwb_torch.channels.measured.variables import Arrays, cells_of, last_name


def read_container(variables: dict[str, Variable], path: Path, reading: Reading) -> list[Response]:
    if reading.layout == "rays" or reading.columns or reading.group_by:
        setting = "columns" if reading.columns else "group_by" if reading.group_by else "layout=rays"
        raise InputError(
            f"{setting} is for text tables; for {path} remove it, and choose with channel.variable and channel.samples"
        )
    if {"t_ct", "h_ct"} <= variables.keys() and reading.variable in (None, ("h_ct",)):
        return _generator_rays(variables, path, reading)
    arrays, responses = Arrays(variables, path, reading), []
    for parts, axis in arrays.readings():
        leader, names = variables[parts[0]], [*parts, *([axis] if axis else [])]
        place = f"{path}, variable {parts[0]}" if arrays.are_named else str(path)
        for number, cells in enumerate(zip(*(cells_of(variables[n], leader) for n in names), strict=True), 1):
            fields = [Field(last_name(n), cell, arrays.meanings[n]) for n, cell in zip(names, cells, strict=True)]
            source = Source(
                f"{place}, cell {number}" if isinstance(leader, list) else place, path.suffix.lower() != ".mat"
            )
            if not cells[0].size:
                responses.append(Response(np.zeros(0), source.place))
                continue
            responses += _read(fields[: len(parts)], fields[-1] if axis else None, source, reading)
    return responses


def _read(parts: list[Field], axis: Field | None, source: Source, reading: Reading) -> list[Response]:
    values, padding = parts[0].values, None
    reading = with_antenna_axis(reading, values.shape, source.place)
    ends_in_two = values.shape[-1:] == (2,) and reading.antenna_axis != values.ndim - 1
    may_be_pairs = ends_in_two and not np.iscomplexobj(values) and len(parts) == 1 and axis is None
    if reading.joins_parts:
        if len(parts) == 1:
            joined, reading = join_parts(values, source.place, reading)
            parts = [replace(parts[0], values=joined)]
        reading = replace(reading, layout="auto")
    elif may_be_pairs and values.squeeze().ndim > 2 and (reading.layout, reading.delay_axis) == ("auto", None):
        raise InputError(
            f"{source.place} is {list(values.shape)}; if its last axis holds real and imaginary parts set "
            "channel.layout=real_imag, and otherwise channel.delay_axis"
        )
    if axis is not None:
        parts = [replace(part, values=np.atleast_2d(part.values)) for part in parts]
        spread, paths = spread_delays(parts[0], axis, source, reading)
        if paths is not None:
            _doubt_real_rays(parts, axis, source, reading)
            axis, reading = spread, replace(reading, delay_axis=paths)
            padding = padding_of(parts[0].values, axis.values, paths) if axis.meaning.role == "time" else None
            if padding is not None:
                _doubt_rays_without_delay(parts[0], axis, paths, source, reading)
    responses = to_responses(parts, axis, source, reading, padding)
    sampled = [_sampled(response) for response in responses]
    if reading.antenna_axis is not None:
        heard = [one for one in responses if not one.is_empty]
        require_one_clock(heard, [one for one in sampled if not one.is_empty])
    return sampled


def _doubt_rays_without_delay(level: Field, delays: Field, paths: int, source: Source, reading: Reading) -> None:
    """Padding follows a link's rays, so a NaN before one of them is a delay that was lost."""
    is_missing = np.isnan(delays.values)
    has_later_ray = np.flip(np.logical_or.accumulate(np.flip(~is_missing, paths), paths), paths)
    has_level = np.isfinite(level.values) & ((level.values != 0) | (DECIBELS in (level.meaning.unit, reading.unit)))
    if lost := int((is_missing & has_later_ray & has_level).sum()):
        reading.doubts.append(
            f"{source.place}: left out {lost} of its rays, whose {delays.name} is NaN. Correct that, or make their "
            "levels NaN too"
        )


def _doubt_real_rays(parts: list[Field], axis: Field, source: Source, reading: Reading) -> None:
    values = parts[0].values
    is_signed = len(parts) == 1 and not np.iscomplexobj(values) and (values < 0).any() and (values > 0).any()
    twos = [dimension for dimension, length in enumerate(values.shape) if length == 2]
    unexplained = len(set(twos) - {reading.antenna_axis}) - axis.values.shape.count(2)
    if is_signed and unexplained > 0 and reading.delay_axis is None:
        reading.doubts.append(
            f"{source.place} is real and {list(values.shape)}, so an axis of two may hold I and Q. If so set "
            "channel.iq_axis, and otherwise channel.delay_axis"
        )


def _sampled(response: Response) -> Response:
    """Evenly spaced times beside an array are its sample period."""
    steps = np.diff(response.times_ns) if response.times_ns is not None else np.zeros(0)
    if len(steps) < 8 or not steps[0] > 0 or not np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
        return response
    return replace(response, times_ns=None, period_ns=float(steps.mean()))


def _generator_rays(variables: dict[str, Variable], path: Path, reading: Reading) -> list[Response]:
    """The output of the 802.15.3a generator: [rays, draws], padded with zeros."""
    if reading.antenna_axis is not None:
        raise InputError(f"{path} holds the 802.15.3a generator's rays, which have no antennas; remove antenna_axis")
    times, amplitudes = variables["t_ct"], variables["h_ct"]
    if isinstance(times, list) or isinstance(amplitudes, list) or times.shape != amplitudes.shape or times.ndim > 2:
        raise InputError(f"{path}: t_ct and h_ct must be matrices of one shape, [rays, draws]")
    times, amplitudes = (values.reshape(len(values), -1) for values in (times, amplitudes))
    counts = np.ravel(variables.get("np", np.full(times.shape[1], len(times))))
    if len(counts) != times.shape[1] or not ((counts >= 0) & (counts <= len(times))).all():
        raise InputError(f"{path}: np must give the number of rays in each of the {times.shape[1]} columns of h_ct")
    times, amplitudes = (np.where(np.arange(len(times))[:, None] < counts, values, 0) for values in (times, amplitudes))
    parts = [Field("h_ct", amplitudes, Meaning())]
    axis = Field("t_ct", times, Meaning("time", None if reading.delay_unit_ns else "ns"))
    return to_responses(parts, axis, Source(f"{path}, h_ct"), replace(reading, delay_axis=0, unit="amplitude"))
