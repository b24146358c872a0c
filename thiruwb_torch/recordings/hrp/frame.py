"""A whole frame, and its chips."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_choice, require_flag, require_integer
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.modulation.bursts import TAIL_BITS, BurstCode, bursts
from thiruwb_torch.recordings.hrp import preambles
from thiruwb_torch.recordings.hrp.fields import MOST_OCTETS, Header, header_bits, payload_bits
from thiruwb_torch.recordings.hrp.preambles import HEADER_RATE_KBPS, HEADER_SYMBOLS


@dataclass(frozen=True)
class HrpFrame:
    """An IEEE 802.15.4 HRP frame, whose `chips()` can be put on the air.

    Args:
        psdu: The payload. It is sent as it is, so end it with `with_fcs`.
        code: The preamble code. 1 to 8 give a mean PRF of 15.6 MHz, and 9 to 24 of 62.4 MHz.
        rate_kbps: The payload's rate, 850 or 6810.
        sync_symbols: The length of the preamble.
        sfd: The start-of-frame delimiter, "ieee", "4z_1", "4z_2" or "decawave".
        ranging: The header's ranging flag.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> chips = HrpFrame(uwb.with_fcs(b"hello"), code=10, sync_symbols=16).chips()
        >>> len(chips), chips.unique().tolist()
        (29600, [-1.0, 0.0, 1.0])
    """

    psdu: bytes
    _: KW_ONLY
    code: int = 9
    rate_kbps: int = 6810
    sync_symbols: int = 64
    sfd: str = "ieee"
    ranging: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.psdu, bytes | bytearray) or len(self.psdu) > MOST_OCTETS:
            raise InputError(f"psdu must be bytes, at most {MOST_OCTETS} with its check sequence; encode or split it")
        object.__setattr__(self, "code", require_integer("code", self.code, maximum=max(preambles.CODES)))
        object.__setattr__(self, "sync_symbols", require_integer("sync_symbols", self.sync_symbols, 16, 4096))
        if self.rate_kbps not in preambles.DECODED_RATES_KBPS:
            raise InputError(f"rate_kbps must be 850 or 6810, not {self.rate_kbps!r}")
        require_choice("sfd", self.sfd, [name for name in preambles.SFDS if name != preambles.SLOW_SFD])
        require_flag("ranging", self.ranging)

    def chips(self) -> Tensor:
        """Return the frame as it is sent: −1, 0 or +1 for each chip, at 499.2 MHz."""
        signs = np.concatenate([np.ones(self.sync_symbols), preambles.ternary(preambles.SFDS[self.sfd])])
        preamble = torch.from_numpy(np.kron(signs, preambles.preamble_symbol(self.code))).float()
        header = header_bits(Header(self.rate_kbps, len(self.psdu), self.ranging), self.sync_symbols)
        values = symbol_values(np.concatenate([header, payload_bits(self.psdu)]))[None, None]
        parts = sections(self.code, self.rate_kbps, values.shape[2], 1, preamble.device)
        sent = [part.sent(own) for part, own in zip(parts, values.tensor_split([HEADER_SYMBOLS], 2), strict=True)]
        return torch.cat([preamble, *map(laid_out, parts, sent)]) + 0.0


def symbol_values(bits: np.ndarray) -> Tensor:
    return BurstCode(len(bits) + TAIL_BITS).encode(torch.from_numpy(1.0 - 2 * bits).float())


def sections(code: int, rate_kbps: int, symbols: int, per_chip: int, device: torch.device) -> list[Alphabet]:
    """The header's symbols and the payload's, each timed from its own start. The scrambler runs on through both."""
    sizes = [preambles.symbol_size(code, rate) for rate in (HEADER_RATE_KBPS, rate_kbps)]
    lengths = [
        count * burst for count, (burst, _) in zip((HEADER_SYMBOLS, symbols - HEADER_SYMBOLS), sizes, strict=True)
    ]
    scrambler, parts = torch.from_numpy(preambles.scrambler(code, sum(lengths))).to(device), []
    for own, (burst, slots) in zip(scrambler.split(lengths), sizes, strict=True):
        by_symbol = own.view(-1, burst).T[None, :, None]
        hop = sum(by_symbol[:, bit : bit + 1] << bit for bit in range(min(burst, (slots // 4).bit_length() - 1)))
        parts.append(bursts(hop * (burst * per_chip), 1.0 - 2 * by_symbol.float(), slots, per_chip))  # type: ignore[arg-type]
    return parts


def laid_out(section: Alphabet, amplitudes: Tensor) -> Tensor:
    """One frame's pulses on their time axis."""
    starts = section.starts()
    return amplitudes.new_zeros(starts.shape[3] * section.period).scatter_add(0, starts.flatten(), amplitudes.flatten())
