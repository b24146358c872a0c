"""Copies of detectors that no longer depend on their originals."""

import copy
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

from torch import Tensor, nn

from thiruwb_torch._support.description.code import outside_values

_Module = TypeVar("_Module", bound=nn.Module)
# What `copy.deepcopy` keeps: the copy of each object, by the id of the original.
Copies = dict[int, Any]


def copied(module: _Module, copies: Copies | None = None) -> _Module:
    """Return a deep copy of a module, also where `copy.deepcopy` alone would fail.

    Args:
        module: The module to copy.
        copies: An empty dict, if the caller wants to have it filled for `redirected`.
    """
    copies = {} if copies is None else copies
    for part in module.modules():
        for value in vars(part).values():
            # torch refuses to copy the result of a calculation, as weight_norm's weight is.
            if isinstance(value, Tensor) and not value.is_leaf:
                copies[id(value)] = value.detach().clone()
    duplicate = copy.deepcopy(module, copies)
    # A function is not copied, so a forward on the instance would call the original.
    for part in duplicate.modules():
        for name, value in vars(part).items():
            if isinstance(value, FunctionType):
                vars(part)[name] = redirected(value, copies)
    return duplicate


def redirected(function: FunctionType, copies: Copies) -> FunctionType:
    """Return a function that uses the copies of the modules and parameters that it reads."""
    outside = outside_values(function)
    moved = {name: _counterpart(value, copies) for name, value in outside.items()}
    moved = {name: value for name, value in moved.items() if value is not outside[name]}
    defaults = function.__defaults__ or ()
    new_defaults = tuple(_counterpart(value, copies) for value in defaults)
    if not moved and list(map(id, defaults)) == list(map(id, new_defaults)):
        return function
    enclosed = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    cells = tuple(CellType(moved[name]) if name in moved else cell for name, cell in enclosed.items())
    namespace = function.__globals__
    if moved.keys() - enclosed.keys():
        namespace = namespace | {name: moved[name] for name in moved.keys() - enclosed.keys()}
    duplicate = FunctionType(function.__code__, namespace, function.__name__, new_defaults or None, cells)
    duplicate.__kwdefaults__ = function.__kwdefaults__
    return duplicate


def _counterpart(value: Any, copies: Copies) -> Any:
    if isinstance(value, MethodType):
        owner = _counterpart(value.__self__, copies)
        return value if owner is value.__self__ else MethodType(value.__func__, owner)
    return copies.get(id(value), value) if isinstance(value, nn.Module | Tensor) else value
