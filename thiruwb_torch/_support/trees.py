"""Frozen dataclasses that torch takes as trees of tensors, and that keep what they work out."""

import functools
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any, Self, TypeVar, cast

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from thiruwb_torch._support.deferred import all_fields
from thiruwb_torch._support.edits import note_shared

_Tree = TypeVar("_Tree")
_Method = TypeVar("_Method", bound=Callable[..., Any])


class Tree:
    """The attributes that are tensors or trees are its children. Putting one together again repeats no checks."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        pytree.register_pytree_node(
            cls,
            _flatten,
            functools.partial(_unflatten, cls),
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            flatten_with_keys_fn=_flatten_with_keys,
        )

    def __getstate__(self) -> dict[str, Any]:
        return all_fields(self)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Return a copy on another device or in another precision.

        The arguments are those of `torch.Tensor.to`. Integers keep their type, and complex values stay complex.
        """
        target = pytree.tree_leaves(self)[0].new_empty(0, dtype=torch.int8).to(*args, **kwargs)

        def move(values: Tensor) -> Tensor:
            if target.dtype == torch.int8 or not (values.is_floating_point() or values.is_complex()):
                return values.to(target.device)
            real = target.dtype.to_real()
            return values.to(target.device, real.to_complex() if values.is_complex() else real)

        return map_tensors(move, self)


def map_tensors(function: Callable[[Tensor], Tensor], tree: _Tree) -> _Tree:
    """Return a tree with a function applied to its tensors. Shared ones stay shared."""
    leaves, structure = pytree.tree_flatten(tree)
    distinct = {id(values): values for values in leaves}
    mapped = {key: function(values) for key, values in distinct.items()}
    return pytree.tree_unflatten([mapped[id(values)] for values in leaves], structure)


def assembled(kind: type[Any], **attributes: Any) -> Any:
    """Return an instance with these attributes, without running its constructor."""
    tree = object.__new__(kind)
    vars(tree).update(attributes)
    if issubclass(kind, CachingTree):
        vars(tree)["_cache"] = {}
    return tree


def _flatten(tree: Tree) -> tuple[list[Any], Any]:
    values = {name: value for name, value in sorted(all_fields(tree).items()) if name != "_cache"}
    children = {name: values.pop(name) for name in list(values) if isinstance(values[name], Tensor | Tree)}
    return list(children.values()), (tuple(children), tuple(values.items()))


def _flatten_with_keys(tree: Tree) -> tuple[list[tuple[Any, Any]], Any]:
    children, context = _flatten(tree)
    return list(zip(map(pytree.GetAttrKey, context[0]), children, strict=True)), context


def _unflatten(kind: type[Tree], children: Iterable[Any], context: Any) -> Any:
    return assembled(kind, **dict(zip(context[0], children, strict=True)), **dict(context[1]))


@dataclass(frozen=True, eq=False)
class CachingTree(Tree):
    """A tree with `cached` methods. A copy starts with nothing cached."""

    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)


def cached(method: _Method) -> _Method:
    """Make a method of a `CachingTree` run once for each set of positional arguments."""
    name = method.__name__

    @functools.wraps(method)
    def once(self: CachingTree, *arguments: Hashable) -> Any:
        # A value that was made without a graph must not stand in for one that needs gradients.
        key = (name, torch.is_grad_enabled(), *_in_plain_values(self, arguments))
        if key not in self._cache:
            self._cache[key] = method(self, *arguments)
            note_shared(self._cache[key], self, key)
        return self._cache[key]

    return cast(_Method, once)


def _in_plain_values(owner: CachingTree, arguments: Iterable[Hashable]) -> list[Hashable]:
    """Return the arguments of a call, with a name and a number for each function and tree.

    With the objects themselves in a key, torch.compile would compile again for each block.
    """
    plain: list[Hashable] = []
    for argument in arguments:
        if not isinstance(argument, Tree | FunctionType):
            plain.append(argument)
            continue
        name = argument.__name__ if isinstance(argument, FunctionType) else "tree"
        namesakes = owner._cache.setdefault(("arguments", name), [])
        if not any(argument is one for one in namesakes):
            namesakes.append(argument)
        number = [argument is one for one in namesakes].index(True)
        plain += [name, number]
    return plain
