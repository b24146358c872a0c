"""Parity-check matrices, as boolean arrays [checks, bits]: read, made at random, and solved for an encoder."""

import random
import re
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.encoding import read_text
from thiruwb_torch.coding.base import misfit

# The encoder comes from a dense elimination.
MOST_ENTRIES = 2**25


def read_alist(path: Path) -> np.ndarray:
    """MacKay's format, with or without the zeros that pad its lists."""
    numbers = []
    for at, line in enumerate(read_text(path).split("\n"), 1):
        for cell in re.findall(r"[^\s,;\"]+", re.split(r"[#%]|//", line)[0]):
            if not re.fullmatch(r"[0-9]{1,9}", cell):
                raise InputError(f"{path}, line {at} has {cell[:20]!r}; an alist holds whole numbers and # comments")
            numbers.append(int(cell))
    bits, checks = numbers[:2] if len(numbers) > 4 else (0, 0)
    if not bits or not checks or len(numbers) < 4 + bits + checks:
        raise InputError(f"{path} is not an alist: it must start with its sizes and the weight of each column and row")
    require_entries(checks, bits)
    weights, listed = np.array(numbers[4 : 4 + bits + checks]), np.array([n for n in numbers[4 + bits + checks :] if n])
    edges = int(weights[:bits].sum())
    if len(listed) != 2 * edges or weights[bits:].sum() != edges or not edges:
        raise InputError(f"{path} lists {len(listed):,} entries where its weights say {weights.sum():,}; copy it again")
    if listed[:edges].max() > checks or listed[edges:].max() > bits:
        raise InputError(f"{path} has an entry outside its {checks} checks and {bits} bits, which count from 1")
    by_column, by_row = np.zeros((2, checks, bits), bool)
    by_column[listed[:edges] - 1, np.repeat(np.arange(bits), weights[:bits])] = True
    by_row[np.repeat(np.arange(checks), weights[bits:]), listed[edges:] - 1] = True
    if by_column.sum() != edges or (by_column != by_row).any():
        raise InputError(
            f"{path} describes one matrix by its columns and another by its rows; correct or copy it again"
        )
    return by_column


def regular_checks(bits: int, column_weight: int, row_weight: int, seed: int) -> np.ndarray:
    """Column by column, into the emptiest rows that close no cycle of length four, while there are such rows."""
    if column_weight >= row_weight:
        raise InputError("column_weight must be below row_weight, or the code has no rate")
    if bits * column_weight % row_weight or bits < 2 * row_weight:
        fitting = next(n for n in range(max(bits, 2 * row_weight), 10**9) if not n * column_weight % row_weight)
        raise misfit(bits, f"whose columns have {column_weight} ones and whose rows have {row_weight}", fitting)
    checks = bits * column_weight // row_weight
    require_entries(checks, bits)
    # Python promises this stream for a seed in every release.
    chance, room = random.Random(seed), np.full(checks, row_weight)
    matrix, linked = np.zeros((checks, bits), bool), np.zeros((checks, checks), bool)
    for column in range(bits):
        chosen: list[int] = []
        for _ in range(column_weight):
            # A row with as much room as there are columns left must take them all.
            merit = room + 10**3 * ~linked[chosen].any(0) + 10**6 * (room == bits - column)
            merit[(room == 0) | matrix[:, column]] = -1
            best = np.flatnonzero(merit == merit.max())
            chosen.append(int(best[int(chance.random() * len(best))]))
            matrix[chosen[-1], column] = True
        room[chosen] -= 1
        linked[np.ix_(chosen, chosen)] = True
    return matrix


def systematic_form(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The places of the message bits and of the parity bits, and P with parity = P·message modulo 2, for any rank.

    The parity bits are taken from the right, where the standards' codes have them.
    """
    bits, rows = matrix.shape[1], np.packbits(matrix, axis=1)
    pivots: dict[int, int] = {}
    is_free = np.ones(len(rows), bool)
    for column in reversed(range(bits)):
        has_it = (rows[:, column // 8] & (128 >> column % 8)) != 0
        if len(candidates := np.flatnonzero(has_it & is_free)):
            pivots[column] = row = int(candidates[0])
            is_free[row] = has_it[row] = False
            rows[has_it] ^= rows[row]
    message = np.setdiff1d(np.arange(bits), list(pivots))
    if not len(message):
        raise InputError(
            "the checks leave no message bits; each row of a matrix is a check, and an "
            "alist starts with its bits, then its checks"
        )
    return message, np.array(list(pivots)), np.unpackbits(rows[list(pivots.values())], axis=1)[:, message]


def require_entries(checks: int, bits: int) -> None:
    if checks * bits > MOST_ENTRIES:
        raise InputError(f"{checks:,} checks on {bits:,} bits pass the limit of 2²⁵ entries; use a shorter code")
