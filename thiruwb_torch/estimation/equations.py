"""The normal equations G·h = z for all users' taps together, from chips and the pulses on them.

What tap l of one user and tap m of another share depends only on l − m. So G is a table by lag, which takes one pass
over the pulses, and its product with any taps is a convolution whose cost does not depend on the packet's length.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.arithmetic import widest
from thiruwb_torch._kernels.windows import by_packet, windows_at
from thiruwb_torch.channels.base import energy


@dataclass(frozen=True)
class Equations:
    """Those of separate stretches of chips add."""

    spectrum: Tensor  # of G's table, [batch, frequencies, users, users]
    matched: Tensor  # z, [batch, users, taps]
    sent: Tensor  # G's diagonal: the energy of each user's pulses, [batch, users, 1]
    power: Tensor  # the energy of the chips that the pulses cover, [batch]
    chips: Tensor  # and their number

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(*(mine + its for mine, its in zip(vars(self).values(), vars(other).values(), strict=True)))

    def times(self, taps: Tensor) -> Tensor:
        """G·taps."""
        length = taps.shape[2]
        forward, back = (torch.fft.fft, torch.fft.ifft) if taps.is_complex() else (torch.fft.rfft, torch.fft.irfft)
        return back((self.spectrum @ forward(taps, 2 * length).mT[..., None])[..., 0].mT, 2 * length)[..., :length]

    def unexplained(self, taps: Tensor) -> Tensor:
        """The energy that these taps leave on the covered chips."""
        return self.power - (taps.conj() * (2 * self.matched - self.times(taps))).real.sum((1, 2))


class Neighbours(NamedTuple):
    """Which pulses overlap. It depends on their starts alone, so all rounds and SNRs share it."""

    order: Tensor  # of the pulses in time, [batch, users * pulses]
    cells: list[Tensor]  # for each distance in that order, the place in the table of lags that a pair adds to


def find_neighbours(starts: Tensor, taps: int) -> Neighbours:
    _, users, pulses = (starts := by_packet(starts)).shape
    times, order = starts.flatten(1).sort(stable=True)
    within_reach = torch.searchsorted(times, times + taps) - torch.arange(users * pulses, device=times.device)
    row, column = order // pulses * (users * (taps + 1)), order // pulses * (taps + 1)
    steps = int(within_reach.max()) - 1

    def followers(values: Tensor) -> Tensor:
        """[batch, steps, pulses]: the values of the pulses that come 1, 2, … places later, and 0 past the last."""
        return pad(values, (0, steps)).unfold(1, users * pulses, 1)[:, 1:]

    lags = (followers(times) - times[:, None]).clamp_(max=taps)
    places = lags.add_(row[:, None]).add_(followers(column))
    cells = [cell[:, :-step] for step, cell in enumerate(places.unbind(1), 1)]
    return Neighbours(order, cells)


def normal_equations(
    received: Tensor, starts: Tensor, amplitudes: Tensor, taps: int, neighbours: Neighbours | None = None
) -> Equations:
    """For chips [batch, chips] and per-pulse starts and amplitudes, which are 0 where nothing is known."""
    wide, neighbours = widest(received.dtype, received.device), neighbours or find_neighbours(starts, taps)
    amplitudes = by_packet(amplitudes.expand_as(starts))
    amplitudes = amplitudes.to(wide if amplitudes.is_complex() else wide.to_real())
    matched = (amplitudes.conj().to(wide)[:, :, None] @ windows_at(received, starts, taps).to(wide))[:, :, 0]
    starts, sent = by_packet(starts), energy(amplitudes)
    table = _lag_table(neighbours, amplitudes, taps).to(wide)
    half = (torch.fft.fft if received.is_complex() else torch.fft.rfft)(table, 2 * taps).permute(0, 3, 1, 2)
    spectrum = (half + half.mH + torch.diag_embed(sent)[:, None]).contiguous()
    covered = _covered(starts.flatten(1), (amplitudes != 0).flatten(1).int(), taps, received.shape[1])
    power = torch.linalg.vector_norm((received * covered).to(wide), dim=1).square()
    return Equations(spectrum, matched, sent[..., None], power, covered.sum(1, dtype=torch.int32).to(sent.dtype))


def _lag_table(neighbours: Neighbours, amplitudes: Tensor, taps: int) -> Tensor:
    """[batch, user, other user, lag]: Σ a*·a′ over the pairs of pulses of which the other's comes that much later."""
    (batch, users, _), values = amplitudes.shape, amplitudes.flatten(1).gather(1, neighbours.order)
    table = values.new_zeros(batch, users * users * (taps + 1))
    for step, cell in enumerate(neighbours.cells, 1):
        table.scatter_add_(1, cell, values[:, :-step].conj() * values[:, step:])
    return table.view(batch, users, users, -1)[..., :taps]


def _covered(starts: Tensor, is_sent: Tensor, taps: int, chips: int) -> Tensor:
    """1 on the chips that a sent pulse covers, and 0 on the others."""
    edges = is_sent.new_zeros(len(starts), chips + 1).scatter_add_(1, starts, is_sent)
    return edges.scatter_add_(1, starts + taps, -is_sent).cumsum(1, dtype=torch.int32)[:, :-1].clamp(max=1)
