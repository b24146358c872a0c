"""Solving the joint model: what all layouts share, and the one for frames that do not interfere.

With y = G·b + n and Cov n = σ²C, the statistic z = GᵀC⁻¹y is sufficient: z = R·b + noise of covariance σ²R, where
R = GᵀC⁻¹G. If the fingers are all taps, C drops out: R is the signatures' correlation, and z their matched filter.
Per-bit tensors are [users, batch, symbols].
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
    def __init__(self, collisions: Collisions) -> None:
        gain = collisions.gain
        # C is singular where pulses share fingers, which calls for double precision wherever the device has it.
        self.dtype = widest(gain.dtype, gain.device)
        self.energy = per_user(energy(collisions.fingers)).to(self.dtype)
        rounding = max(collisions._rounding, torch.finfo(gain.dtype).eps)
        self._jitter = max(64 * rounding, _LEAST_JITTER)
        # R is singular too where users share a signature, and its rounding must not make it indefinite.
        self._lift = 1 + 16 * rounding
        self._spreading = collisions.pulses.spreading
        # C drops out only if the gains are those of the taps, and not a detector's own.
        self._has_all_taps = collisions._tables.has_all_taps and collisions._has_table_gains

    @abstractmethod
    def observe(self, samples: Tensor) -> Tensor:
        """What `solve` needs of the combined samples."""

    @abstractmethod
    def solve(self, observed: Tensor, ridge: Tensor, shift: Tensor | float) -> tuple[Tensor, Tensor]:
        """With M = (R + diag ridge)⁻¹: M·(z + shift), and the diagonal of M."""

    @abstractmethod
    def dense(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """R [groups, n, n] and z [groups, n] for groups of coupled bits, in the order batch, symbol, user."""

    @property
    @abstractmethod
    def multiplications(self) -> float:
        """Of one `solve`, for each bit."""

    def _matched(self, samples: Tensor) -> Tensor:
        """z where the fingers are all taps, laid out for `solve`."""
        matched = (self._spreading * samples).sum(1).to(self.dtype)
        if self._jitter > _LEAST_JITTER:
            # Single precision leaves a little in z where R is singular. At a high SNR it would pass for evidence.
            matched = matched - self._unresolved(matched)
            # That took a little from every direction, and the lift asks for a little more. Beside a user who is 80 dB
            # stronger either would pass for a bit, so both are given back.
            lift = self._lift - 1
            matched = matched + (1 + lift / (self._jitter + lift)) * self._unresolved(matched)
        return self._laid_out(matched)

    def _unresolved(self, matched: Tensor) -> Tensor:
        """εE·(R + εE)⁻¹·z: all of z where R is singular, and a share of about ε elsewhere."""
        energy = self.energy[:, 0]
        solved, _ = self.solve(self._laid_out(matched), torch.where(energy > 0, self._jitter * energy, 1), 0)
        return (self._jitter + self._lift - 1) * energy * solved

    def _laid_out(self, per_bit: Tensor) -> Tensor:
        return per_bit


class SymbolSolver(Solver):
    """Frames that do not interfere, so each symbol is a system of its own."""

    def __init__(self, collisions: Collisions) -> None:
        super().__init__(collisions)
        pairs = collisions.pairs
        users, frames, batch, symbols = pairs.shape
        each = frames * batch * symbols
        pulse = torch.arange(users * each, device=collisions.gain.device).view(pairs.shape)
        user = pulse[:, :1, :1, :1] // each
        row = pulse + user * (users - 1) * each
        place = (pairs.of_own(row) + pairs.of_other(user * each)).flatten()

        def matrix(own: Tensor | None, other: Tensor) -> Tensor:
            """[users, other users, frames, batch, symbols]"""
            entries = other.new_zeros(users * users * each).scatter_add(0, place, other.flatten())
            entries = entries.view(users, *pairs.shape).to(self.dtype)
            if own is not None:
                entries.diagonal().copy_(own.movedim(0, -1))
            return entries

        signatures = matrix(
            collisions.pulses.own_amplitude(collisions.captured()) * (self._lift if self._has_all_taps else 1),
            collisions.gain,
        )
        if self._has_all_taps:
            self._gram = (self._spreading[:, None] * signatures).sum(2)
            return
        covariance = matrix(None, collisions.noise_covariance())
        variance = torch.where(self.energy > 0, self.energy, 1)
        self._factor = Cholesky(variance, covariance[:-1, 1:], self._jitter)
        self._whitened = self._factor.solve(signatures)
        self._gram = gram(self._whitened).sum(2)

    def observe(self, samples: Tensor) -> Tensor:
        if self._has_all_taps:
            return self._matched(samples)
        return (self._whitened * self._factor.solve(samples.to(self.dtype)[:, None])).sum(0).sum(1)

    def solve(self, observed: Tensor, ridge: Tensor, shift: Tensor | float) -> tuple[Tensor, Tensor]:
        return solve_with_diagonal(self._gram, ridge.expand_as(observed), observed + shift)

    def dense(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        return self._gram.flatten(2).permute(2, 0, 1), self.observe(samples).flatten(1).T

    @property
    def multiplications(self) -> float:
        return len(self._gram) ** 2 / 3 + 2 * len(self._gram)
