"""What programs and checkpoints from earlier releases expect of the detectors.

Those releases told the engine about a detector by flags on its class: `compilable`,
`is_static`, `takes_alphabets` and `own_fingers_only`. `ReleasedLayer` keeps the flags
readable on the built-in classes, and lets one that a program sets change `needs`.
"""

import functools
import inspect
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from thiruwb_torch._support.settings import overrides
from thiruwb_torch.coding.interleaved import EVERYONE, SymbolCode
from thiruwb_torch.detectors.coverage import Coverage, coverage_in
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.detectors.shortcuts import was_written_for_forward
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.pulses import per_bit


class ReleasedLayer:
    """A base of all detectors and their parts, which adapts each subclass once."""

    compilable = False
    takes_alphabets = False

    def is_static(self, collisions: Collisions) -> bool:
        return self.compilable

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if _built_in_name(cls) in _BUILT_IN_FLAGS:
            _add_flags(cls)
        _drop_inherited_shortcuts(cls)
        _adapt_llr_of_first_user(cls)


def _built_in_name(kind: type) -> str | None:
    """Return the name of one of the toolkit's detector classes, or None for others."""
    is_built_in = kind.__module__.startswith("thiruwb_torch.detectors.")
    return kind.__name__ if is_built_in else None


# The flags.


def _enumerating_is_static(self: Any, collisions: Collisions) -> bool:
    return collisions.can_compile_marginalise


def _turbo_is_static(self: Any, collisions: Collisions) -> bool:
    layers_are_static = all(layer.is_static(collisions) for layer in self._distinct())
    return layers_are_static and self.tolerance is None


def _turbo_compilable(self: Any) -> bool:
    layers_compile = all(layer.compilable for layer in self._distinct())
    return layers_compile and self.tolerance is None


def _turbo_takes_alphabets(self: Any) -> bool:
    return all(layer.takes_alphabets for layer in self._distinct())


def _turbo_own_fingers_only(self: Any) -> bool:
    layer = self._distinct()[0]
    # PulseDetector's module imports this one, so the class is found by its name.
    pulse_detector = next(
        base for base in type(layer).__mro__ if _built_in_name(base) == "PulseDetector"
    )
    return not overrides(layer, pulse_detector, "front_end")


# The classes whose `needs` follow the flags, each with the flags that it was released
# with. They are recorded, not computed from `needs`, because a program may read them on
# the class, with no instance and no scenario. The description of a user's subclass also
# depends on these very values.
_BUILT_IN_FLAGS: dict[str | None, dict[str, Any]] = {
    "Detector": {"own_fingers_only": False},
    "PulseDetector": {},
    "SymbolDetector": {"compilable": True},
    "MrcRake": {"compilable": True, "own_fingers_only": True, "takes_alphabets": True},
    "SoftCancellation": {"compilable": True},
    "Enumerating": {"is_static": _enumerating_is_static},
    "ChipCancellation": {"takes_alphabets": True},
    "FrameSubtraction": {"takes_alphabets": True},
    "TurboDetector": {
        "compilable": property(_turbo_compilable),
        "is_static": _turbo_is_static,
        "own_fingers_only": property(_turbo_own_fingers_only),
        "takes_alphabets": property(_turbo_takes_alphabets),
    },
}
_FLAGS = ("compilable", "is_static", "own_fingers_only", "takes_alphabets")


def _add_flags(built_in: Any) -> None:
    """Give a built-in class its flags, and make its `needs` follow changes to them."""
    for name, value in _BUILT_IN_FLAGS[built_in.__name__].items():
        setattr(built_in, name, value)
    if "needs" not in vars(built_in):
        return

    released = {
        name: getattr(built_in, name) for name in _FLAGS if hasattr(built_in, name)
    }
    if released["is_static"] is not ReleasedLayer.is_static:
        # Only the default `is_static` reads this flag.
        del released["compilable"]
    stated_needs = built_in.needs

    def is_changed(layer: Any, name: str) -> bool:
        if isinstance(released[name], property):
            return overrides(layer, built_in, name)
        # A program may also have assigned the flag on the built-in class itself.
        return name in vars(layer) or getattr(type(layer), name) is not released[name]

    @functools.wraps(stated_needs)
    def needs(self: Any, scenario: Setup) -> Needs:
        changed = [name for name in released if is_changed(self, name)]
        return _with_flags(stated_needs(self, scenario), self, changed)

    built_in.needs = needs


