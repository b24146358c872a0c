"""Iterations on the joint model, with a Gaussian belief about each bit: precision Λ, and γ = Λ·mean."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector, Loop
from thiruwb_torch.detectors.needs import Needs
from thiruwb_torch.detectors.schedule import Step
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.shapes import PerBit

# The iterations never grow surer of a bit than this. Only a prior can.
_LEAST_VARIANCE = 1e-3
Belief = tuple[Tensor, Tensor]


class OnTheJointModel(Detector):
    """What the detectors on `observation.joint_model()` tell the engine."""

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), view="joint")

    def multiplications(self, observation: Observation) -> PerBit:
        users, _, batch, symbols = observation.shape
        # The last term is for a bit's cavity and its new belief.
        each = round(observation.joint_model().multiplications) + 6
        return torch.full((batch, users, symbols), each, device=observation.samples.device)


class _GaussianBeliefs(OnTheJointModel, IterativeDetector):
    learnable = ("damping", "scale", "noise")

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations, each of which solves the joint model once."""
        model = observation.joint_model()
        variance = observation.chip_noise_variance.to(model.energy)[:, None, None]
        limits, least = torch.finfo(variance.dtype), variance.new_full((), _LEAST_VARIANCE)
        belief = (variance.new_ones(1), variance.new_zeros(1))
        if loop.prior is not None:
            belief = _matching(loop.prior.to(variance), variance.new_full((), limits.eps**0.5))
            least = least.minimum(1 / belief[0])
        for step, following in zip(loop.steps, [*loop.steps[1:], Step()], strict=True):
            (precision, shift), noise = belief, step.noise * variance
            mean, spread = model.solve(noise * precision, noise * shift)
            # Without its own belief, what the samples and the other bits say of each bit.
            sharpness = 1 / (noise * spread).clamp(min=limits.tiny**0.25)
            cavity = (sharpness - precision, mean * sharpness - shift)
            iteration = loop.decide((2 * step.scale * cavity[1]).to(observation.samples.dtype))
            yield iteration
            proposed = self._update(_matching(iteration.llr.to(variance), least), cavity, belief)
            damped = (following.damp(proposed[0], precision), following.damp(proposed[1], shift))
            # A learned damping can be negative, and then overshoots zero.
            belief = _where_positive(damped, proposed)

    def _update(self, matched: Belief, cavity: Belief, before: Belief) -> Belief:
        raise NotImplementedError


class MmsePic(_GaussianBeliefs):
    """MMSE with parallel interference cancellation, on the `JointModel`. Its first iteration is `Lmmse`.

    From Λ = 1 and γ = 0, with R and z divided by σ², each iteration finds

        S = (R + diag Λ)⁻¹,    μ = S·(z + γ),    h = μ/diag S − γ,    LLR = 2h + prior

    and then, with m = tanh(LLR/2) and v = max(1 − m², 10⁻³), sets Λ = 1/v and γ = m/v. It maps an `Observation`, and
    optional priors [batch, users, symbols], to a `Detection`.

    Args:
        iterations: How many iterations to run.
        damping: The share of the old Λ and γ that is kept, from 0 to 0.9.
        learn: Which of "damping", "scale" (on h) and "noise" (on σ²) become a parameter for each iteration. True takes
            all.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> MmsePic(iterations=3)(packets.observe(snr_db=10)).llr_by_iteration.shape
        torch.Size([3, 2, 5, 200])
    """

    def _update(self, matched: Belief, cavity: Belief, before: Belief) -> Belief:
        return matched


class ExpectationPropagation(_GaussianBeliefs):
    """Expectation propagation: `MmsePic`, with what the samples already say taken out of each new belief.

        Λ = 1/v − (1/diag S − Λ),    γ = m/v − h

    A bit whose new Λ is not positive keeps its old belief. It maps an `Observation`, and optional priors [batch, users,
    symbols], to a `Detection`.

    Args:
        iterations: How many iterations to run.
        damping: The share of the old Λ and γ that is kept, from 0 to 0.9.
        learn: Which of "damping", "scale" (on h) and "noise" (on σ²) become a parameter for each iteration. True takes
            all.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> bool((ExpectationPropagation(iterations=3)(packets.observe(snr_db=20)).llr * packets.bits > 0).all())
        True
    """

    def __init__(
        self,
        iterations: int = 2,
        *,
        damping: float = 0.5,
        learn: bool | Iterable[str] = False,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(iterations, damping=damping, learn=learn, tolerance=tolerance)

    def _update(self, matched: Belief, cavity: Belief, before: Belief) -> Belief:
        return _where_positive((matched[0] - cavity[0], matched[1] - cavity[1]), before)


def _where_positive(belief: Belief, otherwise: Belief) -> Belief:
    return torch.where(belief[0] > 0, belief[0], otherwise[0]), torch.where(belief[0] > 0, belief[1], otherwise[1])


def _matching(llr: Tensor, least_variance: Tensor) -> Belief:
    """The Gaussian with a bit's mean and variance."""
    mean = torch.tanh(llr / 2)
    precision = 1 / (1 - mean * mean).maximum(least_variance)
    return precision, mean * precision
