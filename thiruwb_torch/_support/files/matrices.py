"""Matrices, dense or sparse, from NumPy, SciPy, MATLAB and HDF5 files."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from thiruwb_torch._support.files.arrays import (
    MAX_ARRAY_BYTES,
    Variable,
    read_variables,
)
from thiruwb_torch._support.files.storage import reading, require_file


def read_matrices(path: Path, require_shape: Callable[[int, int], None]) -> dict[str, Any]:
    """Return a file's arrays and SciPy sparse arrays by name, without its scalars.

    `require_shape` may refuse a MATLAB matrix before it is read.
    """
    import h5py
    from scipy import io, sparse

    suffix = path.suffix.lower()
    require_file(path, MAX_ARRAY_BYTES)
    with reading(path, f"a {suffix} file"):
        is_old_mat = suffix == ".mat" and not h5py.is_hdf5(path)
        for _, shape, _ in io.whosmat(path) if is_old_mat else ():
            require_shape(shape[0], math.prod(shape[1:]))
        variables = read_variables(path)
        if suffix == ".npz" and {"data", "shape"} <= variables.keys():
            found = {path.stem: sparse.load_npz(path)}
        elif is_old_mat:
            found = variables | dict(_sparse_in(io.loadmat(path, simplify_cells=True)))
        else:
            found = _with_sparse_joined(variables)
        for value in found.values():
            # SciPy trusts these indices, and a wrong one would crash the process.
            if hasattr(value, "check_format"):
                value.check_format(full_check=True)
    return {name: value for name, value in found.items() if _is_an_array(value)}


def _is_an_array(value: Any) -> bool:
    return not isinstance(value, list) and math.prod(value.shape) > 1


def _sparse_in(struct: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    from scipy import sparse

    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _sparse_in(value, f"{prefix}{name}.")
        elif sparse.issparse(value):
            yield prefix + name, value


def _with_sparse_joined(variables: dict[str, Variable]) -> dict[str, Any]:
    """MATLAB's v7.3 keeps a sparse matrix by columns, in the arrays data, ir and jc.

    Rows of zeros at the end are left out.
    """
    from scipy import sparse

    found: dict[str, Any] = dict(variables)
    for name in variables:
        stem = name.removesuffix(".jc")
        parts = [f"{stem}.{part}" for part in ("data", "ir", "jc")]
        if name == parts[-1] and all(part in found for part in parts):
            data, rows, starts = (np.ravel(found.pop(part)) for part in parts)
            shape = (int(rows.max()) + 1, len(starts) - 1)
            found[stem] = sparse.csc_array((data, rows, starts), shape)
    return found
