"""The bits' signatures: what each bit puts on each chip that it reaches.

Per-chip tensors are [users, chips of a bit, batch, symbols], which is the layout of
pulses with chips for frames. Where a bit's own pulses overlap they add, and a complex
chip is two real ones.

In memory a bit's chips lie side by side, so that sums onto the time axis and reads from
it move along both. Signatures are therefore built as [users, batch, symbols, chips].
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._kernels.indexing import take_runs
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated

# A chip with an index costs about this many times as much as one without.
_INDEX_COST = 1.6


class WithoutPriors(NamedTuple):
    """What the bits put on the chips while nothing is known of them."""

    # These two are per chip.
    mean: Tensor
    variance: Tensor
    # These three are on the time axis.
    total_mean: Tensor
    total_variance: Tensor
    most_power: Tensor  # the most that any bits can put on a chip


@dataclass(frozen=True, eq=False)
class Signatures:
    """What antipodal bits put on their chips.

    The time axis is [batch, chips, parts], with 2 parts if it is complex.
    """

    # These three are per chip: a, −a and a².
    amplitude: Tensor
    negated: Tensor
    power: Tensor
    # Each chip's place on the flattened time axis. It is None if the signatures are
    # dense, which means that every bit covers its whole symbol.
    index: Tensor | None
    # The shape of the time axis.
    axis: tuple[int, ...]
    # A bit's chips come in runs of this many, which are neighbours in time.
    run: int = 1

    @classmethod
    def from_chips_last(
        cls, amplitude: Tensor, index: Tensor | None, chip_count: int, run: int = 1
    ) -> Self:
        """Return signatures from tensors [users, batch, symbols, chips of a bit].

        A complex chip becomes two real ones, and `run` counts those.
        """
        batch = amplitude.shape[1]
        axis = (batch, chip_count, _parts(amplitude))
        if amplitude.is_complex():
            amplitude = torch.view_as_real(amplitude).flatten(3)
            if index is not None:
                index = torch.stack([2 * index, 2 * index + 1], 4).flatten(3)
        amplitude = _chips_second(amplitude.contiguous())
        if index is not None:
            index = _chips_second(index.contiguous())
        return cls(amplitude, -amplitude, amplitude * amplitude, index, axis, run)

    def of_users(self, users: slice) -> Self:
        """Return the signatures of some users alone."""
        return replace(
            self,
            amplitude=self.amplitude[users],
            negated=self.negated[users],
            power=self.power[users],
            index=None if self.index is None else self.index[users],
        )

    def total(self, values: Tensor) -> Tensor:
        """Return the sum of per-chip values on the time axis."""
        if self.index is None:
            covered = _chips_last(values).sum(0).flatten(1)
            tail = self._packet_length - covered.shape[1]
            return pad(covered, (0, tail)).view(self.axis)
        index = _chips_last(self.index).flatten()
        values = _chips_last(values).flatten()
        totals = values.new_zeros(math.prod(self.axis))
        return totals.scatter_add_(0, index, values).view(self.axis)

    def at(self, values: Tensor) -> Tensor:
        """Return for each bit the values that the time axis has on its chips."""
        values = values.expand(self.axis)
        if self.index is None:
            _, width, batch, symbols = self.amplitude.shape
            # A negative padding cuts off the tail, which no symbol covers.
            tail = self._packet_length - symbols * width
            covered = materialise(pad(values.flatten(1), (0, -tail)))
            return _chips_second(covered.view(1, batch, symbols, width))
        return _chips_second(take_runs(values, _chips_last(self.index), self.run))

    def moments(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance of what each bit puts on each chip."""
        if prior is None:
            return _broadcast_zeros(self.amplitude), self.power
        if torch.compiler.is_compiling():
            # Fused code is limited by what it reads, so it reads the amplitudes alone.
            mean = self.amplitude * (2 * torch.sigmoid(prior) - 1)
            # Stored, so that a bit's variance rounds alike in the total and by itself.
            mean = _chips_second(materialise(_chips_last(mean)))
            return mean, (self.amplitude - mean) * (self.amplitude + mean)
        # a·tanh(λ/2) = 2a·sigmoid(λ) − a, which takes the fewest passes. These are the
        # largest tensors in the toolkit.
        mean = torch.addcmul(
            self.negated, self.amplitude, torch.sigmoid(prior), value=2
        )
        # Not fused, so that a bit that is certain leaves exactly 0, however strong.
        return mean, self.power - mean * mean

    def llr(
        self, residual: Tensor, variance: Tensor, own_gain: Tensor | float | None
    ) -> Tensor:
        """Return each chip's LLR λ₁, given residual = own_gain·a·b + Gaussian noise.

        None is a gain of 1.
        """
        amplitude = self.amplitude if own_gain is None else own_gain * self.amplitude
        # Adding to a zero gives 2a·residual in one pass.
        zero = residual.new_zeros(())
        return torch.addcmul(zero, amplitude, residual, value=2).div_(variance)

    def without_priors(self) -> WithoutPriors:
        """Return the `moments` of unknown bits, with their sums on the time axis."""
        total_power = self.total(self.power)
        mean, variance = self.moments(None)
        return WithoutPriors(
            mean,
            variance,
            total_mean=_broadcast_zeros(total_power),
            total_variance=total_power,
            most_power=total_power.detach(),
        )

    @property
    def _packet_length(self) -> int:
        """The number of real values on one packet's time axis."""
        return math.prod(self.axis[1:])


