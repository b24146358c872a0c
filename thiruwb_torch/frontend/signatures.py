"""What each bit puts on each chip that it reaches.

Per-chip tensors are [users, chips of a bit, batch, symbols], which is the layout of pulses with chips for frames. Where
a bit's own pulses overlap they add, and a complex chip is two real ones.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.indexing import take
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated

# A chip without an index costs about this much less than one with.
_DENSE_GAIN = 1.6


@dataclass(frozen=True, eq=False)
class Signatures:
    """What antipodal bits put on their chips. The time axis is [batch, chips, parts], with 2 parts if it is complex."""

    amplitude: Tensor  # per chip, a
    negated: Tensor
    power: Tensor
    index: Tensor | None  # per chip, its place on the flattened time axis; None if every bit covers its whole symbol
    axis: tuple[int, ...]  # the shape of the time axis

    def of_users(self, users: slice) -> Self:
        index = None if self.index is None else self.index[users]
        return replace(
            self, amplitude=self.amplitude[users], negated=self.negated[users], power=self.power[users], index=index
        )

    def total(self, values: Tensor) -> Tensor:
        if self.index is not None:
            return (
                values.new_zeros(math.prod(self.axis))
                .scatter_add_(0, self.index.flatten(), values.flatten())
                .view(self.axis)
            )
        whole = values.sum(0).permute(1, 2, 0).flatten(1)
        return pad(whole, (0, math.prod(self.axis[1:]) - whole.shape[1])).view(self.axis)

    def at(self, values: Tensor) -> Tensor:
        values = values.expand(self.axis)
        if self.index is not None:
            return take(values, self.index)
        _, width, batch, symbols = self.amplitude.shape
        whole = pad(values.flatten(1), (0, symbols * width - math.prod(self.axis[1:])))
        return whole.view(batch, symbols, width).permute(2, 0, 1).contiguous()[None]

    def moments(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of what each bit puts on each of its chips."""
        if prior is None:
            return self.amplitude.new_zeros(()).expand_as(self.amplitude), self.power
        # a·tanh(λ/2), in the fewest passes: these are the largest tensors in the toolkit.
        mean = torch.addcmul(self.negated, self.amplitude, torch.sigmoid(prior), value=2)
        # Not fused, so that a bit that is certain leaves exactly 0, however strong it is.
        return mean, self.power - mean * mean

    def llr(self, residual: Tensor, variance: Tensor, own_gain: Tensor | float | None) -> Tensor:
        """Return λ₁, given residual = own_gain·a·b + Gaussian noise. None is a gain of 1."""
        amplitude = self.amplitude if own_gain is None else own_gain * self.amplitude
        return torch.addcmul(residual.new_zeros(()), amplitude, residual, value=2).div_(variance)

    def most_power(self) -> Tensor:
        """Return the most power that each symbol can put on each of its chips."""
        return self.power.detach()


def find_signatures(pulses: Pulses, starts: Tensor, taps: Tensor, chips: int, may_be_dense: bool) -> Signatures:
    """Return the signatures of pulses with these starts, on a time axis of that many chips."""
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
    return Signatures(*as_real_chips(amplitude, index, chips))


def as_real_chips(
    amplitude: Tensor, index: Tensor | None, chips: int
) -> tuple[Tensor, Tensor, Tensor, Tensor | None, tuple[int, ...]]:
    """Return the fields of `Signatures`, with a complex chip as two real ones."""
    axis = (amplitude.shape[2], chips, 1 + amplitude.is_complex())
    if amplitude.is_complex():
        amplitude = torch.view_as_real(amplitude).movedim(-1, 2).flatten(1, 2)
        index = None if index is None else torch.stack([2 * index, 2 * index + 1], 2).flatten(1, 2)
    amplitude = amplitude.contiguous()
    return amplitude, -amplitude, amplitude * amplitude, None if index is None else index.contiguous(), axis


def stays_in_its_frames(pulses: Pulses, taps: int) -> bool:
    """Whether every response ends within its own frame."""
    isolated = frames_are_isolated(pulses.reach, taps, pulses.chips_per_frame)
    return isolated and int(pulses.offset.max()) + taps <= pulses.chips_per_frame
