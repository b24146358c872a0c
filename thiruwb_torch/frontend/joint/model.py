"""The view of the Rake's samples as one linear model."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.joint.banded import BandedSolver
from thiruwb_torch.frontend.joint.solver import Solver, SymbolSolver
from thiruwb_torch.frontend.linear import (
    LinearModel,
    group_as_whole_packet,
    whole_packet_as_group,
)
from thiruwb_torch.link.pulses import frames_are_isolated
from thiruwb_torch.shapes import PerBit


class JointModel(LinearModel):
    """The `LinearModel` of the Rake's samples, from `observation.joint_model()`.

    The samples are y = A·b + n, and shared chips give n the covariance σ²·C. So
    z = AᵀC⁻¹y and G = AᵀC⁻¹A. If every tap is a finger, they are the `BitGraph`'s.

    `solve` takes time and memory that are linear in the packet's length. Where frames
    interfere, the other methods need the whole packet as one matrix. Results are in
    double precision wherever the device has it.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> model = packets.observe(snr_db=30).joint_model()
        >>> estimate, spread = model.solve(ridge=torch.tensor(1e-3))
        >>> torch.equal(estimate.sign().float(), packets.bits)
        True
    """

    # What `_once` has worked out. A model replaces this, and never edits it.
    _found: Mapping[tuple[str, bool], Any] = {}

    def __init__(self, _collisions: Collisions | Solver, _samples: Tensor) -> None:
        # A model of a plain matrix has no collisions, and is given its solver instead.
        self._collisions = _collisions
        self._samples = _samples  # [users, frames, batch, symbols]

    @property
    def matched(self) -> PerBit:  # type: ignore[override]
        """z, the output of each bit's whitened matched filter."""
        _, matched = self._in_groups()
        return self.from_groups(matched)

    @property
    def energy(self) -> Tensor:
        """The energy on each user's fingers, [batch, users, 1]."""
        return self._solver().energy[:, 0].transpose(0, 1)

    @property
    def coupled_bits(self) -> int:
        """The size of a group: the users, or if frames interfere a packet's bits."""
        users, _, _, symbols = self._samples.shape
        return users if self._symbols_separate else users * symbols

    @property
    def multiplications(self) -> float:
        """The multiplications that `solve` spends on each bit."""
        return self._solver().multiplications

    def solve(
        self, ridge: Tensor | float, shift: Tensor | None = None
    ) -> tuple[PerBit, PerBit]:
        solver = self._solver()
        users, _, batch, symbols = self._samples.shape

        def by_user(values: Tensor) -> Tensor:
            return values.to(solver.dtype).expand(batch, users, symbols).transpose(0, 1)

        if not isinstance(ridge, Tensor):
            ridge = self._samples.new_full((), ridge, dtype=solver.dtype)
        observed = self._once("observed", lambda: solver.observe(self._samples))
        added = 0 if shift is None else by_user(shift)
        solution, diagonal = solver.solve(observed, by_user(ridge), added)
        return solution.transpose(0, 1), diagonal.transpose(0, 1)

    def gram(self) -> Tensor:
        gram, _ = self._in_groups()
        return gram

    def dense(self) -> tuple[Tensor, Tensor]:
        """Return G [batch * groups, n, n] and z [batch * groups, n]."""
        return self._solver(whole_packet=True).dense(self._samples)

    def to_groups(self, values: PerBit) -> Tensor:
        return values.mT if self._symbols_separate else whole_packet_as_group(values)

    def from_groups(self, values: Tensor) -> PerBit:
        if self._symbols_separate:
            return values.mT
        return group_as_whole_packet(values, users=len(self._samples))

    @property
    def _symbols_separate(self) -> bool:
        if isinstance(self._collisions, Solver):
            return True
        pulses = self._collisions.pulses
        tap_count = self._collisions.taps.shape[2]
        return frames_are_isolated(pulses.reach, tap_count, pulses.chips_per_frame)

    def _solver(self, whole_packet: bool = False) -> Solver:
        """Return the solver, which all detectors and SNRs share."""
        if isinstance(self._collisions, Solver):
            return self._collisions
        if self._symbols_separate:
            return self._collisions.once(SymbolSolver)
        return self._collisions.once(BandedSolver, whole_packet)

    def _in_groups(self) -> tuple[Tensor, Tensor]:
        """Return G [batch, groups, n, n] and z [batch, groups, n], found only once."""
        gram, matched = self._once("dense", self.dense)
        by_packet = (self._samples.shape[2], -1)
        return gram.unflatten(0, by_packet), matched.unflatten(0, by_packet)

    def _once(self, name: str, find: Callable[[], Any]) -> Any:
        """Return find(), which is run once with gradients and once without."""
        key = (name, torch.is_grad_enabled())
        if key not in self._found:
            self._found = {**self._found, key: find()}
        return self._found[key]
