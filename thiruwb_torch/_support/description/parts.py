"""The base of everything that a run is made of: channels, systems, codes, front ends and detectors."""

import functools
import inspect
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, Self, TypeVar

_P = ParamSpec("_P")
_Made = TypeVar("_Made", bound="Part")


def is_plain(value: Any) -> bool:
    """Whether a value is a number, text, a flag or None, or a sequence of those."""
    items = value if isinstance(value, tuple | list) else [value]
    return all(isinstance(item, numbers.Real | str | None) for item in items)


class Call(NamedTuple):
    """How a part was made. Without a `function`, its class was called. Ellipsis stands for a lost argument."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    function: Callable[..., Any] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled part keeps only its plain arguments, as others may be large, or impossible to pickle."""

        def kept(value: Any) -> Any:
            return value if is_plain(value) else ...

        args, kwargs = tuple(map(kept, self.args)), {name: kept(value) for name, value in self.kwargs.items()}
        return tuple, ([args, kwargs],)


class _ConstructorSignature:
    """`inspect.signature` of a class would otherwise give that of `Part.__new__`."""

    def __get__(self, instance: object, owner: Any) -> inspect.Signature:
        if instance is not None:
            raise AttributeError("__signature__")
        if owner.__init__ is object.__init__:
            return inspect.Signature()
        signature = inspect.signature(owner.__init__)
        return signature.replace(parameters=list(signature.parameters.values())[1:])


class Part:
    """An object that remembers its arguments, so that `vary` can build it again with one of them changed."""

    __signature__ = _ConstructorSignature()
    # Attributes that follow from the others, and so are left out of a description. Each subclass lists its own.
    _derived: tuple[str, ...] = ("_call",)

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if (args or kwargs) and cls.__init__ is object.__init__:
            raise TypeError(f"{cls.__name__}() takes no arguments")
        part = super().__new__(cls)
        vars(part)["_call"] = Call(args, kwargs)
        return part

    def _stated(self) -> dict[str, Any]:
        """Values that a description holds beside the attributes, or in place of those of the same names."""
        return {}

    def _own_description(self) -> dict[str, Any] | None:
        """What a subclass says of itself, in place of all its attributes."""
        return None


def makes_a_part(function: Callable[_P, _Made]) -> Callable[_P, _Made]:
    """Mark a function as the way to build its result again."""

    @functools.wraps(function)
    def make(*args: _P.args, **kwargs: _P.kwargs) -> _Made:
        part = function(*args, **kwargs)
        vars(part)["_call"] = Call(args, kwargs, make)
        return part

    return make


def derived_names(kind: type) -> set[str]:
    """Return the attributes that a class and its bases list as `_derived`."""
    return {name for base in kind.__mro__ for name in vars(base).get("_derived", ())}
