"""How a detector hands its own tensors to an inspection."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_choice

_VIEWS = ("histogram", "matrix", "by_error")


@dataclass
class Listener:
    """What was shown, by name and iteration, and the view that each name asked for."""

    shown: dict[str, dict[int, list[Tensor]]] = field(default_factory=dict)
    views: dict[str, str] = field(default_factory=dict)
    iteration: int | None = None
    # The names whose iterations were numbered by counting their calls.
    counted: set[str] = field(default_factory=set)


_LISTENER: ContextVar[Listener | None] = ContextVar("listener", default=None)


def show(name: str, values: Tensor | float, view: str = "histogram") -> None:
    """Hand a tensor of any shape to `inspect_llrs`, which draws it by iteration.

    At other times this does nothing. Call it anywhere inside a detector or one of its
    layers. In an `IterativeDetector` the values belong to the iteration that is
    running. Elsewhere the first call with a name is iteration 1, the second is
    iteration 2, and so on.

    Args:
        name: What they are called in `Inspection.shown`, and in TensorBoard.
        values: The tensor, or a number.
        view: How it is drawn. "histogram" takes any shape. "matrix" draws the last two
            axes as an image, at index 0 of the others. "by_error" takes a value for
            each bit, [batch, users, bits], and draws those of right and of wrong bits
            apart. Outside a loop, its last call goes with the final decisions.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> class Watched(uwb.SoftCancellation):
        ...     def forward(self, observation, prior):
        ...         show("soft bits", torch.tanh(prior / 2))
        ...         return super().forward(observation, prior)
        >>> detector = uwb.TurboDetector(Watched())
        >>> inspection = uwb.inspect_llrs(uwb.Scenario(), detector, 8, bits=200)
        >>> list(inspection.shown["soft bits"])
        [1, 2]
    """
    listener = _listening()
    if listener is None:
        return
    if not isinstance(name, str) or not isinstance(values, Tensor | float | int):
        raise InputError(
            f"show takes a name and a tensor, not {name!r:.40} and a "
            f"{type(values).__name__}"
        )
    listener.views[name] = require_choice("view", view, _VIEWS)
    by_iteration = listener.shown.setdefault(name, {})
    if listener.iteration is None:
        listener.counted.add(name)
    iteration = listener.iteration or len(by_iteration) + 1
    copy = torch.as_tensor(values).detach().clone()
    by_iteration.setdefault(iteration, []).append(copy)


def mark_iteration(iteration: int | None) -> None:
    """Say which iteration is running, or with None that it has ended."""
    listener = _listening()
    if listener is not None:
        listener.iteration = iteration


@contextlib.contextmanager
def listening() -> Iterator[Listener]:
    """Collect what is shown."""
    listener = Listener()
    token = _LISTENER.set(listener)
    try:
        yield listener
    finally:
        _LISTENER.reset(token)


def _listening() -> Listener | None:
    return None if torch.compiler.is_compiling() else _LISTENER.get()
