"""The pulse and symbol detectors, unrolled."""

from collections.abc import Iterable, Iterator

from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.settings import overrides
from thiruwb_torch.coding.interleaved import SymbolCode
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, stack_bits
from thiruwb_torch.frontend.chips import Chips
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.observation import Observation


class TurboDetector(IterativeDetector):
    """Iterates between a pulse detector and the symbol detector. The defaults give the paper's detector.

    In iteration n, with the pulse detector's output x:

        λ₁ = (1 − damping)·scale·x + damping·(the last λ₁),    Λ = Σ λ₁,    λ₂ = Λ − weight·λ₁

    `learn` makes any of "damping", "scale", "weight", "noise" and "interference" (True: all) a parameter for each
    iteration, which starts at the value that changes nothing. The last two are factors on the noise variance and on
    the colliders' gains that the pulse detector assumes. With `tolerance`, a packet keeps its LLRs once no soft bit
    tanh(Λ/2) moves by more than that.

    >>> import torch, thiruwb_torch as uwb
    >>> generator = torch.Generator().manual_seed(0)
    >>> link = uwb.System(symbols=10).draw_link(uwb.Ieee3a(1), 4, generator)
    >>> bits = link.random_bits(generator)
    >>> observation = uwb.Rake(25)(link.transmit(bits) + link.random_noise(0.01, generator), link, 0.01)
    >>> result = TurboDetector(uwb.SoftCancellation(), iterations=2)(observation)
    >>> bool((result.llr * bits > 0).all()), result.llr_by_iteration.shape
    (True, torch.Size([2, 4, 5, 10]))
    """

    def __init__(
        self,
        pulse_detector: PulseDetector,
        iterations: int = 2,
        *,
        damping: float = 0.0,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(iterations, damping=damping, learn=learn, tolerance=tolerance)
        if not isinstance(pulse_detector, PulseDetector):
            raise InputError(f"pulse_detector must be an instance of a PulseDetector class, not {pulse_detector!r}")
        self.pulse_detector = pulse_detector
        # Parameters are listed in the order of their modules, which stored optimisers rely on.
        self._modules["schedule"] = self._modules.pop("schedule")

    def _iterate(
        self,
        observation: Observation,
        prior: Tensor | None,
        code: SymbolCode | None,
        last: Observation | None = None,
    ) -> Iterator[Iteration]:
        """The paper's loop. Its final iteration may be given `last`, which observes fewer users."""
        seen = self.pulse_detector.front_end(observation)
        feedback, pulse_llr = None if prior is None else prior.expand(seen.shape), None
        for number, step in enumerate(self.schedule.steps(observation.samples), 1):
            given = last if last is not None and number == self.iterations else seen
            pulse_llr = step.blend(self._pulse_llr(step.believed(given), feedback), pulse_llr)
            llr, decided = self.decide(pulse_llr, prior, code)
            yield Iteration(pulse_llr, llr, step.weight, decided)
            if number < self.iterations:
                feedback = self.symbol_detector.feedback(llr, pulse_llr, step.weight)

    def _pulse_llr(self, seen: Observation | Chips, prior: Tensor | None) -> Tensor:
        detector = self.pulse_detector
        llr = detector.without_prior(seen) if prior is None else detector(seen, prior)  # type: ignore[arg-type]
        if not isinstance(llr, Tensor) or llr.shape != seen.shape:
            found = f"shape {list(llr.shape)}" if isinstance(llr, Tensor) else f"a {type(llr).__name__}"
            raise InputError(
                f"{type(detector).__name__} returned {found}; a pulse detector must return "
                f"observation.shape, {list(seen.shape)}"
            )
        return llr

    def llr_of_first_user(self, observation: Observation, restricted: Observation | None = None) -> Tensor:
        if not self.pulse_detector.separable or self.tolerance is not None:
            return super().llr_of_first_user(observation)
        steps = self._iterate(observation, None, None, restricted or observation.of_first_user())
        return stack_bits([step.llr[:1] for step in steps])

    def lone_user_gain(self) -> Tensor | float:
        gain: Tensor | float = 0.0
        for step in self.schedule.steps(None):
            gain = (1 - step.damping) * step.scale / step.noise + step.damping * gain
        return gain

    @property
    def on_chips(self) -> bool:
        return overrides(self.pulse_detector, PulseDetector, "front_end")

    @property
    def own_fingers_only(self) -> bool:  # type: ignore[override]
        return not self.on_chips

    @property
    def takes_alphabets(self) -> bool:  # type: ignore[override]
        return self.pulse_detector.takes_alphabets

    @property
    def compilable(self) -> bool:  # type: ignore[override]
        return self.pulse_detector.compilable and self.tolerance is None

    def is_static(self, collisions: Collisions) -> bool:
        return self.pulse_detector.is_static(collisions) and self.tolerance is None

    def prepare(self, collisions: Collisions) -> None:
        self.pulse_detector.prepare(collisions)
