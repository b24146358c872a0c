"""Argument checks. A message starts with the argument's name, so a command can prefix its config section."""

import difflib
import math
import numbers
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any

_MOST_IN_A_RANGE = 1000


class InputError(ValueError):
    """The error for an argument, setting or file that cannot be used. Its message names the cause and the remedy.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> try:
        ...     uwb.System(users=2, powers_db=[0])
        ... except InputError as error:
        ...     print(error)
        powers_db has 1 values for 2 users; give one for each user
    """


def require_integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Return `value` as an int. A whole float passes, so that budgets can be written as 1e7."""
    whole = is_number(value) and math.isfinite(value) and value == int(value)
    if not whole or value < minimum or (maximum is not None and value > maximum):
        limits = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum:,}"
        raise InputError(f"{name} must be a whole number {limits}, not {value!r}")
    return int(value)


def require_number(name: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf) -> float:
    if not is_number(value) or not math.isfinite(value) or not minimum <= value <= maximum:
        limits = "" if minimum == -math.inf else f" from {minimum:g} to {maximum:g}"
        raise InputError(f"{name} must be a finite number{limits}, not {value!r}")
    return float(value)


def require_memory_budget(memory_mb: Any) -> float | None:
    return None if memory_mb is None else require_number("memory_mb", memory_mb, 0.001, 10**6)


def require_numbers(name: str, values: Any, minimum: float, maximum: float) -> tuple[float, ...]:
    """Return one number, a non-empty sequence of them, or a range such as "0:2:12", as a tuple."""
    if isinstance(values, str) and ":" in values:
        values = _spell_out(name, values)
    values = values.tolist() if hasattr(values, "tolist") else values
    if isinstance(values, str) or not isinstance(values, Sequence):
        values = [values]
    if not values:
        raise InputError(f"{name} is empty; give at least one number")
    return tuple(require_number(name, value, minimum, maximum) for value in values)


def _spell_out(name: str, text: str) -> list[float]:
    """first:step:last or first:last, as in MATLAB. Decimals keep 0:0.1:1 free of rounding errors."""
    try:
        first, *step, last = map(Decimal, text.split(":"))
        (size,) = step or [Decimal(1)]
        count = math.floor((last - first) / size) + 1
    except (ArithmeticError, ValueError):
        count = 0
    if not 0 < count <= _MOST_IN_A_RANGE:
        raise InputError(
            f"{name}={text} is no range of 1 to {_MOST_IN_A_RANGE} values; write first:step:last, as 0:2:12"
        )
    return [float(first + n * size) for n in range(count)]


def require_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return value


def require_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return str(value)


def unknown_key(full_key: str, key: Any, known: Collection[str]) -> InputError:
    close = difflib.get_close_matches(str(key), known, 1)
    advice = f"did you mean {close[0]}?" if close else f"the settings here are {', '.join(known) or 'none'}"
    return InputError(f"{full_key} is not a setting of this command; {advice}")


def is_out_of_memory(error: BaseException) -> bool:
    """The CPU's and MPS's allocators raise plain RuntimeErrors, and so do cuBLAS, cuSOLVER and cuFFT."""
    words = ("can't allocate memory", "out of memory", "OutOfMemoryError", "bad_alloc", "_ALLOC_FAILED")
    return isinstance(error, MemoryError) or any(word in f"{type(error).__name__} {error}" for word in words)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
