"""The two ways to state a signal-to-noise ratio: SNR = E₀/σ², and Eb/N0 with N0 = 2σ²."""

import math
from typing import Any

from thiruwb_torch._support.checks import InputError, require_numbers

SNR_RANGE_DB = (-50, 120)


def noise_variance_at(snr_db: float) -> float:
    """σ², where user 0 has an energy E₀ of 1 per symbol."""
    return 10 ** (-snr_db / 10)


def ebn0_at(snr_db: float, rate: float = 1.0) -> float:
    """With `rate` message bits in a symbol. Rounded, so that an Eb/N0 that was given comes back as it was written."""
    return round(snr_db - _snr_over_ebn0_db(rate), 10) + 0.0


def snr_points(snr_db: Any, ebn0_db: Any = None, rate: float = 1.0) -> tuple[float, ...]:
    """From either, as a number, a list or a range."""
    if ebn0_db is None:
        return require_numbers("snr_db", snr_db, *SNR_RANGE_DB)
    if snr_db is not None:
        raise InputError("snr_db and ebn0_db are both given; keep one")
    limits = (limit - _snr_over_ebn0_db(rate) for limit in SNR_RANGE_DB)
    return tuple(point + _snr_over_ebn0_db(rate) for point in require_numbers("ebn0_db", ebn0_db, *limits))


def _snr_over_ebn0_db(rate: float) -> float:
    return 10 * math.log10(2 * rate)
