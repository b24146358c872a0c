"""Making sure that a step has gradients, and that they are finite."""

import torch
from torch import Tensor, nn

from thiruwb_torch._support.checks import InputError


def require_a_gradient(loss: Tensor, step: int) -> None:
    """Refuse a loss that depends on no parameter."""
    if not loss.requires_grad:
        raise InputError(
            f"no parameter reaches the loss at step {step}; use one in the detector's "
            "forward, and look there and in the loss for what cuts the gradient: "
            ".detach(), .item(), NumPy or torch.no_grad()"
        )


def require_finite_gradients(module: nn.Module, step: int) -> None:
    """Stop a run before a gradient that is not finite reaches the weights."""
    gradients = [
        parameter.grad.flatten()
        for parameter in module.parameters()
        if parameter.grad is not None
    ]
    if not torch.cat(gradients).isfinite().all():
        raise InputError(
            f"the loss or its gradient is not finite at step {step}. The checkpoints "
            "so far are kept; lower optimizer.lr or narrow snr_db, and train into a "
            "new output_dir"
        )


def reaching_every_parameter(loss: Tensor, module: nn.Module) -> Tensor:
    """Return the same loss, which then gives unused parameters a gradient of zero."""
    trained = [tensor for tensor in module.parameters() if tensor.requires_grad]
    return loss + 0 * sum(tensor.sum().real for tensor in trained)
