"""What the exact, Gaussian and hybrid detectors share: which colliders to enumerate, and in what groups."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from thiruwb_torch._kernels import hypotheses
from thiruwb_torch._kernels.arithmetic import widest
from thiruwb_torch._kernels.indexing import LANES, padded, places_by_value, take
from thiruwb_torch._support.checks import InputError, require_number
from thiruwb_torch._support.memory import budget_bytes, remember
from thiruwb_torch.detectors.base import PulseDetector, gaussian_llr
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.grid import PairGrid
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.pairs import Pairs
from thiruwb_torch.shapes import PerPulse, PulsePriors

MAX_COLLIDERS = 18
# Compiled code enumerates all of a frame's other users, colliding or not, which keeps its shapes static.
_MOST_STATIC_USERS = 6
# Temporaries of one chunk, counted in tensors of [hypotheses, pulses].
_TEMPORARIES = 4


@dataclass(frozen=True)
class Split:
    """The colliders that are enumerated, and the others."""

    gain: Tensor  # per pair; 0 for the others
    weak_power: Tensor | None = None  # per pulse
    weak_gain: Tensor | None = None  # per pair


@dataclass(frozen=True)
class _Plan:
    """Pulses grouped by their number of enumerated colliders, so that none is padded to the worst."""

    pulses: Tensor  # flat indices of those with any, chunk after chunk
    pairs: list[Tensor]  # for each chunk, flat indices [colliders, pulses]
    gains: list[Tensor]
    fits: bool  # whether all chunks' temporaries together are within the budget
    memo: dict[Hashable, Any] = field(default_factory=dict)

    def levels(self, has_priors: bool) -> list[Tensor]:
        """Of each chunk's interference."""
        return remember(self.memo, has_priors, lambda: [hypotheses.levels(gains, has_priors) for gains in self.gains])


class Enumerating(PulseDetector):
    """A pulse detector that enumerates colliders, in chunks whose temporaries fit in `memory_mb`."""

    separable = True
    _derived = ("_memory_mb",)

    def __init__(self, memory_mb: float | None) -> None:
        super().__init__()
        self._memory_mb = None if memory_mb is None else require_number("memory_mb", memory_mb, 0.001, 10**6)

    def forward(self, observation: Observation, prior: PulsePriors) -> PerPulse:
        return self._detect(observation, prior)

    def without_prior(self, observation: Observation) -> PerPulse:
        return self._detect(observation, None)

    def is_static(self, collisions: Collisions) -> bool:
        return isinstance(collisions.pairs, PairGrid) and collisions.taps.shape[1] <= _MOST_STATIC_USERS

    def prepare(self, collisions: Collisions) -> None:
        self.split(collisions)

    def split(self, collisions: Collisions) -> Split:
        whole, pairs = collisions.shared(self._key(), self._split), collisions.pairs
        weak_power = None if whole.weak_power is None else whole.weak_power[: pairs.shape[0]]
        weak_gain = None if whole.weak_gain is None else pairs.narrow(whole.weak_gain)
        return Split(pairs.narrow(whole.gain), weak_power, weak_gain)

    def _key(self) -> tuple:
        """What the split depends on."""
        raise NotImplementedError

    def _split(self, collisions: Collisions) -> Split:
        raise NotImplementedError

    def _detect(self, observation: Observation, prior: Tensor | None) -> Tensor:
        def likelihood() -> Likelihood:
            weak_power = self.split(observation.collisions).weak_power
            variance = observation.noise_variance if weak_power is None else observation.noise_variance + weak_power
            return self._likelihood(observation, observation.samples, variance)

        return remember(observation.memo, (*self._key(), self._memory_mb), likelihood).llr(prior)

    def _likelihood(self, observation: Observation, samples: Tensor, variance: Tensor) -> "Likelihood":
        collisions, plan = observation.collisions, None
        gain = self.split(collisions).gain
        if not (torch.compiler.is_compiling() and self.is_static(collisions)):
            key = (*self._key(), self._memory_mb, collisions.pairs.shape)
            plan = collisions.shared(key, lambda _: self._plan(collisions, gain))
        return Likelihood(collisions.pairs, gain, plan, samples, observation.amplitude, variance)

    def _plan(self, collisions: Collisions, gain: Tensor) -> _Plan:
        gain = gain.contiguous()
        count, find = collisions.pairs.choose(gain)
        groups = places_by_value(count)
        if collisions.pulses.packet is not None:
            # A picked symbol must round alike whichever others were picked.
            groups = {colliders: padded(group, LANES) for colliders, group in groups.items()}
        if (most := max(groups, default=0)) > MAX_COLLIDERS:
            raise InputError(
                f"{type(self).__name__} would enumerate {most} colliders of one pulse, past the limit of "
                f"{MAX_COLLIDERS}. Detectors that work at this load: sic (SoftCancellation), hybrid (Hybrid) and "
                "strongest (GaussianApproximation) with a small `strongest`, and lmmse"
            )
        budget = budget_bytes(self._memory_mb, gain.device) // (_TEMPORARIES * gain.element_size())
        chunks = [
            find(part, colliders)
            for colliders, group in groups.items()
            for part in group.split(max(1, budget >> (colliders + 1)))
        ]
        fits = sum(len(group) << (colliders + 1) for colliders, group in groups.items()) <= budget
        pulses = torch.cat([count.new_zeros(0, dtype=torch.int64), *groups.values()])
        return _Plan(pulses, chunks, [take(gain, chunk) for chunk in chunks], fits)


