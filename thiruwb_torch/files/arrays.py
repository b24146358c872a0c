"""Numeric variables from NumPy and MATLAB files. Nothing is unpickled, and sizes are checked before reading."""

import math
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from thiruwb_torch.checks import InputError
from thiruwb_torch.files.storage import reading, require_file, require_size

ARRAY_SUFFIXES = (".npy", ".npz", ".mat")
MAX_ARRAY_BYTES = 256 * 2**20
# A list stands for a MATLAB cell array.
Variable = np.ndarray | list[np.ndarray]
_NUMERIC = "biufc"


def read_variables(path: Path, skip: Collection[str] = ()) -> dict[str, Variable]:
    """A file's numeric variables by name. The fields of a MATLAB struct are named `struct.field`."""
    suffix = path.suffix.lower()
    require_file(path, math.inf if skip and suffix == ".npz" else MAX_ARRAY_BYTES)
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
            return dict(_read_mat(path))
    return {name: array for name, array in found.items() if array.dtype.kind in _NUMERIC}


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


def _read_mat(path: Path) -> Iterator[tuple[str, Variable]]:
    import h5py
    from scipy import io

    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield from _Hdf5Reader(path).variables(file)
        return
    require_size(path, sum(8 * math.prod(shape) for _, shape, _ in io.whosmat(path)), MAX_ARRAY_BYTES)
    for name, value in io.loadmat(path).items():
        yield from _unpack_v5(name, value)


def _unpack_v5(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if type(value) is not np.ndarray or name.startswith("__"):
        return
    if value.dtype.kind in _NUMERIC:
        yield name, value
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _unpack_v5(f"{name}.{field}", value.flat[0][field])
    elif value.dtype == object:
        cells = list(value.flatten(order="F"))
        if all(isinstance(cell, np.ndarray) and cell.dtype.kind in _NUMERIC for cell in cells):
            yield name, cells


class _Hdf5Reader:
    """MATLAB's v7.3 format, which stores arrays transposed and cells as references."""

    def __init__(self, path: Path) -> None:
        self._path, self._bytes = path, 0

    def variables(self, group: Any, prefix: str = "") -> Iterator[tuple[str, Variable]]:
        import h5py

        for name in group:
            # Other kinds of link can lead out of the file.
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group):
                yield from self.variables(item, f"{prefix}{name}.")
            elif (array := self._array(item)).dtype.kind in _NUMERIC:
                yield prefix + name, array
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
        array = np.asarray(item[()]).T
        return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array
