"""The problem that every search solves: the likeliest word of a group of bits."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul, matvec, widest
from thiruwb_torch._support.devices import by_device
from thiruwb_torch.frontend.linear import LinearModel

# A prior LLR past this is as good as certain, and would only round the samples away.
SUREST_PRIOR = 60.0


def signs(llr: Tensor) -> Tensor:
    """Return the bits that LLRs decide. An LLR of 0 decides +1."""
    return torch.ones_like(llr).masked_fill(llr < 0, -1)


@dataclass(frozen=True)
class Problem:
    """Some independent groups of n bits. A word is a value of ±1 for each of its bits.

    G and z are divided by σ², so a word's cost is its negative log-probability:

        cost(b) = bᵀ·G·b/2 − zᵀ·b − priorᵀ·b/2
    """

    gram: Tensor  # G, [groups, n, n]
    matched: Tensor  # z, [groups, n]
    prior: Tensor  # [groups, n]

    @property
    def energy(self) -> Tensor:
        """The diagonal of G, [groups, n]."""
        return self.gram.diagonal(dim1=1, dim2=2)

    def cost(self, words: Tensor) -> Tensor:
        """Return the cost of words [groups, words, n], as [groups, words]."""
        pull = (self.matched + self.prior / 2)[:, None]
        return (words * (matmul(words, self.gram) / 2 - pull)).sum(2)

    def conditional_llr(self, words: Tensor) -> Tensor:
        """Return each bit's LLR if its word's other bits are right, [groups, words, n].

        Times the bit, it is what flipping that bit adds to the cost.
        """
        residual = self.matched[:, None] - matmul(words, self.gram)
        return 2 * (residual + self.energy[:, None] * words) + self.prior[:, None]

    def misfit(self, word: Tensor) -> Tensor:
        """Return how far a word's residual is too large, in standard deviations.

        For the word that was sent, z − G·word is noise of covariance G. Its power is
        then nearly a χ² variable, of which the cube root is nearly normal.
        """
        is_sent = self.energy > 0
        per_energy = torch.where(is_sent, 1 / self.energy, 0)
        bits = is_sent.sum(1).clamp(min=1)
        residual = self.matched - matvec(self.gram, word)
        power = (residual.square() * per_energy).sum(1) / bits

        # Correlated bits share their noise, which leaves fewer degrees of freedom.
        correlation = (matvec(self.gram.square(), per_energy) * per_energy).sum(1)
        freedom = bits.square() / correlation.clamp(min=1)
        return (power ** (1 / 3) - 1) * (4.5 * freedom).sqrt()

    def whitened_misfit(self, word: Tensor) -> Tensor:
        """Return a `misfit` that also sees the weak directions of G, at a cost of n³.

        For the word that was sent, z − (G + I)·word has the covariance G + I.
        """
        size = word.shape[1]
        identity = torch.eye(size, dtype=word.dtype, device=word.device)
        covariance = self.gram + identity
        error = self.matched - matvec(covariance, word)
        factor = torch.linalg.cholesky_ex(covariance).L
        white = torch.linalg.solve_triangular(factor, error[..., None], upper=False)
        power = white.square().mean((1, 2))
        return (power ** (1 / 3) - 1) * (4.5 * size) ** 0.5


@dataclass(frozen=True)
class Groups:
    """All groups of a linear model, packet after packet, from which problems are cut.

    Symbols may share one matrix, so G is copied only for a few groups at a time.
    """

    gram: Tensor  # [batch, groups of a packet, n, n]
    noise_variance: Tensor  # [batch]
    matched: Tensor  # [groups, n]
    prior: Tensor  # [groups, n]

    @classmethod
    def of(
        cls, model: LinearModel, matched: Tensor, noise_variance: Tensor, prior: Tensor
    ) -> Self:
        """Return a model's groups, given z and the priors [batch, users, symbols]."""
        gram = model.gram()
        prior = model.to_groups(prior).clamp(-SUREST_PRIOR, SUREST_PRIOR)
        # A place where nothing is sent is fixed at +1, so no search spends time on it.
        is_sent = gram.diagonal(dim1=2, dim2=3) > 0
        prior = prior.where(is_sent, SUREST_PRIOR)
        matched = model.to_groups(matched)
        return cls(gram, noise_variance, matched.flatten(0, 1), prior.flatten(0, 1))

    @property
    def is_used(self) -> Tensor:
        """Whether anything is sent in a group, [batch, groups of a packet]."""
        return (self.gram.diagonal(dim1=2, dim2=3) > 0).any(2)

    def any_in_packet(self, flags: Tensor) -> Tensor:
        """Return for each group whether any group of its packet has a flag set."""
        by_packet = self.by_packet(flags)
        return by_packet.any(1, keepdim=True).expand_as(by_packet).flatten()

    def everyone(self) -> Tensor:
        """Return the indices of all groups."""
        return torch.arange(len(self.matched), device=self.matched.device)

    def in_parts(self, indices: Tensor, words: int = 0) -> tuple[Tensor, ...]:
        """Split indices into parts that fit in memory with that many words each."""
        size = self.matched.shape[1]
        room = by_device(indices.device, 2**21, 2**26)
        return indices.split(max(1, room // (size * max(size, words))))

    def problem(self, indices: Tensor, *, precise: bool = True) -> Problem:
        """Return some of the groups, in double precision if `precise` and possible."""
        dtype = self.gram.dtype
        if precise:
            dtype = widest(dtype, self.gram.device)
        groups_of_a_packet = self.gram.shape[1]
        packet = indices // groups_of_a_packet
        gram = self.gram[packet, indices % groups_of_a_packet].to(dtype)
        noise = self.noise_variance[packet, None].to(dtype)
        return Problem(
            gram=gram.div_(noise[..., None]),
            matched=self.matched[indices].to(dtype) / noise,
            prior=self.prior[indices].to(dtype),
        )

    def by_packet(self, values: Tensor) -> Tensor:
        """Return values [groups, …] as [batch, groups of a packet, …]."""
        return values.unflatten(0, self.gram.shape[:2])
