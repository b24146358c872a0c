"""Classical time-hopping pulse-position modulation."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_flag, require_integer
from thiruwb_torch.coding.base import Decoded
from thiruwb_torch.coding.interleaved import EVERYONE, InterleavedCode, SymbolCode
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.link.system import System
from thiruwb_torch.modulation.base import Modulation


@dataclass(frozen=True)
class Ppm(Modulation):
    """Pulse-position modulation: a symbol of value m delays all its pulses by m·`shift` chips.

    Args:
        order: The number of positions, a power of two. A symbol carries log₂ `order` bits, the highest first.
        shift: The chips from one position to the next. None takes the channel's length, which makes them orthogonal.
        polarity: Give the pulses the system's polarities. Otherwise they are all positive.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(system=uwb.System(symbols=10), modulation=Ppm(4))
        >>> packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0))
        >>> torch.equal(scenario.receiver(uwb.MrcRake())(packets.observe(snr_db=30)).llr.sign(), packets.message)
        True
    """

    order: int = 2
    shift: int | None = None
    polarity: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", require_integer("order", self.order, 2, 64))
        if self.order & (self.order - 1):
            raise InputError(f"order must be a power of two, not {self.order}")
        if self.shift is not None:
            object.__setattr__(self, "shift", require_integer("shift", self.shift, maximum=10**6))
        require_flag("polarity", self.polarity)

    def check(self, system: System, has_fec: bool) -> None:
        """Accept any system and code."""

    def bits(self, symbols: int) -> int:
        return symbols * (self.order.bit_length() - 1)

    def code(self, symbols: int, outer: InterleavedCode | None) -> SymbolCode:
        return _Labels(self.bits(1), outer)

    def overhang(self, taps: int) -> int:
        return (self.order - 1) * (self.shift or taps)

    def runs(self, system: System, taps: int) -> tuple[int, tuple[int, ...]]:
        return system.frames_per_symbol, tuple(range(0, self.overhang(taps) + 1, self.shift or taps))

    def alphabet(self, system: System, taps: int, pulses: Pulses, delays: Tensor) -> Alphabet:
        (frames, pattern), device = self.runs(system, taps), delays.device
        frame = system.chips_per_frame * torch.arange(frames, device=device)
        within = (frame[:, None] + pattern[1] * torch.arange(self.order, device=device)).view(-1, 1, 1)
        spreading = pulses.spreading if self.polarity else pulses.spreading.abs()
        offset, spreading = (values.repeat_interleave(self.order, 1) for values in (pulses.offset, spreading))
        weights = torch.eye(self.order, device=device).repeat(1, frames)
        return Alphabet(offset + within, spreading, pulses.period, pulses.reach, weights=weights, pattern=pattern)


class _Labels(SymbolCode):
    """A value is the binary number of its bits, which are the message or the word of an outer code."""

    _signs: Tensor  # [bits, values]

    def __init__(self, bits: int, outer: InterleavedCode | None) -> None:
        super().__init__()
        self.outer = outer
        places = torch.arange(bits - 1, -1, -1, device="cpu")[:, None]
        self.register_buffer("_signs", 1.0 - 2 * (torch.arange(2**bits, device="cpu") >> places & 1), persistent=False)

    def encode(self, message: Tensor) -> Tensor:
        words = message if self.outer is None else self.outer.encode(message)
        places = 2 ** torch.arange(len(self._signs) - 1, -1, -1, device=message.device)
        return ((1 - words.unflatten(2, (-1, len(self._signs)))) / 2 * places).sum(3)

    def forward(self, llr: Tensor, users: slice = EVERYONE) -> Decoded:
        signs = self._signs[..., None]
        by_value = llr.unflatten(2, (signs.shape[1], -1))[:, :, None]
        plus, minus = (by_value.masked_fill(signs == other, -torch.inf).logsumexp(3) for other in (-1, 1))
        bits = (plus - minus).mT.flatten(2)
        if self.outer is None:
            return Decoded(bits, torch.zeros_like(llr))
        message, extrinsic = self.outer(bits, users)
        by_bit = extrinsic.unflatten(2, (-1, len(signs))).mT[:, :, :, None]
        # A bit that agrees with its LLR costs nothing, so a certain one does not round the others away.
        return Decoded(message, torch.nn.functional.logsigmoid(by_bit * signs).sum(2).flatten(2))
