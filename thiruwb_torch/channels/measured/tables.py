"""Responses from text tables: plain matrices, real and imaginary columns, rays, and eWINE's layout."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from thiruwb_torch.channels.measured.matrices import split_matrix
from thiruwb_torch.channels.measured.response import Reading, Response
from thiruwb_torch.checks import InputError
from thiruwb_torch.files.text import Table, parse_table

_INDEX_NAME = re.compile(r"|#|n|no\.?|nr\.?|id|idx|index|row|draw|sample|tap|unnamed: 0")
_TIME_NAME = re.compile(r"(?:t|tau|time|delay)(?:[\W_]+(?P<unit>[a-zµμ]+)\W*)?")
_NS_PER_UNIT = {None: 1.0, "ns": 1.0, "ps": 1e-3, "us": 1e3, "µs": 1e3, "μs": 1e3, "ms": 1e6, "s": 1e9}
_REAL_NAME, _IMAG_NAME = (
    re.compile(r"(.*[\W_])?(re|real|i)([\W_].*)?"),
    re.compile(r"(.*[\W_])?(im|imag\w*|q)([\W_].*)?"),
)
_EWINE_PERIOD_NS = 1.0


def read_table_file(text: str, path: Path, reading: Reading) -> list[Response]:
    table = parse_table(text, path, reading.decimal)
    if re.search(r"(?i)fp[ _-]?idx", text[:100_000]):
        return _ewine(table, path)
    while _has_index(table) and (reading.layout != "rays" or table.values.shape[1] % 2):
        reading.notes.append("dropped an index column")
        table = Table(table.values[:, 1:], table.header[1:], table.lines, table.first_column + 1)
    times = _time_column(table, path)
    if times is not None and not _holds_ray_pairs(table.values[:, 2:]):
        table = Table(table.values[:, 1:], table.header[1:], table.lines, table.first_column + 1)
    elif reading.layout == "rays" or (reading.layout == "auto" and _holds_ray_pairs(table.values)):
        return _ray_pairs(table, path, reading)
    values, names = table.values, table.header
    if len(names) == 2 and _IMAG_NAME.fullmatch(names[0]) and _REAL_NAME.fullmatch(names[1]):
        values, names = values[:, ::-1], names[::-1]
    named_parts = len(names) == 2 and _REAL_NAME.fullmatch(names[0]) and _IMAG_NAME.fullmatch(names[1])
    if reading.layout == "real_imag" or (named_parts and reading.layout == "auto"):
        if values.shape[1] % 2:
            raise InputError(f"layout=real_imag needs pairs of columns, but {path} has {values.shape[1]}")
        values, reading = values[:, ::2] + 1j * values[:, 1::2], replace(reading, layout="columns")
    elif times is not None:
        reading = replace(reading, layout="columns")
    elif reading.layout == "auto" and values.shape[1] == 2 and len(values) > 2 and not np.iscomplexobj(values):
        raise InputError(
            f"{path} has two columns; set channel.layout to real_imag, columns (two responses), rows or rays"
        )
    elif (
        reading.layout == "auto" and len(values) > 8 and values.shape[1] > 1 and (np.diff(values[:, 0].real) > 0).all()
    ):
        raise InputError(
            f"{path}: column {table.first_column} only rises; if it is a time, name it time_ns, or set channel.layout"
        )

    def name(axis: str, index: int) -> str:
        return f"line {table.lines[index]}" if axis == "row" else f"column {table.first_column + index}"

    responses = split_matrix(values, str(path), reading, name)
    return responses if times is None else [replace(response, times_ns=times) for response in responses]


def _has_index(table: Table) -> bool:
    first = table.values[:, 0]
    if table.values.shape[1] < 2 or (table.header and _TIME_NAME.fullmatch(table.header[0])):
        return False
    named = bool(table.header and _INDEX_NAME.fullmatch(table.header[0]))
    whole = bool((first == np.round(first.real)).all())
    return whole and (named or (len(first) > 1 and bool((np.diff(first) == 1).all())))


def _time_column(table: Table, path: Path) -> np.ndarray | None:
    """The first column in ns, if the header calls it a time."""
    match = _TIME_NAME.fullmatch(table.header[0]) if len(table.header) > 1 else None
    if match is None:
        return None
    if match["unit"] not in _NS_PER_UNIT:
        raise InputError(f"{path}: the unit of column {table.header[0]!r} is not known; use s, ms, us, ns or ps")
    return table.values[:, 0].real * _NS_PER_UNIT[match["unit"]]


def _holds_ray_pairs(values: np.ndarray) -> bool:
    """Whether every other column is a time that only rises, until the padding with zeros."""
    if values.shape[1] % 2 or not values.shape[1] or len(values) < 3:
        return False
    columns = [np.trim_zeros(times.real, "b") for times in values.T[::2]]
    return max(map(len, columns)) >= 3 and all((np.diff(times, prepend=0) >= 0).all() for times in columns)


def _ray_pairs(table: Table, path: Path, reading: Reading) -> list[Response]:
    if table.values.shape[1] % 2:
        raise InputError(
            f"layout=rays needs pairs of time and amplitude columns, but {path} has {table.values.shape[1]}"
        )
    reading.notes.append("took pairs of columns as the times in ns and the amplitudes of rays")
    columns = table.values.T
    return [
        Response(columns[index + 1], f"{path}, column {table.first_column + index + 1}", times_ns=columns[index].real)
        for index in range(0, len(columns), 2)
    ]


def _ewine(table: Table, path: Path) -> list[Response]:
    columns = sorted((int(m[1]), at) for at, name in enumerate(table.header) if (m := re.match(r"cir[ _]?(\d+)", name)))
    first = [at for at, name in enumerate(table.header) if re.match(r"fp[ _-]?idx", name)]
    if not first or not columns or [number for number, _ in columns] != list(range(len(columns))):
        raise InputError(f"{path} names FP_IDX, so its header must name every column, with CIR0, CIR1, … among them")
    samples, first_paths = table.values[:, [at for _, at in columns]].real, table.values[:, first[0]]
    return [
        Response(values, f"{path}, line {line}", _EWINE_PERIOD_NS, float(first_path.real), magnitudes_only=True)
        for values, first_path, line in zip(samples, first_paths, table.lines, strict=True)
    ]
