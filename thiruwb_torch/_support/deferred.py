"""Fields of a frozen dataclass that are worked out when they are first read.

A class names such fields with `on_demand`. Its constructor may then be given a
stand-in, `later(function, *arguments)`, in place of a value.

The value is the one that an immediate call would have given, whoever reads it and
whenever. If an edit in place has made that impossible, reading it is refused.
"""

import contextlib
import dataclasses
import threading
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.edits import a_watch_saw_an_edit, note_made
from thiruwb_torch._support.interception import is_intercepted, unintercepted

_T = TypeVar("_T")
_Class = TypeVar("_Class", bound=type)
_IS_AT_ONCE = ContextVar("is_at_once", default=False)


class _OutsideCompiledCode(property):
    """A property that `torch.compile` reads as an input of its graph, and never traces.

    Tracing it would pull the simulation, some of which cannot be compiled, into a
    detector's graph. torch 2.13 traces only a `__get__` that is a plain function. torch
    2.11 traces no property with a built-in `fget`, so this has one that is never called.
    """

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        super().__init__(id)
        self._getter = getter

    def _get(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else self._getter(instance)

    __get__ = staticmethod(_get)  # type: ignore[assignment]


class Deferred:
    """A call that is made once, when its `value` or that of a dependant is first read.

    Attributes:
        was_read: Whether `value` has been handed out, and so may have been edited.
        has_dependants: Whether it is an argument of another deferred call.
    """

    def __init__(self, call: Callable[[], Any], shape: tuple[int, ...]) -> None:
        self.shape = shape
        self.was_read = False
        self.has_dependants = False
        self._call: Callable[[], Any] | None = call
        self._has_gradients = torch.is_grad_enabled()
        self._lock = threading.RLock()
        self._value: Any = None
        self._edits_when_read = 0

    def original(self) -> Any:
        """Return the call's result for a dependant, without any edits of `value`."""
        with self._lock:
            if self._call is not None:
                self._original = self._run(self._call)
                # This frees the call's arguments, which may be large.
                self._call = None
            return self._original

    def edits(self) -> int:
        """Return how often `value` has been edited in place."""
        if not isinstance(self._value, Tensor):
            return 0
        return self._value._version - self._edits_when_read

    def _read(self) -> Any:
        with self._lock:
            if not self.was_read:
                value = self.original()
                if isinstance(value, Tensor):
                    value = self._run(value.clone) if self.has_dependants else value
                    self._edits_when_read = value._version
                self._value = value
                self.was_read = True
                note_made(self, value)
        return self._value

    value: Any = _OutsideCompiledCode(_read)

    def _run(self, call: Callable[[], Any]) -> Any:
        """Make a call apart from its reader's modes, into tensors that count edits."""
        with (
            unintercepted(),
            torch.inference_mode(False),
            torch.set_grad_enabled(self._has_gradients),
        ):
            return call()


def later(function: Callable[..., _T], *arguments: Any, shape: tuple[int, ...] = ()) -> _T:
    """Return a stand-in for function(*arguments), for a field that is made on demand.

    The function is called at once inside a trace or a transform, which must see it. So
    it is if all its arguments are tensors or numbers, as copying those would cost more.

    Args:
        function: What makes the value.
        arguments: Its arguments. Tensors are copied, and the tensors inside dataclasses
            are checked for edits. Stand-ins come from `later` or `stand_in_for`.
        shape: The shape of the value, if `shape_of` will be asked for it.
    """
    are_plain = all(isinstance(one, Tensor | float | int) for one in arguments)
    if are_plain or is_intercepted() or _IS_AT_ONCE.get():
        return function(*map(_value_of, arguments))

    kept = [_kept(argument) for argument in arguments]
    inputs = [(name, one, _edits_of(one)) for name, one in _inputs_inside(arguments)]

    def call() -> _T:
        edited = {name for name, one, edits in inputs if _edits_of(one) != edits}
        # A detector's guard will refuse the edit too, and can name who made it.
        if edited and not a_watch_saw_an_edit():
            raise InputError(
                f"an observation's {' and '.join(sorted(edited))} changed in place "
                "before its views were made; edit a .clone(), or read "
                "observation.samples before the edit"
            )
        values = [one.original() if isinstance(one, Deferred) else one for one in kept]
        return function(*values)

    return cast(_T, Deferred(call, shape))


@contextlib.contextmanager
def at_once(when: bool) -> Iterator[None]:
    """Defer nothing on this thread, which is cheaper if every value will be read."""
    token = _IS_AT_ONCE.set(when)
    try:
        yield
    finally:
        _IS_AT_ONCE.reset(token)


def on_demand(*names: str) -> Callable[[_Class], _Class]:
    """Return a decorator that lets these fields of a dataclass be deferred."""

    def decorate(kind: _Class) -> _Class:
        kind._made = _OutsideCompiledCode(all_fields)  # type: ignore[attr-defined]
        kind._stored = _OutsideCompiledCode(vars)  # type: ignore[attr-defined]
        for name in names:
            setattr(kind, name, _DeferredField(name))
        return kind

    return decorate


def shape_of(instance: Any, name: str) -> tuple[int, ...]:
    """Return the shape of a field, without making it."""
    return tuple(_held(instance, name).shape)


def stand_in_for(instance: Any, name: str) -> Any:
    """Return a field without making it, to be passed on to `later` or a constructor."""
    if torch.compiler.is_compiling():
        return getattr(instance, name)
    held = instance.__dict__[name]
    is_waiting = isinstance(held, Deferred) and not held.was_read
    return held if is_waiting else _value_of(held)


def changed(instance: _T, **changes: Any) -> _T:
    """Return `dataclasses.replace(instance, **changes)`, without making any field."""
    dataclass: Any = instance
    fields = [field.name for field in dataclasses.fields(dataclass) if field.init]
    values = {name: stand_in_for(instance, name) for name in fields}
    values.update(changes)
    return type(instance)(**values)


def all_fields(instance: Any) -> dict[str, Any]:
    """Return an instance's attributes, having made those that were deferred."""
    return {name: _value_of(held) for name, held in vars(instance).items()}


class _DeferredField:
    """A field whose instances hold either its value or a stand-in."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        if instance is None:
            return self
        held = _held(instance, self._name)
        if isinstance(held, Deferred) and torch.compiler.is_dynamo_compiling():
            # The compiler checks inputs with short names first. So the fields are made
            # before it looks at the caches that they fill, and no call recompiles.
            return instance._made[self._name]
        return _value_of(held)

    def __set__(self, instance: Any, value: Any) -> None:
        instance.__dict__[self._name] = value


def _held(instance: Any, name: str) -> Any:
    """Return what a field holds, which is its value or its stand-in."""
    # For an input, torch 2.11 traces `__dict__[name]` as a read of the field itself.
    # An instance that was made in the graph has nothing stored yet.
    if torch.compiler.is_dynamo_compiling() and name in instance._stored:
        return instance._stored[name]
    return instance.__dict__[name]


def _value_of(held: Any) -> Any:
    return held.value if isinstance(held, Deferred) else held


def _kept(argument: Any) -> Any:
    """Return an argument in a form that later edits of a tensor do not reach."""
    if isinstance(argument, Deferred):
        argument.has_dependants = True
    return argument.clone() if isinstance(argument, Tensor) else argument


def _inputs_inside(holders: Iterable[Any]) -> Iterator[tuple[str, Tensor | Deferred]]:
    """Yield the tensors and stand-ins inside any dataclasses, each with its name."""
    for holder in holders:
        if hasattr(holder, "__dataclass_fields__"):
            parts = vars(holder)
            for name, part in parts.items():
                if isinstance(part, Tensor | Deferred):
                    yield name.lstrip("_"), part
            yield from _inputs_inside(parts.values())


def _edits_of(one: Tensor | Deferred) -> int:
    if isinstance(one, Deferred):
        return one.edits()
    return 0 if one.is_inference() else one._version
