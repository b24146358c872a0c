"""The frame check sequence of IEEE 802.15.4: a CRC-16 that starts from 0, on bits in the order that they are sent."""

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul

CRC_BITS = 16
_POLYNOMIAL = 0x8408


def crc_matrix(bits: int) -> Tensor:
    """[bits, 16]: the CRC of each bit alone. That of a message is their sum modulo 2."""
    registers = [1]
    for _ in range(bits):
        registers.append(registers[-1] >> 1 ^ _POLYNOMIAL * (registers[-1] & 1))
    rows = torch.tensor(registers[:0:-1], dtype=torch.int64, device="cpu")
    return (rows[:, None] >> torch.arange(CRC_BITS, device="cpu") & 1).float()


def crc_of(message: Tensor, matrix: Tensor) -> Tensor:
    """Both as ±1 along the last axis, with +1 for binary 0."""
    return 1 - 2 * (matmul((1 - message) / 2, matrix.to(message.dtype)) % 2)
