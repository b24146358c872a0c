"""Per-pulse tensors, in the layout of every kernel: [users, frames, batch, symbols].

`frames` counts the frames of one symbol. With the two long axes last, sums over users
and over a symbol's frames run along contiguous memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from thiruwb_torch._released.link import ReleasedPulses
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.channels.layout import CHIP_RATE, Sampling


def per_bit(values: Tensor) -> Tensor:
    """Lay out a value for each bit to broadcast against per-pulse and per-chip tensors.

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
    """Lay out values [batch, users] to broadcast against per-pulse tensors."""
    return values.T[:, None, :, None]


def in_time_order(values: Tensor) -> Tensor:
    """Return a per-pulse tensor as [batch, users, symbols * frames]."""
    return values.permute(2, 0, 3, 1).flatten(2)


def in_pulse_layout(values: Tensor, frames_per_symbol: int) -> Tensor:
    """Return values [batch, users, symbols * frames] as a per-pulse tensor."""
    by_symbol = values.unflatten(2, (-1, frames_per_symbol))
    return by_symbol.permute(1, 3, 0, 2).contiguous()


def frames_are_isolated(reach: int, taps: int, chips_per_frame: int) -> bool:
    """Return whether there is no inter-frame interference, given `Pulses.reach`.

    Every response then dies out before a pulse of the next frame can start.
    """
    return reach + taps <= chips_per_frame


@dataclass(frozen=True, eq=False)
class Pulses(Tree, ReleasedPulses):
    """When each pulse of a batch of packets starts, and with which sign.

    A `Modulation` is given these pulses, and places its own relative to them. Times
    are counted on the receiver's axis, where a chip has `sampling.stride` samples.

    Attributes:
        offset: Chips from the start of the pulse's frame: its hop plus its user's
            delay, as integers [users, frames, batch, symbols].
        spreading: The polarity over √frames, in the same shape.
        chips_per_frame: The length of a frame.
        reach: The largest difference between two offsets of a packet.
        is_even: Whether every |spreading| is 1/√frames.
        carrier: Each pulse's carrier phase as a complex factor of modulus 1, in a
            recording whose users have carrier offsets.
        delays: The part of the offsets that is each user's delay, [batch, users].
        sampling: How the receiver samples each chip.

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
    # torch.compile cannot trace an instance as a plain default.
    sampling: Sampling = field(default_factory=lambda: CHIP_RATE, kw_only=True)
    # Whether every offset is known to lie from 0 to `reach`, without looking at it.
    _is_within_reach: bool = field(default=False, kw_only=True, repr=False)

    @property
    def amplitudes(self) -> Tensor:
        # Each pulse's amplitude when its bit is +1, with its carrier phase.
        if self.carrier is None:
            return self.spreading
        return self.spreading * self.carrier

    @property
    def values(self) -> int:
        """How many numbers a detector returns for each symbol.

        They are one LLR, or a log-likelihood for each value of an M-ary symbol.
        """
        return 1

    @property
    def period(self) -> int:
        """The number of chips in a symbol."""
        frames = self.offset.shape[1]
        return frames * self.chips_per_frame

    @property
    def mean_power(self) -> Tensor:
        # Each pulse's squared amplitude, averaged over the values of its symbol.
        return self.spreading**2

    def starts(self) -> Tensor:
        """Return the chip on which each pulse starts."""
        _, frames, _, symbols = self.offset.shape
        frame_number = torch.arange(symbols * frames, device=self.offset.device)
        frame_number = frame_number.view(symbols, 1, frames).permute(2, 1, 0)
        return self.offset + self.chips_per_frame * frame_number.contiguous()

    def width(self, taps: int) -> int:
        # Return the most chips that one symbol's pulses cover, with that many taps.
        frames = self.offset.shape[1]
        return frames * taps

    def sent(self, symbols: Tensor) -> Tensor:
        # Return each pulse's amplitude, for symbols [batch, users, symbols].
        return self.spreading * per_bit(symbols)

    def expected(self, llr: Tensor) -> Tensor:
        # Return each pulse's mean amplitude, given a detector's LLRs.
        soft_bits = torch.tanh(llr / 2)
        return self.spreading * per_bit(soft_bits)

    def matched(self, combined: Tensor) -> Tensor:
        # Return an observation's samples, from the Rake's output for each pulse.
        return combined

    def own_amplitude(self, captured: Tensor) -> Tensor:
        # Return an observation's amplitude, from the energy on the Rake's fingers.
        observed_users = len(captured)
        return self.spreading[:observed_users] * captured

    def after(self, symbols: int) -> Self:
        # Drop the first symbols, and start the time axis where they end.
        return replace(
            self,
            offset=self.offset[..., symbols:].contiguous(),
            spreading=self.spreading[..., symbols:].contiguous(),
        )

    def _sampled(self, sampling: Sampling) -> Self:
        """Return pulses that were timed in chips, on the axis of that receiver."""
        if sampling == CHIP_RATE:
            return self
        return self._rescaled(lambda chips: chips * sampling.stride, sampling)

    def _in_chips(self) -> Self:
        """Return these pulses timed in chips. It undoes `_sampled`."""
        if self.sampling == CHIP_RATE:
            return self
        stride = self.sampling.stride
        return self._rescaled(lambda samples: samples // stride, CHIP_RATE)

    def _rescaled(self, scale: Callable[[Any], Any], sampling: Sampling) -> Self:
        return replace(
            self,
            offset=scale(self.offset),
            chips_per_frame=scale(self.chips_per_frame),
            reach=scale(self.reach),
            delays=None if self.delays is None else scale(self.delays),
            sampling=sampling,
        )

    def _packets(self) -> Tensor:
        """Return each pulse's packet number, to broadcast against per-pulse tensors."""
        batch = self.offset.shape[2]
        return torch.arange(batch, device=self.offset.device)[:, None]

    def _per_user(self, values: Tensor) -> Tensor:
        """Lay out values [packets, users] to broadcast against these pulses."""
        return per_user(values)
