"""What a user's function does, as far as it can be told without running it."""

import contextlib
import dis
import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType
from typing import Any

_LIBRARIES = {"thiruwb_torch", "torch", "numpy", "scipy", "lightning", "jaxtyping", *sys.stdlib_module_names}
_HEAP_TYPE = 1 << 9


def library_of(named: Any) -> str | None:
    """The known library that a function or class comes from, or None for a user's."""
    module = named.__globals__.get("__name__") if isinstance(named, FunctionType) else named.__module__
    # A class that was made by exec claims to be a built-in.
    if module == "builtins" and isinstance(named, type) and named.__flags__ & _HEAP_TYPE:
        return None
    package = str(module).partition(".")[0]
    return package if package in _LIBRARIES else None


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def bytecode(function: FunctionType) -> str:
    """The interpreter, and a hash of the instructions. Unlike source text, they exist in a notebook or a prompt too."""

    def content(value: Any) -> Any:
        if isinstance(value, CodeType):
            constants = [None if one is function.__doc__ else content(one) for one in value.co_consts]
            return value.co_code.hex(), value.co_names, constants
        return sorted(map(repr, value)) if isinstance(value, frozenset) else repr(value)

    return f"{sys.implementation.cache_tag} {digest(repr(content(function.__code__)))}"


def outside_values(function: FunctionType) -> dict[str, Any]:
    """The variables of enclosing functions and the globals that a function reads, by name."""
    found = {
        name: function.__globals__[name] for name in _globals_read(function.__code__) if name in function.__globals__
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        # A cell is empty until its variable is first set.
        with contextlib.suppress(ValueError):
            found[name] = cell.cell_contents
    return {name: found[name] for name in sorted(found) if name != "__class__"}


def _globals_read(code: CodeType) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals_read(inner)
