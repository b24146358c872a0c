"""Marginalising over many pulses' colliders: grouped by their number, so that no pulse is padded to the worst."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from thiruwb_torch._kernels import hypotheses
from thiruwb_torch._kernels.indexing import LANES, padded, take
from thiruwb_torch._support.devices import budget_bytes
from thiruwb_torch._support.trees import CachingTree, cached

# For some pulses with n colliders each, and n: the places [n, pulses] of their pairs.
Finder = Callable[[Tensor, int], Tensor]
# Temporaries of one chunk, counted in tensors of [hypotheses, pulses].
_TEMPORARIES = 4


@dataclass(frozen=True, eq=False)
class Enumeration(CachingTree):
    pulses: Tensor  # the flat indices of those with any colliders, chunk after chunk
    padded: Tensor  # the same, with the last of each chunk repeated up to whole vectors
    sizes: list[int]  # of the chunks, without that padding
    pairs: list[Tensor]  # for each chunk, flat indices [colliders, pulses]
    gains: list[Tensor]
    fits: bool  # whether all chunks' temporaries together are within the budget

    def llr(self, samples: Tensor, amplitude: Tensor, variance: Tensor, pair_priors: Tensor | None) -> Tensor:
        """Return each pulse's LLR, given samples = amplitude·b + Σ gain·bₚ + Gaussian noise."""
        llr = torch.addcmul(variance.new_zeros(()), amplitude, samples, value=2) / variance
        if not self.pairs:
            return llr
        samples, amplitude, variance = (
            take(values.expand_as(llr), self.padded) for values in (samples, amplitude, variance)
        )
        unit, sizes, found = hypotheses.unit_of(variance), [chunk.shape[1] for chunk in self.pairs], []
        parts = zip(hypotheses.residuals(samples, amplitude, unit).split(sizes, 2), unit.split(sizes), strict=True)
        for chunk, part in enumerate(parts):
            priors = None if pair_priors is None else take(pair_priors, self.pairs[chunk])
            if self.fits:
                found.append(hypotheses.marginalise(*part, self._levels(chunk, priors is not None), priors))
            elif torch.is_grad_enabled():
                found.append(checkpoint(_llr, *part, self.gains[chunk], priors, use_reentrant=False))
            else:
                found.append(_llr(*part, self.gains[chunk], priors))
        found = [values[:size] for values, size in zip(found, self.sizes, strict=True)]
        return llr.flatten().scatter_(0, self.pulses, torch.cat(found)).view(llr.shape)

    @cached
    def _levels(self, chunk: int, has_priors: bool) -> Tensor:
        return hypotheses.levels(self.gains[chunk], has_priors)


def plan_enumeration(groups: dict[int, Tensor], find: Finder, gain: Tensor, memory_mb: float | None) -> Enumeration:
    """Cut the pulses, listed by their number of colliders, into chunks whose temporaries fit in `memory_mb`."""
    budget = budget_bytes(memory_mb, gain.device) // (_TEMPORARIES * gain.element_size())
    parts, whole, chunks = [], [], []
    for colliders, group in groups.items():
        most = max(1, budget >> (colliders + 1))
        for part in group.split(most):
            parts.append(part)
            # In whole vectors, a pulse rounds alike whichever others share its batch.
            whole.append(padded(part, LANES) if most >= LANES else part)
            chunks.append(find(whole[-1], colliders))
    fits = sum(len(group) << (colliders + 1) for colliders, group in groups.items()) <= budget
    pulses, repeated = (torch.cat([gain.new_zeros(0, dtype=torch.int64), *places]) for places in (parts, whole))
    return Enumeration(pulses, repeated, list(map(len, parts)), chunks, [take(gain, chunk) for chunk in chunks], fits)


def marginalise(
    planned: Callable[[], Enumeration],
    gain: Tensor | None,
    samples: Tensor,
    amplitude: Tensor,
    variance: Tensor,
    priors: Tensor | None,
) -> Tensor:
    """Marginalise by a plan; or in compiled code, over all the rows of `gain` if it is given."""
    if gain is not None and torch.compiler.is_compiling():
        unit = hypotheses.unit_of(variance)
        return hypotheses.unrolled_llr(samples * unit, amplitude * unit, gain * unit, priors)
    plan = planned()
    return plan.llr(samples, amplitude, variance, priors if priors is None or not plan.pairs else priors.contiguous())


def _llr(residuals: Tensor, unit: Tensor, gains: Tensor, priors: Tensor | None) -> Tensor:
    return hypotheses.marginalise(residuals, unit, hypotheses.levels(gains, priors is not None), priors)