def _with_flags(needs: Needs, layer: Any, flags: list[str]) -> Needs:
    """Return needs in which these flags of a layer replace what `needs` stated."""
    for name in flags:
        if name in ("compilable", "is_static"):
            needs = replace(needs, static_shapes=layer.is_static)
        else:
            needs = replace(needs, **{name: getattr(layer, name)})
    return needs


# The shortcuts.

# For each base, the attributes that hold only for the `forward` beside them.
_TIED_TO_FORWARD: dict[str | None, tuple[str, ...]] = {
    "Detector": ("llr_of_first_user", "own_fingers_only", "takes_alphabets"),
    "PulseDetector": ("without_prior", "separable", "takes_alphabets"),
}


def _drop_inherited_shortcuts(subclass: type) -> None:
    """Reset what a class inherits for another `forward`, since programs can read it."""
    for base in subclass.__mro__[1:]:
        for name in _TIED_TO_FORWARD.get(_built_in_name(base), ()):
            default = getattr(base, name)
            is_default = getattr(subclass, name) is default
            if not is_default and not was_written_for_forward(subclass, name):
                setattr(subclass, name, default)


def _adapt_llr_of_first_user(kind: Any) -> None:
    """Make a class's `llr_of_first_user` callable with and without `restricted`.

    Earlier releases passed `observation.of_first_user()` as that second argument.
    """
    method = vars(kind).get("llr_of_first_user")
    if method is None:
        return
    parameters = list(inspect.signature(kind.llr_of_first_user).parameters.values())
    name = _built_in_name(kind)
    if len(parameters) > 2 and _is_required(parameters[2]):
        adapted = _supplying_restricted(kind.llr_of_first_user)
    elif len(parameters) == 2 and name == "MrcRake":
        adapted = _detecting_on_restricted(method)
    elif len(parameters) == 2 and name is not None:
        adapted = _ignoring_restricted(method)
    else:
        return
    signature = inspect.signature(adapted)
    functools.update_wrapper(adapted, method, assigned=("__name__", "__doc__"))
    adapted.__signature__ = signature  # type: ignore[attr-defined]
    kind.llr_of_first_user = adapted


def _is_required(parameter: inspect.Parameter) -> bool:
    is_positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
    return is_positional and parameter.default is parameter.empty


_Shortcut = Callable[..., Tensor]


def _supplying_restricted(method: _Shortcut) -> _Shortcut:
    def adapted(self: Any, observation: Observation, restricted: Any = None) -> Tensor:
        return method(self, observation, restricted or observation.of_first_user())

    return adapted


def _detecting_on_restricted(method: _Shortcut) -> _Shortcut:
    def adapted(self: Any, observation: Observation, restricted: Any = None) -> Tensor:
        if restricted is None:
            return method(self, observation)
        return self(restricted).llr_by_iteration

    return adapted


def _ignoring_restricted(method: _Shortcut) -> _Shortcut:
    def adapted(self: Any, observation: Observation, restricted: Any = None) -> Tensor:
        return method(self, observation)

    return adapted


# The deprecated members.


class Deprecated:
    """A method or property that warns, and yields to a user's attribute of its name."""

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


def _detect(
    self: Any,
    observation: Observation,
    prior: Tensor | None,
    trace: bool,
    code: SymbolCode | None,
) -> Any:
    # Calling the module would recurse if a subclass's `forward` is what calls this.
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


def _on_chips(self: Any) -> bool:
    return not self.own_fingers_only


class ReleasedIterativeDetector:
    """The deprecated members of `IterativeDetector`."""

    detect = Deprecated(_detect, "call the detector, or a CodedDetector around it")
    decide = Deprecated(_decide, "use loop.decide inside iterate")


class ReleasedTurboDetector:
    """The deprecated members of `TurboDetector`."""

    on_chips = Deprecated(property(_on_chips), "use needs(scenario).view")


# The checkpoints.


def coverage_of_earlier_checkpoint(content: dict[str, Any]) -> Coverage | None:
    """Return what a checkpoint without a `coverage` was trained on, if it says so.

    An earlier `.ckpt` describes the one scenario of its training.
    """
    if "trained_on" not in content:
        return None
    return coverage_in(content["trained_on"]) | {"steps": content["global_step"]}
