"""The losses of training.

A loss is any function of the LLRs [iterations, batch, users, bits] and of the sent bits
of ±1 [batch, users, bits].
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_flag,
    require_number,
    require_numbers,
)
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.iterative import IterativeDetector

Loss = Callable[[Tensor, Tensor], Tensor]
# Under the logarithm, a batch without errors would otherwise outweigh all others.
_LOG_FLOOR = 1e-3


@dataclass(frozen=True)
class CrossEntropy:
    """The binary cross-entropy of the scored bits, as a weighted mean over iterations.

    Args:
        weights: The "last" iteration alone, "all" alike, or a weight for each. They are
            scaled to add up to 1.
        log: Take log(loss + 0.001) of each iteration's loss, so that neither the
            hardest scenario of a mix nor the first iteration outweighs the others.

    Examples:
        >>> llr = torch.tensor([0.0, 100.0]).view(2, 1, 1, 1)
        >>> CrossEntropy([1, 3])(llr, torch.ones(1, 1, 1))
        tensor(0.1733)
    """

    weights: str | Sequence[float] = "last"
    log: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", _checked_weights(self.weights))
        require_flag("log", self.log)

    def __call__(self, llr: Tensor, bits: Tensor) -> Tensor:
        def cross_entropy(llr: Tensor) -> Tensor:
            # −log P(the sent bit) = softplus(−Λ·b)
            by_iteration = softplus(-llr * bits).mean((-3, -2, -1))
            if self.log:
                by_iteration = (by_iteration + _LOG_FLOOR).log()
            return by_iteration.mean()

        return _mean_over_iterations(cross_entropy, llr, self.weights)


@dataclass(frozen=True)
class BlockError:
    """A smooth block error rate, for coded links.

    It is the chance, by the LLRs, that any bit of a user's packet is wrong:

        1 − Π sigmoid(Λ·b / temperature),    over the packet's message bits

    A block with many errors gives almost no gradient, so start from weights that mostly
    work.

    Args:
        weights: The weights of the iterations, as in `CrossEntropy`.
        temperature: Towards 0 the loss becomes the count of lost blocks. A higher one
            is smoother.

    Examples:
        >>> BlockError()(torch.zeros(1, 1, 1, 2), torch.ones(1, 1, 2))
        tensor(0.7500)
    """

    weights: str | Sequence[float] = "last"
    temperature: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "weights", _checked_weights(self.weights))
        require_number("temperature", self.temperature, 1e-3, 1e3)

    def __call__(self, llr: Tensor, bits: Tensor) -> Tensor:
        def block_error_rate(llr: Tensor) -> Tensor:
            # log sigmoid(x) = −softplus(−x)
            log_all_right = -softplus(-llr * bits / self.temperature).sum(-1)
            return -torch.expm1(log_all_right).mean()

        return _mean_over_iterations(block_error_rate, llr, self.weights)


def as_loss(loss: Any) -> Loss:
    """Return the loss that a recipe gives as a function, a name or weights."""
    if isinstance(loss, type):
        raise InputError(
            f"loss must be an instance or a function; write {loss.__name__}()"
        )
    if callable(loss):
        return loss
    if isinstance(loss, str):
        require_choice("loss", loss, ("last", "all", "block"))
        return BlockError() if loss == "block" else CrossEntropy(loss)
    return CrossEntropy(_checked_weights(loss, name="loss"))


def with_calibration_penalty(loss: Tensor, detector: Detector, weight: float) -> Tensor:
    """Add the penalty that keeps a lone user's LLRs at their true size.

    Left alone, training buys caution under load with LLRs that are too small wherever
    the load is light.
    """
    if not isinstance(detector, IterativeDetector):
        return loss
    gain = detector.lone_user_gain()
    if not isinstance(gain, Tensor):
        return loss
    return loss + weight * loss.detach().abs() * (gain - 1) ** 2


def _checked_weights(weights: Any, name: str = "weights") -> str | tuple[float, ...]:
    if isinstance(weights, str):
        return require_choice(name, weights, ("last", "all"))
    numbers = require_numbers(name, weights, 0, 1e12)
    if not any(numbers):
        raise InputError(
            f"{name} gives every iteration a weight of 0; give one of them more"
        )
    return numbers


def _mean_over_iterations(
    loss_of: Callable[[Tensor], Tensor], llr: Tensor, weights: str | Sequence[float]
) -> Tensor:
    """Return the weighted mean of the iterations' losses.

    `loss_of` takes the LLRs of one iteration, or of several, whose losses it averages.
    """
    if isinstance(weights, str):
        return loss_of(llr if weights == "all" else llr[-1])
    if len(weights) != len(llr):
        raise InputError(
            f"loss has {len(weights)} weights for {len(llr)} iterations; give one for "
            "each"
        )
    terms = [
        weight * loss_of(iteration_llr)
        for weight, iteration_llr in zip(weights, llr, strict=True)
        if weight
    ]
    return torch.stack(terms).sum() / sum(weights)
