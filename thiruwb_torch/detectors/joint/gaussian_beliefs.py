"""Iterations on the joint model, with a Gaussian belief about each bit."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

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


class Gaussian(NamedTuple):
    """A Gaussian belief about each bit, in its natural parameters."""

    precision: Tensor  # Λ
    shift: Tensor  # γ = Λ·mean


class OnTheJointModel(Detector):
    """The base of the detectors on `observation.joint_model()`."""

    def needs(self, scenario: Setup) -> Needs:
        return replace(super().needs(scenario), view="joint", static_shapes=False)

    def multiplications(self, observation: Observation) -> PerBit:
        users, _, batch, symbols = observation.shape
        # The last term is for a bit's cavity and its new belief.
        each = round(observation.joint_model().multiplications) + 6
        device = observation.chip_noise_variance.device
        return torch.full((batch, users, symbols), each, device=device)


class _GaussianBeliefs(OnTheJointModel, IterativeDetector):
    """The loop of `MmsePic` and `ExpectationPropagation`, which differ in `_update`."""

    learnable = ("damping", "scale", "noise")

    def iterate(self, observation: Observation, loop: Loop) -> Iterator[Iteration]:
        """Yield the iterations, each of which solves the joint model once."""
        model = observation.joint_model()
        llr_dtype = observation.chip_noise_variance.dtype
        noise_variance = observation.chip_noise_variance.to(model.energy)[:, None, None]
        limits = torch.finfo(noise_variance.dtype)
        least_variance = noise_variance.new_full((), _LEAST_VARIANCE)
        if loop.prior is None:
            belief = Gaussian(noise_variance.new_ones(1), noise_variance.new_zeros(1))
        else:
            surest = noise_variance.new_full((), limits.eps**0.5)
            belief = _matching(loop.prior.to(noise_variance), surest)
            least_variance = least_variance.minimum(1 / belief.precision)

        next_steps = [*loop.steps[1:], Step()]
        for step, next_step in zip(loop.steps, next_steps, strict=True):
            noise = step.noise * noise_variance
            mean, spread = model.solve(noise * belief.precision, noise * belief.shift)
            precision = 1 / (noise * spread).clamp(min=limits.tiny**0.25)
            # The cavity is what the samples and the other bits' beliefs say of a bit.
            cavity = _divided(Gaussian(precision, mean * precision), belief)
            iteration = loop.decide((2 * step.scale * cavity.shift).to(llr_dtype))
            yield iteration

            posterior = _matching(iteration.llr.to(noise_variance), least_variance)
            proposed = self._update(posterior, cavity, belief)
            damped = Gaussian(
                next_step.damp(proposed.precision, belief.precision),
                next_step.damp(proposed.shift, belief.shift),
            )
            # A learned damping can be negative, and then overshoots zero.
            belief = _where_positive(damped, proposed)

    def _update(
        self, posterior: Gaussian, cavity: Gaussian, belief: Gaussian
    ) -> Gaussian:
        """Return each bit's next belief, before damping."""
        raise NotImplementedError


class MmsePic(_GaussianBeliefs):
    """MMSE with parallel interference cancellation, on the `JointModel`.

    From Λ = 1 and γ = 0, with G and z divided by σ², each iteration finds

        S = (G + diag Λ)⁻¹,    μ = S·(z + γ),    h = μ/diag S − γ,    LLR = 2h + prior

    and then, with m = tanh(LLR/2) and v = max(1 − m², 10⁻³), sets Λ = 1/v and γ = m/v.
    Its first iteration is `Lmmse`. It maps an `Observation`, and optional priors
    [batch, users, symbols], to a `Detection`.

    Args:
        iterations: How many iterations to run.
        damping: The share of the old Λ and γ that is kept, from 0 to 0.9.
        learn: Which of "damping", "scale" (on h) and "noise" (on σ²) become a parameter
            for each iteration. True takes all.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> MmsePic(iterations=3)(packets.observe(snr_db=10)).llr_by_iteration.shape
        torch.Size([3, 2, 5, 200])
    """

    def _update(
        self, posterior: Gaussian, cavity: Gaussian, belief: Gaussian
    ) -> Gaussian:
        return posterior


class ExpectationPropagation(_GaussianBeliefs):
    """Expectation propagation (EP) on the `JointModel`.

    It is `MmsePic`, with what the samples already say taken out of each new belief:

        Λ = 1/v − (1/diag S − Λ),    γ = m/v − h

    A bit whose new Λ is not positive keeps its old belief. The detector maps an
    `Observation`, and optional priors [batch, users, symbols], to a `Detection`.

    Args:
        iterations: How many iterations to run.
        damping: The share of the old Λ and γ that is kept, from 0 to 0.9.
        learn: Which of "damping", "scale" (on h) and "noise" (on σ²) become a parameter
            for each iteration. True takes all.
        tolerance: A packet keeps its LLRs once no soft bit moves by more than this.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> llr = ExpectationPropagation(iterations=3)(packets.observe(snr_db=20)).llr
        >>> torch.equal(llr.sign(), packets.bits)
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

    def _update(
        self, posterior: Gaussian, cavity: Gaussian, belief: Gaussian
    ) -> Gaussian:
        return _where_positive(_divided(posterior, cavity), belief)


def _divided(whole: Gaussian, part: Gaussian) -> Gaussian:
    """Return the quotient of two Gaussian densities."""
    return Gaussian(whole.precision - part.precision, whole.shift - part.shift)


def _where_positive(belief: Gaussian, otherwise: Gaussian) -> Gaussian:
    """Return a belief where its precision is positive, and elsewhere another."""
    is_positive = belief.precision > 0
    return Gaussian(
        torch.where(is_positive, belief.precision, otherwise.precision),
        torch.where(is_positive, belief.shift, otherwise.shift),
    )


def _matching(llr: Tensor, least_variance: Tensor) -> Gaussian:
    """Return the Gaussian with the mean and the variance of a bit with this LLR."""
    mean = torch.tanh(llr / 2)
    precision = 1 / (1 - mean * mean).maximum(least_variance)
    return Gaussian(precision, mean * precision)
