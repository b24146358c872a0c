"""Taps and a noise level from the normal equations, with or without a prior on the taps' powers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.convergence import ConvergenceWatch
from thiruwb_torch.channels.base import energy
from thiruwb_torch.estimation.equations import Equations

# From each tap's estimated power and the share of it that the data decide: the prior variance of each.
Prior = Callable[[Tensor, Tensor], Tensor]
_ROUNDS = 5
_MOST_STEPS, _TOLERANCE = 64, 1e-12
# Rounds before the last only set levels, so they stop at this share of one chip's noise.
_SLACK = 1e-6
# With more taps than chips nothing shows how small the noise is. This much of the prediction error is taken for it.
_LEAST_SPARE = 0.05


class Estimate(NamedTuple):
    taps: Tensor
    # Per real dimension. It includes what the taps' own errors put on a chip, since a detector meets both.
    noise_variance: Tensor


def scaled_profile(profile: Tensor) -> Prior:
    """Each user's powers have this shape, at a level of the user's own."""
    return lambda power, share: profile * (power.sum(2, keepdim=True) / (profile * share).sum(2, keepdim=True))


def smooth_profile(width: int) -> Prior:
    """For a channel of which nothing is known: taps within `width` of each other have much the same power."""

    def pooled(values: Tensor) -> Tensor:
        return torch.nn.functional.pad(values, (width, width)).unfold(2, 2 * width + 1, 1).sum(3)

    return lambda power, share: pooled(power) / pooled(share)


def solve_taps(equations: Equations, prior: Prior | None) -> Estimate:
    """Least squares, or with a prior the linear MMSE estimate, whose levels come from the data (MacKay's updates).

    With γ taps' worth decided by the data on N chips, the noise is the unexplained energy over N − γ, and the error
    in predicting other chips is N/(N − γ) times that.
    """
    sent, chips, (_, _, length) = equations.sent, equations.chips.clamp(min=1), equations.matched.shape
    precision = torch.finfo(sent.dtype)
    tiny, is_heard = precision.tiny**0.25, sent > 0
    floor = (equations.power / chips * (64 * precision.eps)).clamp(min=tiny)
    taps = equations.matched / torch.where(is_heard, sent, 1)
    error, share = (equations.power / chips).clamp(min=tiny), is_heard.to(sent.dtype).expand(-1, -1, length)
    for left in reversed(range(1 if prior is None else _ROUNDS)):
        if prior is None:
            spare = (1 - share.sum((1, 2)) / chips).maximum(1 / chips)
            ridge = precision.eps * sent + ~is_heard
        else:
            variance = prior((taps * taps.conj()).real, share.clamp(min=tiny)).clamp(min=tiny)
            share = variance * sent / (variance * sent + error[:, None, None])
            spare = (1 - share.sum((1, 2)) / chips).clamp(min=_LEAST_SPARE)
            ridge = (error * spare)[:, None, None] / variance
        taps = _solved(equations, ridge, taps, _SLACK * error.detach() * (left > 0))
        error = (equations.unexplained(taps) / (chips * spare**2)).maximum(floor)
    return Estimate(taps, error / (2 if taps.is_complex() else 1))


def _solved(equations: Equations, ridge: Tensor, guess: Tensor, slack: Tensor) -> Tensor:
    """(G + ridge)⁻¹·z. The gradient comes from one more solve, not from the steps of this one."""

    def times(values: Tensor) -> Tensor:
        return torch.addcmul(equations.times(values), ridge, values)

    @torch.no_grad()
    def inverse(right: Tensor, start: Tensor, slack: Tensor | float = 0.0) -> Tensor:
        diagonal = equations.sent + ridge
        return _conjugate_gradients(times, diagonal, right, start, slack)

    taps = inverse(equations.matched, guess.detach(), slack)
    if not any(values.requires_grad for values in (equations.matched, equations.spectrum, ridge)):
        return taps
    return taps + _ThroughInverse.apply(equations.matched - equations.times(taps) - ridge * taps, inverse)


def _conjugate_gradients(
    times: Callable[[Tensor], Tensor], diagonal: Tensor, right: Tensor, start: Tensor, slack: Tensor | float
) -> Tensor:
    """It may leave `slack` of energy unfitted. Each packet stops by itself, whatever else is in its batch."""

    def inner(one: Tensor, other: Tensor) -> Tensor:
        return (one.conj() * other).real.sum((1, 2), keepdim=True)

    solution, residual = start, right - times(start)
    direction = residual / diagonal
    size = inner(residual, direction)
    enough = max(_TOLERANCE, 4 * torch.finfo(size.dtype).eps) ** 2 * energy((right / diagonal.sqrt()).flatten(1))
    enough = (enough + slack)[:, None, None]
    # A plain 0 would become a new tensor, and so a launch, at each use.
    zero = size.new_zeros(())
    watch = ConvergenceWatch()
    for _ in range(_MOST_STEPS):
        is_moving = size > enough
        if watch.has_converged(is_moving):
            break
        image = times(direction)
        step = torch.where(is_moving, size / inner(direction, image), zero)
        solution = torch.addcmul(solution, step, direction)
        residual = torch.addcmul(residual, step, image, value=-1)
        scaled = residual / diagonal
        previous_size = size
        size = inner(residual, scaled)
        momentum = torch.where(is_moving, size / previous_size, zero)
        direction = torch.addcmul(scaled, momentum, direction)
    return solution


class _ThroughInverse(torch.autograd.Function):
    """The correction A⁻¹·residual of a converged solution: nothing, but with the gradient of the solution."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, inverse: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        ctx.inverse = inverse
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return ctx.inverse(gradients[0], torch.zeros_like(gradients[0])), None


def best_span(power: Tensor, taps: int) -> int:
    """Where the span with the most energy starts. Of equals, the one with its energy a quarter of the way in."""
    weights = 1 - 0.3 * (torch.arange(taps, dtype=power.dtype, device=power.device) / taps - 0.25) ** 2
    return int((power.unfold(0, taps, 1) * weights).sum(1).argmax())
