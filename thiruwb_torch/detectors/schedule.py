"""The per-iteration values that a turbo detector can learn."""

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
# How far from 1 each factor can go.
_MAX_FACTORS = {"scale": 8.0, "noise": 16.0, "interference": 2.0}
_MAX_WEIGHT_CHANGE = 3.0
_Seen = TypeVar("_Seen", bound=Any)


def learnable_names(learn: bool | Iterable[str]) -> tuple[str, ...]:
    if isinstance(learn, bool):
        return LEARNABLE if learn else ()
    if isinstance(learn, str):
        learn = [learn]
    if not isinstance(learn, Iterable):
        raise InputError(f"learn must be true, false or a list from {', '.join(LEARNABLE)}, not {learn!r}")
    chosen = {require_choice("learn", name, LEARNABLE) for name in learn}
    return tuple(name for name in LEARNABLE if name in chosen)


@dataclass(frozen=True)
class Step:
    """One iteration's departures from the plain detector: an item of `loop.steps`. Each default changes nothing.

    Attributes:
        damping: The share of the last message that is kept.
        scale: A factor on the new message.
        weight: That of λ₁ in the feedback λ₂ = Λ − weight·λ₁, or None for 1.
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
        """Return an `Observation` or `Chips` with this step's factors on the noise and on the interference."""
        is_plain = _is_one(self.noise) and _is_one(self.interference)
        return seen if is_plain else seen.believing(self.noise, self.interference)

    def blend(self, new: Tensor, old: Tensor | None) -> Tensor:
        """Return a message scaled, and damped with the last one, if there is one."""
        new = new if _is_one(self.scale) else self.scale * new
        # A last iteration may cover user 0 alone.
        return new if old is None else self.damp(new, old[: len(new)])

    def damp(self, new: Tensor, old: Tensor) -> Tensor:
        """Return (1 − damping)·new + damping·old."""
        return (
            new
            if isinstance(self.damping, float) and not self.damping
            else torch.lerp(
                new, old.to(new), self.damping.to(new) if isinstance(self.damping, Tensor) else self.damping
            )
        )


def _is_one(factor: Tensor | float) -> bool:
    return not isinstance(factor, Tensor) and factor == 1


class Schedule(Part, nn.Module):
    """Bounded values, each a tanh of a parameter that starts at 0, where it has its largest gradient.

    Unbounded values were seen to diverge in training.
    """

    _derived = ("_iterations", "_damping", "_initial_damping")

    def __init__(self, iterations: int, names: tuple[str, ...], damping: float) -> None:
        super().__init__()
        self._iterations, self._damping = iterations, damping
        self._initial_damping = math.atanh(damping / MAX_DAMPING)
        for name in names:
            # The first iteration has nothing to damp with, and nobody hears the feedback of the last.
            length = iterations if name in _MAX_FACTORS else iterations - 1
            if length:
                self.register_parameter(name, nn.Parameter(torch.zeros(length)))

    def forward(self) -> dict[str, Tensor]:
        """The learned values by name. `damping` starts at the second iteration, the others at the first."""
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
        """The values by iteration, in the precision of `like`."""
        steps: list[dict[str, Any]] = [{"damping": self._damping if n else 0.0} for n in range(self._iterations)]
        for name, values in self().items():
            for index, value in enumerate((values if like is None else values.to(like)).unbind()):
                steps[index + (name == "damping")][name] = value
        return [Step(**step) for step in steps]
