"""Low-density parity-check codes, and their sum-product decoder."""

import itertools
import math
import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch._support.checks import InputError, require_flag, require_integer
from thiruwb_torch._support.devices import answers_at_once
from thiruwb_torch.coding.base import CERTAIN, Decoded, Fec, as_columns, as_words, decode_in_chunks, misfit
from thiruwb_torch.coding.check_arrays import as_checks
from thiruwb_torch.coding.check_files import read_checks
from thiruwb_torch.coding.parity_checks import regular_checks, systematic_form
from thiruwb_torch.shapes import Messages, Words

_EDGES_AT_ONCE = 2**19


class Ldpc(Fec):
    """A low-density parity-check code, with its sum-product decoder. Bits and LLRs lie along the last axis.

    The message is part of the codeword. The schedule is flooding: in each iteration, every check tells each bit

        2·atanh(Π tanh(x/2)),    over what its other bits tell it

    Args:
        length: The code bits in a word. With a `path` or a `matrix` it is only checked.
        path: A file with a parity-check matrix of any rank: alist, AFF3CT's .qc, CSV,
            .npy, .npz or .mat. Without it or a `matrix`, a random regular code is built.
        matrix: The parity-check matrix itself, of 0 and 1, as [checks, bits]: a tensor
            or an array, dense or sparse, or a list of rows.
        iterations: The most iterations of the decoder.
        early_stop: A word keeps its LLRs once it passes all its checks.
        column_weight: The ones in each column of a regular code.
        row_weight: The ones in each of its rows.
        seed: The seed of a regular code.

    Examples:
        >>> code = Ldpc(96)
        >>> message = torch.ones(code.message_bits).index_fill(0, torch.tensor([3, 7]), -1)
        >>> llr = 3 * code.encode(message)
        >>> llr[3] = 1.0
        >>> code.message_bits, torch.equal(code(llr).message.sign(), message)
        (48, True)
        >>> Ldpc(matrix=torch.tensor([[1, 1, 0, 1], [0, 1, 1, 0]])).message_bits
        2
    """

    _bit_of_edge: Tensor  # [the largest row weight, checks + 1]
    _edges_of_bit: Tensor  # [the largest column weight, length + 2]
    _message_places: Tensor
    _parity_of_message: Tensor
    _order: Tensor  # puts the message, followed by its parity, into a codeword's order

    _derived = ("_path",)

    def __init__(
        self,
        length: int | None = None,
        path: str | os.PathLike[str] | None = None,
        *,
        matrix: Tensor | ArrayLike | None = None,
        iterations: int = 20,
        early_stop: bool = True,
        column_weight: int = 3,
        row_weight: int = 6,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.iterations = require_integer("iterations", iterations, maximum=10_000)
        self.early_stop, self._path = require_flag("early_stop", early_stop), path
        self.column_weight = require_integer("column_weight", column_weight, maximum=64)
        self.row_weight = require_integer("row_weight", row_weight, maximum=256)
        self.seed = require_integer("seed", seed, 0)
        checks = _given_checks(length, path, matrix)
        if checks is None:
            checks = regular_checks(require_integer("length", length), self.column_weight, self.row_weight, self.seed)
        self.length = checks.shape[1]
        if length is not None and length != self.length:
            raise misfit(length, f"whose words have {self.length} bits", self.length)
        message, parity, parity_of_message = systematic_form(checks)
        self.message_bits = len(message)
        tables = {"_message_places": message, "_order": np.argsort(np.concatenate([message, parity]))}
        for name, table in (tables | {"_parity_of_message": parity_of_message} | _edge_tables(checks)).items():
            self.register_buffer(name, torch.from_numpy(np.ascontiguousarray(table)), persistent=False)

    def encode(self, message: Messages) -> Words:
        bits = as_columns("message", message, self.message_bits)
        parity = 1 - 2 * (matmul(self._parity_of_message.to(bits.dtype), (1 - bits) / 2) % 2)
        return as_words(torch.cat([bits, parity]).index_select(0, self._order), message)

    def forward(self, llr: Words) -> Decoded:
        return decode_in_chunks(self._decode, llr, self.length, max(16, _EDGES_AT_ONCE // self._bit_of_edge.numel()))

    def _decode(self, llr: Tensor) -> Decoded:
        words = llr.shape[1]
        channel = torch.cat([llr, llr.new_full((1, words), CERTAIN), llr.new_zeros(1, words)])
        to_checks, result = _rows(channel, self._bit_of_edge), torch.zeros_like(channel)
        moving, running = torch.ones(words, dtype=torch.bool, device=llr.device), torch.arange(words, device=llr.device)
        # Without this care a check could never outweigh an LLR of 50, which a Rake gives its errors at a high SNR.
        is_large = llr.detach().abs().amax(0) > _saturation(llr.dtype)
        may_be_large = not answers_at_once(llr.device) or bool(is_large.any())
        for number in range(1, self.iterations + 1):
            to_bits = _check_messages(to_checks, is_large[running] if may_be_large else None)
            extrinsic = _rows(to_bits.flatten(0, 1), self._edges_of_bit).sum(0)
            if number == self.iterations:
                break
            totals = _rows(channel + extrinsic, self._bit_of_edge)
            passed = totals.detach()[:, :-1].sign().prod(0).amin(0) > 0 if self.early_stop else None
            to_checks = totals.sub_(to_bits)
            if passed is not None and not answers_at_once(llr.device):
                result, moving = torch.where(moving, extrinsic, result), moving & ~passed
            elif passed is not None and bool(passed.any()):
                result = result.index_copy_(1, running[passed], extrinsic[:, passed])
                left = (~passed).nonzero()[:, 0]
                running, moving, channel, to_checks, extrinsic = (
                    x.gather(-1, left.expand(*x.shape[:-1], -1))
                    for x in (running, moving, channel, to_checks, extrinsic)
                )
                if not len(left):
                    break
        extrinsic = torch.where(moving, extrinsic, result.index_select(1, running))
        result = result.index_copy(1, running, extrinsic)[: self.length]
        return Decoded((llr + result).index_select(0, self._message_places), result)


def _given_checks(length: object, path: object, matrix: object) -> np.ndarray | None:
    """Return the matrix of a file or of an argument, or None if neither is given."""
    for name, value in {"length": length, "path": path}.items():
        if isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 1:
            raise InputError(f"{name} is given a matrix; pass it as matrix=")
    if path is not None and matrix is not None:
        raise InputError("path and matrix both give the checks; remove one of them")
    if path is not None:
        return read_checks(Path(str(path)).expanduser())
    return None if matrix is None else as_checks(matrix, "matrix")


def _check_messages(to_checks: Tensor, is_large: Tensor | None) -> Tensor:
    """In words that are marked as large, what passes the limit of tanh goes on by its own limit, the min-sum rule."""
    # Past ±40 a soft bit is ±1 in any precision, and exp would take its slow path.
    soft = torch.sigmoid(to_checks.clamp(-40, 40)).mul(2).sub_(1)
    others = _of_the_others(soft, torch.mul, 1 - torch.finfo(soft.dtype).eps)
    messages = ((1 + others) / (1 - others)).log_()
    if is_large is None:
        return messages
    excess = _of_the_others((to_checks.abs() - _saturation(soft.dtype)).relu(), torch.minimum, CERTAIN)
    return torch.addcmul(messages, others.sign() * is_large, excess)


def _of_the_others(values: Tensor, combine: Callable[[Tensor, Tensor], Tensor], start: float) -> Tensor:
    """Running results from the left and from the right leave each row out without a division, so one may be 0."""
    rows = values.unbind()
    *before, last = itertools.accumulate(rows[:-1], combine, initial=values.new_full((), start).expand_as(rows[0]))
    after = list(itertools.accumulate(reversed(rows[1:]), combine))[::-1]
    return torch.stack([*map(combine, before, after), last])


def _saturation(dtype: torch.dtype) -> float:
    return math.log(2 / torch.finfo(dtype).eps)


def _rows(values: Tensor, index: Tensor) -> Tensor:
    return values.index_select(0, index.flatten()).unflatten(0, index.shape)


def _edge_tables(matrix: np.ndarray) -> dict[str, np.ndarray]:
    """Rows are padded with a bit that is certain, and columns with an edge of a check on bits that are unknown."""
    checks, bits = matrix.shape
    check, bit = matrix.nonzero()
    bit_of_edge = np.full((max(2, matrix.sum(1).max()), checks + 1), bits)
    bit_of_edge[:, checks] = bits + 1
    slot = np.arange(len(check)) - np.searchsorted(check, check)
    bit_of_edge[slot, check] = bit
    order = np.argsort(bit, stable=True)
    edges_of_bit = np.full((matrix.sum(0).max(), bits + 2), checks)
    edges_of_bit[np.arange(len(bit)) - np.searchsorted(bit[order], bit[order]), bit[order]] = (
        slot * (checks + 1) + check
    )[order]
    return {"_bit_of_edge": bit_of_edge, "_edges_of_bit": edges_of_bit}
