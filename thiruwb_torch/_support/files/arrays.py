"""Numeric variables from NumPy, MATLAB, HDF5 and JSON files. Nothing is unpickled, and sizes are checked first."""

import json
import math
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.storage import reading, require_file, require_size

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf")
MAX_ARRAY_BYTES = 256 * 2**20
# A list stands for a MATLAB cell array.
Variable = np.ndarray | list[np.ndarray]
_NUMERIC = "biufc"
# JSON's null. Among arrays it is an empty record, and anywhere else it is left out.
_NULL = np.zeros(0)


def read_variables(path: Path, skip: Collection[str] = ()) -> dict[str, Variable]:
    """A file's numeric variables by name. The fields of a MATLAB struct are named `struct.field`."""
    suffix = path.suffix.lower()
    require_file(path, math.inf if skip and suffix in (".npz", ".mat") else MAX_ARRAY_BYTES)
    with reading(path, f"a {suffix} file"):
        if suffix == ".npy":
            with path.open("rb") as file:
                found = {path.stem: _read_npy(file, path)}
        elif suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                members = [member for member in archive.infolist() if member.filename.removesuffix(".npy") not in skip]
                require_size(path, sum(member.file_size for member in members), MAX_ARRAY_BYTES)
                found = {m.filename.removesuffix(".npy"): _read_npy(archive.open(m), path) for m in members}
        else:
            return dict(_read_mat(path, skip))
    return {name: value for key, array in found.items() for name, value in _unpack(key, array)}


def json_variables(text: str, path: Path) -> dict[str, Variable]:
    """The same for JSON, or for one JSON value to a line. The fields of an object are named `object.field`."""
    with reading(path, "JSON"):
        try:
            content = json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            content = list(_json_lines(text, path))
        return {name.lstrip(".") or "values": value for name, value in _unpack("", content) if value is not _NULL}


def _json_lines(text: str, path: Path) -> Iterator[Any]:
    for number, line in enumerate(text.splitlines(), 1):
        if not line.strip():
            continue
        try:
            yield json.loads(line)
        except json.JSONDecodeError as error:
            raise InputError(
                f"{path}, line {number} is damaged or is not JSON ({error.msg}); complete or remove it"
            ) from None


def npy_header(file: IO[bytes], path: Path) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Shape, whether it is in Fortran order, and type. The file is left at the start of the data."""
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, fortran_order, dtype = read(file)
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled Python objects, which are never loaded; save plain numeric arrays")
    return shape, fortran_order, dtype


def _read_npy(file: IO[bytes], path: Path) -> np.ndarray:
    shape, fortran_order, dtype = npy_header(file, path)
    size = math.prod(shape) * dtype.itemsize
    require_size(path, size, MAX_ARRAY_BYTES)
    data = file.read(size)
    if len(data) < size:
        raise InputError(f"{path} is cut off after {len(data):,} of its array's {size:,} bytes; copy it again")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran_order else "C")


def _read_mat(path: Path, skip: Collection[str]) -> Iterator[tuple[str, Variable]]:
    import h5py
    from scipy import io

    if h5py.is_hdf5(path) or path.suffix.lower() != ".mat":
        with h5py.File(path, "r") as file:
            yield from _Hdf5Reader(path, skip).variables(file)
        return
    shapes = {name: shape for name, shape, _ in io.whosmat(path) if name not in skip}
    require_size(path, sum(8 * math.prod(shape) for shape in shapes.values()), MAX_ARRAY_BYTES)
    for name, value in io.loadmat(path, variable_names=list(shapes)).items():
        if not name.startswith("__"):
            yield from _unpack(name, value)


def _unpack(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The numeric arrays in nested structs, objects, cells and lists."""
    if type(value) is np.ndarray and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    elif type(value) is np.ndarray and value.dtype == object:
        value = value.flat[0] if value.size == 1 else list(value.flatten(order="F"))
        yield from _unpack(name, value)
        return
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _unpack(f"{name}.{field}", item)
    elif type(value) is np.ndarray and value.dtype.kind in _NUMERIC:
        yield name, value
    elif isinstance(value, int | float) or (isinstance(value, list) and all(map(_is_scalar, value))):
        yield name, np.array(value, float)
    elif isinstance(value, list):
        yield from _gather(name, value)
    elif value is None:
        yield name, _NULL


def _is_scalar(value: Any) -> bool:
    return value is None or isinstance(value, int | float)


def _gather(name: str, items: list[Any]) -> Iterator[tuple[str, Variable]]:
    """What all items hold, as one array for each field. Cells and ragged lists stay lists."""
    unpacked = [dict(_unpack(name, item)) for item in items]
    _spread_nulls(unpacked)
    for key in unpacked[0]:
        if not all(key in item for item in unpacked):
            continue
        cells = [cell for item in unpacked for cell in (item[key] if isinstance(item[key], list) else [item[key]])]
        has_null = any(cell is _NULL for cell in cells)
        if has_null and all(np.size(cell) <= 1 for cell in cells):
            continue
        is_matrix = isinstance(items[0], list) and len({np.shape(cell) for cell in cells}) == 1
        are_scalars = all(np.size(cell) == 1 for cell in cells)
        yield key, np.array(cells) if is_matrix or are_scalars else list(map(np.asarray, cells))


def _spread_nulls(records: list[dict[str, Variable]]) -> None:
    """Make a null that stands for a whole object null in each of its fields."""
    keys = dict.fromkeys(key for record in records for key in record)
    for record in records:
        nulls = tuple(f"{key}." for key, value in record.items() if value is _NULL)
        for key in keys:
            if key.startswith(nulls):
                record.setdefault(key, _NULL)


class _Hdf5Reader:
    """Plain HDF5, and MATLAB's v7.3 format, which stores arrays transposed and cells as references."""

    def __init__(self, path: Path, skip: Collection[str]) -> None:
        self._path, self._skip, self._bytes = path, skip, 0

    def variables(self, group: Any, prefix: str = "") -> Iterator[tuple[str, Variable]]:
        import h5py

        for name in (name for name in group if prefix + name not in self._skip):
            # Other kinds of link can lead out of the file.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group):
                yield from self.variables(item, f"{prefix}{name}.")
            elif (array := self._array(item)).dtype.kind in _NUMERIC or array.dtype.names:
                yield from _unpack(prefix + name, array)
            elif h5py.check_ref_dtype(item.dtype):
                cells = [self._array(group.file[reference]) for reference in array.flatten(order="F")]
                if all(cell.dtype.kind in _NUMERIC for cell in cells):
                    yield prefix + name, cells

    def _array(self, item: Any) -> np.ndarray:
        if not hasattr(item, "dtype") or item.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array("")
        if item.external or item.is_virtual:
            raise InputError(f"{self._path} points to data in other files; save it with all its data inside")
        if item.attrs.get("MATLAB_empty"):
            return np.zeros(0)
        self._bytes += item.size * item.dtype.itemsize
        require_size(self._path, self._bytes, MAX_ARRAY_BYTES)
        array = np.asarray(item[()])
        array = array.T if self._path.suffix.lower() == ".mat" else array
        return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
