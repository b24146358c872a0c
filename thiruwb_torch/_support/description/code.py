"""What a user's function does, as far as it can be told without running it."""

import builtins
import contextlib
import dis
import hashlib
import importlib.util
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import torch

_LIBRARIES = {"thiruwb_torch", "torch", "numpy", "scipy", "lightning", "jaxtyping", *sys.stdlib_module_names}
_INSTALLED = {"site-packages", "dist-packages"}
_HEAP_TYPE = 1 << 9
# Those of torch itself. An operator in any other namespace may be a user's code.
_OPERATOR_NAMESPACES = {"aten", "prim", "prims", "quantized"}
# The instructions that can fetch a module, and those that take one member from it.
_FETCHES = {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "IMPORT_NAME", "IMPORT_FROM"}
_MEMBER_READS = {"LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"}


def library_of(named: Any) -> str | None:
    """The known library that a function or class comes from, or None for a user's."""
    module = named.__globals__.get("__name__") if isinstance(named, FunctionType) else named.__module__
    # A class that was made by exec claims to be a built-in.
    if module == "builtins" and isinstance(named, type) and named.__flags__ & _HEAP_TYPE:
        return None
    package = str(module).partition(".")[0]
    return package if package in _LIBRARIES else None


def is_an_operator_of_torch(value: Any) -> bool:
    """Return whether a value is one of torch's own operators, as `torch.ops.aten.add`."""
    if not isinstance(value, torch._ops.OpOverloadPacket | torch._ops.OpOverload):
        return False
    return str(value).partition(".")[0] in _OPERATOR_NAMESPACES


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
    for inner in _nested(code):
        yield from (step.argval for step in dis.get_instructions(inner) if step.opname == "LOAD_GLOBAL")


def imported_values(function: FunctionType) -> dict[str, Any]:
    """Return what a function may read from a user's modules, by names such as "settings.TRUST".

    The modules are those that it is given from outside, and those that it imports
    itself. One that it uses whole, as in `helper(settings)`, is itself among the values.
    """
    names = set(names_in(function.__code__))
    used_whole = set(_names_used_whole(function.__code__))
    imported = [(module.__name__, module) for module in _imported_by(function)]
    waiting = [*outside_values(function).items(), *imported]
    searched: list[ModuleType] = []
    found: dict[str, Any] = {}
    # The list grows as it is read, for a path such as package.settings.TRUST.
    for alias, module in waiting:
        if not is_a_users_module(module):
            continue
        if alias in used_whole or module.__name__ in used_whole:
            found[module.__name__] = module
        if module in searched:
            continue
        searched.append(module)
        for name in names & vars(module).keys():
            value = vars(module)[name]
            if isinstance(value, ModuleType):
                waiting.append((name, value))
            else:
                found[f"{module.__name__}.{name}"] = value
    return {name: found[name] for name in sorted(found)}


def is_a_users_module(value: Any) -> bool:
    """Return whether a value is a module that a user wrote."""
    return isinstance(value, ModuleType) and _is_a_users(value.__name__)


def public_members(module: ModuleType) -> dict[str, Any]:
    """Return a module's constants, functions and other public values, by name."""
    members = vars(module)
    return {name: members[name] for name in sorted(members) if name[0] != "_"}


def _names_used_whole(code: CodeType) -> Iterator[str]:
    """Yield the names whose values some code stores or passes on.

    `helper(settings)` uses `settings` whole, and `settings.TRUST` does not.
    """
    for inner in _nested(code):
        for step, following in itertools.pairwise(_instructions(inner)):
            if step.opname in _FETCHES and following.opname not in _MEMBER_READS:
                yield step.argval


def _instructions(code: CodeType) -> list[dis.Instruction]:
    steps = dis.get_instructions(code)
    return [step for step in steps if step.opname != "EXTENDED_ARG"]


def _imported_by(function: FunctionType) -> Iterator[ModuleType]:
    """Import the user's modules that a function imports when it runs, and yield them."""
    for code in _nested(function.__code__):
        steps = _instructions(code)
        for place, step in enumerate(steps):
            if step.opname != "IMPORT_NAME":
                continue
            level, members = steps[place - 2].argval, steps[place - 1].argval
            # The function may be ready for an import that fails, in any way.
            with contextlib.suppress(Exception):
                if level or _is_a_users(step.argval):
                    yield builtins.__import__(step.argval, function.__globals__, None, members or (), level)


def _is_a_users(module: str) -> bool:
    """Return whether a module's package is neither part of Python nor an installed one."""
    package = module.partition(".")[0]
    if package in _LIBRARIES:
        return False
    if package in sys.modules:
        origin = vars(sys.modules[package]).get("__file__")
    else:
        origin = getattr(importlib.util.find_spec(package), "origin", None)
    return not _INSTALLED & set(Path(origin or "").parts)


def names_in(code: CodeType) -> Iterator[str]:
    """Yield the names of attributes that code may read. A text may be given to getattr."""
    for inner in _nested(code):
        texts = (one for one in inner.co_consts if isinstance(one, str))
        yield from (name for name in (*inner.co_names, *texts) if not name.startswith("__"))


def _nested(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of all functions and comprehensions inside it."""
    yield code
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _nested(inner)
