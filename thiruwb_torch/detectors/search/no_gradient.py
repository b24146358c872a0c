"""Refusing a gradient through a search, which would otherwise be zero in silence."""

from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError


def no_gradient_error(name: str) -> InputError:
    """Return the error for an attempt to train through a search."""
    return InputError(
        f"{name} has no gradient, so nothing can be trained through it; train a first "
        "detector by itself, and then give that to Search"
    )


def refusing_gradients(name: str, llr: Tensor, *inputs: Tensor) -> Tensor:
    """Return LLRs whose backward pass raises, if any of their inputs needs one."""
    return _Refusal.apply(name, llr, *inputs)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, name: str, llr: Tensor, *inputs: Tensor) -> Tensor:
        context.detector_name = name
        return llr.clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> None:
        raise no_gradient_error(context.detector_name)
