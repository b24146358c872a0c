"""Fields of a frozen dataclass that are worked out when they are first read.

A class names such fields with `on_demand`, and calls `set_aside` after its constructor.
That constructor may then be given `later(function, *arguments)` in place of a value.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from thiruwb_torch._support.edits import note_made

_T = TypeVar("_T")
_Class = TypeVar("_Class", bound=type)


class _OutsideCompiledCode:
    """A property that `torch.compile` reads as an input of its graph, and never traces.

    The compiler traces only a `__get__` that is a plain function. Tracing this one would
    pull the simulation, some of which cannot be compiled, into a detector's graph.
    """

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        self._getter = getter

    def _get(self, instance: Any, owner: type) -> Any:
        return self if instance is None else self._getter(instance)

    __get__ = staticmethod(_get)

    def __set__(self, instance: Any, value: Any) -> None:
        raise AttributeError("a deferred value cannot be set")


class Deferred:
    """A call that is made once, when its `value` is first read."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        shape: tuple[int, ...],
    ) -> None:
        self.shape = shape
        self._call: Callable[[], Any] | None = lambda: function(
            *map(_value_of, arguments)
        )
        # Whoever reads the value first must not decide whether it has gradients.
        self._has_gradients = torch.is_grad_enabled()
        self._is_inference = torch.is_inference_mode_enabled()

    def _make(self) -> Any:
        call = self._call
        if call is not None:
            with (
                torch.inference_mode(self._is_inference),
                torch.set_grad_enabled(self._has_gradients),
            ):
                self._made = call()
            # This frees the call's arguments, which may be large.
            self._call = None
            note_made(self, self._made)
        return self._made

    value: Any = _OutsideCompiledCode(_make)


def later(
    function: Callable[..., _T], *arguments: Any, shape: tuple[int, ...] = ()
) -> _T:
    """Return a stand-in for function(*arguments), for a field that is made on demand.

    Compiled code calls the function at once.

    Args:
        function: What makes the value.
        arguments: Its arguments, which may be stand-ins themselves.
        shape: The shape of the value, if `shape_of` will be asked for it.
    """
    if torch.compiler.is_compiling():
        return function(*arguments)
    return cast(_T, Deferred(function, arguments, shape))


def on_demand(*names: str) -> Callable[[_Class], _Class]:
    """Return a decorator that lets these fields of a dataclass be deferred."""

    def decorate(kind: _Class) -> _Class:
        for name in names:
            setattr(kind, name, _DeferredField(name))
        return kind

    return decorate


def set_aside(instance: Any) -> None:
    """Move the stand-ins among a new instance's fields to where `on_demand` looks."""
    if torch.compiler.is_compiling():
        return
    fields = vars(instance)
    names = [name for name, value in fields.items() if isinstance(value, Deferred)]
    if names:
        fields["_deferred"] = {name: fields.pop(name) for name in names}


def shape_of(instance: Any, name: str) -> tuple[int, ...]:
    """Return the shape of a field, without making it."""
    deferred = getattr(instance, "_deferred", {})
    if name in deferred:
        return deferred[name].shape
    return tuple(getattr(instance, name).shape)


def stand_in_for(instance: Any, name: str) -> Any:
    """Return a field without making it, to be passed on to `later` or a constructor."""
    deferred = getattr(instance, "_deferred", {})
    if name in deferred and not torch.compiler.is_compiling():
        return deferred[name]
    return getattr(instance, name)


def changed(instance: _T, **changes: Any) -> _T:
    """Return `dataclasses.replace(instance, **changes)`, without making any field."""
    kept = {
        name: stand_in_for(instance, name)
        for name in getattr(instance, "_deferred", {})
    }
    return dataclasses.replace(instance, **kept | changes)  # type: ignore[type-var]


def all_fields(instance: Any) -> dict[str, Any]:
    """Return an instance's attributes, having made those that were deferred."""
    fields = dict(vars(instance))
    deferred = fields.pop("_deferred", {})
    return fields | {name: one.value for name, one in deferred.items()}


class _DeferredField:
    """Reads a deferred field. Python asks it only if the instance holds no value."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        return self if instance is None else instance._deferred[self._name].value


def _value_of(argument: Any) -> Any:
    return argument.value if isinstance(argument, Deferred) else argument
