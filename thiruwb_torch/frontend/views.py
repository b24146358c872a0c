"""Finding out which views of an observation a detector asks for."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import NamedTuple

import torch


class View(NamedTuple):
    """A view beyond the Rake's samples: "graph", "received", "chips" or "edges"."""

    name: str
    taps: int | None = None
    idle: bool = True


EDGES = View("edges")

_ASKED: ContextVar[list[View] | None] = ContextVar("asked", default=None)


def note_asked(view: View) -> None:
    """Record that a view was asked for, if anyone on this thread is recording."""
    asked = None if torch.compiler.is_compiling() else _ASKED.get()
    if asked is not None and view not in asked:
        asked.append(view)


@contextlib.contextmanager
def recording_views() -> Iterator[list[View]]:
    """Collect the views that this thread asks for."""
    asked: list[View] = []
    token = _ASKED.set(asked)
    try:
        yield asked
    finally:
        _ASKED.reset(token)
