"""Solving the joint model where frames interfere, in the notation of `JointModel`.

Time is cut into windows so long that only neighbours are coupled, which makes the
system block tridiagonal. If the fingers are all taps, its matrix is G + ridge.

With fewer fingers G = AᵀC⁻¹A is never formed, because C⁻¹ is not banded. Each pulse
then joins the bits as an unknown of this banded system:

    [[ridge, Aᵀ],    [[bits  ],     [[shift],
     [A,     −C]]  ·  [pulses]]  =   [y    ]]

Eliminating the pulses leaves (G + ridge)·bits = z + shift.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch._kernels.linear_algebra import solve_tridiagonal
from thiruwb_torch._support.checks import InputError
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.joint.solver import PulseSolver

MAX_UNKNOWNS = 4096
# Inverting blocks loses precision in step with C's condition, which this bounds.
_LEAST_BLOCK_JITTER = 1e-8


class WindowSize(NamedTuple):
    """How much one window holds. Its unknowns are its bits, and then any pulses."""

    symbols: int
    unknowns: int


class _Lines(NamedTuple):
    """Rows or columns of the system. Both fields broadcast to per-pulse tensors."""

    window: Tensor
    # A row is counted through [windows, batch, unknowns], and a column in its window.
    number: Tensor

    def for_pairs(self, look_up: Callable[[Tensor], Tensor]) -> "_Lines":
        """Return the line of each pair, given `pairs.of_own` or `pairs.of_other`."""
        return _Lines(look_up(self.window), look_up(self.number))


class _Unknowns(NamedTuple):
    """Where the bits, or the pulses, stand in the system."""

    rows: _Lines
    columns: _Lines


def window_size(
    users: int, frames: int, chips_per_frame: int, taps: int, has_all_taps: bool
) -> WindowSize:
    """Return the size of the shortest window that is coupled only to its neighbours.

    A bit belongs to the window that holds the middle of its symbol, and a pulse to the
    one that holds the middle of its frame. So a window must span the most by which the
    middles of two coupled unknowns can differ.
    """
    period = frames * chips_per_frame
    if has_all_taps:
        # Bits are coupled to bits.
        distance: float = period + taps
        unknowns_of_a_bit = 1
    else:
        # Bits are coupled only to pulses.
        distance = (period + chips_per_frame) / 2 + taps
        unknowns_of_a_bit = 1 + frames
    symbols = math.ceil(distance / period)
    return WindowSize(symbols, unknowns=users * symbols * unknowns_of_a_bit)


class BandedSolver(PulseSolver):
    """The solver for the Rake's samples in frames that interfere.

    With `whole`, one window holds the whole packet, as `dense` needs.
    """

    def __init__(self, collisions: Collisions, whole: bool = False) -> None:
        super().__init__(collisions)
        users, _, batch, _ = collisions.pairs.shape
        window = _choose_window(collisions, self._has_all_taps, whole)
        self._batch = batch
        self._windows = _count_windows(collisions, window)
        # The unknowns of one window, and how many of those are bits.
        self._size = window.unknowns
        self._bits = users * window.symbols

        bits, pulses = _place_unknowns(collisions, window)
        self._bit_row = bits.rows.number[:, 0]
        self._pulse_row = pulses.rows.number
        self._lower, self._diagonal = self._blocks(collisions, bits, pulses)
        self._filler = self._added_diagonal(collisions, whole)

    def observe(self, samples: Tensor) -> Tensor:
        if self._has_all_taps:
            return self._matched(samples)
        return self._in_rows(self._pulse_row, samples)

    def solve(
        self, observed: Tensor, ridge: Tensor, shift: Tensor | float
    ) -> tuple[Tensor, Tensor]:
        rows = self._bit_row

        def flat(per_bit: Tensor) -> Tensor:
            return per_bit.expand(rows.shape).flatten()

        added = self._filler.scatter(0, rows.flatten(), flat(ridge))
        # A shift that is not a tensor is 0.
        if isinstance(shift, Tensor):
            observed = observed.scatter_add(0, rows.flatten(), flat(shift))
        shape = (self._windows, self._batch, self._size)
        solution, inverse_diagonal = solve_tridiagonal(
            self._diagonal, self._lower, added.view(shape), observed.view(shape)
        )
        return solution.flatten()[rows], inverse_diagonal.flatten()[rows]

    def dense(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        (system,) = self._diagonal
        observed = self.observe(samples).view(self._batch, -1)
        if self._has_all_taps:
            return system, observed
        bits = slice(None, self._bits)
        pulses = slice(self._bits, None)
        added = self._filler.view_as(observed)
        covariance = -(system + torch.diag_embed(added))[:, pulses, pulses]
        # C⁻¹A holds each bit's whitened matched filter.
        filters = torch.linalg.solve_ex(covariance, system[:, pulses, bits]).result
        gram = matmul(system[:, bits, pulses], filters)
        matched = (observed[:, pulses, None] * filters).sum(1)
        return gram, matched

    @property
    def multiplications(self) -> float:
        for_a_window = 4.5 * self._size**3 + 3 * self._size**2
        return for_a_window / self._bits

    def _blocks(
        self, collisions: Collisions, bits: _Unknowns, pulses: _Unknowns
    ) -> tuple[Tensor, Tensor]:
        """Return the system's blocks below the diagonal, and its blocks on it.

        Both are [windows, batch, unknowns, unknowns], and lack `_added_diagonal`.
        """
        size = self._size
        gain = collisions.gain
        # A row holds the columns of the window before its own, and then of its own.
        shape = (self._windows, self._batch, size, 2 * size)
        entries = gain.new_zeros(math.prod(shape), dtype=self.dtype)

        def enter(rows: _Lines, columns: _Lines, values: Tensor) -> None:
            windows_ahead = columns.window - rows.window
            place = rows.number * (2 * size)
            place = place + (windows_ahead.clamp(-1, 0) + 1) * size + columns.number
            # The system is symmetric, so the blocks above the diagonal are left out.
            stored = (values * (windows_ahead <= 0)).flatten().to(self.dtype)
            entries.scatter_add_(0, place.expand_as(values).flatten(), stored)

        own = collisions.pairs.of_own
        other = collisions.pairs.of_other
        amplitude = collisions.pulses.own_amplitude(collisions.captured())
        if self._has_all_taps:
            # G: each bit's energy, and then its correlations with other bits.
            enter(bits.rows, bits.columns, self._spreading * amplitude * self._lift)
            enter(
                bits.rows.for_pairs(own),
                bits.columns.for_pairs(other),
                own(self._spreading) * gain,
            )
        else:
            # A and Aᵀ: each bit on its own pulses, and then on those that it disturbs.
            enter(pulses.rows, bits.columns, amplitude)
            enter(bits.rows, pulses.columns, amplitude)
            enter(pulses.rows.for_pairs(own), bits.columns.for_pairs(other), gain)
            enter(bits.rows.for_pairs(other), pulses.columns.for_pairs(own), gain)
            # −C, without its diagonal.
            enter(
                pulses.rows.for_pairs(own),
                pulses.columns.for_pairs(other),
                -collisions.noise_covariance(),
            )
        lower, diagonal = entries.view(shape).split(size, 3)
        return lower, diagonal

    def _added_diagonal(self, collisions: Collisions, whole: bool) -> Tensor:
        """Return what is added to each row's diagonal entry, until a ridge is given.

        A pulse gets its entry of −C. Any other row gets 1, so that the rows which no
        bit or pulse takes stand alone.
        """
        row_count = self._windows * self._batch * self._size
        ones = collisions.gain.new_ones(row_count, dtype=self.dtype)
        if self._has_all_taps:
            return ones
        jitter = self._jitter if whole else max(self._jitter, _LEAST_BLOCK_JITTER)
        variance = torch.where(self.energy > 0, self.energy * (1 + jitter), 1)
        variance = variance.expand(collisions.pairs.shape)
        return ones.scatter(0, self._pulse_row.flatten(), -variance.flatten())

    def _laid_out(self, per_bit: Tensor) -> Tensor:
        return self._in_rows(self._bit_row, per_bit)

    def _in_rows(self, rows: Tensor, values: Tensor) -> Tensor:
        """Return a right-hand side with these values in these rows, and zeros."""
        zeros = torch.zeros_like(self._filler)
        return zeros.scatter(0, rows.flatten(), values.flatten().to(self.dtype))


def _choose_window(
    collisions: Collisions, has_all_taps: bool, whole: bool
) -> WindowSize:
    """Return the size of a window, at most a packet. Too large a one is refused."""
    users, frames, _, symbols = collisions.pairs.shape
    chips_per_frame = collisions.pulses.chips_per_frame
    tap_count = collisions.taps.shape[2]
    window = window_size(users, frames, chips_per_frame, tap_count, has_all_taps)
    if whole or symbols <= window.symbols:
        unknowns_of_a_symbol = window.unknowns // window.symbols
        window = WindowSize(symbols, unknowns_of_a_symbol * symbols)
    if window.unknowns > MAX_UNKNOWNS:
        raise InputError(
            f"a joint detector would solve for {window.unknowns:,} unknowns at once "
            f"here, past the limit of {MAX_UNKNOWNS:,}; set rake.select=all, lower "
            "system.users, or use chip_sic"
        )
    return window


def _count_windows(collisions: Collisions, window: WindowSize) -> int:
    """Return how many windows reach the last frame of the latest possible user."""
    _, frames, _, symbols = collisions.pairs.shape
    if window.symbols == symbols:
        return 1
    chips_per_frame = collisions.pulses.chips_per_frame
    # Times are in half chips, so that the middle of a frame is a whole number.
    last_frame = symbols * frames - 1
    last_middle = 2 * collisions.pulses.reach + (2 * last_frame + 1) * chips_per_frame
    window_length = 2 * window.symbols * frames * chips_per_frame
    return last_middle // window_length + 1


def _place_unknowns(
    collisions: Collisions, window: WindowSize
) -> tuple[_Unknowns, _Unknowns]:
    """Return where the bits stand in the system, and where the pulses do."""
    users, frames, batch, symbols = collisions.pairs.shape
    chips_per_frame = collisions.pulses.chips_per_frame
    period = frames * chips_per_frame
    device = collisions.gain.device

    # These indices broadcast to [users, frames, batch, symbols].
    user = torch.arange(users, device=device)[:, None, None, None]
    packet = torch.arange(batch, device=device)[:, None]
    symbol = torch.arange(symbols, device=device)
    frame = symbol * frames + torch.arange(frames, device=device)[:, None, None]
    earliest = collisions.pulses.offset.amin((1, 3), keepdim=True).long()
    delay = earliest - earliest.amin(0)

    def window_of(number: Tensor, chips: int) -> Tensor:
        """Return the window of each symbol or frame, which is that many chips long."""
        # Times are in half chips, so that a middle is a whole number.
        middle = 2 * delay + (2 * number + 1) * chips
        if window.symbols == symbols:
            return torch.zeros_like(middle)
        return middle // (2 * window.symbols * period)

    def with_rows(columns: _Lines) -> _Unknowns:
        row = (columns.window * batch + packet) * window.unknowns + columns.number
        return _Unknowns(rows=_Lines(columns.window, row), columns=columns)

    # A window holds consecutive symbols and frames of a user, so remainders are unique.
    bit_column = symbol % window.symbols * users + user
    bit_count = window.symbols * users
    pulse_column = bit_count + frame % (window.symbols * frames) * users + user
    bits = with_rows(_Lines(window_of(symbol, period), bit_column))
    pulses = with_rows(_Lines(window_of(frame, chips_per_frame), pulse_column))
    return bits, pulses
