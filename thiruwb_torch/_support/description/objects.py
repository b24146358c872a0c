"""The one describer: all the state of any object, as JSON values.

An object's state is what pickling would keep, so a class leaves a cache out by defining `__getstate__`.
"""

import copyreg
import json
import numbers
import re
import threading
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from thiruwb_torch._support.description.arrays import fingerprint
from thiruwb_torch._support.description.code import (
    bytecode,
    digest,
    imported_values,
    is_a_users_module,
    is_an_operator_of_torch,
    library_of,
    outside_values,
    public_members,
)
from thiruwb_torch._support.description.parts import Part, derived_names, is_plain
from thiruwb_torch._support.settings import as_json

# The keys of a user's class's code, of a function's, and of a value that has no description.
CLASS_CODE, BYTECODE, UNKNOWN = "__code__", "__bytecode__", "__unknown__"
# The keys of what code reads from a user's modules, and of what it calls that has no description.
IMPORTED, UNSEEN = "__imported__", "__unseen__"
# The key of the name of a user's module that is held or passed as a value.
MODULE = "__module__"
_MOST_VALUES, _MOST_DEPTH = 200_000, 40
_HOOKS = ("_forward_hooks", "_forward_pre_hooks")
_OF_EVERY_MODULE = {*vars(nn.Module()), "_compiled_call_impl"}
_STATELESS = (type(threading.Lock()), type(threading.RLock()), threading.local)


def describe(value: Any, *, learned: bool = True, trained: Collection[object] = ()) -> Any:
    """Describe a value.

    Args:
        value: Any object.
        learned: Whether to include what a module keeps in its `state_dict`.
        trained: Objects that training changes, and that are therefore only named.
    """
    return _Describer(learned, frozenset(map(id, trained))).value(value)


def has_a_users_code(description: Any) -> bool:
    """Return whether a described object holds a class or a function that a user wrote."""
    return any(key in (CLASS_CODE, BYTECODE) for key, _ in items_within(description))


def items_within(description: Any) -> Iterator[tuple[Any, Any]]:
    """Yield each key or index in a description with its value, at any depth."""
    if isinstance(description, dict | list):
        for key, item in description.items() if isinstance(description, dict) else enumerate(description):
            yield key, item
            yield from items_within(item)


def describe_attributes(part: Part) -> dict[str, Any]:
    """Describe a part by its attributes, even if it has a description of its own."""
    return _Describer(True).instance(part, _state_of(part))


def plain_settings(instance: object) -> dict[str, Any]:
    """An object's public attributes that are numbers, text, flags or None, or sequences of those."""
    public = {name: value for name, value in vars(instance).items() if name[0] != "_" and name != "training"}
    return {name: as_json(value) for name, value in public.items() if is_plain(value)}


