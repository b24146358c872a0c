"""The paper's turbo detector: a pulse detector and the symbol detector, in a loop."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

from torch import Tensor, nn

from thiruwb_torch._released.detectors import ReleasedTurboDetector
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.detectors.base import (
    PulseDetector,
    has_own_front_end,
    without_compiled_wrapper,
)
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import Needs, needs_of_all
from thiruwb_torch.detectors.schedule import LEARNABLE
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.detectors.shortcuts import may_stand_in
from thiruwb_torch.frontend.chips import Chips
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.link.pulses import per_bit
from thiruwb_torch.shapes import PerBit, PerPulse, PulsePriors

_DEFAULT_ITERATIONS = 2


class TurboDetector(IterativeDetector, ReleasedTurboDetector):
    """The paper's detector, which iterates between a pulse and a symbol detector.

    In each iteration, with the pulse detector's output x:

        λ₁ = (1 − damping)·scale·x + damping·(the last λ₁)
        Λ = Σ λ₁
        λ₂ = Λ − weight·λ₁

    The defaults give the paper's form. It maps an `Observation`, and optional priors
    [batch, users, symbols], to a `Detection`.

    Args:
        pulse_detector: The one that all iterations share, or a list with one for each
            iteration.
        iterations: How many iterations to run. None runs 2, or one for each pulse
            detector in a list.
        damping: The share of the last λ₁ that is kept, from 0 to 0.9.
        learn: Which of "damping", "scale", "weight", "noise" and "interference" become
            a parameter for each iteration, starting at the value that changes nothing.
            True takes all. The last two are factors on the noise variance and on the
            colliders' gains that the pulse detector assumes.
        tolerance: A packet keeps its LLRs once no soft bit tanh(Λ/2) moves by more than
            this.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> detector = TurboDetector(uwb.SoftCancellation(), iterations=2)
        >>> result = detector(packets.observe(snr_db=20))
        >>> bool((result.llr * packets.bits > 0).all()), result.llr_by_iteration.shape
        (True, torch.Size([2, 2, 5, 200]))
        >>> layers = [uwb.Exact(), uwb.SoftCancellation(), uwb.SoftCancellation()]
        >>> TurboDetector(layers).iterations
        3
    """

    learnable = LEARNABLE

    def __init__(
        self,
        pulse_detector: PulseDetector | Sequence[PulseDetector],
        iterations: int | None = None,
        *,
        damping: float = 0.0,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        checked = _checked_pulse_detector(pulse_detector)
        iterations = _iterations_of(checked, iterations)
        super().__init__(iterations, damping=damping, learn=learn, tolerance=tolerance)
        self.pulse_detector: Any = checked
        # Stored optimisers rely on the order of the parameters: the schedule's last.
        self._modules["schedule"] = self._modules.pop("schedule")

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations of the paper's loop."""
        feedback = None if loop.prior is None else per_bit(loop.prior)
        pulse_llr = None
        layers = self._layers(observation, loop.first_user_only)
        for step, (pulse_detector, seen) in zip(loop.steps, layers, strict=True):
            pulse_llr = step.blend(
                new=extrinsic_llr(pulse_detector, step.believed(seen), feedback),
                old=pulse_llr,
            )
            iteration = loop.decide(pulse_llr)
            yield iteration
            feedback = self.symbol_detector.feedback(
                iteration.llr, pulse_llr, step.weight
            )

    def needs(self, scenario: Setup) -> Needs:
        needs = needs_of_all([layer.needs(scenario) for layer in self._distinct()])
        if self.tolerance is None:
            return needs
        # Stopping on convergence branches on the LLRs of a whole packet.
        return replace(needs, static_shapes=False, independent_symbols=False)

    def multiplications(self, observation: Observation) -> PerBit:
        counts = [layer.multiplications(observation) for layer in self._distinct()]
        if len(counts) == 1:
            return counts[0]
        return cast(Tensor, sum(counts)) / len(counts)

    def pulse_llr(
        self, observation: Observation, prior: PulsePriors
    ) -> PerPulse | None:
        first = self._distinct()[0]
        return None if has_own_front_end(first) else first(observation, prior)

    def lone_user_gain(self) -> Tensor | float:
        gain: Tensor | float = 0.0
        for step in self.schedule.steps(None):
            new_share = (1 - step.damping) * step.scale / step.noise
            gain = new_share + step.damping * gain
        return gain

    def prepare(self, collisions: Collisions) -> None:
        for layer in self._distinct():
            layer.prepare(collisions)

    def _distinct(self) -> list[PulseDetector]:
        """Return the pulse detectors: the shared one, or one for each iteration."""
        if isinstance(self.pulse_detector, nn.ModuleList):
            return cast(list[PulseDetector], list(self.pulse_detector))
        return [self.pulse_detector]

    def _layers(
        self, observation: Observation, first_user_only: bool
    ) -> Iterator[tuple[PulseDetector, Observation | Chips]]:
        """Yield each iteration's pulse detector, with the view that it is given."""
        layers = self._distinct()
        for number in range(self.iterations):
            # A shared pulse detector's view is made once.
            if number < len(layers):
                layer = layers[number]
                seen = layer.front_end(observation)
            is_last = number == self.iterations - 1
            if first_user_only and is_last and is_separable(layer):
                yield layer, observation.of_first_user()
            else:
                yield layer, seen


