"""The two interfaces: a detector of bits, and a detector of pulses that `TurboDetector` iterates."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from thiruwb_torch._support import devices
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.objects import plain_settings
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.tensor_checks import require_tensor
from thiruwb_torch.frontend.chips import Chips
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.shapes import (
    BitsByIteration,
    PerBit,
    PerPacket,
    PerPulse,
    PulsePriors,
    PulsesByIteration,
    SymbolLlrs,
)

# Stands in for the infinite prior of a known bit.
_CERTAIN = 1e30
# From here on a soft bit is ±1 even in double precision, and an exponential would only be slow to underflow.
_SATURATED = 40
_SERIES = [8**-power / math.factorial(power) for power in range(7, 0, -1)]
_Array = TypeVar("_Array", Tensor, np.ndarray)


@dataclass(frozen=True)
class Detection:
    """A detector's LLRs. A bit is decided as the sign of its LLR.

    >>> Detection(torch.zeros(3, 2, 5, 200)).llr.shape
    torch.Size([2, 5, 200])
    """

    llr_by_iteration: BitsByIteration  # Λ
    pulse_llr_by_iteration: PulsesByIteration | None = None  # λ₁, if traced
    feedback_by_iteration: PulsesByIteration | None = None  # λ₂, if traced
    iterations_used: PerPacket | None = None  # if the detector stops on convergence
    symbol_llr: SymbolLlrs | None = None  # with a decoder, its final LLRs of the symbols that were sent

    @property
    def llr(self) -> PerBit:
        """The final LLRs, [batch, users, symbols]."""
        return self.llr_by_iteration[-1]


class Layer(Part, nn.Module):
    """A module that prints its settings."""

    # Whether the forward pass has no data-dependent shapes, so that torch.compile can take it whole.
    compilable = False
    # Whether it works on the symbols of a position modulation.
    takes_alphabets = False

    def is_static(self, collisions: Collisions) -> bool:
        """The same, for a layer in which that depends on the scenario."""
        return self.compilable

    def prepare(self, collisions: Collisions) -> None:
        """Work out what all SNR points share, so that compiled code does not repeat it for each."""

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in plain_settings(self).items())


class Detector(Layer):
    """Turns an `Observation` into a `Detection`. Subclasses define `forward`.

    >>> class Correlator(Detector):
    ...     def forward(self, observation):
    ...         return Detection((observation.amplitude * observation.samples).sum(1).transpose(0, 1)[None])
    >>> import thiruwb_torch as uwb
    >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
    >>> Correlator()(packets.observe(snr_db=10)).llr.shape
    torch.Size([2, 5, 200])
    """

    iterations = 1
    # True if a bit is decided from its own user's combined samples, so that the `single_user` bound holds.
    own_fingers_only = False
    _decodes = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _drop_inherited_shortcuts(cls, Detector, "llr_of_first_user", "own_fingers_only", "takes_alphabets")
        if "llr_of_first_user" in vars(cls):
            cls.llr_of_first_user = _with_optional_restricted(cls.llr_of_first_user)  # type: ignore[method-assign]

    def llr_of_first_user(self, observation: Observation, restricted: Observation | None = None) -> Tensor:
        """User 0's LLRs [iterations, batch, 1, symbols]. `restricted` is `observation.of_first_user()`, if at hand."""
        return detect(self, observation, users=1).llr_by_iteration[:, :, :1]


class PulseDetector(Layer):
    """Turns priors λ₂ into extrinsic LLRs λ₁, for all pulses at once. Subclasses define `forward`.

    Both are [users, frames, batch, symbols]. A pulse's λ₁ must not depend on its own prior.

    >>> class Cancel(PulseDetector):
    ...     def forward(self, observation, prior):
    ...         residual = observation.samples - observation.collisions.interference(torch.tanh(prior / 2))
    ...         return 2 * observation.amplitude * residual / observation.noise_variance
    >>> import thiruwb_torch as uwb
    >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
    >>> uwb.TurboDetector(Cancel())(packets.observe(snr_db=10)).llr.shape
    torch.Size([2, 5, 200])
    """

    # True if `forward` reads the prior only through `observation.collisions`. It can then be given everyone's priors
    # with the observation of one user, which spares the last iteration for users that are not scored.
    separable = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _drop_inherited_shortcuts(cls, PulseDetector, "without_prior", "separable", "takes_alphabets")

    def front_end(self, observation: Observation) -> Observation | Chips:
        """What `forward` is given: the combined samples, or `observation.chips()`."""
        return observation

    def forward(self, observation: Observation, prior: PulsePriors) -> PerPulse:
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation, prior)")

    def without_prior(self, observation: Observation) -> PerPulse:
        """λ₁ for priors of zero. Override it only if there is a shortcut."""
        return self(observation, observation.samples.new_zeros(_everyone(observation).shape))


