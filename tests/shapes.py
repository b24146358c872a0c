"""Checks the jaxtyping annotations of the public API on every call that any test makes."""

import functools
import inspect
import typing

import torch
from jaxtyping import AbstractArray, jaxtyped

import thiruwb_torch as uwb

signature_of = functools.cache(inspect.signature)


@functools.cache
def annotated_shapes(function):
    options = {name: typing.get_args(hint) or (hint,) for name, hint in function.__annotations__.items()}
    shapes = {
        name: tuple(hint for hint in hints if isinstance(hint, type) and issubclass(hint, AbstractArray))
        for name, hints in options.items()
    }
    return {name: hints for name, hints in shapes.items() if hints}


def check(function, args, kwargs, result):
    values = {**signature_of(function).bind(*args, **kwargs).arguments, "return": result}
    with jaxtyped("context"):
        for name, hints in annotated_shapes(function).items():
            if isinstance(value := values.get(name), torch.Tensor):
                assert isinstance(value, hints), f"{function.__qualname__}: {name} is {list(value.shape)}"


def checked(function):
    """It checks after the call, so that bad input still gets the toolkit's own error."""
    if not annotated_shapes(function) or hasattr(function, "checks_shapes"):
        return function

    @functools.wraps(function)
    def call(*args, **kwargs):
        result = function(*args, **kwargs)
        if not torch.compiler.is_compiling():
            check(function, args, kwargs, result)
        return result

    call.checks_shapes = True
    return call


def enforce_shapes():
    for name in uwb.__all__:
        public = getattr(uwb, name)
        if inspect.isfunction(public):
            setattr(uwb, name, checked(public))
            continue
        for owner in (base for base in public.__mro__ if base.__module__.startswith("thiruwb_torch")):
            for key, member in list(vars(owner).items()):
                if inspect.isfunction(member):
                    setattr(owner, key, checked(member))
                elif isinstance(member, property) and inspect.isfunction(member.fget):
                    setattr(owner, key, member.getter(checked(member.fget)))
