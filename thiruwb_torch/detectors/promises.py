"""Checking the shortcuts of a user's detector against its plain call."""

from collections.abc import Callable
from functools import partial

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
    """Return whether any part of a detector is a user's class, or has a user's function."""
    for part in detector.modules():
        if not all(map(library_of, type(part).__mro__)):
            return True
        if any(callable(value) for value in vars(part).values()):
            return True
    return False


def require_kept_promises(receiver: Detector, observation: Observation, first_only: bool) -> None:
    """Refuse a receiver whose shortcuts give other LLRs than its plain call does.

    Args:
        receiver: The detector, with any decoder.
        observation: The packets to compare them on.
        first_only: Whether the shortcuts for user 0 alone will be used.
    """
    loops = [part for part in receiver.modules() if isinstance(part, TurboDetector)]
    for layer in (layer for loop in loops for layer in loop._distinct()):
        if has_own_code(layer):
            _check_pulse_detector(layer, observation, first_only)
    if first_only and has_shortcut(receiver, Detector, "llr_of_first_user"):
        _require_same(
            partial(first_user_llr, receiver),
            partial(Detector.llr_of_first_user, receiver),
            observation,
            f"{name_of(receiver)}.llr_of_first_user differs from user 0's LLRs in forward",
            "correct or remove that method, or any use of loop.first_user_only",
        )


def _check_pulse_detector(layer: PulseDetector, observation: Observation, first_only: bool) -> None:
    name = type(layer).__name__
    if has_shortcut(layer, PulseDetector, "without_prior"):
        _require_same(
            lambda seen: extrinsic_llr(layer, layer.front_end(seen), None),
            lambda seen: PulseDetector.without_prior(layer, layer.front_end(seen)),  # type: ignore[arg-type]
            observation,
            f"{name}.without_prior differs from forward with priors of zero",
            "correct it, or set without_prior = PulseDetector.without_prior in the class",
        )
    if first_only and is_separable(layer):
        # Priors of the usual size, which differ from pulse to pulse.
        prior = (2 * observation.amplitude * observation.samples / observation.noise_variance).asinh()
        _require_same(
            lambda seen: extrinsic_llr(layer, seen.of_first_user(), prior.clone()),
            lambda seen: extrinsic_llr(layer, layer.front_end(seen), prior.clone())[:1],
            observation,
            f"{name} is marked separable, but gives user 0 other LLRs when it runs alone",
            "set separable = False",
        )


def _require_same(shortcut: _Call, plain: _Call, observation: Observation, fault: str, remedy: str) -> None:
    def called(function: _Call) -> Tensor:
        return function(map_tensors(Tensor.clone, observation))

    expected = called(plain)
    share = _share_that_differs(called(shortcut), expected)
    # A detector that draws random numbers does not even agree with itself.
    if share > _MOST_SHARE_OFF and _share_that_differs(called(plain), expected) <= _MOST_SHARE_OFF:
        raise InputError(f"{fault} ({100 * share:.1f} % of the LLRs); {remedy}")


def _share_that_differs(found: Tensor, expected: Tensor) -> float:
    if found.shape != expected.shape:
        return 1.0
    size = expected.abs()
    margin = _TOLERANCE * (size + size.nanmedian())
    is_off = ((found - expected).abs() > margin) | (torch.isnan(found) != torch.isnan(expected))
    return float(is_off.float().mean())
