"""Detection of samples as they come."""

import math

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.guard import guarded_detect
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.link.link import Link, require_variance, symbols_of
from thiruwb_torch.shapes import PerBit, PerPacket, Signal


class SerialDetector:
    """Any detector on a window that slides over the received chips, in constant memory.

    `push` takes chips [batch, any number], and returns the LLRs [batch, users, symbols] that are then due. The windows
    do not depend on how the chips are split into chunks.

    Args:
        detector: The detector to run on each window.
        link: The link of the whole packets.
        rake: The fingers to combine.
        noise_variance: σ², as one number or one for each packet.
        step: The symbols that each window decides.
        lookahead: The later symbols that it also holds. The default is as far as the iterations can carry information,
            so a turbo detector then gives the LLRs of whole-packet detection.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> generator = torch.Generator().manual_seed(0)
        >>> link = uwb.System(symbols=20).draw_link(uwb.Ieee3a(1), 1, generator)
        >>> received = link.transmit(link.random_bits(generator)) + link.random_noise(0.1, generator)
        >>> serial = SerialDetector(uwb.TurboDetector(uwb.SoftCancellation()), link, uwb.Rake(25), 0.1, step=4)
        >>> [serial.push(chunk).shape[2] for chunk in received.split(9000, dim=1)]
        [4, 8, 8]
    """

    def __init__(
        self,
        detector: Detector,
        link: Link,
        rake: Rake,
        noise_variance: float | PerPacket,
        *,
        step: int = 16,
        lookahead: int | None = None,
    ) -> None:
        self._detector, self._link, self._rake = detector, link, rake
        self._noise_variance = require_variance(link, noise_variance, link.taps.dtype.to_real())
        self._step = require_integer("step", step)
        if isinstance(detector, CodedDetector) and self._step < link.symbols:
            raise InputError("detector has a decoder, which needs whole packets; decode the serial LLRs afterwards")
        self._period = link.frames_per_symbol * link.chips_per_frame
        self._earliest = 0 if link.delays is None else int(link.delays.min())
        self._tail = link.chips - link.symbols * self._period - self._earliest
        self._lookback = max(2, detector.iterations) * math.ceil(self._tail / self._period)
        self._lookahead = self._lookback if lookahead is None else require_integer("lookahead", lookahead, 0)
        self._buffer = link.taps.new_zeros(link.batch, 0)
        self._dropped = self._decided = 0

    @property
    def latency(self) -> int:
        """The most chips that arrive between the start of a bit's symbol and its LLR."""
        return (self._step + self._lookahead) * self._period + self._tail

    @property
    def finished(self) -> bool:
        """Whether every bit has been given, which takes `link.chips` chips."""
        return self._decided == self._link.symbols

    @torch.no_grad()
    def push(self, chips: Signal) -> PerBit:
        """Take the next chips [batch, any number], and return the LLRs [batch, users, symbols] that are now due."""
        link = self._link
        if not isinstance(chips, Tensor) or chips.ndim != 2 or len(chips) != link.batch or chips.device != link.device:
            raise InputError(f"chips must be a tensor [batch={link.batch}, chips] on {link.device}")
        buffer, decided = torch.cat([self._buffer, chips], 1), self._decided
        llrs = [self._noise_variance.new_zeros(link.batch, link.users, 0)]
        while decided < link.symbols:
            first, last = max(decided - self._lookback, 0), min(decided + self._step + self._lookahead, link.symbols)
            begin, end = self._position(first), self._position(last) + self._tail
            if end > buffer.shape[1]:
                break
            window = symbols_of(link, first, last, self._earliest)
            observation = self._rake(buffer[:, begin:end], window, self._noise_variance.clone())
            llr = guarded_detect(self._detector, observation).llr
            llrs.append(llr[..., decided - first :][..., : self._step])
            decided = min(decided + self._step, link.symbols)
        needed = buffer.shape[1] if decided == link.symbols else self._position(max(decided - self._lookback, 0))
        spent = min(needed, buffer.shape[1])
        self._buffer, self._dropped, self._decided = buffer[:, spent:].clone(), self._dropped + spent, decided
        return torch.cat(llrs, 2)

    def _position(self, symbol: int) -> int:
        """Where in the buffer the earliest user's symbol starts."""
        return symbol * self._period + self._earliest - self._dropped
