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

    `push` takes chips [batch, any number], and returns the LLRs [batch, users, symbols]
    that are then due. The windows do not depend on how the chips are split into chunks.

    Args:
        detector: The detector to run on each window.
        link: The link of the whole packets.
        rake: The fingers to combine.
        noise_variance: σ², as one number or one for each packet.
        step: The symbols that each window decides.
        lookahead: The later symbols that it also holds. The default is as far as the
            iterations can carry information, so a turbo detector then gives the LLRs of
            whole-packet detection.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> generator = torch.Generator().manual_seed(0)
        >>> link = uwb.System(symbols=20).draw_link(uwb.Ieee3a(1), 1, generator)
        >>> signal = link.transmit(link.random_bits(generator))
        >>> received = signal + link.random_noise(0.1, generator)
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation())
        >>> serial = SerialDetector(detector, link, uwb.Rake(25), 0.1, step=4)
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
        self._detector = detector
        self._link = link
        self._rake = rake
        real_dtype = link.taps.dtype.to_real()
        self._noise_variance = require_variance(link, noise_variance, real_dtype)
        self._step = require_integer("step", step)
        if isinstance(detector, CodedDetector) and self._step < link.symbols:
            raise InputError(
                "detector has a decoder, which needs whole packets; decode the serial "
                "LLRs afterwards"
            )
        # These lengths count samples, of which a chip may have several.
        stride = link.sampling.stride
        self._period = link.frames_per_symbol * link.chips_per_frame * stride
        self._least_delay = 0 if link.delays is None else int(link.delays.min())
        self._earliest = self._least_delay * stride
        # The chips by which a symbol's last echo outlasts the earliest user's symbol.
        self._tail = link.chips - link.symbols * self._period - self._earliest
        symbols_reached = math.ceil(self._tail / self._period)
        self._lookback = max(2, detector.iterations) * symbols_reached
        self._lookahead = self._lookback
        if lookahead is not None:
            self._lookahead = require_integer("lookahead", lookahead, 0)
        self._buffer = link.taps.new_zeros(link.batch, 0)
        self._dropped = 0  # the chips that have left the buffer
        self._decided = 0  # the symbols whose LLRs have been given

    @property
    def latency(self) -> int:
        """The most chips that arrive between the start of a symbol and its LLRs."""
        return (self._step + self._lookahead) * self._period + self._tail

    @property
    def finished(self) -> bool:
        """Whether every bit has been given, which takes `link.chips` chips."""
        return self._decided == self._link.symbols

    @torch.no_grad()
    def push(self, chips: Signal) -> PerBit:
        """Take the next chips [batch, any number], and return the LLRs that are due.

        They are [batch, users, symbols].
        """
        link = self._link
        self._require_chips(chips)
        # The state changes only at the end, so an error in the detector loses nothing.
        buffer = torch.cat([self._buffer, chips], 1)
        decided = self._decided
        llrs = [self._noise_variance.new_zeros(link.batch, link.users, 0)]
        while decided < link.symbols:
            first, last = self._window(decided)
            end = self._position(last) + self._tail
            if end > buffer.shape[1]:
                break
            llr = self._detect(buffer[:, self._position(first) : end], first, last)
            start = decided - first
            llrs.append(llr[..., start : start + self._step])
            decided = min(decided + self._step, link.symbols)

        spent = buffer.shape[1]
        if decided < link.symbols:
            first, _ = self._window(decided)
            spent = min(spent, self._position(first))
        self._buffer = buffer[:, spent:].clone()
        self._dropped += spent
        self._decided = decided
        return torch.cat(llrs, 2)

    def _require_chips(self, chips: Tensor) -> None:
        link = self._link
        is_matrix = isinstance(chips, Tensor) and chips.ndim == 2
        if not is_matrix or len(chips) != link.batch or chips.device != link.device:
            raise InputError(
                f"chips must be a tensor [batch={link.batch}, chips] on {link.device}"
            )

    def _window(self, decided: int) -> tuple[int, int]:
        """Return the first symbol of the next window, and the one after its last."""
        first = max(decided - self._lookback, 0)
        last = min(decided + self._step + self._lookahead, self._link.symbols)
        return first, last

    def _detect(self, chips: Tensor, first: int, last: int) -> Tensor:
        """Return the LLRs of a window's symbols, given its chips."""
        link = symbols_of(self._link, first, last, self._least_delay)
        observation = self._rake(chips, link, self._noise_variance.clone())
        return guarded_detect(self._detector, observation).llr

    def _position(self, symbol: int) -> int:
        """Return where in the buffer the earliest user's symbol starts."""
        return symbol * self._period + self._earliest - self._dropped
