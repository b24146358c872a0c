"""Noticing that a tensor which several callers share has been edited in place."""

import contextlib
import dataclasses
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class _Watched(NamedTuple):
    path: str
    values: Tensor
    before: Tensor | int  # a copy of the values, or torch's count of their edits


class EditWatch:
    """Watches the tensors inside some objects, and those that are cached while it is on.

    Args:
        by_value: Compare each tensor with a copy. That is slower than reading torch's
            count of edits, but also sees those made through `.data` or NumPy.
    """

    def __init__(self, by_value: bool = False) -> None:
        self._by_value = by_value
        self._watched: list[_Watched] = []
        # Each object's path. The object is kept too, so that no other can get its id.
        self._seen: dict[int, tuple[str, Any]] = {}

    def add(self, value: Any, path: str) -> None:
        """Watch a tensor, or all the tensors inside a container or one of our objects."""
        if id(value) in self._seen:
            return
        self._seen[id(value)] = (path, value)
        if isinstance(value, Tensor):
            self._watched.append(_Watched(path, value, self._state_of(value)))
        for name, part in _parts_of(value):
            self.add(part, f"{path}.{name}")

    def add_inside(self, owner: object, value: Any) -> None:
        """Watch a value that an object has gained, if that object is watched."""
        if id(owner) in self._seen:
            path, _ = self._seen[id(owner)]
            self.add(value, path)

    @contextlib.contextmanager
    def on(self) -> Iterator[None]:
        """Also watch whatever this thread caches inside the block."""
        token = _WATCH.set(self)
        try:
            yield
        finally:
            _WATCH.reset(token)

    def first_edited(self) -> str | None:
        """Return the path of a tensor that has been edited since it was added, if any has."""
        for path, values, before in self._watched:
            if isinstance(before, int):
                is_same = values._version == before
            else:
                is_same = torch.allclose(values.detach().cpu(), before, 0, 0, equal_nan=True)
            if not is_same:
                return path
        return None

    def largest(self) -> int:
        """Return the number of values in the largest tensor that is watched."""
        return max((one.values.numel() for one in self._watched), default=0)

    def _state_of(self, values: Tensor) -> Tensor | int:
        # torch keeps no count for the tensors that are made in inference mode.
        if self._by_value or values.is_inference():
            return values.detach().to("cpu", copy=True)
        return values._version


_WATCH: ContextVar[EditWatch | None] = ContextVar("watch", default=None)


def note_shared(value: Any, owner: object, key: tuple[Any, ...]) -> None:
    """Tell the watch that is on, if one is, of a value that was cached under this key."""
    if not torch.compiler.is_compiling() and (watch := _WATCH.get()) is not None:
        watch.add(value, f"{type(owner).__name__}.{_name_of(key)}")


def note_made(deferred: object, value: Any) -> None:
    """Tell the watch that is on, if one is, that a deferred field now has its value."""
    if (watch := _WATCH.get()) is not None:
        watch.add_inside(deferred, value)


def a_watch_saw_an_edit() -> bool:
    """Return whether a watch is on, and one of its tensors has been edited."""
    watch = _WATCH.get()
    return watch is not None and watch.first_edited() is not None


def counting_edits(values: Tensor) -> Tensor:
    """Return a tensor whose edits torch counts, which in inference mode is a copy."""
    if not values.is_inference():
        return values
    with torch.inference_mode(False):
        return values.clone()


def _parts_of(value: Any) -> list[tuple[str, Any]]:
    """Return what a container or one of our objects holds, each with its name."""
    if isinstance(value, tuple | list):
        return [(str(place), part) for place, part in enumerate(value)]
    if isinstance(value, dict):
        return [(_name_of(key), part) for key, part in value.items()]
    is_ours = type(value).__module__.startswith("thiruwb_torch")
    if (is_ours or dataclasses.is_dataclass(value)) and not isinstance(value, nn.Module):
        return list(getattr(value, "__dict__", {}).items())
    return []


def _name_of(key: Any) -> str:
    """Return the name of a key. A cache's key is a method, with perhaps a function to call."""
    if not isinstance(key, tuple):
        return str(key)
    names = (one if isinstance(one, str) else getattr(one, "__name__", "") for one in key)
    return ".".join(filter(None, names))
