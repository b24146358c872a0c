"""Argument checks. A message starts with the argument's name, so a command can prefix its config section."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor


class InputError(ValueError):
    """An argument, setting or file that cannot be used. The message names the cause and the remedy."""


def require_integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Return `value` as an int. A whole float passes, so that budgets can be written as 1e7."""
    whole = _is_number(value) and math.isfinite(value) and value == int(value)
    if not whole or value < minimum or (maximum is not None and value > maximum):
        limits = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum:,}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def require_number(name: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf) -> float:
    if not _is_number(value) or not math.isfinite(value) or not minimum <= value <= maximum:
        limits = "" if minimum == -math.inf else f" from {minimum:g} to {maximum:g}"
        raise InputError(f"{name} must be a finite number{limits}, not {value!r}")
    return float(value)


def require_numbers(name: str, values: Any, minimum: float, maximum: float) -> tuple[float, ...]:
    """Return one number, or a non-empty sequence of them, as a tuple."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Sequence):
        values = [values]
    if not values:
        raise InputError(f"{name} is empty; give at least one number")
    return tuple(require_number(name, value, minimum, maximum) for value in values)


def require_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def require_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)


def require_tensor(name: str, value: Any, axes: dict[str, int | None], device: torch.device | None = None) -> Tensor:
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


def require_signs(name: str, value: Tensor) -> None:
    if not bool(((value == 1) | (value == -1)).all()):
        raise InputError(f"{name} must hold only -1 and +1; convert 0/1 values with 2 * {name} - 1")


def require_finite(name: str, value: Tensor) -> None:
    if not bool(value.isfinite().all()):
        place = (~value.isfinite()).nonzero()[0].tolist()
        raise InputError(f"{name} holds NaN or infinity at index {place}; remove or replace it")


def resolve_device(device: str | torch.device) -> torch.device:
    """The device meant by a name, where "auto" is a CUDA device if there is one."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        resolved = torch.device(str(device))
    except RuntimeError:
        raise InputError(f"device must be auto, cpu, cuda, cuda:N or mps, not {device!r}") from None
    if resolved.type != "cpu":
        present = torch.accelerator.current_accelerator(check_available=True)
        if not present or present.type != resolved.type or (resolved.index or 0) >= torch.accelerator.device_count():
            raise InputError(f"device={device} is not available to torch {torch.__version__}; use device=cpu or auto")
    return resolved


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
