"""The pulse and symbol detectors, unrolled."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, cast

from torch import Tensor, nn

from thiruwb_torch._released.detectors import ReleasedTurboDetector
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.settings import overrides
from thiruwb_torch.detectors.base import PulseDetector, without_compiled_wrapper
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


class _Default(int):
    """A default that can be told from the same number when it is given."""


TWO_UNLESS_LISTED = _Default(2)


class TurboDetector(IterativeDetector, ReleasedTurboDetector):
    """The paper's detector, which iterates between a pulse detector and the symbol detector.

    In each iteration, with the pulse detector's output x:

        λ₁ = (1 − damping)·scale·x + damping·(the last λ₁),    Λ = Σ λ₁,    λ₂ = Λ − weight·λ₁

    The defaults give the paper's form. It maps an `Observation`, and optional priors [batch, users, symbols], to a
    `Detection`.

    Args:
        pulse_detector: The one that all iterations share, or a list with one for each iteration.
        iterations: How many iterations to run. A list sets that by its length.
        damping: The share of the last λ₁ that is kept, from 0 to 0.9.
        learn: Which of "damping", "scale", "weight", "noise" and "interference" become a parameter for each iteration,
            starting at the value that changes nothing. True takes all. The last two are factors on the noise variance
            and on the colliders' gains that the pulse detector assumes.
        tolerance: A packet keeps its LLRs once no soft bit tanh(Λ/2) moves by more than this.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> result = TurboDetector(uwb.SoftCancellation(), iterations=2)(packets.observe(snr_db=20))
        >>> bool((result.llr * packets.bits > 0).all()), result.llr_by_iteration.shape
        (True, torch.Size([2, 2, 5, 200]))
        >>> TurboDetector([uwb.Exact(), uwb.SoftCancellation(), uwb.SoftCancellation()]).iterations
        3
    """

    learnable = LEARNABLE

    def __init__(
        self,
        pulse_detector: PulseDetector | Sequence[PulseDetector],
        iterations: int = TWO_UNLESS_LISTED,
        *,
        damping: float = 0.0,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        is_listed = isinstance(pulse_detector, list | tuple | nn.ModuleList)
        layers: list[Any] = list(cast(Sequence, pulse_detector)) if is_listed else [pulse_detector]
        # Only a whole detector is compiled.
        layers = [without_compiled_wrapper(layer) for layer in layers]
        if not layers or not all(isinstance(layer, PulseDetector) for layer in layers):
            raise InputError(
                f"pulse_detector must be an instance of a PulseDetector class, or a list, not {pulse_detector!r}"
            )
        if is_listed and not isinstance(iterations, _Default) and iterations != len(layers):
            raise InputError(
                f"iterations={iterations}, but {len(layers)} pulse detectors are listed; give one for each"
            )
        if len({overrides(layer, PulseDetector, "front_end") for layer in layers}) > 1:
            raise InputError(
                "pulse_detector lists some on pulses and some on chips, whose messages differ; use one kind"
            )
        super().__init__(len(layers) if is_listed else iterations, damping=damping, learn=learn, tolerance=tolerance)
        self.pulse_detector: Any = nn.ModuleList(layers) if is_listed else layers[0]
        # Parameters are listed in the order of their modules, which stored optimisers rely on.
        self._modules["schedule"] = self._modules.pop("schedule")

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations of the paper's loop."""
        feedback, pulse_llr = None if loop.prior is None else per_bit(loop.prior), None
        for step, (pulse_detector, seen) in zip(loop.steps, self._layers(observation, loop), strict=True):
            pulse_llr = step.blend(extrinsic_llr(pulse_detector, step.believed(seen), feedback), pulse_llr)
            iteration = loop.decide(pulse_llr)
            yield iteration
            feedback = self.symbol_detector.feedback(iteration.llr, pulse_llr, step.weight)

    def needs(self, scenario: Setup) -> Needs:
        needs = needs_of_all([layer.needs(scenario) for layer in self._distinct()])
        flags = [flag for flag in ("own_fingers_only", "takes_alphabets") if overrides(self, TurboDetector, flag)]
        return replace(
            needs,
            static_shapes=self.is_static
            if overrides(self, TurboDetector, "is_static")
            else self.tolerance is None and needs.static_shapes,
            independent_symbols=needs.independent_symbols and self.tolerance is None,
            **{flag: getattr(self, flag) for flag in flags},
        )

    def multiplications(self, observation: Observation) -> PerBit:
        counts = [layer.multiplications(observation) for layer in self._distinct()]
        return counts[0] if len(counts) == 1 else cast(Tensor, sum(counts)) / len(counts)

    def pulse_llr(self, observation: Observation, prior: PulsePriors) -> PerPulse | None:
        first = self._distinct()[0]
        return None if overrides(first, PulseDetector, "front_end") else first(observation, prior)

    def lone_user_gain(self) -> Tensor | float:
        gain: Tensor | float = 0.0
        for step in self.schedule.steps(None):
            gain = (1 - step.damping) * step.scale / step.noise + step.damping * gain
        return gain

    @property
    def own_fingers_only(self) -> bool:  # type: ignore[override]
        return not overrides(self._distinct()[0], PulseDetector, "front_end")

    @property
    def takes_alphabets(self) -> bool:  # type: ignore[override]
        return all(layer.takes_alphabets for layer in self._distinct())

    @property
    def compilable(self) -> bool:  # type: ignore[override]
        return all(layer.compilable for layer in self._distinct()) and self.tolerance is None

    def is_static(self, collisions: Collisions) -> bool:
        return all(layer.is_static(collisions) for layer in self._distinct()) and self.tolerance is None

    def prepare(self, collisions: Collisions) -> None:
        for layer in self._distinct():
            layer.prepare(collisions)

    def _distinct(self) -> list[PulseDetector]:
        layers = self.pulse_detector
        return cast(list[PulseDetector], list(layers) if isinstance(layers, nn.ModuleList) else [layers])

    def _layers(self, observation: Observation, loop: Loop) -> Iterator[tuple[PulseDetector, Observation | Chips]]:
        """Yield each iteration's pulse detector, with what it looks at."""
        layers = self._distinct()
        for number in range(self.iterations):
            if number < len(layers):
                layer = layers[number]
                seen = layer.front_end(observation)
            is_narrowed = loop.first_user_only and number == self.iterations - 1 and is_separable(layer)
            yield layer, observation.of_first_user() if is_narrowed else seen


def is_separable(detector: PulseDetector) -> bool:
    """Return whether a pulse detector may be run for user 0 alone."""
    return detector.separable and may_stand_in(detector, "separable")


def extrinsic_llr(detector: PulseDetector, seen: Observation | Chips, prior: Tensor | None) -> Tensor:
    """Return a pulse detector's λ₁, for priors that are None or broadcast to all users' messages."""
    if prior is None and may_stand_in(detector, "without_prior"):
        llr = detector.without_prior(seen)  # type: ignore[arg-type]
    elif prior is None:
        llr = PulseDetector.without_prior(detector, seen)  # type: ignore[arg-type]
    else:
        llr = detector(seen, prior if prior.shape[1:] == seen.shape[1:] else prior.expand(-1, *seen.shape[1:]))
    if not isinstance(llr, Tensor) or llr.shape != seen.shape:
        found = f"shape {list(llr.shape)}" if isinstance(llr, Tensor) else f"a {type(llr).__name__}"
        raise InputError(
            f"{type(detector).__name__} returned {found}; a pulse detector must return observation.shape, "
            f"{list(seen.shape)}"
        )
    return llr
