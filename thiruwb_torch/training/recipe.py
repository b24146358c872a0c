"""How a detector is trained."""

import math
from dataclasses import dataclass

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from thiruwb_torch._support.checks import require_choice, require_integer


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The batches, validation and loss of a training run: the config keys under `training`.

    Args:
        batch_bits: The bits of all users in one step of one rank, rounded up to whole packets.
        validation_batches: The size of the fixed validation set.
        validate_every: The steps between validations and checkpoints.
        loss: The binary cross-entropy of the "last" iteration, or its mean over "all".

    Examples:
        >>> Recipe(batch_bits=1000, loss="all").validate_every
        100
    """

    batch_bits: int = 16_000
    validation_batches: int = 8
    validate_every: int = 100
    loss: str = "last"

    def __post_init__(self) -> None:
        for name in ("batch_bits", "validation_batches", "validate_every"):
            object.__setattr__(self, name, require_integer(name, getattr(self, name), maximum=10**8))
        require_choice("loss", self.loss, ("last", "all"))


def cosine_decay(optimizer: Optimizer, steps: int) -> LRScheduler:
    """Return a schedule that falls to 0 along half a cosine. Unlike torch's own, it can take a new length on resuming.

    Args:
        optimizer: The optimizer whose learning rate it sets.
        steps: The step at which it reaches 0.

    Examples:
        >>> import torch
        >>> optimizer = torch.optim.SGD([torch.zeros(1)], lr=0.1)
        >>> cosine_decay(optimizer, steps=100).get_last_lr()
        [0.1]
    """
    steps = require_integer("steps", steps)
    return LambdaLR(optimizer, lambda step: (1 + math.cos(math.pi * min(step / steps, 1))) / 2)
