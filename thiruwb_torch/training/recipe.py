"""How a detector is trained."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from thiruwb_torch._support.checks import require_flag, require_integer, require_number
from thiruwb_torch.training.losses import Loss, as_loss


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """The batches, validation and loss of a run: the config keys under `training`.

    Args:
        batch_bits: The bits of all users in one step of one rank, rounded up to whole
            packets.
        validation_batches: The size of the fixed validation set.
        validate_every: The steps between validations and checkpoints.
        loss: The cross-entropy of the "last" iteration, of "all", or with a list of
            weights by iteration; the smooth "block" error rate; or any function of the
            scored LLRs [iterations, batch, users, bits] and their bits of ±1.
        validation_seed: The seed of the validation sets, which the seed of the training
            leaves alone.
        patience: Stop after this many validations without a new best. None runs to the
            last step.
        calibration: The weight of a penalty that keeps a lone user's last LLRs at their
            true size.
        views: Log the views of the LLRs at each validation, which takes a second or
            two.

    Examples:
        >>> Recipe(batch_bits=1000, loss="all").validate_every
        100
    """

    batch_bits: int = 16_000
    validation_batches: int = 8
    validate_every: int = 100
    loss: str | Sequence[float] | Loss = "last"
    validation_seed: int = 0
    patience: int | None = None
    calibration: float = 10.0
    views: bool = True

    def __post_init__(self) -> None:
        counts = ["batch_bits", "validation_batches", "validate_every"]
        if self.patience is not None:
            counts.append("patience")
        for name in counts:
            count = require_integer(name, getattr(self, name), maximum=10**8)
            object.__setattr__(self, name, count)
        seed = require_integer("validation_seed", self.validation_seed, minimum=0)
        object.__setattr__(self, "validation_seed", seed)
        require_number("calibration", self.calibration, 0, 1e6)
        require_flag("views", self.views)
        # This refuses what names no loss.
        as_loss(self.loss)


def cosine_decay(optimizer: Optimizer, steps: int) -> LRScheduler:
    """Return a schedule that falls to 0 along half a cosine.

    Unlike torch's own, it can take a new length when a run is resumed.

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
    # Checkpoints describe this function as a lambda that holds `steps`, and only that.
    return LambdaLR(optimizer, lambda step: _half_a_cosine(step / steps))


def _half_a_cosine(progress: float) -> float:
    return (1 + math.cos(math.pi * min(progress, 1))) / 2