class _Describer:
    def __init__(self, learned: bool, trained: frozenset[int] = frozenset()) -> None:
        self._learned = learned
        self._trained = trained
        self._left = _MOST_VALUES
        self._open: list[int] = []

    def value(self, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if is_plain(value) or isinstance(value, numbers.Complex | torch.dtype | torch.device | range | slice):
            return as_json(value)
        if id(value) in self._trained:
            return f"a {type(value).__name__} that is trained"
        if id(value) in self._open:
            return f"the object {len(self._open) - self._open.index(id(value))} levels up"
        self._left -= 1
        if self._left < 0 or len(self._open) > _MOST_DEPTH:
            return {UNKNOWN: "very large object"}
        self._open.append(id(value))
        try:
            return self._compound(value)
        # An object may refuse to give up its state with any kind of exception.
        except Exception:
            return {UNKNOWN: type(value).__name__}
        finally:
            self._open.pop()

    def instance(self, value: Any, state: dict[str, Any]) -> dict[str, Any]:
        kind = type(value)
        if isinstance(value, Part):
            derived = derived_names(kind)
            trained = {name: item for name, item in state.items() if id(item) in self._trained}
            state = {name: item for name, item in state.items() if name not in derived}
            state |= value._stated() | trained
        named = {"kind" if "kind" not in state else "__class__": kind.__name__}
        return named | self._class(kind) | self._items(state)

    def _compound(self, value: Any) -> Any:
        if isinstance(value, Tensor | np.ndarray):
            return self.value(value.tolist()) if value.dtype == object else str(fingerprint(value))
        if isinstance(value, Part) and (own := value._own_description()) is not None:
            return self._items(own) | {key: code for key, code in self._class(type(value)).items() if key == CLASS_CODE}
        if isinstance(value, torch.jit.ScriptFunction):
            return _scripted(value)
        if is_an_operator_of_torch(value):
            return f"torch.ops.{value}"
        if isinstance(value, nn.Module):
            # torch.compile wraps a module without changing what it does.
            inner = value._modules.get("_orig_mod") if isinstance(value._modules, dict) else None
            return self.instance(value, self._module_state(value)) if inner is None else self.value(inner)
        if isinstance(value, type | ModuleType | FunctionType | BuiltinFunctionType | MethodType):
            return self._named(value)
        if isinstance(value, _STATELESS) or value is np.random.mtrand._rand or value is torch.default_generator:
            return type(value).__name__
        if isinstance(value, torch.Generator):
            return self.value(value.get_state())
        if isinstance(value, bytes | bytearray):
            return digest(value.hex())
        if library_of(type(value)) and isinstance(value, Mapping | Set | Sequence):
            return self._container(value)
        if hasattr(value, "__wrapped__") and library_of(type(value)):
            return self.value(value.__wrapped__)
        return self._pickled(value)

    def _container(self, values: Mapping[Any, Any] | Set[Any] | Sequence[Any]) -> Any:
        if isinstance(values, Set):
            return sorted(json.dumps(self.value(item)) for item in values)
        if isinstance(values, Sequence):
            return [self.value(item) for item in values]
        items = self._items(
            {key if isinstance(key, str) else json.dumps(self.value(key)): values[key] for key in values}
        )
        return items if list(items) == sorted(items) else items | {"__order__": list(items)}

    def _items(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {str(name): self.value(item) for name, item in values.items()}

    def _pickled(self, value: Any) -> Any:
        reduce = copyreg.dispatch_table.get(type(value))
        parts = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(parts, str):
            return parts
        make, args, _, listed, keyed = [*parts, None, None, None][:5]
        if make is copyreg.__newobj__ and args == (type(value),) and listed is keyed is None:  # type: ignore[attr-defined]
            return self.instance(value, _state_of(value))
        state = [list(part) if isinstance(part, Iterator) else part for part in parts[1:]]
        return self.instance(value, {"state": state})

    def _module_state(self, module: nn.Module) -> dict[str, Any]:
        is_torchs = library_of(type(module)) == "torch"
        state = vars(module) if is_torchs else _state_of(module)
        # The private attributes of torch's own modules are caches, and change with its version.
        own = {
            name: item
            for name, item in state.items()
            if name not in _OF_EVERY_MODULE and not (is_torchs and name[0] == "_")
        }
        own = {name: item for name, item in own.items() if not _is_recomputed(name, module._parameters)}
        tensors = dict([*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)])
        if not self._learned:
            tensors = {name: tensors[name] for name in tensors if name in module._non_persistent_buffers_set}
        hooks = {name: list(state[name].values()) for name in _HOOKS if state.get(name)}
        return own | tensors | dict(module._modules.items()) | hooks

    def _named(self, value: Any) -> Any:
        """A module, class or function. A library's is known by its name, and a user's by its code."""
        if is_a_users_module(value):
            # Any member may be read, but none is known to be, so a change is a doubt.
            members = public_members(value)
            return {MODULE: value.__name__} | self._hashed(value, members)
        if isinstance(value, ModuleType):
            return module_by_name(value.__name__)
        if isinstance(value, MethodType):
            return self._items({"function": value.__func__, "self": value.__self__})
        if isinstance(value, BuiltinFunctionType):
            owner = value.__self__
            return (
                value.__name__ if isinstance(owner, ModuleType | type | None) else [value.__name__, self.value(owner)]
            )
        library = library_of(value)
        if isinstance(value, type):
            return f"{library}.{value.__name__}" if library else {"class": value.__name__} | self._class(value)
        if not library:
            outside = _with_modules_by_name(outside_values(value))
            imported = _under(IMPORTED, imported_values(value))
            return self._function(value) | self._items(outside | imported)
        if hasattr(value, "__wrapped__"):
            return self.value(value.__wrapped__)
        cells = [cell.cell_contents for cell in value.__closure__ or ()] if "<locals>" in value.__qualname__ else []
        return [f"{library}.{value.__name__}", *map(self.value, cells)]

    def _function(self, function: FunctionType) -> dict[str, Any]:
        return {
            BYTECODE: bytecode(function),
            "__defaults__": self.value([function.__defaults__, function.__kwdefaults__]),
        }

    def _class(self, kind: type) -> dict[str, Any]:
        """Of a user's class: its attributes, the numbers and arrays that its methods read, and a hash of its code."""
        theirs = [base for base in kind.__mro__ if not library_of(base)]
        ours = [vars(base) for base in kind.__mro__ if library_of(base)]
        state: dict[str, Any] = {}
        imported: dict[str, Any] = {}
        code: list[Any] = []
        for name, member in (item for base in reversed(theirs) for item in vars(base).items()):
            if any(name in base and base[name] is member for base in ours):
                continue
            if function := _function_in(member):
                constants, others = _split_off_constants(outside_values(function))
                state |= {f"{key} (read by {name})": item for key, item in constants.items()}
                others = _with_modules_by_name(others)
                constants, from_modules = _split_off_constants(imported_values(function))
                imported |= constants
                code.append([name, self._function(function), others | _under(IMPORTED, from_modules)])
            elif not name.startswith(("__", "_abc_")) and not hasattr(type(member), "__set__"):
                state[name] = member
        if not theirs:
            return {}
        hashed = self._hashed(kind, code)
        return self._items(state | _under(IMPORTED, imported)) | hashed

    def _hashed(self, owner: type | ModuleType, code: Any) -> dict[str, Any]:
        """Describe the code of a class or module by a hash, and name what that misses."""
        # What code reads may be as large as a notebook's namespace, so it has a budget
        # of its own.
        helpers = _Describer(self._learned, self._trained)
        helpers._open = [*self._open, id(owner)]
        helpers._left = min(self._left, _MOST_VALUES // 10)
        described = helpers.value(code)
        self._left -= _MOST_VALUES // 1000

        unseen = set()
        for key, item in items_within(described):
            if key == UNKNOWN:
                unseen.add(item)
            elif key == UNSEEN:
                unseen.update(item)
        hashed = f"{owner.__name__} {digest(json.dumps(described))}"
        return _under(UNSEEN, sorted(unseen)) | {CLASS_CODE: hashed}


def module_by_name(name: str) -> str:
    """Describe a module without its members."""
    return f"module {name}"


def _with_modules_by_name(values: dict[str, Any]) -> dict[str, Any]:
    """Only name the modules that a function reads, as `imported_values` covers them."""
    return {
        name: module_by_name(item.__name__) if isinstance(item, ModuleType) else item for name, item in values.items()
    }


def _is_recomputed(name: str, parameters: Collection[str]) -> bool:
    """Return whether weight_norm, spectral_norm or pruning derives this tensor on each call."""
    return f"{name}_orig" in parameters or {f"{name}_g", f"{name}_v"} <= set(parameters)


def _scripted(function: Any) -> dict[str, str]:
    """Describe a function of TorchScript by its graph, which holds the constants that it read."""
    graph = function.inlined_graph.str(False)
    # Functions of one name are numbered in the order in which they were compiled.
    graph = re.sub(r"___torch_mangle_\d+\.", "", graph)
    return {BYTECODE: f"torch-{torch.__version__} {digest(graph)}"}


def _under(key: str, values: Collection[Any]) -> dict[str, Any]:
    """Return values under a key, or nothing if there are none."""
    return {key: values} if values else {}


def _split_off_constants(values: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the numbers, texts and arrays among some values, and then the others."""
    constants = {name: item for name, item in values.items() if _is_constant(item)}
    return constants, {name: item for name, item in values.items() if name not in constants}


def _state_of(value: Any) -> dict[str, Any]:
    state = value.__getstate__()
    if isinstance(state, tuple) and len(state) == 2 and isinstance(state[1], dict):
        # The attributes, and then the slots.
        return (state[0] or {}) | state[1]
    return state if isinstance(state, dict) else {} if state is None else {"state": state}


def _function_in(member: Any) -> FunctionType | None:
    """The user's function in a method, a property or a decorator."""
    for holder in ("fget", "__func__", "func", "__wrapped__"):
        if not (isinstance(member, FunctionType) and not library_of(member)) and hasattr(type(member), "__get__"):
            member = getattr(member, holder, member)
    return member if isinstance(member, FunctionType) and not library_of(member) else None


def _is_constant(value: Any) -> bool:
    """A list or a dict is as likely to be a log that the method appends to."""
    return isinstance(value, Tensor | np.ndarray) or (is_plain(value) and not isinstance(value, list))
