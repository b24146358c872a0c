"""Copies of detectors that no longer depend on their originals.

`copy.deepcopy` alone is not enough. It fails on some everyday attributes. It also
shares functions, so a hook, or a `forward` that is set on the instance, would go on
using the original, with the original's mode, device and weights.

Both are mended through deepcopy's memo: an object that is entered there beforehand is
not copied, and its entry is used in its place.
"""

import copy
import functools
import pickle
from collections.abc import Iterator
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.parameter import UninitializedBuffer, is_lazy

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.references import Graph, globals_of, leading_to, reachable

_Module = TypeVar("_Module", bound=nn.Module)
_Value = TypeVar("_Value")
# The memo of `copy.deepcopy`: the copy of each object, by the id of the original.
Copies = dict[int, Any]
# What `copy.deepcopy` raises for a lock, an open file or a generator.
_COPY_ERRORS = (TypeError, copy.Error, pickle.PicklingError)


def copied(module: _Module, copies: Copies | None = None) -> _Module:
    """Return a deep copy of a module, whose functions and hooks use the copy.

    What those functions read from elsewhere, such as a list to log in, stays shared.

    Args:
        module: The module to copy.
        copies: An empty dict, if the caller wants to have it filled for `redirected`.

    Raises:
        InputError: If an attribute cannot be copied, or leads back to the original.
    """
    copies = {} if copies is None else copies
    own = reachable(module, stop_at=_is_a_function)
    graph = reachable(module)
    data = {key for key in own if not _is_a_function(own[key].value)}
    to_copy = data | leading_to(_modules_and_tensors(own), graph)
    copies.update(_replacements(own))
    try:
        duplicate = _copy_of(module, graph, to_copy, copies)
    except _COPY_ERRORS:
        _require_copyable_attributes(module)
        raise
    _require_independence(duplicate, copies)
    return duplicate


def redirected(value: _Value, copies: Copies) -> _Value:
    """Return a function or other object that uses a module's copy in its place.

    Only what leads to the module or its tensors is made anew. All else is shared.

    Args:
        value: The object, which is left as it is.
        copies: The dict that `copied` has filled.
    """
    graph = reachable(value, stop_at=lambda one: _has_a_copy(one, copies))
    originals = [key for key in graph if _has_a_copy(graph[key].value, copies)]
    return _copy_of(value, graph, leading_to(originals, graph), dict(copies))


def _is_a_function(value: Any) -> bool:
    return isinstance(value, FunctionType)


def _has_a_copy(value: Any, copies: Copies) -> bool:
    return copies.get(id(value), value) is not value


def _modules_and_tensors(graph: Graph) -> list[int]:
    return [key for key in graph if isinstance(graph[key].value, nn.Module | Tensor)]


def _replacements(graph: Graph) -> Copies:
    """Return copies of the everyday objects on which `copy.deepcopy` fails."""
    copies: Copies = {}
    for key, (value, _) in graph.items():
        if isinstance(value, ModuleType):
            copies[key] = value
        elif isinstance(value, UninitializedBuffer):
            placement: dict[str, Any] = {"device": value.device, "dtype": value.dtype}
            copies[key] = UninitializedBuffer(**placement)
        elif isinstance(value, Tensor) and not is_lazy(value) and not value.is_leaf:
            # The result of a calculation, such as weight_norm's weight.
            copies[key] = value.detach().clone()
    return copies


# Copying functions


def _copy_of(root: _Value, graph: Graph, to_copy: set[int], copies: Copies) -> _Value:
    """Copy the objects of a graph whose ids are in `to_copy`, and share the others."""
    for key in graph.keys() - to_copy:
        copies[key] = graph[key].value
    pending = [graph[key].value for key in graph if key not in copies]
    # A closure keeps each variable of an enclosing function in a cell.
    cells = [value for value in pending if isinstance(value, CellType)]
    functions = [value for value in pending if isinstance(value, FunctionType)]
    methods = [value for value in pending if isinstance(value, MethodType)]

    # A function can lead back to itself, so each starts empty and is filled last.
    for cell in cells:
        copies[id(cell)] = CellType()
    for function in functions:
        copies[id(function)] = _empty_function(function, to_copy, copies)
    duplicate: _Value = _deep_copy(root, copies)
    for cell in cells:
        copies[id(cell)].cell_contents = _deep_copy(cell.cell_contents, copies)
    for function in functions:
        _fill_function(function, to_copy, copies)
    _rebind(methods, duplicate, copies)
    return duplicate


