"""Solving the joint model, in the notation of `JointModel`.

If the fingers are all taps, C drops out: G is the correlation of the signatures, and z
is their matched filter. Per-bit tensors here are [users, batch, symbols].
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import widest
from thiruwb_torch._kernels.linear_algebra import Cholesky, gram, solve_with_diagonal
from thiruwb_torch.channels.base import energy
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.link.pulses import per_user

_LEAST_JITTER = 1e-12


class Solver(ABC):
    """What a `JointModel` is solved by. It does not depend on the samples."""

    dtype: torch.dtype
    energy: Tensor  # on each user's fingers, [users, 1, batch, 1]

    @abstractmethod
    def observe(self, samples: Tensor) -> Tensor:
        """Return what `solve` needs of the combined samples."""

    @abstractmethod
    def solve(
        self, observed: Tensor, ridge: Tensor, shift: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        """With M = (G + diag ridge)⁻¹, return M·(z + shift) and the diagonal of M."""

    @abstractmethod
    def dense(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return G [groups, n, n] and z [groups, n], ordered by batch, symbol, user."""

    @property
    @abstractmethod
    def multiplications(self) -> float:
        """The multiplications that `solve` spends on each bit."""


class EachSymbolAlone(Solver):
    """The base of solvers in which each symbol is a small system of its own."""

    _gram: Tensor  # [users, users, batch, symbols], where symbols may broadcast

    def solve(
        self, observed: Tensor, ridge: Tensor, shift: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        ridge = ridge.expand_as(observed)
        return solve_with_diagonal(self._gram, ridge, observed + shift)

    def dense(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        matched = self.observe(samples)
        matrices = self._gram.expand(-1, *matched.shape)
        return matrices.flatten(2).permute(2, 0, 1), matched.flatten(1).T

    @property
    def multiplications(self) -> float:
        users = len(self._gram)
        return users**2 / 3 + 2 * users


class MatrixSolver(EachSymbolAlone):
    """The solver for one G [batch, users, users] that all symbols share.

    Its samples are z itself.
    """

    def __init__(self, matrices: Tensor) -> None:
        self.dtype = matrices.dtype
        self.energy = per_user(matrices.diagonal(dim1=1, dim2=2))
        self._gram = matrices.permute(1, 2, 0)[..., None]

    def observe(self, samples: Tensor) -> Tensor:
        return samples[:, 0]


class PulseSolver(Solver):
    """The base of solvers for the Rake's samples, with the guards against rounding."""

    def __init__(self, collisions: Collisions) -> None:
        gain = collisions.gain
        # C is singular where pulses share fingers, which calls for double precision.
        self.dtype = widest(gain.dtype, gain.device)
        self.energy = per_user(energy(collisions.fingers)).to(self.dtype)
        rounding = max(collisions._rounding, torch.finfo(gain.dtype).eps)
        self._jitter = max(64 * rounding, _LEAST_JITTER)
        # G is singular too where users share a signature. This factor on its diagonal
        # keeps rounding from making it indefinite.
        self._lift = 1 + 16 * rounding
        self._spreading = collisions.pulses.spreading
        # C drops out only if the gains are those of the taps, and not a detector's own.
        self._has_all_taps = (
            collisions._tables.has_all_taps and collisions._has_table_gains
        )

    def _matched(self, samples: Tensor) -> Tensor:
        """Return z where the fingers are all taps, laid out for `solve`."""
        matched = (self._spreading * samples).sum(1).to(self.dtype)
        if self._jitter > _LEAST_JITTER:
            # Single precision leaves a little in z where G is singular. At a high SNR
            # it would pass for evidence.
            matched = matched - self._unresolved(matched)
            # That took a little from every direction, and the lift asks for a little
            # more. Beside a user who is 80 dB stronger either would pass for a bit, so
            # both are given back.
            lift = self._lift - 1
            share_given_back = 1 + lift / (self._jitter + lift)
            matched = matched + share_given_back * self._unresolved(matched)
        return self._laid_out(matched)

    def _unresolved(self, matched: Tensor) -> Tensor:
        """Return εE·(G + εE)⁻¹·z: all of z where G is singular, and ε·z elsewhere."""
        energy = self.energy[:, 0]
        ridge = torch.where(energy > 0, self._jitter * energy, 1)
        solved, _ = self.solve(self._laid_out(matched), ridge, 0)
        return (self._jitter + self._lift - 1) * energy * solved

    def _laid_out(self, per_bit: Tensor) -> Tensor:
        """Return per-bit values in the layout that `solve` takes."""
        return per_bit


class SymbolSolver(PulseSolver, EachSymbolAlone):
    """The solver for the Rake's samples in frames that do not interfere."""

    def __init__(self, collisions: Collisions) -> None:
        super().__init__(collisions)
        pairs = collisions.pairs
        users, frames, batch, symbols = pairs.shape
        pulses_of_a_user = frames * batch * symbols
        pulse = torch.arange(users * pulses_of_a_user, device=collisions.gain.device)
        pulse = pulse.view(pairs.shape)
        user = pulse[:, :1, :1, :1] // pulses_of_a_user
        # A pair's place is a part from its own pulse, plus a part from the other user.
        row = pulse + user * (users - 1) * pulses_of_a_user
        column = user * pulses_of_a_user
        place = (pairs.of_own(row) + pairs.of_other(column)).flatten()

        def as_matrices(per_pair: Tensor) -> Tensor:
            """Return per-pair values as [users, others, frames, batch, symbols]."""
            entries = per_pair.new_zeros(users * users * pulses_of_a_user)
            entries = entries.scatter_add(0, place, per_pair.flatten())
            return entries.view(users, *pairs.shape).to(self.dtype)

        amplitude = collisions.pulses.own_amplitude(collisions.captured())
        if self._has_all_taps:
            amplitude = amplitude * self._lift
        signatures = as_matrices(collisions.gain)
        signatures.diagonal().copy_(amplitude.movedim(0, -1))
        if self._has_all_taps:
            self._gram = (self._spreading[:, None] * signatures).sum(2)
            return
        covariance = as_matrices(collisions.noise_covariance())
        variance = torch.where(self.energy > 0, self.energy, 1)
        self._factor = Cholesky(variance, covariance[:-1, 1:], self._jitter)
        self._whitened = self._factor.solve(signatures)
        self._gram = gram(self._whitened).sum(2)

    def observe(self, samples: Tensor) -> Tensor:
        if self._has_all_taps:
            return self._matched(samples)
        whitened_samples = self._factor.solve(samples.to(self.dtype)[:, None])
        return (self._whitened * whitened_samples).sum(0).sum(1)
