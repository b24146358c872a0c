"""The base classes of detectors, and the checked way to call one.

A `Detector` turns an observation into LLRs of bits. A `PulseDetector` turns it into
LLRs of pulses, and is the part that `TurboDetector` iterates.
"""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._released.detectors import ReleasedLayer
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
        llr_by_iteration: The LLRs Λ after each iteration,
            [iterations, batch, users, symbols].
        pulse_llr_by_iteration: If traced, the extrinsic LLRs λ₁ in time order,
            [iterations, batch, users, symbols * messages of a bit].
        feedback_by_iteration: If traced, the feedback λ₂ in the same shape.
        iterations_used: If the detector stops on convergence, the iterations that each
            packet ran, [batch].
        symbol_llr: With a decoder, its final LLRs of the symbols that were sent,
            [batch, users, symbols].
        shares: For each of the detector's `share_names`, the share of each packet's
            symbols to which that applies, [batch].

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
    shares: dict[str, Tensor] = field(default_factory=dict)

    @property
    def llr(self) -> PerBit:
        """The final LLRs, [batch, users, symbols]."""
        return self.llr_by_iteration[-1]


class Layer(ReleasedLayer, RemembersItsStart):
    """The torch module that detectors and their parts derive from."""

    def prepare(self, collisions: Collisions) -> None:
        """Ask the collisions for whatever all SNRs share, so that it is cached.

        Compiled code would otherwise work it out again for each SNR.
        """

    def extra_repr(self) -> str:
        settings = plain_settings(self)
        return ", ".join(f"{name}={value!r}" for name, value in settings.items())


class Detector(Layer):
    """The base of all detectors: `forward(observation)` returns a `Detection`.

    Subclass this for a detector without a loop, and `IterativeDetector` for one with.
    Any parameters can be trained. On a CPU several threads call one detector at once,
    so `forward` must not store anything on `self`.

    Attributes:
        iterations: The length of `llr_by_iteration`.
        trained_on: What `train` or a checkpoint says of its training: each setting's
            range or names, the `"steps"`, and the `"validation"` results. It is None if
            nothing is known.
        adjustable: The settings that may differ from those of a checkpoint which is
            loaded into it.
        share_names: The names in the `shares` of its `Detection`, of which a sweep
            reports the means.

    Examples:
        >>> class Correlator(Detector):
        ...     def forward(self, observation):
        ...         correlation = (observation.amplitude * observation.samples).sum(1)
        ...         return Detection(correlation.transpose(0, 1)[None])
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> Correlator()(packets.observe(snr_db=10)).llr.shape
        torch.Size([2, 5, 200])
    """

    iterations = 1
    trained_on: dict[str, Any] | None = None
    adjustable: tuple[str, ...] = ("tolerance",)
    share_names: tuple[str, ...] = ()
    _has_gradient = True
    # Whether it is the estimated optimum, which only a sweep can give what it needs.
    _needs_sent_bits = False
    # Whether it holds a decoder, and so returns LLRs of the message bits.
    _decodes = False
    _derived = ("trained_on",)

    def needs(self, scenario: Setup) -> Needs:
        """Return what this detector needs and promises in a scenario.

        An override may raise an `InputError` if the detector cannot work there.
        """
        detectors = [part for part in self.modules() if isinstance(part, Detector)]
        stops_early = any(detector._stops_early for detector in detectors)
        return Needs(static_shapes=not stops_early, independent_symbols=not stops_early)

    def multiplications(self, observation: Observation) -> PerBit:
        """Return the multiplications and divisions that one iteration spends.

        There is a count for each bit, [batch, users, symbols].
        """
        raise _uncounted(self)

    def llr_of_first_user(self, observation: Observation) -> Tensor:
        """Return user 0's LLRs, [iterations, batch, 1, symbols].

        Override it only if there is a shortcut.
        """
        return detect(self, observation, users=1).llr_by_iteration[:, :, :1]

    def predicted_ber(self, scenario: Setup, snr_db: float) -> list[float] | None:
        """Return the BER that a theory predicts after each iteration.

        A sweep draws it over the BER that it counts. The default is None, for a
        detector without a theory of this scenario.
        """
        return None

    def pulse_llr(
        self, observation: Observation, prior: PulsePriors
    ) -> PerPulse | None:
        """Return the extrinsic LLRs λ₁ of a first iteration, given the priors λ₂.

        The EXIT chart is drawn from them. The default is None, for a detector that
        passes no messages between pulses and has no such chart.
        """
        return None

    @property
    def _stops_early(self) -> bool:
        """Whether it stops once a packet has converged, which ties its symbols."""
        return False


