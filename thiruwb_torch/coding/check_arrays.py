"""Taking an array for a parity-check matrix, unless it looks like something else."""

from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.coding.parity_checks import require_entries


def as_checks(matrix: Any, source: str) -> np.ndarray:
    """Return a dense or sparse array, or a list of rows, as booleans [checks, bits]."""
    values = _dense(matrix, source)
    is_a_bit = (values == 0) | (values == 1)
    if not is_a_bit.all():
        _refuse_other_values(values, is_a_bit, source)
    checks, bits = values.shape
    # The transpose of a matrix with redundant checks would pass for a code of low rate.
    if checks > bits:
        raise InputError(
            f"{source} has {checks} rows and {bits} columns; transpose it, so that each "
            "row is a check. If so many checks are meant, save them as an alist"
        )
    if not values.any():
        raise InputError(f"{source} holds only zeros; give each check its ones")
    return values.astype(bool)


def _dense(matrix: Any, source: str) -> np.ndarray:
    if not hasattr(matrix, "shape"):
        try:
            matrix = np.array(matrix, float)
        except (TypeError, ValueError):
            raise InputError(
                f"{source} must be a tensor, an array or rows of one length, all of 0 and 1; a file goes in path"
            ) from None
    if len(matrix.shape) != 2:
        raise InputError(f"{source} has the shape {list(matrix.shape)}; give it as [checks, bits]")
    require_entries(*matrix.shape)
    if isinstance(matrix, Tensor):
        dense = matrix.detach().cpu().to_dense()
        # NumPy has no bfloat16.
        return (dense.float() if dense.dtype == torch.bfloat16 else dense).numpy()
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def _refuse_other_values(values: np.ndarray, is_a_bit: np.ndarray, source: str) -> NoReturn:
    row, column = np.argwhere(~is_a_bit)[0]
    found = f"{values[row, column]} in row {row + 1}, column {column + 1}"
    raise InputError(f"{source} has {found} of its matrix, where only 0 and 1 belong. " + _remedy(values))


def _remedy(values: np.ndarray) -> str:
    """Return advice for what these numbers may be instead."""
    plain = "Correct it, and remove any numbers of rows or columns"
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return plain
    if values.shape[1] == 1:
        return "Put a comma or a space between the entries of a row"
    if (values != values.round()).any():
        return plain
    shorter, longer = sorted(values.shape)
    may_be_a_list = shorter in (2, 3) and longer > 3 and values.min() >= 0
    base_matrix = (
        "If it is a base matrix of shifts, save it as a .qc file, under a line with "
        "its columns, its rows and the size of a block"
    )
    coordinates = (
        "If it lists the places of the ones, count them from 0 and save the matrix "
        "with scipy.sparse.save_npz('H.npz', scipy.sparse.coo_array(([1] * len(rows), "
        "(rows, columns))))"
    )
    if may_be_a_list and values.shape[1] == shorter:
        return coordinates
    guesses = [base_matrix, coordinates] if may_be_a_list else [base_matrix]
    return ". ".join([*guesses, f"Otherwise {plain.lower()}"])