def detect(
    detector: Detector, observation: Observation, *args: Any, users: int | None = None, **options: Any
) -> Detection:
    """Call a detector, and check what it returns. It may leave out all but the first `users`."""
    found = detector(observation, *args, **options)
    if not isinstance(found, Detection):
        raise InputError(
            f"{type(detector).__name__} returned a {type(found).__name__}; return Detection(llr_by_iteration)"
        )
    require_llrs(detector, found.llr_by_iteration, observation, users)
    return found


def first_user_llr(detector: Detector, observation: Observation) -> Tensor:
    """What `llr_of_first_user` returns, checked."""
    return require_llrs(detector, detector.llr_of_first_user(observation), observation, 1)[:, :, :1]


def require_llrs(detector: Detector, llr: Tensor, observation: Observation, users: int | None = None) -> Tensor:
    """Check LLRs by iteration, since a wrong shape would broadcast against the bits and give a wrong count."""
    everyone, _, batch, symbols = observation.shape
    name, shape = f"the llr_by_iteration of {type(detector).__name__}", getattr(llr, "shape", ())
    axes = {
        "iterations": None,
        "batch": batch,
        "users": users if shape[2:3] == (users,) else everyone,
        "symbols": None if detector._decodes else symbols,
    }
    if not require_tensor(name, llr, axes).is_floating_point():
        raise InputError(f"{name} must hold real LLRs, not {llr.dtype}; positive means +1")
    return llr


def _drop_inherited_shortcuts(subclass: type, base: type, *names: str) -> None:
    """What was written for a parent's `forward` would pass over a subclass's own."""
    if "forward" in vars(subclass):
        for name in set(names) - vars(subclass).keys():
            setattr(subclass, name, getattr(base, name))


def _with_optional_restricted(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """An override of `llr_of_first_user` may require `restricted`, which the engine does not pass."""
    extra = list(inspect.signature(method).parameters.values())[2:3]
    if not extra or extra[0].default is not extra[0].empty or extra[0].kind is not extra[0].POSITIONAL_OR_KEYWORD:
        return method

    @functools.wraps(method, assigned=("__name__", "__doc__"))
    def completed(self: Detector, observation: Observation, restricted: Observation | None = None) -> Tensor:
        return method(self, observation, restricted or observation.of_first_user())

    completed.__signature__ = inspect.signature(completed, follow_wrapped=False)  # type: ignore[attr-defined]
    return completed


def _everyone(seen: Observation | Chips) -> Tensor | Chips:
    return seen.collisions.pulses.spreading if isinstance(seen, Observation) else seen


def prior_per_bit(prior: Tensor | None, observation: Observation) -> Tensor | None:
    """A caller's LLRs [batch, users, symbols], checked, and broadcastable against per-pulse tensors."""
    if prior is None:
        return None
    users, _, batch, symbols = observation.shape
    require_tensor("prior", prior, {"batch": batch, "users": users, "symbols": symbols}, observation.samples.device)
    if bool(prior.isnan().any()):
        raise InputError("prior holds NaN; use 0 for a bit of which nothing is known")
    return per_bit(prior.to(observation.samples.dtype).clamp(-_CERTAIN, _CERTAIN))


def gaussian_llr(residual: Tensor, amplitude: Tensor, variance: Tensor) -> Tensor:
    """The LLR of b, given residual = amplitude·b + Gaussian noise."""
    return torch.addcmul(variance.new_zeros(()), amplitude, residual, value=2) / variance


def soft_bits_of(llr: Tensor) -> Tensor:
    """tanh(llr/2), in a spelling that takes half the time."""
    if devices.is_compiling_for_a_cpu(llr) and llr.dtype == torch.float32 and not llr.requires_grad:
        return _soft_bits_by_series(llr)
    likely = torch.sigmoid(nn.functional.hardtanh(llr, -_SATURATED, _SATURATED))
    return torch.add(likely.new_full((), -1), likely, alpha=2)


def _soft_bits_by_series(llr: Tensor) -> Tensor:
    """To single precision. In compiled code, a call of the exponential would take twice as long."""
    size = llr.abs().clamp(max=_SATURATED)
    # e^(size/8) − 1, and then e^size − 1 by doubling the exponent three times.
    excess = functools.reduce(lambda total, term: (total + term) * size, _SERIES[1:], _SERIES[0] * size)
    for _ in range(3):
        excess = excess * (excess + 2)
    return (excess / (excess + 2)).copysign(llr)


def variance_of(soft_bits: Tensor) -> Tensor:
    """1 − m²."""
    return torch.addcmul(soft_bits.new_ones(()), soft_bits, soft_bits, value=-1)


def error_share(margin: _Array) -> _Array:
    """What a bit adds to an error count, given its LLR times the true bit. An LLR of 0 is a coin toss, and adds ½."""
    return 1 - ((margin > 0) * 0.5 + (margin >= 0) * 0.5)
