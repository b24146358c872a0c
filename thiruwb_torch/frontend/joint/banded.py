"""The joint model where frames interfere. Time is cut into windows so long that only neighbours are coupled.

C⁻¹ is not banded, so with fewer fingers than taps R is never formed. The pulses join the bits as unknowns of the
banded system [[ridge, Gᵀ], [G, −C]], whose Schur complement is R + ridge.
"""

import math

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch._kernels.linear_algebra import solve_tridiagonal
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.joint.solver import PulseSolver

MAX_UNKNOWNS = 4096


def window_size(users: int, frames: int, chips_per_frame: int, taps: int, has_all_taps: bool) -> tuple[int, int]:
    """The symbols and the unknowns of a window, which spans the most by which two coupled middles can differ."""
    period = frames * chips_per_frame
    symbols = math.ceil(((period if has_all_taps else (period + chips_per_frame) / 2) + taps) / period)
    return symbols, users * symbols * (1 if has_all_taps else 1 + frames)


class BandedSolver(PulseSolver):
    """With `whole`, one window holds the packet."""

    def __init__(self, collisions: Collisions, whole: bool = False) -> None:
        super().__init__(collisions)
        pairs, pulses, device = collisions.pairs, collisions.pulses, collisions.gain.device
        users, frames, batch, symbols = pairs.shape
        held, size = window_size(users, frames, pulses.chips_per_frame, collisions.taps.shape[2], self._has_all_taps)
        held, size = (symbols, size // held * symbols) if whole or symbols <= held else (held, size)
        if size > MAX_UNKNOWNS:
            raise InputError(
                f"a joint detector would solve for {size:,} unknowns at once here, past the limit of {MAX_UNKNOWNS:,}; "
                "set rake.select=all, lower system.users, or use chip_sic"
            )
        self._bits, self._size, self._batch = users * held, size, batch
        user, symbol = torch.arange(users, device=device)[:, None, None, None], torch.arange(symbols, device=device)
        frame = symbol * frames + torch.arange(frames, device=device)[:, None, None]
        delay = pulses.offset.amin((1, 3), keepdim=True).long()
        delay = delay - delay.amin(0)

        def window_of(count: Tensor, chips: int) -> Tensor:
            middle = 2 * delay + (2 * count + 1) * chips
            return middle // (2 * held * frames * pulses.chips_per_frame) * (held < symbols)

        bit = (window_of(symbol, frames * pulses.chips_per_frame), symbol % held * users + user)
        pulse = (window_of(frame, pulses.chips_per_frame), self._bits + frame % (held * frames) * users + user)
        latest = 2 * pulses.reach + (2 * symbols * frames - 1) * pulses.chips_per_frame
        self._windows = latest // (2 * held * frames * pulses.chips_per_frame) * (held < symbols) + 1
        packet = torch.arange(batch, device=device)[:, None]
        bit_row, pulse_row = ((window * batch + packet) * size + slot for window, slot in (bit, pulse))
        self._bit_row, self._pulse_row = bit_row[:, 0], pulse_row
        # A row holds the columns of the window before its own, and then those of its own.
        entries = torch.zeros(self._windows * batch * size * 2 * size, dtype=self.dtype, device=device)

        def enter(rows: tuple[Tensor, Tensor], columns: tuple[Tensor, Tensor], values: Tensor) -> None:
            ahead = columns[0] - rows[0]
            place = rows[1] * (2 * size) + (ahead.clamp(-1, 0) + 1) * size + columns[1]
            entries.scatter_add_(0, place.expand_as(values).flatten(), (values * (ahead <= 0)).flatten().to(self.dtype))

        def own(*places: Tensor) -> tuple[Tensor, Tensor]:
            return pairs.of_own(places[0]), pairs.of_own(places[1])

        def other(*places: Tensor) -> tuple[Tensor, Tensor]:
            return pairs.of_other(places[0]), pairs.of_other(places[1])

        bit_rows, pulse_rows, amplitude = (
            (bit[0], bit_row),
            (pulse[0], pulse_row),
            collisions.pulses.own_amplitude(collisions.captured()),
        )
        if self._has_all_taps:
            enter(bit_rows, bit, self._spreading * amplitude * self._lift)
            enter(own(*bit_rows), other(*bit), pairs.of_own(self._spreading) * collisions.gain)
        else:
            enter(pulse_rows, bit, amplitude)
            enter(bit_rows, pulse, amplitude)
            enter(own(*pulse_rows), other(*bit), collisions.gain)
            enter(other(*bit_rows), own(*pulse), collisions.gain)
            enter(own(*pulse_rows), other(*pulse), -collisions.noise_covariance())
        self._lower, self._diagonal = entries.view(self._windows, batch, size, 2 * size).split(size, 3)
        # Slots that no bit or pulse takes stand alone.
        self._filler = torch.ones(self._windows * batch * size, dtype=self.dtype, device=device)
        if not self._has_all_taps:
            # Inverting blocks loses precision in step with C's condition, which this bounds.
            jitter = self._jitter if whole else max(self._jitter, 1e-8)
            variance = torch.where(self.energy > 0, self.energy * (1 + jitter), 1).expand(pairs.shape)
            self._filler = self._filler.scatter(0, pulse_row.flatten(), -variance.flatten())

    def observe(self, samples: Tensor) -> Tensor:
        return self._matched(samples) if self._has_all_taps else self._at(self._pulse_row, samples)

    def _laid_out(self, per_bit: Tensor) -> Tensor:
        return self._at(self._bit_row, per_bit)

    def _at(self, rows: Tensor, values: Tensor) -> Tensor:
        return torch.zeros_like(self._filler).scatter(0, rows.flatten(), values.flatten().to(self.dtype))

    def solve(self, observed: Tensor, ridge: Tensor, shift: Tensor | float) -> tuple[Tensor, Tensor]:
        rows, shape = self._bit_row, (self._windows, self._batch, self._size)
        added = self._filler.scatter(0, rows.flatten(), ridge.expand(rows.shape).flatten())
        if isinstance(shift, Tensor):
            observed = observed.scatter_add(0, rows.flatten(), shift.expand(rows.shape).flatten())
        solution, spread = solve_tridiagonal(self._diagonal, self._lower, added.view(shape), observed.view(shape))
        return solution.flatten()[rows], spread.flatten()[rows]

    def dense(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        (matrix,), bits, observed = self._diagonal, self._bits, self.observe(samples).view(self._batch, -1)
        if self._has_all_taps:
            return matrix, observed
        covariance = -(matrix + torch.diag_embed(self._filler.view_as(observed)))[:, bits:, bits:]
        whitened = torch.linalg.solve_ex(covariance, matrix[:, bits:, :bits]).result
        return matmul(matrix[:, :bits, bits:], whitened), (observed[:, bits:, None] * whitened).sum(1)

    @property
    def multiplications(self) -> float:
        return (4.5 * self._size**3 + 3 * self._size**2) / self._bits