def _checked_pulse_detector(given: Any) -> PulseDetector | nn.ModuleList:
    """Check the argument `pulse_detector`, and return it as a module."""
    is_listed = isinstance(given, list | tuple | nn.ModuleList)
    layers = list(given) if is_listed else [given]
    # Only a whole detector is compiled.
    layers = [without_compiled_wrapper(layer) for layer in layers]
    if not layers or not all(isinstance(layer, PulseDetector) for layer in layers):
        raise InputError(
            "pulse_detector must be an instance of a PulseDetector class, or a list, "
            f"not {given!r}"
        )
    if len({has_own_front_end(layer) for layer in layers}) > 1:
        raise InputError(
            "pulse_detector lists some on pulses and some on chips, whose messages "
            "differ; use one kind"
        )
    return nn.ModuleList(layers) if is_listed else layers[0]


def _iterations_of(pulse_detector: nn.Module, given: int | None) -> int:
    """Return the number of iterations, which a list of pulse detectors decides."""
    if not isinstance(pulse_detector, nn.ModuleList):
        return _DEFAULT_ITERATIONS if given is None else given
    listed = len(pulse_detector)
    if given is not None and given != listed:
        raise InputError(
            f"iterations={given}, but {listed} pulse detectors are listed; give one "
            "for each"
        )
    return listed


def is_separable(detector: PulseDetector) -> bool:
    """Return whether a pulse detector may be run for user 0 alone."""
    return detector.separable and may_stand_in(detector, "separable")


def extrinsic_llr(
    detector: PulseDetector, seen: Observation | Chips, prior: Tensor | None
) -> Tensor:
    """Call a pulse detector, and check the extrinsic LLRs λ₁ that it returns.

    Args:
        detector: The pulse detector.
        seen: What its `front_end` returned.
        prior: The priors λ₂, which broadcast to all users' messages. None is zeros.
    """
    if prior is not None:
        if prior.shape[1:] != seen.shape[1:]:
            prior = prior.expand(-1, *seen.shape[1:])
        llr = detector(seen, prior)
    elif may_stand_in(detector, "without_prior"):
        llr = detector.without_prior(seen)  # type: ignore[arg-type]
    else:
        llr = PulseDetector.without_prior(detector, seen)  # type: ignore[arg-type]

    if not isinstance(llr, Tensor):
        raise _wrong_output(detector, seen, f"a {type(llr).__name__}")
    if llr.shape != seen.shape:
        raise _wrong_output(detector, seen, f"shape {list(llr.shape)}")
    return llr


def _wrong_output(
    detector: PulseDetector, seen: Observation | Chips, returned: str
) -> InputError:
    return InputError(
        f"{type(detector).__name__} returned {returned}; a pulse detector must return "
        f"observation.shape, {list(seen.shape)}"
    )
