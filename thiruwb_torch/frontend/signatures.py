"""What each bit puts on each chip that it reaches.

Per-chip tensors are [users, chips of a bit, batch, symbols], which is the layout of pulses with chips for frames. Where
a bit's own pulses overlap they add, and a complex chip is two real ones. In memory a bit's chips lie side by side, so
that sums onto the time axis and reads from it move along both.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.indexing import take_runs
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
    run: int = 1  # a bit's chips come in runs of this many that are neighbours in time

    def of_users(self, users: slice) -> Self:
        index = None if self.index is None else self.index[users]
        return replace(
            self, amplitude=self.amplitude[users], negated=self.negated[users], power=self.power[users], index=index
        )

    def total(self, values: Tensor) -> Tensor:
        if self.index is not None:
            index, values = (_chips_last(one).flatten() for one in (self.index, values))
            return values.new_zeros(math.prod(self.axis)).scatter_add_(0, index, values).view(self.axis)
        whole = _chips_last(values).sum(0).flatten(1)
        return pad(whole, (0, math.prod(self.axis[1:]) - whole.shape[1])).view(self.axis)

    def at(self, values: Tensor) -> Tensor:
        values = values.expand(self.axis)
        if self.index is not None:
            return _chips_second(take_runs(values, _chips_last(self.index), self.run))
        _, width, batch, symbols = self.amplitude.shape
        whole = pad(values.flatten(1), (0, symbols * width - math.prod(self.axis[1:])))
        return _chips_second(whole.view(1, batch, symbols, width))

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

    def without_priors(self) -> tuple[Tensor, ...]:
        """Return the `moments` and their totals, and then the most power that can be on each chip."""
        total = self.total(self.power)
        return *self.moments(None), total.new_zeros(()).expand_as(total), total, total.detach()


def find_signatures(pulses: Pulses, starts: Tensor, taps: Tensor, chips: int, may_be_dense: bool) -> Signatures:
    """Return the signatures of pulses with these starts, on a time axis of that many chips."""
    (users, frames, batch, symbols), length, device = starts.shape, taps.shape[2], starts.device
    period = frames * pulses.chips_per_frame
    dense = may_be_dense and period <= _DENSE_GAIN * frames * length
    starts, amplitudes = _chips_last(starts).contiguous(), _chips_last(pulses.amplitudes).contiguous()
    tap, echoes = (
        torch.arange(length, device=device),
        (amplitudes[..., None] * taps.transpose(0, 1)[:, :, None, None].contiguous()).flatten(3),
    )
    if dense:
        place = ((starts - period * torch.arange(symbols, device=device)[:, None])[..., None] + tap).flatten(3)
        amplitude = echoes.new_zeros(users, batch, symbols, period).scatter_add_(3, place, echoes)
        return Signatures(*as_real_chips(amplitude, None, chips))
    chip = ((starts + chips * torch.arange(batch, device=device)[:, None, None])[..., None] + tap).flatten(3)
    if frames_are_isolated(pulses.reach, length, pulses.chips_per_frame):
        return Signatures(*as_real_chips(echoes, chip, chips), length * (1 + echoes.is_complex()))
    # A bit's chips are laid side by side, without the gaps between its pulses.
    place = (pad(starts.diff().clamp(max=length).cumsum(3), (1, 0))[..., None] + tap).flatten(3)
    width = min(frames * length, period - 1 + length)
    amplitude = echoes.new_zeros(users, batch, symbols, width).scatter_add_(3, place, echoes)
    return Signatures(*as_real_chips(amplitude, chip[..., :1].repeat(1, 1, 1, width).scatter_(3, place, chip), chips))


def as_real_chips(
    amplitude: Tensor, index: Tensor | None, chips: int
) -> tuple[Tensor, Tensor, Tensor, Tensor | None, tuple[int, ...]]:
    """Return the fields of `Signatures` from tensors whose chips are last, with a complex chip as two real ones."""
    axis = (amplitude.shape[1], chips, 1 + amplitude.is_complex())
    if amplitude.is_complex():
        amplitude = torch.view_as_real(amplitude).flatten(3)
        index = None if index is None else torch.stack([2 * index, 2 * index + 1], 4).flatten(3)
    amplitude = _chips_second(amplitude.contiguous())
    return (
        amplitude,
        -amplitude,
        amplitude * amplitude,
        None if index is None else _chips_second(index.contiguous()),
        axis,
    )


def _chips_last(values: Tensor) -> Tensor:
    return values.permute(0, 2, 3, 1)


def _chips_second(values: Tensor) -> Tensor:
    return values.permute(0, 3, 1, 2)


def stays_in_its_frames(pulses: Pulses, taps: int) -> bool:
    """Whether every response ends within its own frame."""
    isolated = frames_are_isolated(pulses.reach, taps, pulses.chips_per_frame)
    return isolated and int(pulses.offset.max()) + taps <= pulses.chips_per_frame
