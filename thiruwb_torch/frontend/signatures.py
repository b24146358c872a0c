"""What each bit puts on each chip that it reaches.

Per-chip tensors are [users, chips of a bit, batch, symbols], which is the layout of pulses with chips for frames. Where
a bit's own pulses overlap they add, and a complex chip is two real ones.
"""

import functools
from dataclasses import dataclass, replace
from typing import TypeVar, cast

import torch
from torch import Tensor

from thiruwb_torch.link.pulses import Pulses, frames_are_isolated

# A chip without an index costs about this much less than one with.
_DENSE_GAIN = 1.6
_Index = TypeVar("_Index", bound=Tensor | None)


@dataclass(frozen=True)
class Signatures:
    """Values on the time axis have a shape of its choosing: `on_axis` makes them, and `at` hands them to the bits."""

    amplitude: Tensor  # per chip, a
    negated: Tensor
    power: Tensor
    index: Tensor | None  # per chip, its place in the flattened recording; None if every bit covers its whole symbol
    length: int  # of a packet, in real chips

    @functools.cached_property
    def total_power(self) -> Tensor:
        """On the time axis, the most power that all bits together can put on each chip."""
        return self.total(self.power.detach())

    def of_users(self, users: slice) -> "Signatures":
        index = None if self.index is None else self.index[users]
        return replace(
            self, amplitude=self.amplitude[users], negated=self.negated[users], power=self.power[users], index=index
        )

    def on_axis(self, chips: Tensor) -> Tensor:
        """From [batch, chips]."""
        chips = torch.view_as_real(chips.resolve_conj()).flatten(1) if chips.is_complex() else chips
        if self.index is not None:
            return chips.flatten()
        _, width, batch, symbols = self.amplitude.shape
        whole = torch.nn.functional.pad(chips, (0, symbols * width - chips.shape[1]))
        return whole.view(batch, symbols, width).permute(2, 0, 1).contiguous()

    def total(self, values: Tensor) -> Tensor:
        """On the time axis, the sum of all bits' per-chip values."""
        if self.index is None:
            return values.sum(0)
        return values.new_zeros(values.shape[2] * self.length).scatter_add_(0, self.index.flatten(), values.flatten())

    def at(self, values: Tensor) -> Tensor:
        """Per chip, a value on the time axis."""
        return values if self.index is None else values.index_select(0, self.index.flatten()).view_as(self.index)


def find_signatures(pulses: Pulses, starts: Tensor, taps: Tensor, chips: int, may_be_dense: bool) -> Signatures:
    """For pulses that start there in a recording of that many chips."""
    (users, frames, batch, symbols), length, device = starts.shape, taps.shape[2], starts.device
    period = frames * pulses.chips_per_frame
    dense = may_be_dense and period <= _DENSE_GAIN * frames * length
    if dense:
        within, width = starts - period * torch.arange(symbols, device=device), period
    else:
        # A bit's chips are laid side by side, without the gaps between its pulses.
        within = torch.nn.functional.pad(starts.diff(dim=1).clamp(max=length).cumsum(1), (0, 0, 0, 0, 1, 0))
        width = min(frames * length, period - 1 + length)
    tap = torch.arange(length, device=device)[:, None, None]
    place = (within[:, :, None] + tap).flatten(1, 2)
    echoes = (pulses.amplitudes[:, :, None] * taps.permute(1, 2, 0)[:, None, :, :, None]).flatten(1, 2)
    amplitude = echoes.new_zeros(users, width, batch, symbols).scatter_add(1, place, echoes)
    index = None
    if not dense:
        chip = starts[:, :, None] + tap + chips * torch.arange(batch, device=device)[:, None]
        index = chip[:, :1, 0].repeat(1, width, 1, 1).scatter_(1, place, chip.flatten(1, 2))
    amplitude, index, chips = as_real_chips(amplitude, index, chips)
    return Signatures(amplitude, -amplitude, amplitude * amplitude, index, chips)


def as_real_chips(amplitude: Tensor, index: _Index, chips: int) -> tuple[Tensor, _Index, int]:
    if not amplitude.is_complex():
        return amplitude, index, chips
    both = index if index is None else torch.stack([2 * index, 2 * index + 1], 2).flatten(1, 2)
    return torch.view_as_real(amplitude).movedim(-1, 2).flatten(1, 2), cast(_Index, both), 2 * chips


def stays_in_its_frames(pulses: Pulses, taps: int) -> bool:
    """Whether every response ends within its own frame."""
    isolated = frames_are_isolated(pulses.reach, taps, pulses.chips_per_frame)
    return isolated and int(pulses.offset.max()) + taps <= pulses.chips_per_frame
