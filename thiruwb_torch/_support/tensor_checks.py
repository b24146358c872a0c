"""The argument checks that need torch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError


def require_tensor(name: str, value: Any, axes: Mapping[str, int | None], device: torch.device | None = None) -> Tensor:
    """Check a tensor against named axes, where None admits any non-zero length."""
    layout = ", ".join(axis if size is None else f"{axis}={size}" for axis, size in axes.items())
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a torch.Tensor [{layout}], not {type(value).__name__}; use torch.as_tensor")
    fits = value.ndim == len(axes) and all(
        length > 0 and size in (None, length) for size, length in zip(axes.values(), value.shape, strict=True)
    )
    if not fits:
        raise InputError(f"{name} must have shape [{layout}], not {list(value.shape)}")
    if device is not None and value.device != device:
        raise InputError(f"{name} is on {value.device} but the taps are on {device}; move it with .to('{device}')")
    return value


def from_numpy(values: Any, precision: torch.dtype | None = None, device: torch.device | None = None) -> Any:
    """Return a NumPy array of numbers as a tensor, and anything else as it is.

    The precision defaults to torch's, since NumPy's double would not suit a network's weights.
    """
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iufc":
        return values
    # A copy in native byte order, since torch takes no other.
    tensor = torch.from_numpy(values.astype(values.dtype.newbyteorder("=")))
    real = precision or torch.get_default_dtype()
    return tensor.to(device, real.to_complex() if tensor.is_complex() else real)


def require_signs(name: str, value: Tensor) -> None:
    if not bool(((value == 1) | (value == -1)).all()):
        raise InputError(f"{name} must hold only -1 and +1; convert 0/1 values with 2 * {name} - 1")


def require_finite(name: str, value: Tensor) -> None:
    if not bool(value.isfinite().all()):
        place = (~value.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name} holds NaN or infinity at index {place}; remove or replace it")
