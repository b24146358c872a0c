"""The two interfaces: a detector of bits, and a detector of pulses that `TurboDetector` iterates."""

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._released.detectors import (
    drop_inherited_shortcuts,
    with_optional_restricted,
)
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.objects import plain_settings
from thiruwb_torch._support.settings import overrides
from thiruwb_torch._support.tensor_checks import require_tensor
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.detectors.shortcuts import has_own_hooks, may_stand_in
from thiruwb_torch.detectors.untrained import RemembersItsStart
from thiruwb_torch.frontend.chips import Chips
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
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
_Array = TypeVar("_Array", Tensor, np.ndarray)


@dataclass(frozen=True)
class Detection:
    """A detector's LLRs, log P(+1)/P(−1). A bit is decided as the sign of its LLR.

    Args:
        llr_by_iteration: Λ after each iteration, [iterations, batch, users, symbols].
        pulse_llr_by_iteration: If traced, λ₁ in time order, [iterations, batch, users, symbols * messages of a bit].
        feedback_by_iteration: If traced, λ₂ in the same shape.
        iterations_used: If the detector stops on convergence, the iterations that each packet ran, [batch].
        symbol_llr: With a decoder, its final LLRs of the symbols that were sent, [batch, users, symbols].

    Examples:
        >>> import torch
        >>> Detection(torch.zeros(3, 2, 5, 200)).llr.shape
        torch.Size([2, 5, 200])
    """

    llr_by_iteration: BitsByIteration
    pulse_llr_by_iteration: PulsesByIteration | None = None
    feedback_by_iteration: PulsesByIteration | None = None
    iterations_used: PerPacket | None = None
    symbol_llr: SymbolLlrs | None = None

    @property
    def llr(self) -> PerBit:
        """The final LLRs, [batch, users, symbols]."""
        return self.llr_by_iteration[-1]


class Layer(RemembersItsStart):
    """What detectors and their parts share."""

    # Inputs to `needs`.
    compilable = False
    takes_alphabets = False

    def is_static(self, collisions: Collisions) -> bool:
        """Return whether `torch.compile` can trace this layer for these collisions. The default is `compilable`."""
        return self.compilable

    def prepare(self, collisions: Collisions) -> None:
        """Ask the collisions for what all SNRs share, so that compiled code does not work it out for each."""

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in plain_settings(self).items())


class Detector(Layer):
    """The base of all detectors: `forward(observation)` returns a `Detection`.

    Subclass this for a detector without a loop, and `IterativeDetector` for one with. Any parameters can be trained.
    On a CPU several threads call one detector at once, so `forward` must not store anything on `self`.

    Attributes:
        iterations: The length of `llr_by_iteration`.
        own_fingers_only: Set it if a bit is decided from its own user's samples. It is an input to `needs`.
        compilable: Set it if no shape or branch depends on the data. It is an input to `needs`.
        takes_alphabets: Set it if the detector works under a `Modulation`. It is an input to `needs`.
        trained_on: What `train` or a checkpoint says of its training: each setting's range or names, the `"steps"`,
            and the `"validation"` results. It is None if nothing is known.
        adjustable: The settings that may differ from those of a checkpoint which is loaded into it.

    Examples:
        >>> class Correlator(Detector):
        ...     def forward(self, observation):
        ...         return Detection((observation.amplitude * observation.samples).sum(1).transpose(0, 1)[None])
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> Correlator()(packets.observe(snr_db=10)).llr.shape
        torch.Size([2, 5, 200])
    """

    iterations = 1
    own_fingers_only = False
    trained_on: dict[str, Any] | None = None
    adjustable: tuple[str, ...] = ("tolerance",)
    _decodes = False
    _derived = ("trained_on",)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_inherited_shortcuts(cls, Detector, "llr_of_first_user", "own_fingers_only", "takes_alphabets")
        if "llr_of_first_user" in vars(cls):
            cls.llr_of_first_user = with_optional_restricted(cls.llr_of_first_user)  # type: ignore[method-assign]

    def needs(self, scenario: Setup) -> Needs:
        """Return what this detector needs in a scenario, or raise an `InputError` if it cannot work there."""
        return Needs(
            own_fingers_only=self.own_fingers_only,
            takes_alphabets=self.takes_alphabets,
            static_shapes=self.is_static,
            independent_symbols=not any(part._stops_early for part in self.modules() if isinstance(part, Detector)),
        )

    @property
    def _stops_early(self) -> bool:
        """Whether it stops when a whole packet has converged, which ties its symbols."""
        return False

    def multiplications(self, observation: Observation) -> PerBit:
        """Return the multiplications and divisions that one iteration spends on each bit, [batch, users, symbols]."""
        raise _uncounted(self)

    def llr_of_first_user(self, observation: Observation, restricted: Observation | None = None) -> Tensor:
        """Return user 0's LLRs, [iterations, batch, 1, symbols]. Override it only if there is a shortcut.

        Args:
            observation: That of all users.
            restricted: `observation.of_first_user()`, if it is at hand.
        """
        return detect(self, observation, users=1).llr_by_iteration[:, :, :1]

    def predicted_ber(self, scenario: Setup, snr_db: float) -> list[float] | None:
        """Return the BER after each iteration that a theory predicts, which a sweep then draws over what it counts.

        The default is None, for a detector without a theory of this scenario.
        """
        return None

    def pulse_llr(self, observation: Observation, prior: PulsePriors) -> PerPulse | None:
        """Return the λ₁ that a first iteration gives for these λ₂, from which the EXIT chart is drawn.

        The default is None, for a detector that passes no messages between pulses and has no such chart.
        """
        return None


