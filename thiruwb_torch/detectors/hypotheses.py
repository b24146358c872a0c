"""The sum over all signs of some colliders, in the log domain.

Residuals are in units of √(2V·ln 2), so that a hypothesis has the likelihood 2^(−residual²): exp2 is the fastest
exponential, and its argument then needs no factor.
"""

import functools
import math

import torch
from torch import Tensor

from thiruwb_torch.memory import stored

_LN2 = math.log(2)
# Below this, exp2 underflows, which is slow.
_LEAST_EXPONENT = -86


def unit_of(variance: Tensor) -> Tensor:
    return (variance * (2 * _LN2)).rsqrt()


def residuals(samples: Tensor, amplitude: Tensor, unit: Tensor) -> Tensor:
    """y ∓ A in that unit, as [own sign, 1, pulses]."""
    signs = torch.arange(1, -2, -2, dtype=unit.dtype, device=unit.device)[:, None, None]
    return torch.addcmul(samples, signs, amplitude, value=-1).mul_(unit)


def levels(gains: Tensor) -> Tensor:
    """Σ g·b as [colliders' signs, pulses], for gains [colliders, pulses]."""
    return _all_sums(torch.stack([gains, -gains], 1))


def marginalise(residuals: Tensor, unit: Tensor, levels: Tensor, priors: Tensor | None) -> Tensor:
    """The pulses' LLRs, given their colliders' priors [colliders, pulses]."""
    residual = torch.addcmul(residuals, levels, unit, value=-1)
    known = unit.new_zeros(()) if priors is None else _all_sums(torch.stack(_log_priors(priors), 1))
    exponent = torch.addcmul(known, residual, residual, value=-1)
    most = exponent.detach().amax(1, keepdim=True)
    plus, minus = exponent.sub_(most).clamp_(min=_LEAST_EXPONENT).exp2_().sum(1)
    return torch.add((plus / minus).log_(), torch.sub(*most[:, 0]), alpha=_LN2)


def _all_sums(choices: Tensor) -> Tensor:
    """With one of its two values from each collider: [colliders, 2, pulses] gives [2^colliders, pulses]."""
    return functools.reduce(lambda low, high: (low + high[:, None]).flatten(0, 1), choices)


def unrolled_llr(samples: Tensor, amplitude: Tensor, gains: Tensor, priors: Tensor | None) -> Tensor:
    """The same with each hypothesis written out, which compiles into one kernel that stores none of them."""
    # A CPU's compiler fuses only loops of one shape, so there the inputs are laid out alike first.
    if _is_for_a_cpu(samples):
        samples, amplitude, gains = stored(samples), stored(amplitude), stored(gains)
        priors = None if priors is None else stored(priors.expand_as(gains))
    hypotheses: list[tuple[Tensor, Tensor | float]] = [(samples, 0.0)]
    for index, gain in enumerate(gains):
        plus, minus = (0.0, 0.0) if priors is None else _log_priors(priors[index])
        hypotheses = [pair for r, cost in hypotheses for pair in ((r - gain, cost - plus), (r + gain, cost - minus))]
    sides = []
    for own in (amplitude, -amplitude):
        totals = [(residual - own) * (residual - own) + cost for residual, cost in hypotheses]
        least = functools.reduce(torch.minimum, totals).detach()
        weights = [(least - total).clamp(min=_LEAST_EXPONENT).exp2() for total in totals]
        sides.append((functools.reduce(torch.add, weights), least))
    return (sides[0][0] / sides[1][0]).log() + _LN2 * (sides[1][1] - sides[0][1])


def _is_for_a_cpu(values: Tensor) -> bool:
    return values.device.type == "cpu"


def _log_priors(prior: Tensor) -> tuple[Tensor, Tensor]:
    """Of +1 and of −1. That of the likelier is exactly 0, so that a huge LLR does not round away the other terms."""
    bits = prior / _LN2
    shift = bits.detach().clamp(min=0)
    return bits - shift, -shift
