"""Sums over a grid of pairs, [others, users, …], in which other r of user k is user (k + 1 + r) mod K."""

import functools
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._kernels.compiling import materialise

# Sums over many users take about this many calls.
_STEPS = 12


def of_others(values: Tensor, users: int) -> Tensor:
    """Return a view of the values [K, …] that the others of the first `users` have. That is one user, or all."""
    if users == 1:
        return values[1:, None]
    # Users 1 … K − 1 and round again, so that each of the others is a slice.
    wrapped = materialise(torch.cat([values[1:], values[:-1]]))
    return wrapped.as_strided((len(values) - 1, users, *values.shape[1:]), (wrapped.stride(0), *wrapped.stride()))


def differences(own: Tensor, everyone: Tensor) -> Tensor:
    """Return own − of_others(everyone), contiguous."""
    # Left to itself, torch would give the difference the overlapping layout of the others.
    result = None if torch.compiler.is_compiling() else own.new_empty(len(everyone) - 1, *own.shape)
    return torch.sub(own, of_others(everyone, len(own)), out=result).contiguous()


def total(values: Tensor) -> Tensor:
    """Return values.sum(0)."""
    if torch.compiler.is_compiling() and 0 < len(values) < _STEPS:
        return functools.reduce(torch.add, values.unbind())
    if len(values) > _STEPS and values.device.type == "cpu" and not torch.compiler.is_compiling():
        # A CPU cannot read ahead along that many rows at once.
        return functools.reduce(torch.add, (rows.sum(0, dtype=values.dtype) for rows in values.split(_STEPS)))
    return values.sum(0, dtype=values.dtype)


def weighted_total(weights: Tensor, values: Tensor) -> Tensor:
    """Return (weights * of_others(values)).sum(0)."""
    is_everyone = weights.shape[1] > 1
    if torch.compiler.is_compiling() and is_everyone and len(weights) < _STEPS:
        # Rolled values are read in place, where `of_others` would compute and store most of them twice.
        stored = materialise(values)
        products = [weight * stored.roll(-1 - other, 0) for other, weight in enumerate(weights.unbind())]
        return functools.reduce(torch.add, products)
    # An accelerator wants few calls, and the compiler fuses the two itself.
    if weights.device.type != "cpu" or torch.compiler.is_compiling() or not len(weights):
        return total(weights * of_others(values, weights.shape[1]))
    return (_WeightedTotal.apply if torch.is_grad_enabled() else _WeightedTotal.forward)(
        weights, values.to(weights.dtype)
    )


def _at_once(others: int) -> int:
    return max(1, others // _STEPS)


class _WeightedTotal(torch.autograd.Function):
    """A few other users at a time. A product over all pairs would leave a CPU's cache, and double the time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, values: Tensor) -> Tensor:
        at_once = _at_once(len(weights))
        first, *rest = zip(weights.split(at_once), of_others(values, weights.shape[1]).split(at_once), strict=True)
        totals = first[0] * first[1]
        for weight, other in rest:
            (totals if weight.shape == totals.shape else totals[: len(weight)]).addcmul_(weight, other)
        return totals.sum(0) if at_once > 1 else totals[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (weights, values), gradient = ctx.saved_tensors, gradients[0].contiguous()
        others, users = weights.shape[:2]
        of_weights = gradient * of_others(values, users) if ctx.needs_input_grad[0] else None
        if not ctx.needs_input_grad[1]:
            return of_weights, None
        # The users twice round, for each row of a step. Read as rows that are one longer, row n starts at user n.
        at_once, length = _at_once(others), 2 * len(values)
        rounds = gradient.new_zeros(at_once * (length + 1), *gradient.shape[1:])
        skewed = rounds.unflatten(0, (at_once, -1))
        for step, weight in enumerate(weights.split(at_once)):
            skewed[: len(weight), 1 + step * at_once :][:, :users].addcmul_(weight, gradient)
        return of_weights, rounds[: at_once * length].unflatten(0, (-1, len(values))).sum(0)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        weights, values = ctx.saved_tensors
        return _WeightedTotal.apply(tangents[0], values) + _WeightedTotal.apply(weights, tangents[1])