def stays_in_its_frames(pulses: Pulses, taps: int) -> bool:
    """Return whether every response ends within its own frame."""
    if not frames_are_isolated(pulses.reach, taps, pulses.chips_per_frame):
        return False
    if pulses._is_within_reach:
        return True
    return int(pulses.offset.max()) + taps <= pulses.chips_per_frame


def find_signatures(
    pulses: Pulses, starts: Tensor, taps: Tensor, chip_count: int, may_be_dense: bool
) -> Signatures:
    """Return the signatures of some pulses, in the cheapest layout that holds them.

    Args:
        pulses: The pulses of antipodal bits.
        starts: The chip on which each pulse starts.
        taps: Each user's response, [batch, users, taps].
        chip_count: The length of the time axis.
        may_be_dense: Whether every bit's echoes lie within its own symbol's chips.
    """
    users, frames, batch, symbols = starts.shape
    tap_count = taps.shape[2]
    period = frames * pulses.chips_per_frame
    starts = _chips_last(starts).contiguous()
    echoes = _echoes(pulses, taps)

    def on_chips(place: Tensor, width: int) -> Tensor:
        """Return the sum of the echoes at each place among a bit's `width` chips."""
        amplitude = echoes.new_zeros(users, batch, symbols, width)
        return amplitude.scatter_add_(3, place, echoes)

    if may_be_dense and period <= _INDEX_COST * frames * tap_count:
        symbol_start = period * torch.arange(symbols, device=starts.device)[:, None]
        place = _chips_of_echoes(starts - symbol_start, tap_count)
        return Signatures.from_chips_last(on_chips(place, period), None, chip_count)

    packet_start = chip_count * torch.arange(batch, device=starts.device)[:, None, None]
    chip = _chips_of_echoes(starts + packet_start, tap_count)
    if frames_are_isolated(pulses.reach, tap_count, pulses.chips_per_frame):
        # A bit's pulses never overlap, so each echo is a chip of its own.
        run = tap_count * _parts(echoes)
        return Signatures.from_chips_last(echoes, chip, chip_count, run)

    place = _chips_of_echoes(without_gaps(starts, tap_count), tap_count)
    width = min(frames * tap_count, period - 1 + tap_count)
    amplitude = on_chips(place, width)
    # Places that no echo takes have an amplitude of 0, and point at the first chip.
    index = chip[..., :1].repeat(1, 1, 1, width).scatter_(3, place, chip)
    return Signatures.from_chips_last(amplitude, index, chip_count)


def without_gaps(starts: Tensor, tap_count: int) -> Tensor:
    """Return where each pulse starts among the chips that its own symbol reaches.

    The starts are [users, batch, symbols, pulses], and ascend along the last axis.
    """
    steps = starts.diff().clamp(max=tap_count)
    return pad(steps.cumsum(3), (1, 0))


def _echoes(pulses: Pulses, taps: Tensor) -> Tensor:
    """Return each pulse times each tap, as [users, batch, symbols, frames * taps]."""
    amplitudes = _chips_last(pulses.amplitudes).contiguous()
    responses = taps.transpose(0, 1)[:, :, None, None].contiguous()
    return (amplitudes[..., None] * responses).flatten(3)


def _chips_of_echoes(starts: Tensor, tap_count: int) -> Tensor:
    """Return the chip on which each echo lands, in the layout of `_echoes`."""
    tap = torch.arange(tap_count, device=starts.device)
    return (starts[..., None] + tap).flatten(3)


def _parts(values: Tensor) -> int:
    """Return the number of real values in each of these."""
    return 2 if values.is_complex() else 1


def _broadcast_zeros(like: Tensor) -> Tensor:
    """Return zeros of this shape that take no memory."""
    return like.new_zeros(()).expand_as(like)


def _chips_last(values: Tensor) -> Tensor:
    return values.permute(0, 2, 3, 1)


def _chips_second(values: Tensor) -> Tensor:
    return values.permute(0, 3, 1, 2)
