"""Arrays that stay in their file: those of NumPy and MATLAB. SciPy can only load a MATLAB array whole."""

import math
import struct
import tempfile
import weakref
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import npy_header, read_variables

# MATLAB's numbers for the types of an element's data.
_MAT_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
# And those for an array's own type. Its data may be stored in a smaller one.
_MAT_CLASSES = {6: "f8", 7: "f4", 8: "i1", 9: "u1", 10: "i2", 11: "u2", 12: "i4", 13: "u4", 14: "i8", 15: "u8"}
_MATRIX, _COMPRESSED, _IS_COMPLEX = 14, 15, 0x800
_PIECE = 2**20
# From a first value and a count to those values.
Reader = Callable[[int, int], np.ndarray]


@dataclass(frozen=True)
class Stored:
    """An array whose values can be read from a first one on, in the order in which they are stored."""

    shape: tuple[int, ...]  # with the axis that changes fastest last
    read: Reader
    part: np.dtype  # the type of a value, or of each field of a record

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def npy_array(path: Path) -> Stored:
    with path.open("rb") as file:
        shape, is_fortran, dtype = npy_header(file, path)
        origin = file.tell()
    if path.stat().st_size < origin + math.prod(shape) * dtype.itemsize:
        raise InputError(f"{path} is cut off before its array's end; copy it again")
    read = _reader(path.open("rb"), origin, dtype)
    return Stored(shape[:: -1 if is_fortran else 1], lambda first, count: _joined(read(first, count)), _part(dtype))


def mat_arrays(path: Path) -> dict[str, Stored]:
    """Return a MATLAB file's numeric arrays. Those within structs of a v5 file are loaded, if it has no others."""
    import h5py

    if h5py.is_hdf5(path):
        return dict(_hdf5_arrays(h5py.File(path, "r")))
    found = dict(_v5_arrays(path))
    if all(array.size < 2 for array in found.values()):
        for name, value in read_variables(path).items():
            if isinstance(value, np.ndarray):
                found[name] = _in_memory(value)
    return found


def _in_memory(values: np.ndarray) -> Stored:
    flat = values.ravel()
    return Stored(values.shape, lambda first, count: flat[first : first + count], values.dtype)


def _part(dtype: np.dtype) -> np.dtype:
    return dtype[0] if dtype.names else dtype


def _joined(values: np.ndarray) -> np.ndarray:
    """A record of two fields is a complex number."""
    names = values.dtype.names
    return values[names[0]] + 1j * values[names[1]] if names and len(names) == 2 else values


def _reader(file: IO[bytes], origin: int, dtype: np.dtype) -> Reader:
    def read(first: int, count: int) -> np.ndarray:
        file.seek(origin + first * dtype.itemsize)
        return np.frombuffer(file.read(count * dtype.itemsize), dtype, count)

    weakref.finalize(read, file.close)
    return read


def _hdf5_arrays(group: Any, prefix: str = "") -> Iterator[tuple[str, Stored]]:
    import h5py

    for name in group:
        # Other kinds of link, and external or virtual data, can lead out of the file.
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        item = group[name]
        if isinstance(item, h5py.Group):
            yield from _hdf5_arrays(item, f"{prefix}{name}.")
        elif item.ndim in (1, 2) and _holds_numbers(item) and not (item.external or item.is_virtual):
            yield prefix + name, Stored(item.shape, _rows_reader(item), _part(item.dtype))


def _holds_numbers(item: Any) -> bool:
    is_text = item.attrs.get("MATLAB_class") in (b"char", "char")
    return not is_text and (item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag"))


def _rows_reader(item: Any) -> Reader:
    def read(first: int, count: int) -> np.ndarray:
        if item.ndim == 1:
            return _joined(item[first : first + count])
        row, column = divmod(first, item.shape[1])
        if column + count <= item.shape[1]:
            return _joined(item[row, column : column + count])
        return _joined(item[row : -(-(first + count) // item.shape[1])].ravel()[column : column + count])

    return read


def _v5_arrays(path: Path) -> Iterator[tuple[str, Stored]]:
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(order + "II", tag)
            start = file.tell()
            if kind == _COMPRESSED:
                yield from _v5_matrix(_inflated(file, size), 8, order)
            elif kind == _MATRIX:
                yield from _v5_matrix(path.open("rb"), start, order)
            file.seek(start + size)


def _inflated(file: IO[bytes], size: int) -> IO[bytes]:
    """A compressed element, in a temporary file."""
    inflater, copy = zlib.decompressobj(), tempfile.TemporaryFile()  # noqa: SIM115 (the samples are read later)
    for first in range(0, size, _PIECE):
        data = file.read(min(_PIECE, size - first))
        while data:
            copy.write(inflater.decompress(data, _PIECE))
            data = inflater.unconsumed_tail
    copy.write(inflater.flush())
    return copy


def _v5_matrix(file: IO[bytes], place: int, order: str) -> Iterator[tuple[str, Stored]]:
    """A matrix is a row of elements: its flags, its dimensions, its name, its real part and any imaginary part."""

    def element() -> tuple[int, int, int]:
        nonlocal place
        file.seek(place)
        kind, size = struct.unpack(order + "II", file.read(8))
        # Up to four bytes of data lie within the tag.
        is_small = kind >> 16
        start, place = place + (4 if is_small else 8), place + 8 + (0 if is_small else -(-size // 8) * 8)
        return kind & 0xFFFF, start, is_small or size

    def content() -> bytes:
        _, start, size = element()
        file.seek(start)
        return file.read(min(size, 1024))

    flags = struct.unpack(order + "I", content()[:4])[0]
    if flags & 0xFF not in _MAT_CLASSES:
        file.close()
        return
    shape, name = np.frombuffer(content(), order + "i4").tolist(), content().decode()
    places = [element() for _ in range(2 if flags & _IS_COMPLEX else 1)]
    parts = [_reader(file, start, np.dtype(order + _MAT_TYPES[kind])) for kind, start, _ in places]

    def read(first: int, count: int) -> np.ndarray:
        real = parts[0](first, count)
        return real + 1j * parts[1](first, count) if len(parts) == 2 else real

    yield name, Stored(tuple(shape[::-1]), read, np.dtype(_MAT_CLASSES[flags & 0xFF]))
