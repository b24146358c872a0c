"""Per-pulse tensors, in the layout that every kernel uses: [users, frames, batch, symbols].

`frames` counts the frames of one symbol. With the two long axes last, sums over users and over a symbol's frames
run along contiguous memory.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor


def per_bit(values: Tensor) -> Tensor:
    """[batch, users, symbols], broadcastable against per-pulse tensors."""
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


@dataclass(frozen=True)
class Pulses:
    """When each pulse starts and with which sign."""

    offset: Tensor  # chips from the start of the pulse's frame: its hop plus its user's delay
    spreading: Tensor  # polarity / √frames
    chips_per_frame: int
    reach: int  # no two offsets of a packet differ by more
    is_even: bool = True  # whether every |spreading| is 1/√frames
    carrier: Tensor | None = None  # where users have carrier offsets, the unit factor that turns each pulse
    packet: Tensor | None = None  # where the symbols were picked from a batch and laid out as one, each one's packet

    @property
    def amplitudes(self) -> Tensor:
        """For bits of +1."""
        return self.spreading if self.carrier is None else self.spreading * self.carrier

    @property
    def values(self) -> int:
        """How many numbers a detector gives for each symbol."""
        return 1

    @property
    def period(self) -> int:
        """Chips in a symbol."""
        return self.offset.shape[1] * self.chips_per_frame

    @property
    def mean_power(self) -> Tensor:
        return self.spreading**2

    def per_user(self, values: Tensor) -> Tensor:
        """[packets, users], broadcastable against these pulses."""
        if self.packet is None:
            return per_user(values)
        return values.T.gather(1, self.packet.expand(values.shape[1], -1))[:, None, None]

    def sent(self, symbols: Tensor) -> Tensor:
        """The pulses' amplitudes for symbols [batch, users, symbols]."""
        return self.spreading * per_bit(symbols)

    def expected(self, llr: Tensor) -> Tensor:
        """Their mean, given what a detector says of the symbols."""
        return self.spreading * per_bit(torch.tanh(llr / 2))

    def after(self, symbols: int) -> Self:
        """Without the first symbols, on a time axis that starts where they end."""
        offset, spreading = (values[..., symbols:].contiguous() for values in (self.offset, self.spreading))
        return replace(self, offset=offset, spreading=spreading)

    def starts(self) -> Tensor:
        """The chip on which each pulse starts."""
        _, frames, _, symbols = self.offset.shape
        frame = torch.arange(symbols * frames, device=self.offset.device).view(symbols, 1, frames).permute(2, 1, 0)
        return self.offset + self.chips_per_frame * frame.contiguous()