class PulseDetector(Layer):
    """The base of the layers that `TurboDetector` iterates: `forward(observation, prior)` returns λ₁ for all pulses.

    The priors λ₂ and the extrinsic LLRs λ₁ are [users, frames, batch, symbols]. A pulse's λ₁ must not depend on its
    own prior. To work on chips in place of pulses, override `front_end`.

    Attributes:
        separable: Set it if `forward` reads the prior only through `observation.collisions`. The last iteration then
            leaves out the users that are not scored.
        compilable: Set it if no shape or branch depends on the data. It is an input to `needs`.
        takes_alphabets: Set it if the layer works under a `Modulation`. It is an input to `needs`.

    Examples:
        >>> class Cancel(PulseDetector):
        ...     def forward(self, observation, prior):
        ...         residual = observation.samples - observation.collisions.interference(torch.tanh(prior / 2))
        ...         return 2 * observation.amplitude * residual / observation.noise_variance
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> uwb.TurboDetector(Cancel())(packets.observe(snr_db=10)).llr.shape
        torch.Size([2, 5, 200])
    """

    separable = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        drop_inherited_shortcuts(cls, PulseDetector, "without_prior", "separable", "takes_alphabets")

    def front_end(self, observation: Observation) -> Observation | Chips:
        """Return what `forward` is given: the observation itself, or `observation.chips()`."""
        return observation

    def forward(self, observation: Observation, prior: PulsePriors) -> PerPulse:
        """Return λ₁, given what `front_end` returned and the priors λ₂."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(observation, prior)")

    def without_prior(self, observation: Observation) -> PerPulse:
        """Return λ₁ for priors of zero. Override it only if there is a shortcut."""
        shape = observation.collisions.pulses.offset.shape if _is_narrowed(observation) else observation.shape
        return self(observation, observation.samples.new_zeros(shape))

    def needs(self, scenario: Setup) -> Needs:
        """Return what this layer needs in a scenario. One with its own `front_end` is taken to work on chips."""
        on_chips = overrides(self, PulseDetector, "front_end")
        return Needs(
            view="chips" if on_chips else "samples",
            own_fingers_only=not on_chips,
            takes_alphabets=self.takes_alphabets,
            static_shapes=self.is_static,
        )

    def multiplications(self, observation: Observation) -> PerBit:
        """Return the multiplications and divisions that one call spends on each bit, [batch, users, symbols]."""
        raise _uncounted(self)


def multiplications(detector: Detector, observation: Observation) -> PerBit:
    """Count the multiplications and divisions that a detector spends on each bit in one iteration.

    A pulse costs 3 for each collider that it cancels. On top of that it costs 2 if it enumerates none, and
    2ⁿ·(n + 5) + 1 if it enumerates n. A chip that a bit reaches costs 4. A joint detector's bit costs its share of the
    factorisation, which for K users is K²/3 + 2K + 6. Work that all iterations share, additions, exp, log and tanh are
    not counted. A class of your own is counted by its method of this name.

    Args:
        detector: The detector to count.
        observation: The packets whose collisions decide the count.

    Returns:
        A count for each bit, [batch, users, symbols].

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> int(multiplications(uwb.MmsePic(), packets.observe(snr_db=10))[0, 0, 0])
        24
    """
    users, _, batch, symbols = observation.shape
    counts = require_detector(detector).multiplications(observation)
    return torch.as_tensor(counts, device=observation.samples.device).expand(batch, users, symbols)


def require_detector(detector: Any, name: str = "detector") -> Detector:
    """Return a detector, which may be inside the wrapper of `torch.compile`."""
    inner = without_compiled_wrapper(detector)
    if isinstance(inner, PulseDetector):
        raise InputError(f"{name} is not a Detector but a {type(inner).__name__}; wrap it in TurboDetector")
    if not isinstance(inner, Detector):
        raise InputError(f"{name} must be a Detector, not {detector!r:.80}; pass an instance of a subclass of that")
    return inner


def without_compiled_wrapper(module: Any) -> Any:
    """Return the module inside the wrapper of `torch.compile`, or any other as it is."""
    inner = getattr(module, "_orig_mod", module)
    if inner is not module and has_own_hooks(module):
        raise InputError(
            f"{type(inner).__name__} has a hook on its torch.compile wrapper, which is "
            "taken off; register the hook on the module inside"
        )
    return inner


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
    """Return user 0's LLRs by iteration, by the detector's shortcut if it may be used."""
    if not may_stand_in(detector, "llr_of_first_user"):
        return Detector.llr_of_first_user(detector, observation)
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


def checked_prior(prior: Tensor | None, observation: Observation) -> Tensor | None:
    """Return a caller's LLRs [batch, users, symbols], in the observation's precision and without infinities."""
    if prior is None:
        return None
    users, _, batch, symbols = observation.shape
    require_tensor("prior", prior, {"batch": batch, "users": users, "symbols": symbols}, observation.samples.device)
    if bool(prior.isnan().any()):
        raise InputError("prior holds NaN; use 0 for a bit of which nothing is known")
    return prior.to(observation.samples.dtype).clamp(-_CERTAIN, _CERTAIN)


def error_share(margin: _Array) -> _Array:
    """What a bit adds to an error count, given its LLR times the true bit. An LLR of 0 is a coin toss, and adds ½."""
    return 1 - ((margin > 0) * 0.5 + (margin >= 0) * 0.5)


def _is_narrowed(seen: Observation | Chips) -> bool:
    return isinstance(seen, Observation) and seen.shape[0] < seen.collisions.taps.shape[1]


def _uncounted(layer: Layer) -> InputError:
    return InputError(f"{type(layer).__name__} does not count its multiplications; define multiplications(observation)")
