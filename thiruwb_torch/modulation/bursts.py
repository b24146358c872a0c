"""The symbol of IEEE 802.15.4 HRP: a burst of pulses with one code bit in its position and one in its polarity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.coding.base import Decoded
from thiruwb_torch.coding.convolutional import Convolutional
from thiruwb_torch.coding.crc import CRC_BITS, crc_matrix, crc_of
from thiruwb_torch.coding.interleaved import EVERYONE, InterleavedCode, SymbolCode
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.link.pulses import Pulses, per_user
from thiruwb_torch.link.system import System
from thiruwb_torch.modulation.base import Modulation

TAIL_BITS = 2


@dataclass(frozen=True)
class BpmBpsk(Modulation):
    """The modulation of IEEE 802.15.4 HRP: a burst with one code bit in its position and one in its polarity.

    A symbol has `system.chips_per_frame` slots of `system.frames_per_symbol` chips, and a burst fills one of them. The
    burst hops within the first quarter of the slots or the third. A packet is a message, its 16-bit frame check
    sequence and a tail of 2, under the standard's convolutional code: one symbol for each bit. It takes no arguments.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> system = uwb.System(users=2, frames_per_symbol=8, chips_per_frame=8, guard=False, symbols=50)
        >>> scenario = uwb.Scenario(system=system, modulation=BpmBpsk())
        >>> packets = uwb.simulate(scenario, 2, torch.Generator().manual_seed(0))
        >>> llr = scenario.receiver(uwb.TurboDetector(uwb.ChipCancellation(), 4))(packets.observe(snr_db=15)).llr
        >>> llr.shape, torch.equal(llr.sign(), packets.message)
        (torch.Size([2, 2, 32]), True)
    """

    order = 4

    def check(self, system: System, has_fec: bool) -> None:
        if system.chips_per_frame % 4 or system.guard:
            raise InputError(
                "modulation=bpm_bpsk has four quarters of slots, with guards of its own; set system.guard=false, and "
                "system.chips_per_frame to a multiple of 4, such as 8"
            )
        if has_fec:
            raise InputError("modulation=bpm_bpsk has its own code; set fec=none")
        if self.bits(system.symbols - system.pilots) < 1:
            least = CRC_BITS + TAIL_BITS + system.pilots
            raise InputError(
                f"modulation=bpm_bpsk needs room for its check and tail; raise system.symbols above {least}"
            )

    def bits(self, symbols: int) -> int:
        return symbols - CRC_BITS - TAIL_BITS

    def code(self, symbols: int, outer: InterleavedCode | None) -> SymbolCode:
        return CheckedFrames(symbols)

    def runs(self, system: System, taps: int) -> tuple[int, tuple[int, ...]]:
        return 1, _pattern(system.frames_per_symbol, system.chips_per_frame, 1)

    def alphabet(self, system: System, taps: int, pulses: Pulses, delays: Tensor) -> Alphabet:
        hop = (pulses.offset[:, :1] - per_user(delays)) % (system.chips_per_frame // 4)
        return bursts(per_user(delays) + hop * system.frames_per_symbol, pulses.spreading, system.chips_per_frame)


def bursts(first: Tensor, scrambler: Tensor, slots: int, per_chip: int = 1) -> Alphabet:
    """From where each symbol's earlier burst starts, and its pulses' amplitudes. A value is 2·position + polarity."""
    burst, device = scrambler.shape[1], scrambler.device
    pattern = _pattern(burst, slots, per_chip)
    weights = torch.tensor([[1, 0], [-1, 0], [0, 1], [0, -1]], dtype=scrambler.dtype, device=device)
    offset, period = first + torch.tensor(pattern, device=device)[:, None, None], burst * slots * per_chip
    weights = weights.repeat_interleave(burst, 1)
    return Alphabet(offset, scrambler.repeat(1, 2, 1, 1), period, period, weights=weights, pattern=pattern)


def _pattern(burst: int, slots: int, per_chip: int) -> tuple[int, ...]:
    return tuple((half + chip) * per_chip for half in (0, burst * slots // 2) for chip in range(burst))


class BurstCode(SymbolCode):
    """The convolutional code, decoded on the symbols' four values, so that their two bits are not taken apart."""

    def __init__(self, symbols: int, terminated: bool = True) -> None:
        super().__init__()
        self.trellis = Convolutional(2 * symbols, (2, 5), terminated=terminated)

    def encode(self, message: Tensor) -> Tensor:
        position, polarity = ((1 - self.trellis.encode(message)) / 2).unflatten(-1, (-1, 2)).unbind(-1)
        return 2 * position + polarity

    def forward(self, llr: Tensor, users: slice = EVERYONE) -> Decoded:
        return self.trellis.decode_steps(llr)


class CheckedFrames(BurstCode):
    """The convolutional code, with a frame check sequence after the message."""

    has_check = True
    _crc: Tensor

    def __init__(self, symbols: int) -> None:
        super().__init__(symbols)
        self.register_buffer("_crc", crc_matrix(symbols - CRC_BITS - TAIL_BITS), persistent=False)

    def encode(self, message: Tensor) -> Tensor:
        return super().encode(torch.cat([message, crc_of(message, self._crc)], -1))

    def forward(self, llr: Tensor, users: slice = EVERYONE) -> Decoded:
        message, extrinsic = super().forward(llr)
        return Decoded(message[..., :-CRC_BITS], extrinsic)

    def checked(self, llr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = super().forward(llr).message
        bits = torch.ones_like(found).masked_fill(found < 0, -1)
        passes = (crc_of(bits[..., :-CRC_BITS], self._crc) == bits[..., -CRC_BITS:]).all(-1)
        return found[..., :-CRC_BITS], super().encode(bits), passes
