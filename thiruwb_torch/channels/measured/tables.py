"""Responses from text tables: by the names of their columns if they have any, and otherwise by their shape."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.text import Table
from thiruwb_torch.channels.measured.columns import Choice, Columns
from thiruwb_torch.channels.measured.fields import AXES, Field, Source, split_repeats, to_responses
from thiruwb_torch.channels.measured.names import UNKNOWN_UNIT, Meaning
from thiruwb_torch.channels.measured.response import NoChannel, Reading, Response
from thiruwb_torch.channels.measured.shape import could_hold_responses, decays

# Tables that name FP_IDX are eWINE's, from a DW1000.
_EWINE_PERIOD_NS = 1.0


def read_table(table: Table, path: Path, reading: Reading) -> list[Response]:
    columns = Columns(table, path, reading)
    if columns.index:
        reading.notes.append("dropped an index column")
    if not columns.are_named or reading.layout in ("rays", "real_imag") or _names_ray_pairs(columns):
        return _by_shape(columns, path, reading)
    choice = columns.choose()
    if not choice.groups:
        raise _no_taps(columns, path)
    axis = _axis_down_the_rows(columns, choice, reading)
    if skipped := [at for at in range(len(table.columns)) if at not in (*choice.used, *columns.index, axis)]:
        reading.notes.append(f"used {columns.listed(choice.used)}, and not {columns.listed(skipped)} (channel.columns)")
    parts, source = [columns.field(*group) for group in choice.groups], _source(table, choice.used, path)
    if choice.is_series and axis is None:
        return _from_series(columns, choice, parts, replace(source, rows_are_usual=bool(skipped)), reading)
    # Columns with names of their own are different things, so a response runs down one.
    length = len(table.values)
    if (counter := axis if axis is not None else next(reversed(columns.index), None)) is not None:
        parts, length = split_repeats(parts, table.values[:, counter])
        source = source if length == len(table.values) else Source(str(path))
    along = None if axis is None else Field(table.header[axis], table.values[:length, axis], columns.meanings[axis])
    is_told = reading.columns or reading.frequency_step_mhz or (reading.layout, reading.unit) != ("auto", "auto")
    is_plain = len(parts) == 2 or along is not None or (parts[0].meaning.role is not None and not skipped)
    if not (is_told or is_plain or all(map(decays, np.nan_to_num(parts[0].values.T)))):
        raise _no_taps(columns, path)
    return to_responses(
        parts, along, source, replace(reading, layout="rows" if reading.layout == "rows" else "columns")
    )


def _no_taps(columns: Columns, path: Path) -> NoChannel:
    return NoChannel(
        f"{path} has the columns {columns.listed(columns.open)}, and none holds a response that dies away; export the "
        "samples themselves, or name their columns in channel.columns"
    )


def _axis_down_the_rows(columns: Columns, choice: Choice, reading: Reading) -> int | None:
    """The column of delays or frequencies. Beside a series of taps, one of times only stamps the rows."""
    axis, values = columns.first(*AXES), np.nan_to_num(columns.table.values)
    if axis is None or axis in choice.used or reading.layout == "rows":
        return None
    if columns.meanings[axis].unit == UNKNOWN_UNIT and (np.diff(values[:, axis].real) <= 0).any():
        return None
    if choice.is_series and reading.layout == "auto":
        series = values[:, choice.groups[0][1]]
        across, down = (np.mean([decays(line) for line in lines[:20]]) for lines in (series, series.T))
        return None if across > down or columns.first("first_path") is not None else axis
    return axis


def _from_series(
    columns: Columns, choice: Choice, parts: list[Field], source: Source, reading: Reading
) -> list[Response]:
    column = columns.first("first_path")
    if column is None:
        return to_responses(parts, None, source, reading)
    responses = to_responses(parts, None, source, replace(reading, layout="rows"))
    # Columns numbered from 0 or 1 are the whole record, and others say where their window lies in it.
    name, start = columns.table.header[column], columns.number(choice.used[0]) or 0
    first_paths = (columns.table.values[:, column].real - start * (start > 1)).tolist()
    if min(first_paths) >= len(responses[0].values):
        reading.notes.append(f"found {name} outside the samples, so took them for a window round it")
        first_paths = [None] * len(responses)
    period_ns = _EWINE_PERIOD_NS if "idx" in name.lower() and reading.sample_period_ns is None else None
    has_no_signs = all(not np.iscomplexobj(r.values) and (r.values >= 0).all() for r in responses)
    return [
        replace(response, first_path=first_path, period_ns=period_ns, magnitudes_only=has_no_signs)
        for response, first_path in zip(responses, first_paths, strict=True)
    ]


def _by_shape(columns: Columns, path: Path, reading: Reading) -> list[Response]:
    """A plain matrix, or pairs of columns: real and imaginary parts, or the times and amplitudes of rays."""
    table, kept, layout = columns.table, columns.open, reading.layout
    values = table.values[:, kept]
    if layout == "auto" and reading.frequency_step_mhz is None and (_holds_ray_pairs(values) or columns.are_named):
        layout = "rays"
    if layout in ("rays", "real_imag"):
        return _from_pairs(columns, path, replace(reading, layout=layout, delay_axis=0))
    problem = None
    if len(kept) == 2 and len(values) > 2 and not np.iscomplexobj(values):
        problem = "has two columns; set channel.layout to real_imag, columns (two responses), rows or rays"
    elif len(values) > 8 and len(kept) > 1 and (np.diff(values[:, 0].real) > 0).all():
        problem = (
            f"has a column {table.columns[kept[0]]} that only rises; add a header that names each column, as in "
            "time_ns or freq_ghz,real,imag, or set channel.layout or channel.columns"
        )
    if problem and layout == "auto" and reading.delay_axis is None:
        raise (InputError if len(values) > 8 or could_hold_responses(values) else NoChannel)(f"{path} {problem}")
    return to_responses([columns.field(Meaning(), kept)], None, _source(table, kept, path), reading)


def _from_pairs(columns: Columns, path: Path, reading: Reading) -> list[Response]:
    kept, kind = columns.open, columns.meanings[columns.open[0]]
    axis = None
    if reading.layout == "real_imag" and kind.role in AXES:
        axis, kept = columns.field(kind, kept[:1]), kept[1:]
    if len(kept) % 2:
        raise InputError(f"layout={reading.layout} needs pairs of columns, but {path} has {len(kept)}")
    if reading.layout == "real_imag":
        parts = [columns.field(Meaning("real"), kept[::2]), columns.field(Meaning("imag"), kept[1::2])]
    else:
        reading.notes.append("took pairs of columns as the times and the amplitudes of rays")
        axis = columns.field(kind if kind.role in AXES else Meaning("time"), kept[::2])
        parts = [columns.field(columns.meanings[kept[1]], kept[1::2])]
    return to_responses(parts, axis, _source(columns.table, kept[1::2], path), reading)


def _names_ray_pairs(columns: Columns) -> bool:
    """Several columns of times, or a header that says nothing above rising ones."""
    roles = {columns.meanings[column].role for column in columns.open[::2]}
    if len(columns.open) > 2 and len(columns.open) % 2 == 0 and roles == {"time"}:
        return True
    return roles == {None} and _holds_ray_pairs(columns.table.values[:, columns.open])


def _holds_ray_pairs(values: np.ndarray) -> bool:
    """Whether every other column is a time that only rises, until the padding with zeros."""
    if values.shape[1] % 2 or not values.shape[1] or len(values) < 3:
        return False
    columns = [np.trim_zeros(times.real, "b") for times in values.T[::2]]
    return max(map(len, columns)) >= 3 and all((np.diff(times, prepend=0) >= 0).all() for times in columns)


def _source(table: Table, columns: list[int], path: Path) -> Source:
    def name(axis: str, index: int) -> str:
        return f"line {table.lines[index]}" if axis == "row" else f"column {table.columns[columns[index]]}"

    return Source(str(path), name=name)
