"""A whole frame, and its chips."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_choice, require_flag, require_integer
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.modulation.bursts import TAIL_BITS, BurstCode, bursts
from thiruwb_torch.recordings.hrp import preambles
from thiruwb_torch.recordings.hrp.fields import MOST_OCTETS, Header, header_bits, payload_bits
from thiruwb_torch.recordings.hrp.preambles import HEADER_RATE_KBPS, HEADER_SYMBOLS, STS_GAP, STS_SPACING, STS_UNIT


@dataclass(frozen=True)
class HrpFrame:
    """An IEEE 802.15.4 HRP frame, whose `chips()` can be put on the air.

    Args:
        psdu: The payload. It is sent as it is, so end it with `with_fcs`.
        code: The preamble code. 1 to 8 give a mean PRF of 15.6 MHz, and 9 to 24 of 62.4 MHz.
        rate_kbps: The payload's rate, 850 or 6810.
        sync_symbols: The length of the preamble.
        sfd: The start-of-frame delimiter, "ieee", "4z_1" to "4z_4", "decawave" or "decawave_16".
        ranging: The header's ranging flag.
        layout: Where 802.15.4z's scrambled timestamp sequence (STS) goes. "SP0" has none, "SP1" has it before the
            header, "SP2" after the payload, and "SP3" in place of both, with an empty `psdu`.
        sts: Its bits, as 0 and 1 or as octets with the high bit first: 4,096 usually, or 2,048 times a power of two.
        header_rate_kbps: The header's rate, 850, or 6810 before a payload at that rate.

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
    layout: str = "SP0"
    sts: bytes | Sequence[int] | None = field(default=None, repr=False)
    header_rate_kbps: int = HEADER_RATE_KBPS

    def __post_init__(self) -> None:
        if not isinstance(self.psdu, bytes | bytearray) or len(self.psdu) > MOST_OCTETS:
            raise InputError(f"psdu must be bytes, at most {MOST_OCTETS} with its check sequence; encode or split it")
        object.__setattr__(self, "code", require_integer("code", self.code, maximum=max(preambles.CODES)))
        object.__setattr__(self, "sync_symbols", require_integer("sync_symbols", self.sync_symbols, 16, 4096))
        if self.rate_kbps not in preambles.DECODED_RATES_KBPS:
            raise InputError(f"rate_kbps must be 850 or 6810, not {self.rate_kbps!r}")
        require_choice("sfd", self.sfd, [name for name in preambles.SFDS if name != preambles.SLOW_SFD])
        require_flag("ranging", self.ranging)
        require_choice("layout", self.layout, preambles.LAYOUTS)
        if self.header_rate_kbps not in (HEADER_RATE_KBPS, self.rate_kbps):
            raise InputError(f"header_rate_kbps must be 850 or the payload's rate, not {self.header_rate_kbps!r}")
        if not preambles.has_high_prf(self.code) and (self.layout, self.header_rate_kbps) != ("SP0", HEADER_RATE_KBPS):
            raise InputError("an STS or a fast header needs a mean PRF of 62.4 MHz; use a code from 9 to 24")
        if (self.sts is None) != (self.layout == "SP0"):
            raise InputError("sts and layout go together; give the bits with SP1, SP2 or SP3, and none with SP0")
        if self.layout == "SP3" and self.psdu:
            raise InputError('an SP3 frame has no payload; pass b"" as its psdu, or use SP1 or SP2')
        if self.sts is not None:
            object.__setattr__(self, "sts", _sts_octets(self.sts))

    def chips(self) -> Tensor:
        """Return the frame as it is sent: −1, 0 or +1 for each chip, at 499.2 MHz."""
        signs = np.concatenate([np.ones(self.sync_symbols), preambles.ternary(preambles.SFDS[self.sfd])])
        preamble = torch.from_numpy(np.kron(signs, preambles.preamble_symbol(self.code))).float()
        header = header_bits(Header(self.rate_kbps, len(self.psdu), self.ranging), self.sync_symbols)
        values = symbol_values(np.concatenate([header, payload_bits(self.psdu)]))[None, None]
        parts = sections(self.code, (self.header_rate_kbps, self.rate_kbps), values.shape[2], 1, preamble.device)
        sent = [part.sent(own) for part, own in zip(parts, values.tensor_split([HEADER_SYMBOLS], 2), strict=True)]
        data = torch.cat(list(map(laid_out, parts, sent)))
        bits = np.unpackbits(np.frombuffer(bytes(self.sts or b""), np.uint8))
        sts = sts_pulses(torch.from_numpy(1.0 - 2 * bits).float(), 1)
        body = {"SP0": [data], "SP1": [sts, data], "SP2": [data, sts], "SP3": [sts]}[self.layout]
        return torch.cat([preamble, *body]) + 0.0


def _sts_octets(sts: bytes | Sequence[int]) -> bytes:
    bits = np.unpackbits(np.frombuffer(sts, np.uint8)) if isinstance(sts, bytes | bytearray) else np.asarray(sts)
    lengths = [units * STS_UNIT // STS_SPACING for units in preambles.STS_UNITS]
    if bits.ndim != 1 or len(bits) not in lengths or not np.isin(bits, (0, 1)).all():
        raise InputError(
            "sts must be 4,096 bits of 0 and 1, or 512 octets; or that halved, or doubled up to five times"
        )
    return np.packbits(bits.astype(np.uint8)).tobytes()


def sts_pulses(signs: Tensor, per_chip: int) -> Tensor:
    """An STS on its time axis, between its gaps."""
    spread = torch.nn.functional.pad(signs[:, None], (0, STS_SPACING * per_chip - 1))
    return torch.nn.functional.pad(spread.flatten(), (STS_GAP * per_chip,) * 2)


def symbol_values(bits: np.ndarray) -> Tensor:
    return BurstCode(len(bits) + TAIL_BITS).encode(torch.from_numpy(1.0 - 2 * bits).float())


def sections(
    code: int, rates_kbps: tuple[int, int], symbols: int, per_chip: int, device: torch.device
) -> list[Alphabet]:
    """The header's symbols and the payload's, each timed from its own start. The scrambler runs on through both."""
    sizes = [preambles.symbol_size(code, rate) for rate in rates_kbps]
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
