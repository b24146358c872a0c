"""Iterations on the joint model, with a Gaussian belief about each bit: precision Λ, and γ = Λ·mean."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from thiruwb_torch.coding.interleaved import SymbolCode
from thiruwb_torch.detectors.iterative import Iteration, IterativeDetector
from thiruwb_torch.frontend.joint.choice import joint_model
from thiruwb_torch.frontend.observation import Observation

# The iterations never grow surer of a bit than this. Only a prior can.
_LEAST_VARIANCE = 1e-3
Belief = tuple[Tensor, Tensor]


class _GaussianBeliefs(IterativeDetector):
    _learnable = ("damping", "scale", "noise")

    def _iterate(self, observation: Observation, prior: Tensor | None, code: SymbolCode | None) -> Iterator[Iteration]:
        model = joint_model(observation.collisions)
        observed, variance = (
            model.observe(observation.samples),
            observation.chip_noise_variance.to(model.dtype)[:, None],
        )
        belief, least = (variance.new_ones(1), variance.new_zeros(1)), variance.new_full((), _LEAST_VARIANCE)
        if prior is not None:
            belief = _matching(prior[:, 0].to(model.dtype), variance.new_full((), torch.finfo(model.dtype).eps ** 0.5))
            least = least.minimum(1 / belief[0])
        steps = self.schedule.steps(variance)
        for step, following in zip(steps, [*steps[1:], None], strict=True):
            precision, shift = belief
            noise = step.noise * variance
            mean, spread = model.solve(observed, noise * precision, noise * shift)
            # Without its own belief, what the samples and the other bits say of each bit.
            sharpness = 1 / (noise * spread).clamp(min=torch.finfo(model.dtype).tiny ** 0.25)
            cavity = (sharpness - precision, mean * sharpness - shift)
            extrinsic = (2 * step.scale * cavity[1]).to(observation.samples.dtype)[:, None]
            llr, decided = self.decide(extrinsic, prior, code)
            yield Iteration(extrinsic, llr, None, decided)
            if following is not None:
                proposed = self._update(_matching(llr[:, 0].to(model.dtype), least), cavity, belief)
                damped = (following.damp(proposed[0], precision), following.damp(proposed[1], shift))
                # A learned damping can be negative, and then overshoots zero.
                belief = _where_positive(damped, proposed)

    def _update(self, matched: Belief, cavity: Belief, before: Belief) -> Belief:
        raise NotImplementedError


class MmsePic(_GaussianBeliefs):
    """MMSE with parallel interference cancellation. Iteration 1 is `Lmmse`.

    From Λ = 1 and γ = 0, with R and z divided by σ², each iteration finds

        S = (R + diag Λ)⁻¹,    μ = S·(z + γ),    h = μ/diag S − γ,    LLR = 2h + prior

    and then, with m = tanh(LLR/2) and v = max(1 − m², 10⁻³), sets Λ = 1/v and γ = m/v. `damping` keeps that share of
    the old Λ and γ. `learn` makes "damping", "scale" (on h) and "noise" (on σ²) parameters for each iteration.

    It maps an `Observation`, and optional priors [batch, users, symbols], to a `Detection`.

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

    A bit whose new Λ is not positive keeps its old belief.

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