class Likelihood:
    """Of samples = amplitude·b + Σ gain·bₚ + Gaussian noise. It does not change from one iteration to the next."""

    def __init__(
        self,
        pairs: Pairs,
        gain: Tensor,
        plan: _Plan | None,
        samples: Tensor,
        amplitude: Tensor,
        variance: Tensor,
    ) -> None:
        self._pairs, self._plan = pairs, plan
        if plan is None:
            unit = hypotheses.unit_of(variance)
            self._static = (samples * unit, amplitude * unit, gain * unit)
            return
        self._alone, sizes = (samples, amplitude, variance), [chunk.shape[1] for chunk in plan.pairs]
        samples, amplitude, variance = (take(values.expand_as(samples), plan.pulses) for values in self._alone)
        unit = hypotheses.unit_of(variance)
        residuals = hypotheses.residuals(samples, amplitude, unit)
        self._parts = list(zip(residuals.split(sizes, 2), unit.split(sizes), strict=True)) if sizes else []

    def llr(self, prior: Tensor | None) -> Tensor:
        """λ₁, summed over the signs bₚ with their priors."""
        prior, plan = None if prior is None else self._pairs.of_other(prior), self._plan
        if plan is None:
            return hypotheses.unrolled_llr(*self._static, prior)
        flat, llrs = None if prior is None else prior.expand(self._pairs.cell.shape).flatten(), []
        for chunk, part in enumerate(self._parts):
            priors = None if flat is None else take(flat, plan.pairs[chunk])
            if plan.fits:
                llrs.append(hypotheses.marginalise(*part, plan.levels(priors is not None)[chunk], priors))
            elif torch.is_grad_enabled():
                llrs.append(checkpoint(_llr, *part, plan.gains[chunk], priors, use_reentrant=False))
            else:
                llrs.append(_llr(*part, plan.gains[chunk], priors))
        alone = gaussian_llr(*self._alone)
        return alone.flatten().scatter_(0, plan.pulses, torch.cat(llrs)).view_as(alone) if llrs else alone


def _llr(residuals: Tensor, unit: Tensor, gains: Tensor, priors: Tensor | None) -> Tensor:
    return hypotheses.marginalise(residuals, unit, hypotheses.levels(gains, priors is not None), priors)


def split_strongest(collisions: Collisions, count: int) -> Split:
    """Enumerate each pulse's `count` largest |gain|. Ties go by user, then by time."""
    pairs, gain = collisions.pairs, collisions.gain
    users, frames, _, symbols = collisions.pulses.offset.shape
    # Signs of differences stand in for comparisons, since arithmetic is several times faster than masks.
    dtype = gain.dtype if users * frames * symbols <= 2**24 else widest(gain.dtype, gain.device)
    countdown = torch.arange(users * symbols * frames, 0, -1, device=gain.device, dtype=dtype)
    precedence = pairs.of_other(countdown.view(users, symbols, 1, frames).transpose(1, 3).contiguous())
    left = gain.detach().abs().to(dtype)
    # One round past the limit is enough for the plan to refuse.
    for _ in range(min(count, MAX_COLLIDERS + 1, len(left) if isinstance(pairs, PairGrid) else count)):
        tied = (left - pairs.of_own(pairs.largest(left))).sign_().add_(1).mul_(precedence)
        left.mul_(tied.sub_(pairs.of_own(pairs.largest(tied))).sign_()).abs_()
    strong_gain = gain * left.sub_(gain.detach().abs()).sign_().abs_().to(gain.dtype)
    weak_gain = gain - strong_gain
    return Split(strong_gain, pairs.total(weak_gain**2), weak_gain)
