"""What programs that were written for earlier releases expect of the detectors."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from thiruwb_torch.coding.interleaved import EVERYONE, SymbolCode
from thiruwb_torch.detectors.shortcuts import was_written_for_forward
from thiruwb_torch.link.pulses import per_bit


class Deprecated:
    """A method or property that warns, and gives way to a user's attribute of its name."""

    def __init__(self, member: Any, advice: str) -> None:
        self._member = member
        self._advice = advice

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, module: Any, owner: type) -> Any:
        if module is None:
            return self._member
        try:
            # torch keeps submodules and parameters where a class attribute hides them.
            return nn.Module.__getattr__(module, self._name)
        except AttributeError:
            message = f"{owner.__name__}.{self._name} is deprecated; {self._advice}"
            warnings.warn(message, DeprecationWarning, stacklevel=2)
            return self._member.__get__(module, owner)


def _detect(self: Any, observation: Any, prior: Tensor | None, trace: bool, code: SymbolCode | None) -> Any:
    # A subclass's own forward may be what calls this.
    return self._run_loop(observation, prior, trace, code)


def _decide(
    self: Any,
    pulse_llr: Tensor,
    prior: Tensor | None,
    code: SymbolCode | None,
    users: slice = EVERYONE,
) -> tuple[Tensor, Tensor]:
    llr = self.symbol_detector(pulse_llr, prior)
    if code is None:
        return llr, llr
    decoded = code(llr[:, 0].transpose(0, 1), users)
    return llr + per_bit(decoded.extrinsic), per_bit(decoded.message)


class ReleasedIterativeDetector:
    detect = Deprecated(_detect, "call the detector, or a CodedDetector around it")
    decide = Deprecated(_decide, "use loop.decide inside iterate")


class ReleasedTurboDetector:
    on_chips = Deprecated(property(lambda self: not self.own_fingers_only), "use needs(scenario).view")


def drop_inherited_shortcuts(subclass: type, base: type, *names: str) -> None:
    """Reset what a class inherits for another `forward`, as programs read it directly."""
    for name in names:
        is_inherited = getattr(subclass, name) is not getattr(base, name)
        if is_inherited and not was_written_for_forward(subclass, name):
            setattr(subclass, name, getattr(base, name))


def with_optional_restricted(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Complete a `llr_of_first_user` that requires `restricted`, which is not passed."""
    parameters = list(inspect.signature(method).parameters.values())
    if len(parameters) < 3:
        return method
    third = parameters[2]
    if third.default is not third.empty or third.kind is not third.POSITIONAL_OR_KEYWORD:
        return method

    @functools.wraps(method, assigned=("__name__", "__doc__"))
    def completed(self: Any, observation: Any, restricted: Any = None) -> Tensor:
        return method(self, observation, restricted or observation.of_first_user())

    completed.__signature__ = inspect.signature(completed, follow_wrapped=False)  # type: ignore[attr-defined]
    return completed
