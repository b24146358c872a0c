"""The standard's preamble codes, start-of-frame delimiters and symbol sizes."""

import functools
from pathlib import Path

import numpy as np

CHIP_RATE = 499.2e6
CODES = range(1, 25)
# Those of 802.15.4z's HPRF mode, whose frames are only named.
HPRF_CODES = range(25, 33)
# The last is that of 110 kb/s. It is recognised only so that its frames can be named.
SFDS = {
    "ieee": "0+0-+00-",
    "4z_1": "--+-",
    "4z_2": "---+--+-",
    "4z_3": "-----++--+-+--+-",
    "4z_4": "-------+--+--+-+-+---++---+-++--",
    "decawave": "----+-00",
    "decawave_16": "----+-+--++--+00",
    "ieee_long": "0+0-+00-0+0-+00--00+0-0+0+000-0-0-00+0--0-+0000++00---+-++0000++",
}
SLOW_SFD = "ieee_long"
# In the order of the header's two bits.
RATES_KBPS = (110, 850, 6810, 27240)
DECODED_RATES_KBPS = (850, 6810)
HEADER_RATE_KBPS, HEADER_SYMBOLS = 850, 21
# Where 802.15.4z puts the STS: nowhere, before the header, after the payload, or in place of both.
LAYOUTS = ("SP0", "SP1", "SP2", "SP3")
# In chips. An STS is a power of two of units, with a gap on each side.
STS_UNIT, STS_GAP, STS_SPACING = 512, 512, 8
STS_UNITS = (32, 64, 128, 256, 512, 1024, 2048)


def ternary(text: str) -> np.ndarray:
    return np.array(["-0+".index(sign) - 1 for sign in text], float)


@functools.cache
def preamble_code(code: int) -> np.ndarray:
    lines = Path(__file__).with_name("preamble_codes.txt").read_text(encoding="ascii").splitlines()
    return ternary(dict(map(str.split, lines))[str(code)])


def has_high_prf(code: int) -> bool:
    """62.4 MHz or more, and not 15.6."""
    return code > 8


def preamble_symbol(code: int) -> np.ndarray:
    """Its chips."""
    return np.kron(preamble_code(code), np.eye(4 if has_high_prf(code) else 16)[0])


def symbol_size(code: int, rate_kbps: int) -> tuple[int, int]:
    """The chips in a burst, and the slots in a symbol."""
    slots = 8 if has_high_prf(code) else 32
    return (512 if rate_kbps == 850 else 64) // slots, slots


def scrambler(code: int, length: int) -> np.ndarray:
    """Binary: s[n] = s[n − 14] + s[n − 15], from the code's first 15 pulses."""
    bits = np.zeros(length + 29, int)
    bits[:15] = preamble_code(code)[preamble_code(code) != 0][:15] > 0
    for first in range(0, length, 14):
        bits[first + 15 : first + 29] = bits[first + 1 : first + 15] ^ bits[first : first + 14]
    return bits[15 : 15 + length]
