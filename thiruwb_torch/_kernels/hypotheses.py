"""The sum over all signs of some colliders, in the log domain.

Residuals are in units of √(2V·ln 2), so that a hypothesis has the likelihood 2^(−residual²): exp2 is the fastest
exponential, and its argument then needs no factor.
"""

import functools
import math

import torch
from torch import Tensor

from thiruwb_torch._kernels.compiling import materialise

_LN2 = math.log(2)
# Below this, exp2 underflows, which is slow.
_LEAST_EXPONENT = -86


def unit_of(variance: Tensor) -> Tensor:
    return (variance * (2 * _LN2)).rsqrt()


def residuals(samples: Tensor, amplitude: Tensor, unit: Tensor) -> Tensor:
    """y ∓ A in that unit, as [own sign, 1, pulses]."""
    return torch.addcmul(samples, _signs(unit), amplitude, value=-1).mul_(unit)


def levels(gains: Tensor, has_priors: bool) -> Tensor:
    """Σ g·b as [colliders' signs, pulses], for gains [colliders, pulses].

    Without priors a level is as likely as its negative, so only the positive one of each pair is listed.
    """
    signs, (first, *rest) = _signs(gains), gains.split(1)
    first = torch.cat([first, -first]) if has_priors else first
    sums = functools.reduce(lambda low, gain: torch.addcmul(low, signs, gain).flatten(0, 1), rest, first)
    return sums if has_priors else sums.abs()


def marginalise(residuals: Tensor, unit: Tensor, levels: Tensor, priors: Tensor | None) -> Tensor:
    """The pulses' LLRs, given their colliders' priors [colliders, pulses]."""
    if priors is None:
        return _without_priors(residuals.abs(), levels * unit)
    residual = torch.addcmul(residuals, levels, unit, value=-1)
    exponent = torch.addcmul(_all_sums(torch.stack(_log_priors(priors), 1)), residual, residual, value=-1)
    most = exponent.detach().amax(1, keepdim=True)
    return _log_ratio(_weights(exponent.sub_(most)).sum(1), most[:, 0])


def _without_priors(distances: Tensor, levels: Tensor) -> Tensor:
    """Of the two levels ±l, the one on the residual's side is the likelier, by a factor of 2^(4·|residual|·l)."""
    residual, zero = distances - levels, levels.new_zeros(())
    near = torch.addcmul(zero, residual, residual, value=-1)
    if len(levels) == 1:
        return _log_ratio(_weights(torch.addcmul(zero, distances, levels, value=-4))[:, 0] + 1, near[:, 0])
    most = near.detach().amax(1, keepdim=True)
    far = torch.addcmul(near.sub_(most), distances, levels, value=-4)
    return _log_ratio((_weights(near) + _weights(far)).sum(1), most[:, 0])


def _weights(exponents: Tensor) -> Tensor:
    """Return 2^exponents, in place."""
    return exponents.clamp_(min=_LEAST_EXPONENT).exp2_()


def _log_ratio(sums: Tensor, exponents: Tensor) -> Tensor:
    """Return the log of the ratio of sums·2^exponents between the own bit's two signs."""
    return torch.add(torch.div(*sums).log_(), torch.sub(*exponents), alpha=_LN2)


def _signs(like: Tensor) -> Tensor:
    return torch.arange(1, -2, -2, dtype=like.dtype, device=like.device)[:, None, None]


def _all_sums(choices: Tensor) -> Tensor:
    """With one of its two values from each collider: [colliders, 2, pulses] gives [2^colliders, pulses]."""
    return functools.reduce(lambda low, high: (low + high[:, None]).flatten(0, 1), choices)


def unrolled_llr(samples: Tensor, amplitude: Tensor, gains: Tensor, priors: Tensor | None) -> Tensor:
    """Marginalise with each hypothesis written out, which compiles into one kernel that stores none of them."""
    # A CPU's compiler fuses only loops of one shape, so there the inputs are laid out alike first.
    if _is_for_a_cpu(samples):
        samples, amplitude, gains = materialise(samples), materialise(amplitude), materialise(gains)
        priors = None if priors is None else materialise(priors.expand_as(gains))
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
    """Return log₂ P(+1) and log₂ P(−1), less the larger, so that a huge LLR does not round away the other terms."""
    bits = prior / _LN2
    shift = bits.detach().clamp(min=0)
    return bits - shift, -shift
