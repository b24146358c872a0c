"""One user: what is known beforehand, and what is believed of it so far."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import spread
from thiruwb_torch.estimation.carrier import turn
from thiruwb_torch.recordings.captures.recording import Recording

_CYCLES_TRIED = 1024


@dataclass(frozen=True)
class Sender:
    hops: Tensor  # [frames, symbols]
    spreading: Tensor  # [frames, symbols]
    pilots: Tensor
    frame: int
    delay: int | None  # these two, if the capture gives them
    taps: Tensor | None

    @property
    def symbols(self) -> int:
        return self.hops.shape[1]

    @property
    def period(self) -> int:
        return len(self.hops) * self.frame

    @functools.cached_property
    def cycle(self) -> int | None:
        """After how many symbols the code repeats, if it does. It then says little of which symbol is the first."""
        code = torch.cat([self.hops, self.spreading.sign().long()])
        again = (code == code[:, :1]).all(0)[1 : self.symbols // 2 + 1].nonzero()[:_CYCLES_TRIED, 0] + 1
        return next((step for step in again.tolist() if torch.equal(code[:, step:], code[:, :-step])), None)

    def within(self, symbols: Tensor) -> Tensor:
        """When those symbols' pulses start, from the start of their symbol."""
        return self.hops[:, symbols] + self.frame * torch.arange(len(self.hops), device=symbols.device)[:, None]

    def times(self, symbols: Tensor) -> Tensor:
        return self.within(symbols) + self.period * symbols


@dataclass
class Track:
    sender: Sender
    start: int  # of the first symbol, at tap 0
    taps: Tensor
    offset: float  # of the carrier, in radians a sample
    phase: Tensor  # of the carrier at the start of each symbol
    soft_bits: Tensor  # of each symbol; 0 until it has been detected
    score: float
    noise_variance: float  # as its own filter sees it

    def carrier(self, symbols: Tensor) -> Tensor | None:
        return (
            turn(self.phase[symbols] + self.offset * self.sender.within(symbols).to(self.phase.dtype))
            if self.taps.is_complex()
            else None
        )

    def amplitudes(self, symbols: Tensor) -> Tensor:
        """What those symbols' pulses are expected to carry."""
        expected, carrier = self.sender.spreading[:, symbols] * self.soft_bits[symbols], self.carrier(symbols)
        return expected if carrier is None else expected * carrier

    def signal(self, first: int, count: int) -> Tensor | float:
        """What it is expected to put on those samples."""
        period, length = self.sender.period, len(self.taps)
        low = max(0, (first - self.start - length) // period)
        high = min(self.sender.symbols, (first + count - self.start) // period + 1)
        if low >= high:
            return 0.0
        symbols, margin = torch.arange(low, high, device=self.taps.device), period + length
        starts = self.sender.times(symbols) + (self.start - first + margin)
        amplitudes = self.amplitudes(symbols)[None, :, None]
        return spread(amplitudes, starts[None, :, None], self.taps[None, None], count + 2 * margin)[0, margin:-margin]


@dataclass(frozen=True)
class Residual:
    """A recording with some users cancelled."""

    recording: Recording
    tracks: Iterable[Track]

    def read(self, first: int, count: int) -> Tensor:
        samples = self.recording.read(first, count)
        for track in self.tracks:
            samples -= track.signal(first, count)
        return samples
