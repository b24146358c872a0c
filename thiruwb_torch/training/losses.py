"""Losses. Any function of the LLRs [iterations, batch, users, bits] and the bits of ±1 [batch, users, bits] is one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from thiruwb_torch._support.checks import InputError, require_choice, require_flag, require_number, require_numbers

Loss = Callable[[Tensor, Tensor], Tensor]
# Under the logarithm, a batch without errors would otherwise outweigh all others.
_LOG_FLOOR = 1e-3


@dataclass(frozen=True)
class CrossEntropy:
    """The binary cross-entropy of the scored bits, as a weighted mean over the iterations.

    Args:
        weights: The "last" iteration alone, "all" alike, or a weight for each. They are scaled to add up to 1.
        log: Take log(loss + 0.001) of each iteration's loss, so that neither the hardest scenario of a mix nor the
            first iteration outweighs the others.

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
        def entropy(one: Tensor) -> Tensor:
            means = softplus(-one * bits).mean((-3, -2, -1))
            return ((means + _LOG_FLOOR).log() if self.log else means).mean()

        return _over_iterations(self.weights, llr, entropy)


@dataclass(frozen=True)
class BlockError:
    """A smooth block error rate for coded links: the chance, by the LLRs, that any bit of a user's packet is wrong.

        1 − Π sigmoid(Λ·b / temperature),    over the packet's message bits

    A block with many errors gives almost no gradient, so start from weights that mostly work.

    Args:
        weights: Those of the iterations, as in `CrossEntropy`.
        temperature: Towards 0 the loss becomes the count of lost blocks. A higher one is smoother.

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
        def lost(one: Tensor) -> Tensor:
            return -torch.expm1(-softplus(-one * bits / self.temperature).sum(-1)).mean()

        return _over_iterations(self.weights, llr, lost)


def as_loss(loss: Any) -> Loss:
    """Return the loss that a recipe names."""
    if isinstance(loss, type):
        raise InputError(f"loss must be an instance or a function; write {loss.__name__}()")
    if callable(loss):
        return loss
    if isinstance(loss, str):
        return BlockError() if require_choice("loss", loss, ("last", "all", "block")) == "block" else CrossEntropy(loss)
    return CrossEntropy(_checked_weights(loss, "loss"))


def _checked_weights(weights: Any, name: str = "weights") -> str | tuple[float, ...]:
    if isinstance(weights, str):
        return require_choice(name, weights, ("last", "all"))
    if not any(listed := require_numbers(name, weights, 0, 1e12)):
        raise InputError(f"{name} gives every iteration a weight of 0; give one of them more")
    return listed


def _over_iterations(weights: str | Sequence[float], llr: Tensor, mean_loss: Callable[[Tensor], Tensor]) -> Tensor:
    if isinstance(weights, str):
        return mean_loss(llr if weights == "all" else llr[-1])
    if len(weights) != len(llr):
        raise InputError(f"loss has {len(weights)} weights for {len(llr)} iterations; give one for each")
    terms = [weight * mean_loss(one) for weight, one in zip(weights, llr, strict=True) if weight]
    return torch.stack(terms).sum() / sum(weights)
