"""The view of the Rake's samples as one linear model."""

from torch import Tensor

from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.joint.banded import BandedSolver
from thiruwb_torch.frontend.joint.solver import Solver, SymbolSolver
from thiruwb_torch.link.pulses import frames_are_isolated
from thiruwb_torch.shapes import PerBit


class JointModel:
    """The Rake's samples as one linear model with their true noise covariance, from `observation.joint_model()`.

    With y = G·b + n and Cov n = σ²C, the statistic z = GᵀC⁻¹y is sufficient: z = R·b + noise of covariance σ²R, where
    R = GᵀC⁻¹G. If every tap is a finger, R and z are those of the `BitGraph`. Values are [batch, users, symbols], and
    are in double precision wherever the device has it.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> estimate, spread = packets.observe(snr_db=30).joint_model().solve(ridge=torch.tensor(1e-3))
        >>> torch.equal(estimate.sign().float(), packets.bits)
        True
    """

    def __init__(self, _collisions: Collisions, _samples: Tensor) -> None:
        self._collisions, self._samples, pulses = _collisions, _samples, _collisions.pulses
        self._is_isolated = frames_are_isolated(pulses.reach, _collisions.taps.shape[2], pulses.chips_per_frame)
        self._observed: Tensor | None = None

    @property
    def energy(self) -> Tensor:
        """The energy on each user's fingers, [batch, users, 1]."""
        return self._solver().energy[:, 0].transpose(0, 1)

    @property
    def coupled_bits(self) -> int:
        """The size of a group of `dense`: the users if frames do not interfere, and otherwise all bits of a packet."""
        users, _, _, symbols = self._collisions.pairs.shape
        return users if self._is_isolated else users * symbols

    @property
    def multiplications(self) -> float:
        """The multiplications that `solve` spends on each bit."""
        return self._solver().multiplications

    def solve(self, ridge: Tensor, shift: Tensor | None = None) -> tuple[PerBit, PerBit]:
        """With M = (R + diag ridge)⁻¹, return M·(z + shift) and the diagonal of M. Both arguments may broadcast."""
        solver, (users, _, batch, symbols) = self._solver(), self._collisions.pairs.shape

        def by_user(values: Tensor) -> Tensor:
            return values.to(solver.dtype).expand(batch, users, symbols).transpose(0, 1)

        if self._observed is None:
            self._observed = solver.observe(self._samples)
        mean, spread = solver.solve(self._observed, by_user(ridge), 0 if shift is None else by_user(shift))
        return mean.transpose(0, 1), spread.transpose(0, 1)

    def dense(self) -> tuple[Tensor, Tensor]:
        """Return R [groups, n, n] and z [groups, n] for groups of coupled bits, in the order batch, symbol, user."""
        return self._solver(whole=True).dense(self._samples)

    def _solver(self, whole: bool = False) -> Solver:
        return self._collisions.once(SymbolSolver) if self._is_isolated else self._collisions.once(BandedSolver, whole)
