"""The values that an iterating detector can learn for each of its iterations."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from thiruwb_torch._support.checks import InputError, require_choice
from thiruwb_torch._support.description.parts import Part

LEARNABLE = ("damping", "scale", "weight", "noise", "interference")
MAX_DAMPING = 0.95
# Each factor stays between this number and its reciprocal.
_MAX_FACTORS = {"scale": 8.0, "noise": 16.0, "interference": 2.0}
_MAX_WEIGHT_CHANGE = 3.0
_Seen = TypeVar("_Seen", bound=Any)


def learnable_names(learn: bool | Iterable[str]) -> tuple[str, ...]:
    """Check a `learn` argument, and return its names in the order of `LEARNABLE`."""
    if isinstance(learn, bool):
        return LEARNABLE if learn else ()
    if isinstance(learn, str):
        learn = [learn]
    if not isinstance(learn, Iterable):
        raise InputError(
            f"learn must be true, false or a list from {', '.join(LEARNABLE)}, not "
            f"{learn!r}"
        )
    chosen = {require_choice("learn", name, LEARNABLE) for name in learn}
    return tuple(name for name in LEARNABLE if name in chosen)


@dataclass(frozen=True)
class Step:
    """One iteration's damping and learned values: an item of `loop.steps`.

    The defaults give the plain detector.

    Attributes:
        damping: The share of the last message that is kept.
        scale: A factor on the new message.
        weight: The weight of λ₁ in the feedback λ₂ = Λ − weight·λ₁, or None for 1.
        noise: A factor on the noise variance that the detector assumes.
        interference: A factor on the interference that it assumes.

    Examples:
        >>> Step(damping=0.25).blend(torch.tensor([4.0]), torch.tensor([0.0]))
        tensor([3.])
    """

    damping: Tensor | float = 0.0
    scale: Tensor | float = 1.0
    weight: Tensor | None = None
    noise: Tensor | float = 1.0
    interference: Tensor | float = 1.0

    def believed(self, seen: _Seen) -> _Seen:
        """Return an `Observation` or `Chips` under this step's two assumed factors."""
        if _is_one(self.noise) and _is_one(self.interference):
            return seen
        return seen.believing(self.noise, self.interference)

    def blend(self, new: Tensor, old: Tensor | None) -> Tensor:
        """Return a message scaled, and damped with the last one, if there is one."""
        if not _is_one(self.scale):
            new = self.scale * new
        if old is None:
            return new
        # A last iteration may cover user 0 alone. `len` would fix an exported size.
        return self.damp(new, old[: new.shape[0]])

    def damp(self, new: Tensor, old: Tensor) -> Tensor:
        """Return (1 − damping)·new + damping·old."""
        if isinstance(self.damping, Tensor):
            return torch.lerp(new, old.to(new), self.damping.to(new))
        if isinstance(self.damping, float) and not self.damping:
            return new
        return torch.lerp(new, old.to(new), self.damping)


def _is_one(factor: Tensor | float) -> bool:
    return not isinstance(factor, Tensor) and factor == 1


class Schedule(Part, nn.Module):
    """The parameters from which each iteration's `Step` is made.

    Each value is bounded by a tanh, since unbounded ones diverge in training. Its
    parameter starts at 0, where the gradient is largest.
    """

    _derived = ("_iterations", "_damping", "_initial_damping")

    def __init__(self, iterations: int, names: tuple[str, ...], damping: float) -> None:
        super().__init__()
        self._iterations = iterations
        self._damping = damping
        self._initial_damping = math.atanh(damping / MAX_DAMPING)
        for name in names:
            # The first iteration has nothing to damp with, and the feedback of the last
            # is not used. So `damping` and `weight` have one value fewer.
            length = iterations if name in _MAX_FACTORS else iterations - 1
            if length:
                self.register_parameter(name, nn.Parameter(torch.zeros(length)))

    def forward(self) -> dict[str, Tensor]:
        """Return the learned values by name.

        Those of `damping` start at the second iteration, and the others at the first.
        """
        values = {}
        for name, raw in self.named_parameters():
            if name == "damping":
                values[name] = MAX_DAMPING * torch.tanh(raw + self._initial_damping)
            elif name in _MAX_FACTORS:
                values[name] = torch.exp(math.log(_MAX_FACTORS[name]) * torch.tanh(raw))
            else:
                values[name] = 1 + _MAX_WEIGHT_CHANGE * torch.tanh(raw)
        return values

    def steps(self, like: Tensor | None) -> list[Step]:
        """Return a `Step` for each iteration, in the dtype and device of `like`."""
        settings: list[dict[str, Any]] = [{"damping": 0.0}]
        settings += [{"damping": self._damping} for _ in range(1, self._iterations)]
        for name, values in self().items():
            if like is not None:
                values = values.to(like)
            first = 1 if name == "damping" else 0
            for index, value in enumerate(values.unbind()):
                settings[first + index][name] = value
        return [Step(**one) for one in settings]
