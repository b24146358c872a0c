"""Responses from text tables: by the names of their columns if they have any, and otherwise by their shape."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.text_table import TextTable
from thiruwb_torch.channels.measured.columns import Choice, Columns
from thiruwb_torch.channels.measured.fields import AXES, Field, Source, to_responses
from thiruwb_torch.channels.measured.names import (
    UNITS,
    UNKNOWN_UNIT,
    Meaning,
    meanings,
    says_delay,
    tells_rays_apart,
    time_unit,
)
from thiruwb_torch.channels.measured.parts import join_parts
from thiruwb_torch.channels.measured.response import NoChannel, Reading, Response, listed
from thiruwb_torch.channels.measured.rows import PADDING, Rows
from thiruwb_torch.channels.measured.shape import could_hold_responses, decays, find_delay_axis

# Tables that name FP_IDX are eWINE's, from a DW1000.
_EWINE_PERIOD_NS = 1.0


def read_table(table: TextTable, path: Path, reading: Reading) -> list[Response]:
    table = _without_title(table)
    columns = Columns(table, path, reading)
    if not columns.are_named or reading.layout == "rays" or _names_ray_pairs(columns):
        return _by_shape(columns, path, reading)
    rows = Rows(columns, path, reading)
    choice = columns.choose(rows.taken)
    if not choice.groups:
        raise _no_taps(columns, path)
    axis = _axis_down_the_rows(columns, choice, rows.taken, reading)
    is_wide = choice.is_series and axis is None and reading.group_by is None
    if not (is_wide and reading.iq_axis == 0):
        _refuse_parts_in_rows(table, path)
    columns.require_numbers([*choice.used, *_placing(columns, rows, axis, is_wide)])
    if choice.is_series:
        columns.require_whole_series(choice.used)
    accounted = (*choice.used, *columns.index, axis, *([] if is_wide else rows.taken))
    skipped = [at for at in range(len(table.columns)) if at not in accounted]
    if unused := [*(table.header[at] for at in skipped), *(name for name in table.labels if name not in rows.keys)]:
        reading.notes.append(f"used {columns.listed(choice.used)}, and not {listed(unused)} (channel.columns)")
    parts, source = [columns.field(*group) for group in choice.groups], _source(table, choice.used, path)
    if reading.joins_parts:
        if len(parts) == 1:
            parts, reading = _joined(parts[0], path, reading)
            source = Source(str(path))
        reading = replace(reading, layout="auto")
        has_joined_rows = len(parts[0].values) < len(table.values)
        if has_joined_rows and not is_wide:
            _refuse_placed_rows(rows, axis, path)
            return _from_parts(parts, path, reading)
    if len(parts) == 1 and not np.iscomplexobj(parts[0].values) and not reading.columns:
        _doubt_skipped(columns, choice, skipped, is_wide, path, reading)
    if is_wide:
        source = replace(source, rows_are_usual=bool(skipped))
        responses = _from_series(columns, choice, parts, source, reading)
        every_row = np.arange(len(table.values))
        runs_down = len(responses[0].values) == len(every_row) != len(responses)
        if runs_down or reading.layout == "columns":
            _doubt_unused_times(columns, skipped, every_row, path, reading)
        return responses
    if reading.layout == "rows":
        return to_responses(parts, None, source, reading)
    _doubt_a_pair(columns, choice, parts[0], path, reading)
    # Columns with names of their own are different things, so a response runs down one.
    order, width = rows.by_response(axis, choice.used), parts[0].values.shape[1]
    if axis is None:
        first_rows = order[order[:, 0] != PADDING, 0]
        _doubt_unused_times(columns, skipped, first_rows, path, reading)

    def by_response(field: Field) -> Field:
        return replace(
            field, values=np.broadcast_to(field.values, parts[0].values.shape)[order].reshape(len(order), -1)
        )

    along = None if axis is None else by_response(columns.field(columns.meanings[axis], [axis]))
    if any(part.values.shape[1] != width for part in parts):
        raise InputError(f"{path}: {parts[0].name} and {parts[1].name} differ in size; choose with channel.columns")
    parts, padding = list(map(by_response, parts)), (order == PADDING).repeat(width, 1)
    is_told = reading.columns or reading.frequency_step_mhz or (reading.layout, reading.unit) != ("auto", "auto")
    is_plain = len(parts) == 2 or along is not None or (parts[0].meaning.role is not None and not skipped)
    if not (
        is_told or is_plain or np.iscomplexobj(parts[0].values) or all(map(decays, np.nan_to_num(parts[0].values.T)))
    ):
        raise _no_taps(columns, path)
    source = (
        source
        if order.shape[1] == 1 and len(order) == len(table.values)
        else Source(str(path), name=lambda kind, at: f"{'response' if kind == 'column' else kind} {at + 1}")
    )
    return to_responses(parts, along, source, replace(reading, layout="columns", delay_axis=0), padding)


def _without_title(table: TextTable) -> TextTable:
    """A spreadsheet pads a title with empty cells, so that it looks like a header."""
    header = table.header
    if len(header) <= 2 or any(header[1:]) or table.labels:
        return table
    if meanings(header)[0].role in (*AXES, "index", "first_path"):
        return table
    return replace(table, header=[], lower_header=[])


def _placing(columns: Columns, rows: Rows, axis: int | None, is_wide: bool) -> list[int]:
    """Return the columns that say where values belong, or would but for a bad cell."""
    roles = [kind.role for kind in columns.meanings]
    if is_wide:
        return [at for at, role in enumerate(roles) if role == "first_path"]
    if axis is not None:
        return [axis, *rows.taken]
    placing = list(rows.taken)
    for at, name in enumerate(columns.table.header):
        numbers_the_taps = roles[at] == "index" and tells_rays_apart(name)
        if numbers_the_taps or roles[at] in AXES:
            placing.append(at)
    return placing


def _refuse_parts_in_rows(table: TextTable, path: Path) -> None:
    for name, cells in table.labels.items():
        if len(kinds := list(set(cells))) == 2 and {one.role for one in meanings(kinds)} == {"real", "imag"}:
            raise InputError(
                f"{path}: its column {name} marks rows as real or imaginary parts; give each part its own columns, or "
                "set channel.iq_axis=0 if whole responses take turns"
            )


def _refuse_placed_rows(rows: Rows, axis: int | None, path: Path) -> None:
    """Once rows are joined in pairs, no column can say where each belongs."""
    if rows.keys or axis is not None:
        raise InputError(
            f"{path} has columns that place its rows, so the rows cannot be I and Q in "
            "turn; give each part its own column, under the names real and imag"
        )


def _joined(field: Field, path: Path, reading: Reading) -> tuple[list[Field], Reading]:
    """In a table the parts take turns from column to column, unless it has only one."""
    axis = int(field.values.shape[1] > 1) if reading.iq_axis is None else reading.iq_axis
    values, joined = join_parts(field.values, str(path), replace(reading, iq_axis=axis))
    if values.ndim < 2:
        values = np.expand_dims(values, axis)
    return [replace(field, values=values, meaning=Meaning())], replace(joined, iq_axis=reading.iq_axis)


def _doubt_skipped(
    columns: Columns, choice: Choice, skipped: list[int], is_wide: bool, path: Path, reading: Reading
) -> None:
    """Beside real values, a column that was skipped may be their other part."""
    values, roles = np.nan_to_num(columns.table.values.real), [kind.role for kind in columns.meanings]
    if is_wide:
        numbered = [at for at in skipped if columns.number(at) is not None and values[:, at].min() < 0]
        suspects = numbered if len(numbered) > len(choice.used) / 2 else []
    else:
        like_it = [at for at in skipped if roles[at] is None and values[:, at].min() < 0 and decays(values[:, at])]
        suspects = [at for at in skipped if roles[at] in ("real", "imag", "phase")] or like_it
    if suspects:
        reading.doubts.append(
            f"{path}: {columns.listed(suspects)} may be part of {columns.listed(choice.used)}, but was not used. Set "
            "channel.columns to those to use, and channel.layout=real_imag if they are real and imaginary parts"
        )


def _doubt_a_pair(columns: Columns, choice: Choice, part: Field, path: Path, reading: Reading) -> None:
    """Two chosen columns with signs, whose names say nothing, may be I and Q."""
    is_a_pair = len(choice.used) == part.values.shape[1] == 2 and not choice.is_series
    is_unstated = part.meaning == Meaning() and reading.layout == reading.unit == "auto"
    if not (is_a_pair and is_unstated) or np.iscomplexobj(part.values):
        return
    if (part.values < 0).any():
        reading.doubts.append(
            f"{path}: {columns.listed(choice.used)} were read as two real responses. "
            "Set channel.layout=real_imag if they are the parts of one, and otherwise "
            "channel.layout=columns"
        )


def _doubt_unused_times(columns: Columns, skipped: list[int], rows: np.ndarray, path: Path, reading: Reading) -> None:
    """Doubt a column such as `Zeit [ns]` that changes over the `rows` of a response."""
    if reading.sample_period_ns or reading.frequency_step_mhz:
        return
    for at in skipped:
        unit = time_unit(columns.meanings[at])
        if unit is None:
            continue
        steps_ns = np.diff(columns.table.values[rows, at].real) * UNITS[unit][1]
        if steps_ns.any() and not np.allclose(steps_ns, reading.chip_ns, rtol=0.01):
            reading.doubts.append(
                f"{path}: {columns.table.header[at]} was not used, and the rows were "
                f"taken to be one chip apart. Rename it delay_{unit} if it holds their "
                "delays, and otherwise set channel.sample_period_ns"
            )


def _no_taps(columns: Columns, path: Path) -> NoChannel:
    return NoChannel(
        f"{path} has the columns {columns.listed(columns.open)}, and none holds a response that dies away; export the "
        "samples themselves, rename the columns as in delay_ns,real,imag, or name "
        "them in channel.columns"
    )


def _axis_down_the_rows(columns: Columns, choice: Choice, taken: list[int], reading: Reading) -> int | None:
    """The column of delays or frequencies. Beside a series of taps, one of times only stamps the rows."""
    axes = [at for at, kind in enumerate(columns.meanings) if kind.role in AXES and at not in taken]
    axis = next((at for at in axes if says_delay(columns.table.header[at])), next(iter(axes), None))
    values = np.nan_to_num(columns.table.values)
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
    inside = (at < len(one.values) for at, one in zip(first_paths, responses, strict=True) if not one.is_empty)
    if not any(inside):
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
    columns.require_numbers(kept)
    values = table.values[:, kept]
    if columns.index:
        reading.notes.append("dropped an index column")
    if reading.group_by:
        raise InputError(f"group_by needs a table with a row for each tap, under a header; remove it for {path}")
    if reading.joins_parts:
        parts, reading = _joined(columns.field(Meaning(), kept), path, reading)
        return _from_parts(parts, path, replace(reading, layout="auto"))
    if layout == "auto" and reading.frequency_step_mhz is None and (_holds_ray_pairs(values) or columns.are_named):
        layout = "rays"
    if layout == "rays":
        return _from_rays(columns, path, replace(reading, layout=layout, delay_axis=0))
    problem = None
    if len(kept) == 2 and len(values) > 2 and not np.iscomplexobj(values):
        problem = "has two columns; set channel.layout to real_imag, columns (two responses), rows or rays"
    elif len(values) > 8 and len(kept) > 1 and (np.diff(values[:, 0].real) > 0).all():
        problem = (
            f"has a column {table.columns[kept[0]]} that only rises; add a header that names each column, as in "
            "time_ns or freq_ghz,real,imag, or set channel.layout or channel.columns"
        )
    elif len(values) > 8 and any(_counts_again(column) for column in values.real.T[:3]) and len(kept) > 1:
        problem = (
            "has a column that counts up again and again; add a header that names each column, as in "
            "frame,tap,real,imag, or set channel.layout"
        )
    if problem and layout == "auto" and reading.delay_axis is None:
        raise (InputError if len(values) > 8 or could_hold_responses(values) else NoChannel)(f"{path} {problem}")
    return to_responses([columns.field(Meaning(), kept)], None, _source(table, kept, path), reading)


def _counts_again(values: np.ndarray) -> bool:
    return bool(0.7 < (np.diff(values) == 1).mean() < 1)


def _from_parts(parts: list[Field], path: Path, reading: Reading) -> list[Response]:
    """Responses run down pairs of columns, unless they clearly run along the rows."""
    try:
        axis = find_delay_axis(np.nan_to_num(parts[0].values, posinf=0, neginf=0), str(path), reading, False)
    except InputError:
        if reading.delay_axis is not None:
            raise
        axis = 0
    reading.notes.append(
        f"took the responses to run {('down the columns', 'along the rows')[axis]} (channel.delay_axis)"
    )
    return to_responses(parts, None, Source(str(path)), replace(reading, delay_axis=axis))


def _from_rays(columns: Columns, path: Path, reading: Reading) -> list[Response]:
    kept, kind = columns.open, columns.meanings[columns.open[0]]
    if len(kept) % 2:
        raise InputError(f"layout=rays needs pairs of columns, but {path} has {len(kept)}")
    reading.notes.append("took pairs of columns as the times and the amplitudes of rays")
    if kind.role not in AXES:
        kind = Meaning("time", time_unit(kind))
    axis = columns.field(kind, kept[::2])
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
    never_fall = all((np.diff(times, prepend=0) >= 0).all() for times in columns)
    # Columns that stay the same are one response, repeated for each user.
    some_rise = any(np.diff(times).any() for times in columns)
    return max(map(len, columns)) >= 3 and never_fall and some_rise


def _source(table: TextTable, columns: list[int], path: Path) -> Source:
    def name(axis: str, index: int) -> str:
        return f"line {table.lines[index]}" if axis == "row" else f"column {table.columns[columns[index]]}"

    return Source(str(path), name=name, columns=[table.columns[at] for at in columns])