class PulseDetector(Layer):
    """The base of the layers that `TurboDetector` iterates.

    `forward(observation, prior)` takes the priors λ₂ of all pulses and returns their
    extrinsic LLRs λ₁, both [users, frames, batch, symbols]. A pulse's λ₁ must not
    depend on its own prior. To work on chips in place of pulses, override `front_end`.

    Attributes:
        separable: Set it if `forward` reads the prior only through
            `observation.collisions`. The last iteration then leaves out the users that
            are not scored.

    Examples:
        >>> class Cancel(PulseDetector):
        ...     def forward(self, seen, prior):
        ...         interference = seen.collisions.interference(torch.tanh(prior / 2))
        ...         residual = seen.samples - interference
        ...         return 2 * seen.amplitude * residual / seen.noise_variance
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> uwb.TurboDetector(Cancel())(packets.observe(snr_db=10)).llr.shape
        torch.Size([2, 5, 200])
    """

    separable = False

    def front_end(self, observation: Observation) -> Observation | Chips:
        """Return what `forward` is given: the observation, or `observation.chips()`."""
        return observation

    def forward(self, observation: Observation, prior: PulsePriors) -> PerPulse:
        """Return λ₁, given what `front_end` returned and the priors λ₂."""
        raise NotImplementedError(
            f"{type(self).__name__} must define forward(observation, prior)"
        )

    def without_prior(self, observation: Observation) -> PerPulse:
        """Return λ₁ for priors of zero. Override it only if there is a shortcut."""
        return self(observation, _zero_priors(observation))

    def needs(self, scenario: Setup) -> Needs:
        """Return what this layer needs and promises in a scenario.

        By default, one with its own `front_end` is taken to work on chips, and any
        other to decide from its own user's Rake samples.
        """
        if has_own_front_end(self):
            return Needs(view="chips", static_shapes=True)
        return Needs(view="samples", own_fingers_only=True, static_shapes=True)

    def multiplications(self, observation: Observation) -> PerBit:
        """Return the multiplications and divisions that one call spends.

        There is a count for each bit, [batch, users, symbols].
        """
        raise _uncounted(self)


def has_own_front_end(layer: PulseDetector) -> bool:
    """Return whether a pulse detector overrides `front_end`, and so works on chips."""
    return overrides(layer, PulseDetector, "front_end")


def _zero_priors(seen: Observation | Chips) -> Tensor:
    """Return priors of zero for all users, even if only user 0 is observed."""
    if not isinstance(seen, Observation):
        return seen.samples.new_zeros(seen.shape)
    collisions = seen.collisions
    is_narrowed = seen.shape[0] < collisions.taps.shape[1]
    shape = collisions.pulses.offset.shape if is_narrowed else seen.shape
    return seen.chip_noise_variance.new_zeros(shape)


def _uncounted(layer: Layer) -> InputError:
    return InputError(
        f"{type(layer).__name__} does not count its multiplications; define "
        "multiplications(observation)"
    )


