"""A frame's bits, as 0 and 1: the header, and the payload with its Reed–Solomon code and its check sequence."""

import functools
from typing import Any, NamedTuple

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.coding.crc import crc_matrix
from thiruwb_torch.recordings.hrp.preambles import RATES_KBPS

HEADER_BITS, MOST_OCTETS = 19, 127
_SYNC_LENGTHS = (16, 64, 1024, 4096)
# The header bits that each of bits 14 to 18 sums. Bit 13 sums all others.
_CHECKS = ((11, 12), range(4, 11), (1, 2, 3, 7, 8, 9, 10), (0, 2, 3, 5, 6, 9, 10, 12), (0, 1, 3, 4, 6, 8, 10, 11))
_BLOCK, _PARITY, _SYMBOL = 330, 48, 6


class Header(NamedTuple):
    rate_kbps: int
    octets: int
    ranging: bool


def header_bits(header: Header, sync_symbols: int) -> np.ndarray:
    """A SYNC of a length between the standard's is announced as the next shorter."""
    sync = sum(length <= sync_symbols for length in _SYNC_LENGTHS[1:])
    text = f"{RATES_KBPS.index(header.rate_kbps):02b}{header.octets:07b}{header.ranging:d}0{sync:02b}"
    return _with_checks(np.array(list(text), int))


def read_header(bits: np.ndarray) -> Header | None:
    """One wrong bit is corrected, and two give None."""
    for candidate in (bits, *(bits ^ flip for flip in np.eye(HEADER_BITS, dtype=int))):
        if (_with_checks(candidate[:13]) == candidate).all():
            text = "".join(map(str, candidate))
            return Header(RATES_KBPS[int(text[:2], 2)], int(text[2:9], 2), text[9] == "1")
    return None


def _with_checks(fields: np.ndarray) -> np.ndarray:
    checks = [fields[list(places)].sum() % 2 for places in _CHECKS]
    return np.array([*fields, (fields.sum() + sum(checks)) % 2, *checks])


def with_fcs(octets: bytes) -> bytes:
    """Return octets followed by their frame check sequence, which makes a PSDU that a radio accepts.

    Args:
        octets: The MAC frame without it.

    Examples:
        >>> with_fcs(b"123456789")[-2:].hex()
        '8921'
    """
    if not isinstance(octets, bytes | bytearray):
        raise InputError(f"octets must be bytes, not {type(octets).__name__}; use bytes.fromhex or str.encode")
    bits = _bits_of(octets)
    return bytes(octets) + _octets_of((bits @ crc_matrix(len(bits)).numpy()).astype(int) % 2)


def fcs_holds(psdu: bytes) -> bool:
    return len(psdu) >= 2 and with_fcs(psdu[:-2]) == psdu


def coded_length(octets: int) -> int:
    return 8 * octets + _PARITY * -(-8 * octets // _BLOCK)


def payload_bits(psdu: bytes) -> np.ndarray:
    bits, blocks = _bits_of(psdu), [np.zeros(0, int)]
    for first in range(0, len(bits), _BLOCK):
        block = bits[first : first + _BLOCK]
        blocks += [block, _from_symbols(_reed_solomon().encode(_to_symbols(block, _BLOCK)))[_BLOCK:]]
    return np.concatenate(blocks)


def read_payload(bits: np.ndarray) -> tuple[bytes, int | None]:
    """The PSDU, and how many Reed–Solomon symbols were corrected: None if a block had too many errors."""
    from reedsolo import ReedSolomonError

    blocks, corrected = [np.zeros(0, int)], []
    for first in range(0, len(bits), _BLOCK + _PARITY):
        block = bits[first : first + _BLOCK + _PARITY]
        size = len(block) - _PARITY
        try:
            message, _, places = _reed_solomon().decode(_to_symbols(block, _BLOCK + _PARITY))
            padding, data = np.split(_from_symbols(message), [_BLOCK - size])
        except ReedSolomonError:
            padding = np.ones(1)
        # The padding was never sent, so a correction there shows a wrong codeword.
        blocks.append(block[:size] if padding.any() else data)
        corrected.append(-1 if padding.any() else len(places))
    return _octets_of(np.concatenate(blocks)), None if -1 in corrected else sum(corrected)


@functools.cache
def _reed_solomon() -> Any:
    """RS(63, 55) over GF(64) with x⁶ + x + 1, whose generator has the roots α¹ … α⁸."""
    from reedsolo import RSCodec

    return RSCodec(_PARITY // _SYMBOL, nsize=63, fcr=1, prim=0b1000011, c_exp=_SYMBOL)


def _to_symbols(bits: np.ndarray, size: int) -> bytearray:
    return bytearray((np.pad(bits, (size - len(bits), 0)).reshape(-1, _SYMBOL) << np.arange(_SYMBOL)).sum(1).tolist())


def _from_symbols(symbols: bytearray) -> np.ndarray:
    return (np.array(list(symbols))[:, None] >> np.arange(_SYMBOL) & 1).flatten()


def _bits_of(octets: bytes | bytearray) -> np.ndarray:
    return np.unpackbits(np.frombuffer(octets, np.uint8), bitorder="little").astype(int)


def _octets_of(bits: np.ndarray) -> bytes:
    return np.packbits(bits.astype(np.uint8), bitorder="little").tobytes()
