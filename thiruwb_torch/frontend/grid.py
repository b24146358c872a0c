"""Every user against every other in each frame. It needs isolated frames, has static shapes, and sorts nothing."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._kernels.indexing import take
from thiruwb_torch.frontend.pairs import Finder, Pairs
from thiruwb_torch.link.pulses import Pulses

FEW_USERS = 12
# Sums over many users take about this many calls.
_STEPS = 12


@dataclass(frozen=True)
class PairGrid(Pairs):
    """[others, users, frames, batch, symbols], where other r of user k is user (k + 1 + r) mod K."""

    def weighted_total(self, weights: Tensor, values: Tensor) -> Tensor:
        # An accelerator wants few calls, and the compiler fuses the two itself.
        if weights.device.type != "cpu" or torch.compiler.is_compiling() or not len(weights):
            return super().weighted_total(weights, values)
        total = _WeightedTotal.apply if torch.is_grad_enabled() else _WeightedTotal.forward
        return total(weights, values.to(weights.dtype))

    def of_other(self, values: Tensor) -> Tensor:
        return _others(values, len(self.cell), self.shape[0])

    def of_own(self, values: Tensor) -> Tensor:
        return values

    def total(self, values: Tensor) -> Tensor:
        if torch.compiler.is_compiling() and 0 < len(values) < FEW_USERS:
            return functools.reduce(torch.add, values.unbind())
        if len(values) > _STEPS and values.device.type == "cpu" and not torch.compiler.is_compiling():
            # A CPU cannot read ahead along that many rows at once.
            return functools.reduce(torch.add, (rows.sum(0, dtype=values.dtype) for rows in values.split(_STEPS)))
        return values.sum(0, dtype=values.dtype)

    def largest(self, values: Tensor) -> Tensor:
        return values.amax(0) if len(values) else self.total(values)

    def choose(self, weight: Tensor) -> tuple[Tensor, Finder]:
        chosen = weight.detach().bool().flatten(1).view(torch.uint8)
        others, pulses_in_all = chosen.shape
        if others >= FEW_USERS:
            return chosen.sum(0, dtype=torch.int16).view(self.shape), lambda pulses, count: pulses.add(
                chosen.T[pulses].topk(count).indices.T, alpha=pulses_in_all
            )
        # A few users fit in the bits of one number, and a table then lists them several times faster than a search.
        masks = chosen.new_zeros(pulses_in_all, dtype=torch.uint8 if others <= 8 else torch.int16)
        for other, row in enumerate(chosen):
            masks.add_(row, alpha=2**other)
        rows = _set_bits(others, chosen.device) * pulses_in_all

        def find(pulses: Tensor, count: int) -> Tensor:
            mask = take(masks, pulses).int()
            return torch.stack([take(row, mask) for row in rows[:count]]).add_(pulses.int())

        return chosen.sum(0, dtype=torch.uint8).view(self.shape), find

    def of_first_user(self) -> Pairs:
        return replace(self, shape=(1, *self.shape[1:]), cell=self.cell[:, :1])

    def narrow(self, values: Tensor) -> Tensor:
        return values[:, : self.shape[0]]


def pair_grid(pulses: Pulses, span: int, taps: int, heard: int | None = None) -> PairGrid:
    """Of all users' pulses, or of user 0's if `heard` is 1."""
    # Lags beyond overlap are clamped onto the first that misses, whose table entry is zero.
    lags = range(-min(span, pulses.reach), min(taps, pulses.reach) + 1)
    (users, _, batch, _), device, own = pulses.offset.shape, pulses.offset.device, pulses.offset[:heard]
    user = torch.arange(users, device=device, dtype=torch.int32)
    packet = (torch.arange(batch, device=device)[:, None] if pulses.packet is None else pulses.packet).int()
    pair = user[:heard] * users + (user[:heard] + 1 + user[:-1, None]) % users
    middle = (len(lags) * pair - lags.start)[..., None, None, None] + len(lags) * users**2 * packet
    # Left to itself, torch would give the difference the overlapping layout of the others.
    lag = None if torch.compiler.is_compiling() else own.new_empty(users - 1, *own.shape)
    lag = torch.sub(own, _others(pulses.offset, users - 1, len(own)), out=lag).contiguous()
    return PairGrid(tuple(own.shape), lags, lag.clamp_(lags.start, lags.stop - 1).add_(materialise(middle)))


def _wrapped(values: Tensor, users: int) -> Tensor:
    """Users 1 … K − 1 and round again, so that each of the others is a slice."""
    return values[1:] if users == 1 else torch.cat([values[1:], values[:-1]])


def _others(values: Tensor, others: int, users: int) -> Tensor:
    wrapped = _wrapped(values, users)
    if users == 1:
        return wrapped[:, None]
    wrapped = materialise(wrapped)
    return wrapped.as_strided((others, users, *values.shape[1:]), (wrapped.stride(0), *wrapped.stride()))


@functools.cache
def _set_bits(bits: int, device: torch.device) -> Tensor:
    """For each number of that many bits, the places [bits, numbers] of its bits, with those that are set first."""
    is_set = (torch.arange(2**bits, device=device) >> torch.arange(bits, device=device)[:, None]) & 1
    return (1 - is_set).argsort(dim=0, stable=True).int().contiguous()


def _at_once(others: int) -> int:
    return max(1, others // _STEPS)


class _WeightedTotal(torch.autograd.Function):
    """A few other users at a time. A product over all pairs would leave a CPU's cache, and double the time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(weights: Tensor, values: Tensor) -> Tensor:
        at_once = _at_once(len(weights))
        first, *rest = zip(weights.split(at_once), _others(values, *weights.shape[:2]).split(at_once), strict=True)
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
        of_weights = gradient * _others(values, others, users) if ctx.needs_input_grad[0] else None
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
