"""How a detector is trained."""

import math
from dataclasses import dataclass

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from thiruwb_torch._support.checks import require_choice, require_integer


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The batches, validation and loss of a training run: the config keys under `training`.

    >>> Recipe(batch_bits=1000, loss="all").validate_every
    100
    """

    batch_bits: int = 16_000  # the bits of all users in one step of one rank, rounded up to whole packets
    validation_batches: int = 8
    validate_every: int = 100  # steps; checkpoints are written then too
    loss: str = "last"  # binary cross-entropy of the "last" iteration, or its mean over "all"

    def __post_init__(self) -> None:
        for name in ("batch_bits", "validation_batches", "validate_every"):
            object.__setattr__(self, name, require_integer(name, getattr(self, name), maximum=10**8))
        require_choice("loss", self.loss, ("last", "all"))


def cosine_decay(optimizer: Optimizer, steps: int) -> LRScheduler:
    """Half a cosine, down to 0 at `steps`. Unlike torch's own, it takes a new length when a run is extended.

    >>> import torch
    >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=0.1)
    >>> cosine_decay(optimizer, steps=100).get_last_lr()
    [0.1]
    """
    steps = require_integer("steps", steps)
    return LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2)
