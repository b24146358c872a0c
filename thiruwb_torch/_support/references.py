"""Which objects can be reached from which, also through the variables of functions."""

import gc
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

from torch import Tensor

from thiruwb_torch._support.description.code import (
    imported_values,
    library_of,
    outside_values,
)
from thiruwb_torch._support.description.parts import Call

_PLAIN_VALUES = {type(None), bool, int, float, complex, str, bytes}
_CONTAINERS = (dict, list, tuple, set, frozenset, deque, CellType, SimpleNamespace)
# None stands for a user's classes. The objects of other libraries are not searched:
# from a logger or a Trainer, nearly the whole program can be reached.
_SEARCHED_LIBRARIES = {None, "thiruwb_torch", "torch"}


class Holder(NamedTuple):
    """An object, and the objects that it refers to directly."""

    value: Any
    held: list[Any]


# Objects by their `id`.
Graph = dict[int, Holder]


def reachable(root: Any, stop_at: Callable[[Any], bool] = lambda _: False) -> Graph:
    """Return `root` and all that it leads to, without looking inside `stop_at`."""
    graph: Graph = {}
    waiting = [root]
    while waiting:
        value = waiting.pop()
        if id(value) in graph:
            continue
        held = [] if stop_at(value) else _held_by(value)
        held = [one for one in held if type(one) not in _PLAIN_VALUES]
        graph[id(value)] = Holder(value, held)
        waiting += held
    return graph


def leading_to(targets: Iterable[int], graph: Graph) -> set[int]:
    """Return the ids of some targets, and of all objects that lead to any of them."""
    holders_of = defaultdict(list)
    for key, holder in graph.items():
        for value in holder.held:
            holders_of[id(value)].append(key)

    found: set[int] = set()
    waiting = list(targets)
    while waiting:
        key = waiting.pop()
        if key not in found:
            found.add(key)
            waiting += holders_of[key]
    return found


def globals_of(function: FunctionType) -> dict[str, Any]:
    """Return the global variables that a user's function reads, by name."""
    if library_of(function) is not None:
        return {}
    enclosed = function.__code__.co_freevars
    outside = outside_values(function)
    return {name: value for name, value in outside.items() if name not in enclosed}


def _held_by(value: Any) -> list[Any]:
    """Return the objects that an object refers to directly."""
    # The record of how a part was made is never run, and all its copies share it.
    if isinstance(value, Call):
        return []
    if isinstance(value, _CONTAINERS):
        return gc.get_referents(value)
    if isinstance(value, type | ModuleType | Tensor):
        return []
    if isinstance(value, FunctionType):
        return _held_by_function(value)
    if isinstance(value, weakref.ref):
        return [value()]
    if callable(value) or library_of(type(value)) in _SEARCHED_LIBRARIES:
        # Python makes an object's dict of attributes only when it is asked for.
        attributes = getattr(value, "__dict__", None)
        return [attributes, *gc.get_referents(value)]
    return []


def _held_by_function(function: FunctionType) -> list[Any]:
    held: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function)]
    held += function.__closure__ or ()
    if library_of(function) is None:
        held += globals_of(function).values()
        held += imported_values(function).values()
    return held
