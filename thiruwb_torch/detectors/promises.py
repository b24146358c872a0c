"""Checking the shortcuts of a user's detector against its plain call."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.code import library_of
from thiruwb_torch._support.trees import map_tensors
from thiruwb_torch.detectors.base import Detector, PulseDetector, first_user_llr
from thiruwb_torch.detectors.guard import name_of
from thiruwb_torch.detectors.shortcuts import has_shortcut
from thiruwb_torch.detectors.turbo import TurboDetector, extrinsic_llr, is_separable
from thiruwb_torch.frontend.observation import Observation

# Two spellings of one formula round differently, and iterations can amplify that in a
# few bits. A shortcut is refused if more LLRs than that are off by more than that.
_MOST_SHARE_OFF = 0.002
_TOLERANCE = 0.02
_Call = Callable[[Observation], Tensor]


def has_own_code(detector: nn.Module) -> bool:
    """Return whether any part of a detector has a user's class or function."""
    for part in detector.modules():
        has_own_class = not all(map(library_of, type(part).__mro__))
        has_own_function = any(callable(value) for value in vars(part).values())
        if has_own_class or has_own_function:
            return True
    return False


def require_kept_promises(
    receiver: Detector, observation: Observation, first_only: bool
) -> None:
    """Refuse a receiver whose shortcuts give other LLRs than its plain call does.

    Args:
        receiver: The detector, with any decoder.
        observation: The packets to compare them on.
        first_only: Whether the shortcuts for user 0 alone will be used.
    """
    loops = [part for part in receiver.modules() if isinstance(part, TurboDetector)]
    layers = [layer for loop in loops for layer in loop._distinct()]
    for layer in filter(has_own_code, layers):
        if has_shortcut(layer, PulseDetector, "without_prior"):
            _check_without_prior(layer, observation)
        if first_only and is_separable(layer):
            _check_separable(layer, observation)
    if first_only and has_shortcut(receiver, Detector, "llr_of_first_user"):
        _require_same(
            partial(first_user_llr, receiver),
            partial(Detector.llr_of_first_user, receiver),
            observation,
            f"{name_of(receiver)}.llr_of_first_user differs from user 0's LLRs in "
            "forward",
            "correct or remove that method, or any use of loop.first_user_only",
        )


def _check_without_prior(layer: PulseDetector, observation: Observation) -> None:
    def shortcut(seen: Observation) -> Tensor:
        return extrinsic_llr(layer, layer.front_end(seen), None)

    def plain(seen: Observation) -> Tensor:
        view: Any = layer.front_end(seen)
        return PulseDetector.without_prior(layer, view)

    name = type(layer).__name__
    fault = f"{name}.without_prior differs from forward with priors of zero"
    remedy = (
        "correct it, or set without_prior = PulseDetector.without_prior in the class"
    )
    _require_same(shortcut, plain, observation, fault, remedy)


def _check_separable(layer: PulseDetector, observation: Observation) -> None:
    # Priors of the usual size, which differ from pulse to pulse.
    gain = 2 * observation.amplitude / observation.noise_variance
    prior = (gain * observation.samples).asinh()

    def alone(seen: Observation) -> Tensor:
        return extrinsic_llr(layer, seen.of_first_user(), prior.clone())

    def among_all(seen: Observation) -> Tensor:
        return extrinsic_llr(layer, layer.front_end(seen), prior.clone())[:1]

    name = type(layer).__name__
    fault = (
        f"{name} is marked separable, but gives user 0 other LLRs when it runs alone"
    )
    _require_same(alone, among_all, observation, fault, "set separable = False")


def _require_same(
    shortcut: _Call, plain: _Call, observation: Observation, fault: str, remedy: str
) -> None:
    def called(function: _Call) -> Tensor:
        return function(map_tensors(Tensor.clone, observation))

    expected = called(plain)
    share = _share_that_differs(called(shortcut), expected)
    if share <= _MOST_SHARE_OFF:
        return
    # A detector that draws random numbers does not even agree with itself.
    is_repeatable = _share_that_differs(called(plain), expected) <= _MOST_SHARE_OFF
    if is_repeatable:
        raise InputError(f"{fault} ({100 * share:.1f} % of the LLRs); {remedy}")


def _share_that_differs(found: Tensor, expected: Tensor) -> float:
    if found.shape != expected.shape:
        return 1.0
    size = expected.abs()
    margin = _TOLERANCE * (size + size.nanmedian())
    is_off = (found - expected).abs() > margin
    is_off |= torch.isnan(found) != torch.isnan(expected)
    return float(is_off.float().mean())
