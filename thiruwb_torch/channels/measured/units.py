"""The unit of a file's delays or frequencies: by its name, by a setting, or by a guess."""

import math
import re

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.names import UNITS, UNKNOWN_UNIT, Meaning
from thiruwb_torch.channels.measured.response import Reading

# A sweep that ends in this range, in Hz, would be no radio channel's in any other unit.
_RADIO_HZ = (1e8, 1e11)
# The same for delays in ns. Those in µs, and those in delay spreads, end below it.
_RADIO_NS = (30.0, 2000.0)
_RATE = re.compile(r"(?i)(fs|samp(le|ling)?_?(rate|freq|frequency))(_[a-z]{1,3})?")
_PERIOD = re.compile(r"(?i)(ts|dt|samp(le|ling)?_?(period|interval|time))(_[a-z]{1,3})?")


def size_of_unit(name: str, meaning: Meaning, values: np.ndarray, place: str, reading: Reading) -> float:
    """Return what 1 among these delays is in ns, or among these frequencies in Hz."""
    if meaning.unit in UNITS:
        return UNITS[meaning.unit][1]
    if meaning.role == "time":
        if reading.delay_unit_ns:
            return reading.delay_unit_ns
        unit, is_sure = _guess_for_delays(values)
        remedy = "channel.delay_unit_ns=1 for ns, 1000 for µs, or the delay spread or sample period that they count"
    else:
        if reading.frequency_step_mhz and np.ptp(values):
            step = np.ptp(values, -1).max() / (values.shape[-1] - 1)
            return 1e6 * reading.frequency_step_mhz / float(step)
        unit, is_sure = _guess_for_frequencies(values)
        remedy = "channel.frequency_step_mhz to the step between points"
    if meaning.unit == UNKNOWN_UNIT:
        known = ", ".join(unit for unit, (role, _) in UNITS.items() if role == meaning.role)
        raise InputError(f"{place}: the unit of {name!r} is not known; name one of {known}, or set {remedy}")
    if is_sure:
        setting = "delay_unit_ns" if meaning.role == "time" else "frequency_step_mhz"
        reading.notes.append(f"took {name} to be in {unit} (channel.{setting})")
    else:
        reading.doubts.append(f"{place}: {name} has no unit, and was taken to be in {unit}. Set {remedy}")
    return UNITS[unit][1]


def gives_another_period(name: str, value: complex, chip_ns: float) -> bool:
    """Return whether a number's name says that it is a sample rate or period, and no unit makes that one a chip."""
    if _RATE.fullmatch(name):
        one_chip = [1e9 / chip_ns / size for role, size in UNITS.values() if role == "frequency"]
    elif _PERIOD.fullmatch(name):
        one_chip = [chip_ns / size for role, size in UNITS.values() if role == "time"]
    else:
        return False
    return not any(math.isclose(value.real, same, rel_tol=0.01) for same in one_chip)


def _guess_for_delays(values: np.ndarray) -> tuple[str, bool]:
    """Return the likeliest unit, and whether no other is likely."""
    largest = np.abs(values).max()
    if 0 < largest < 1e-4:
        return "s", True
    numbers_samples = (values == values.round()).all() and (np.diff(values) == 1).any()
    is_radio = _RADIO_NS[0] <= largest <= _RADIO_NS[1]
    return "ns", not largest or (is_radio and not numbers_samples)


def _guess_for_frequencies(values: np.ndarray) -> tuple[str, bool]:
    largest = np.abs(values).max()
    unit = "hz" if largest > 1e6 else "mhz" if largest > 300 else "ghz"
    return unit, _RADIO_HZ[0] <= largest * UNITS[unit][1] <= _RADIO_HZ[1]
