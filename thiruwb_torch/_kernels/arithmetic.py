"""Matrix products that TF32 and autocast cannot touch.

Both round a product's inputs to about 10 bits. A noise covariance is then no longer positive, and its Cholesky factor
blows up. Every single-precision product in the toolkit goes through this file, or is written element by element.
"""

import threading

import torch
from torch import Tensor

from thiruwb_torch._support.devices import has_double_precision

_CPU_SWITCH = threading.Lock()


def widest(dtype: torch.dtype, device: torch.device) -> torch.dtype:
    """Double precision, which MPS alone lacks."""
    return torch.promote_types(dtype, torch.float64) if has_double_precision(device) else dtype


def matmul(left: Tensor, right: Tensor) -> Tensor:
    """left @ right in double precision, rounded once. That covers the backward pass and all threads too."""
    if not has_double_precision(left.device):
        with torch.autocast("mps", enabled=False):
            return left @ right
    if left.dtype == right.dtype == torch.float64:
        return left @ right
    wide = widest(left.dtype, left.device)
    return (left.to(wide) @ right.to(wide)).to(left.dtype)


def single_matmul(left: Tensor, right: Tensor) -> Tensor:
    """The same, but not widened on a CPU. It is faster, and fixed sets of channels are made with it."""
    if left.device.type != "cpu":
        return matmul(left, right)
    switch = torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    with _CPU_SWITCH, torch.autocast("cpu", enabled=False):
        before, switch.fp32_precision = switch.fp32_precision, "ieee"
        try:
            return left @ right
        finally:
            switch.fp32_precision = before
