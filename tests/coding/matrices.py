"""Writing a parity-check matrix as an alist, and checking a code against it."""

import numpy as np
import torch

from tests.helpers import seeded


def alist(matrix, padded=False):
    lists = [[list(np.flatnonzero(row) + 1) for row in side] for side in (matrix.T, matrix)]
    widths = [max(map(len, side)) for side in lists]
    lines = [matrix.shape[::-1], widths, *([len(row) for row in side] for side in lists)]
    lines += [
        row + [0] * padded * (width - len(row)) for side, width in zip(lists, widths, strict=True) for row in side
    ]
    return "\n".join(" ".join(map(str, line)) for line in lines)


def assert_encodes(code, matrix):
    message = torch.randn(20, code.message_bits, generator=seeded()).sign()
    word = code.encode(message)
    assert not ((word < 0).numpy().astype(int) @ matrix.T % 2).any()
    assert torch.equal(code(torch.inf * word).message.sign(), message)
