"""Per-pulse tensors, in the layout that every kernel uses: [users, frames, batch, symbols].

`frames` counts the frames of one symbol. With the two long axes last, sums over users and over a symbol's frames
run along contiguous memory.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from thiruwb_torch._support.trees import Tree


def per_bit(values: Tensor) -> Tensor:
    """Lay out a value for each bit so that it broadcasts against per-pulse and per-chip tensors.

    Args:
        values: [batch, users, symbols].

    Returns:
        A view of them as [users, 1, batch, symbols].

    Examples:
        >>> per_bit(torch.zeros(2, 5, 200)).shape
        torch.Size([5, 1, 2, 200])
    """
    return values.transpose(0, 1)[:, None]


def per_user(values: Tensor) -> Tensor:
    """[batch, users], broadcastable against per-pulse tensors."""
    return values.T[:, None, :, None]


def in_time_order(values: Tensor) -> Tensor:
    """A per-pulse tensor as [batch, users, symbols * frames]."""
    return values.permute(2, 0, 3, 1).flatten(2)


def in_pulse_layout(values: Tensor, frames_per_symbol: int) -> Tensor:
    """The inverse of `in_time_order`."""
    return values.unflatten(2, (-1, frames_per_symbol)).permute(1, 3, 0, 2).contiguous()


def frames_are_isolated(reach: int, taps: int, chips_per_frame: int) -> bool:
    """Whether every response dies out before a pulse of the next frame can start, given the `reach` of `Pulses`."""
    return reach + taps <= chips_per_frame


@dataclass(frozen=True, eq=False)
class Pulses(Tree):
    """When each pulse of some packets starts, and with which sign. A `Modulation` is given them to place its own.

    Attributes:
        offset: Chips from the start of the pulse's frame: its hop plus its user's delay, as integers
            [users, frames, batch, symbols].
        spreading: The polarity over √frames, in the same shape.
        chips_per_frame: The length of a frame.
        reach: The most by which two offsets of a packet differ.
        is_even: Whether every |spreading| is 1/√frames.
        carrier: In a recording whose users have carrier offsets, the unit factor that turns each pulse.
        delays: The part of the offsets that is each user's delay, [batch, users].

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> packets.collisions.pulses.starts().shape
        torch.Size([5, 5, 2, 200])
    """

    offset: Tensor
    spreading: Tensor
    chips_per_frame: int
    reach: int
    is_even: bool = True
    carrier: Tensor | None = None
    delays: Tensor | None = None

    @property
    def amplitudes(self) -> Tensor:
        # For bits of +1.
        return self.spreading if self.carrier is None else self.spreading * self.carrier

    @property
    def values(self) -> int:
        """How many numbers a detector gives for each symbol: one LLR, or a log-likelihood for each value."""
        return 1

    @property
    def period(self) -> int:
        """The number of chips in a symbol."""
        return self.offset.shape[1] * self.chips_per_frame

    @property
    def mean_power(self) -> Tensor:
        return self.spreading**2

    def width(self, taps: int) -> int:
        # The most chips that the pulses of one symbol reach.
        return self.offset.shape[1] * taps

    def sent(self, symbols: Tensor) -> Tensor:
        # The pulses' amplitudes for symbols [batch, users, symbols].
        return self.spreading * per_bit(symbols)

    def expected(self, llr: Tensor) -> Tensor:
        # Their mean, given what a detector says of the symbols.
        return self.spreading * per_bit(torch.tanh(llr / 2))

    def matched(self, combined: Tensor) -> Tensor:
        # An observation's samples, from each pulse's combined sample.
        return combined

    def own_amplitude(self, captured: Tensor) -> Tensor:
        # An observation's amplitude, from the energy on the fingers.
        return self.spreading[: len(captured)] * captured

    def _packets(self) -> Tensor:
        """Each pulse's packet, broadcastable against per-pulse tensors."""
        return torch.arange(self.offset.shape[2], device=self.offset.device)[:, None]

    def _per_user(self, values: Tensor) -> Tensor:
        """Values [packets, users], broadcastable against these pulses."""
        return per_user(values)

    def after(self, symbols: int) -> Self:
        # Without the first symbols, on a time axis that starts where they end.
        offset, spreading = (values[..., symbols:].contiguous() for values in (self.offset, self.spreading))
        return replace(self, offset=offset, spreading=spreading)

    def starts(self) -> Tensor:
        """Return the chip on which each pulse starts."""
        _, frames, _, symbols = self.offset.shape
        frame = torch.arange(symbols * frames, device=self.offset.device).view(symbols, 1, frames).permute(2, 1, 0)
        return self.offset + self.chips_per_frame * frame.contiguous()