def _deep_copy(value: Any, copies: Copies) -> Any:
    """Call `copy.deepcopy`, which alone would leave a bound method its old function."""
    if isinstance(value, MethodType) and _has_a_copy(value.__func__, copies):
        owner = copy.deepcopy(value.__self__, copies)
        return MethodType(copies[id(value.__func__)], owner)
    return copy.deepcopy(value, copies)


def _empty_function(
    function: FunctionType, to_copy: set[int], copies: Copies
) -> FunctionType:
    """Return a function with the same code and names, which reads the copied cells."""
    closure = tuple(copies[id(cell)] for cell in function.__closure__ or ())
    namespace = function.__globals__
    if _globals_to_copy(function, to_copy):
        namespace = dict(namespace)
    duplicate = FunctionType(function.__code__, namespace, closure=closure)
    for name in functools.WRAPPER_ASSIGNMENTS:
        setattr(duplicate, name, getattr(function, name))
    return duplicate


def _fill_function(function: FunctionType, to_copy: set[int], copies: Copies) -> None:
    """Give the copy of a function its defaults, attributes and global variables."""
    duplicate: FunctionType = copies[id(function)]
    duplicate.__defaults__ = _deep_copy(function.__defaults__, copies)
    duplicate.__kwdefaults__ = _deep_copy(function.__kwdefaults__, copies)
    duplicate.__dict__.update(_deep_copy(vars(function), copies))
    for name, value in _globals_to_copy(function, to_copy).items():
        duplicate.__globals__[name] = _deep_copy(value, copies)


def _globals_to_copy(function: FunctionType, to_copy: set[int]) -> dict[str, Any]:
    read = globals_of(function)
    return {name: value for name, value in read.items() if id(value) in to_copy}


def _rebind(methods: list[MethodType], duplicate: Any, copies: Copies) -> None:
    """Give copied functions to the bound methods in a copy's attributes and hooks."""
    rebound = {
        id(copies[id(method)]): _deep_copy(method, copies)
        for method in methods
        if id(method) in copies and _has_a_copy(method.__func__, copies)
    }
    if not rebound:
        return
    for holder, _ in reachable(duplicate).values():
        if isinstance(holder, dict):
            for name, value in holder.items():
                if id(value) in rebound:
                    holder[name] = rebound[id(value)]


# Refusals


def _require_copyable_attributes(module: nn.Module) -> None:
    """Name the attribute on which `copy.deepcopy` fails."""
    parts = {id(part): part for part in module.modules()}
    replacements = _replacements(reachable(module, stop_at=_is_a_function))
    for name, value in _attributes(module):
        try:
            copy.deepcopy(value, parts | replacements)
        except _COPY_ERRORS as error:
            raise InputError(
                f"{name} cannot be copied ({error}), and the toolkit runs a copy of a "
                "detector; keep it outside the detector, or on its class"
            ) from error


def _require_independence(duplicate: nn.Module, copies: Copies) -> None:
    """Refuse a copy that still leads to the original, as through a weak reference."""
    parts = {id(part) for part in duplicate.modules()}

    def leads_back(start: Any, stop_ids: set[int]) -> bool:
        graph = reachable(start, stop_at=lambda value: id(value) in stop_ids)
        return any(
            isinstance(value, nn.Module | nn.Parameter) and _has_a_copy(value, copies)
            for value, _ in graph.values()
        )

    if not leads_back(duplicate, stop_ids=set()):
        return
    for name, value in _attributes(duplicate):
        if leads_back(value, stop_ids=parts):
            raise InputError(
                f"{name} refers to the detector in a way that cannot be copied, such "
                "as a weak reference, a cache or a variable of another file, and the "
                "toolkit runs a copy; reach the detector through self"
            )


def _attributes(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """Yield the attributes of a module and its parts, named as "Mine.layer.bias"."""
    for path, part in module.named_modules(prefix=type(module).__name__):
        for name, value in vars(part).items():
            yield f"{path}.{name}", value
