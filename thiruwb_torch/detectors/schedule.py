"""The per-iteration values that a turbo detector can learn."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from thiruwb_torch.checks import InputError, require_choice

LEARNABLE = ("damping", "scale", "weight", "noise", "interference")
MAX_DAMPING = 0.95
# How far from 1 each factor can go.
_MAX_FACTORS = {"scale": 8.0, "noise": 16.0, "interference": 2.0}
_MAX_WEIGHT_CHANGE = 3.0


def learnable_names(learn: bool | Iterable[str]) -> tuple[str, ...]:
    if isinstance(learn, bool):
        return LEARNABLE if learn else ()
    if isinstance(learn, str):
        learn = [learn]
    if not isinstance(learn, Iterable):
        raise InputError(f"learn must be true, false or a list from {', '.join(LEARNABLE)}, not {learn!r}")
    chosen = {require_choice("learn", name, LEARNABLE) for name in learn}
    return tuple(name for name in LEARNABLE if name in chosen)


class Schedule(nn.Module):
    """Bounded values, each a tanh of a parameter that starts at 0, where it has its largest gradient.

    Unbounded values were seen to diverge in training.
    """

    def __init__(self, iterations: int, names: tuple[str, ...], damping: float) -> None:
        super().__init__()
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
