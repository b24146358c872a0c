"""Stand-ins for the operations that torch does not promise to repeat on CUDA.

Each is torch's own operation, unless deterministic algorithms are asked for on a device
other than a CPU. The pretend device of the tests refuses any other use of those.
"""

import torch
from torch import Tensor


def running_sum(values: Tensor, dim: int) -> Tensor:
    """Return `values.cumsum(dim)`. Sums of integers need no stand-in."""
    if not _must_repeat(values):
        return values.cumsum(dim)
    # After each step, a place holds the sum of twice as many values up to it.
    sums = values.movedim(dim, -1)
    reach = 1
    while reach < sums.shape[-1]:
        sums = sums + torch.nn.functional.pad(sums[..., :-reach], (reach, 0))
        reach *= 2
    return sums.movedim(-1, dim).contiguous()


def median(values: Tensor, dim: int) -> Tensor:
    """Return `values.median(dim).values`, which is the lower of two middle values."""
    if not _must_repeat(values):
        return values.median(dim).values
    return kth_smallest(values, (values.shape[dim] + 1) // 2, dim)


def kth_smallest(values: Tensor, k: int, dim: int) -> Tensor:
    """Return `values.kthvalue(k, dim).values`, where the smallest has a k of 1."""
    if not _must_repeat(values):
        return values.kthvalue(k, dim).values
    return values.sort(dim=dim, stable=True).values.select(dim, k - 1)


def _must_repeat(values: Tensor) -> bool:
    return values.device.type != "cpu" and torch.are_deterministic_algorithms_enabled()