def multiplications(detector: Detector, observation: Observation) -> PerBit:
    """Count the multiplications and divisions that a detector spends in one iteration.

    A pulse costs 3 for each collider that it cancels. On top of that it costs 2 if it
    enumerates none, and 2ⁿ·(n + 5) + 1 if it enumerates n. A chip that a bit reaches
    costs 4. A joint detector's bit costs its share of the factorisation, which for K
    users is K²/3 + 2K + 6. Work that all iterations share, additions, exp, log and tanh
    are not counted. A class of your own is counted by its method of this name.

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
    device = observation.chip_noise_variance.device
    return torch.as_tensor(counts, device=device).expand(batch, users, symbols)


def require_detector(
    detector: Any, name: str = "detector", *, may_be_told: bool = False
) -> Detector:
    """Check that an argument is a detector, and return it without a compile wrapper.

    Only a caller that can tell it the sent bits takes one that needs them.
    """
    inner = without_compiled_wrapper(detector)
    if isinstance(inner, PulseDetector):
        raise InputError(
            f"{name} is not a Detector but a {type(inner).__name__}; wrap it in "
            "TurboDetector"
        )
    if not isinstance(inner, Detector):
        raise InputError(
            f"{name} must be a Detector, not {detector!r:.80}; pass an instance of a "
            "subclass of that"
        )
    for part in inner.modules():
        is_told = may_be_told and part is inner
        if getattr(part, "_needs_sent_bits", False) and not is_told:
            raise InputError(
                f"{name} cannot be or hold {type(part).__name__} (ml), a reference "
                "that is told the sent bits; list that by itself in thiruwb-eval or "
                "evaluate, and use Search (search) here"
            )
    return inner


def without_compiled_wrapper(module: Any) -> Any:
    """Return the module inside the wrapper of `torch.compile`, or another as it is."""
    inner = getattr(module, "_orig_mod", module)
    if inner is not module and has_own_hooks(module):
        raise InputError(
            f"{type(inner).__name__} has a hook on its torch.compile wrapper, which is "
            "taken off; register the hook on the module inside"
        )
    return inner


def detect(
    detector: Detector,
    observation: Observation,
    *args: Any,
    users: int | None = None,
    **options: Any,
) -> Detection:
    """Call a detector, and check what it returns.

    If `users` is given, the detector may return the LLRs of only that many users.
    """
    detection = detector(observation, *args, **options)
    if not isinstance(detection, Detection):
        raise InputError(
            f"{type(detector).__name__} returned a {type(detection).__name__}; return "
            "Detection(llr_by_iteration)"
        )
    require_llrs(detector, detection.llr_by_iteration, observation, users)
    if detection.shares or detector.share_names:
        _require_shares(detector, detection.shares, batch=observation.shape[2])
    return detection


def _require_shares(detector: Detector, shares: Any, batch: int) -> None:
    """Check that a detection has a share of each packet for each announced name."""
    author = detector.get_submodule("detector") if detector._decodes else detector
    kind = type(author).__name__
    names = detector.share_names
    are_texts = isinstance(names, tuple | list) and all(
        isinstance(name, str) for name in names
    )
    if not are_texts or len(set(names)) < len(names):
        raise InputError(
            f"{kind}.share_names must be a tuple of distinct names, such as "
            f"('doubtful',), not {names!r:.60}"
        )
    if not isinstance(shares, dict):
        raise InputError(
            f"the shares of {kind} must be a dict by name, not {type(shares).__name__}"
        )
    if set(shares) != set(names):
        raise InputError(
            f"{kind} returned the shares {list(shares)}, but its share_names are "
            f"{list(names)}; give both the same names"
        )
    for name, share in shares.items():
        require_tensor(f"the share {name!r} of {kind}", share, {"batch": batch})


def first_user_llr(detector: Detector, observation: Observation) -> Tensor:
    """Return user 0's LLRs by iteration, through the detector's shortcut if allowed."""
    if not may_stand_in(detector, "llr_of_first_user"):
        return Detector.llr_of_first_user(detector, observation)
    llr = detector.llr_of_first_user(observation)
    require_llrs(detector, llr, observation, users=1)
    return llr[:, :, :1]


def require_llrs(
    detector: Detector, llr: Tensor, observation: Observation, users: int | None = None
) -> None:
    """Check a detector's LLRs by iteration, which are for `users` or for everyone.

    A wrong shape would broadcast against the sent bits, and give a wrong count.
    """
    all_users, _, batch, symbols = observation.shape
    shape: tuple[int, ...] = getattr(llr, "shape", ())
    is_narrowed = users is not None and len(shape) > 2 and shape[2] == users
    axes = {
        "iterations": None,
        "batch": batch,
        "users": users if is_narrowed else all_users,
        "symbols": None if detector._decodes else symbols,
    }
    name = f"the llr_by_iteration of {type(detector).__name__}"
    require_tensor(name, llr, axes)
    if not llr.is_floating_point():
        raise InputError(
            f"{name} must hold real LLRs, not {llr.dtype}; positive means +1"
        )


def checked_prior(prior: Tensor | None, observation: Observation) -> Tensor | None:
    """Check a caller's prior LLRs [batch, users, symbols].

    They are returned in the observation's precision, and without infinities.
    """
    if prior is None:
        return None
    users, _, batch, symbols = observation.shape
    like = observation.chip_noise_variance
    axes: dict[str, int | None] = {"batch": batch, "users": users, "symbols": symbols}
    require_tensor("prior", prior, axes, like.device)
    # An exported graph cannot branch on the values of a tensor.
    if not torch.compiler.is_exporting() and bool(prior.isnan().any()):
        raise InputError("prior holds NaN; use 0 for a bit of which nothing is known")
    return prior.to(like.dtype).clamp(-_CERTAIN, _CERTAIN)


def error_share(margin: _Array) -> _Array:
    """Return what each bit adds to an error count, given its LLR times its true value.

    A right bit adds 0 and a wrong one 1. An LLR of 0 is a coin toss, and adds ½.
    """
    is_right = margin > 0
    is_right_or_tied = margin >= 0
    return 1 - (is_right * 0.5 + is_right_or_tied * 0.5)
