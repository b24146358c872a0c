"""What impulse responses look like: along which axis they run, and whether these values can be any."""

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.response import Reading

_LEAST_SAMPLES = 4


def evenness(power: np.ndarray) -> float:
    """The share of the samples that hold the energy: 1 if all are equal, and ½ for complex noise."""
    return float(power.mean() ** 2 / (power**2).mean()) if power.any() else 1.0


def _dies_away(power: np.ndarray, share: float = 0.25) -> bool:
    return len(power) >= _LEAST_SAMPLES and bool(power[-(len(power) // 4) :].mean() < share * power.mean())


def decays(values: np.ndarray) -> bool:
    """Whether one response dies away, or has a few paths that stand out from a long record."""
    power = _power(values)
    return _dies_away(power) or evenness(power) < 0.25


def is_spectrum(values: np.ndarray) -> bool:
    """Whether the energy gathers in the transform of these values rather than in themselves."""
    power = _power(values)
    spread = np.iscomplexobj(values) and evenness(power) > 0.25 and not _dies_away(power, 0.1)
    return spread and evenness(_power(np.fft.ifft(values))) < evenness(power) / 3


def could_hold_responses(values: np.ndarray) -> bool:
    lines = (line for axis in range(values.ndim) for line in lines_along(np.nan_to_num(values), axis)[:10])
    return values.size > 1 and any(map(decays, lines))


def looks_like_decibels(values: np.ndarray) -> bool:
    """Most samples of a response are small beside its peak. Most levels in dB lie far from 0, on one side of it."""
    if np.iscomplexobj(values) or values.size < 3 or not np.isfinite(values).all() or np.abs(values).max() > 400:
        return False
    low, median, upper, peak = np.quantile(values.astype(float), [0.1, 0.5, 0.75, 1])
    if median < 0:
        return bool(median < -3 and upper < 0 and -median > 0.2 * np.abs(values).max())
    # Noise in dB has a long tail downward, which its magnitude has not.
    noise_in_db = values.min() < 0 or median - low > 2 * (upper - median) > 0
    return bool(values.size >= 16 and 10 < peak <= 200 and low >= 0 and median > (0.15 if noise_in_db else 0.35) * peak)


def may_be_decibels(values: np.ndarray, unit: str) -> bool:
    """Whether a few values would be odd as this unit: amplitudes that are all negative, or powers all alike."""
    if np.iscomplexobj(values) or values.size < 2:
        return False
    if unit == "power":
        return bool(10 < values.max() <= 200 and values.min() > values.max() / 10)
    return bool(values.max() <= 0 and (values <= -1).sum() > 1)


def find_delay_axis(values: np.ndarray, place: str, reading: Reading, rows_are_usual: bool) -> int:
    """Energy dies away along the delay axis and stays level across responses. If that is unclear, ask."""
    if reading.delay_axis is not None:
        if not -values.ndim <= reading.delay_axis < values.ndim:
            raise InputError(f"delay_axis={reading.delay_axis} is no axis of {place}, of shape {list(values.shape)}")
        return reading.delay_axis % values.ndim
    possible = [axis for axis in range(values.ndim) if axis != reading.antenna_axis]
    if reading.layout in ("rows", "columns"):
        long = [axis for axis in possible if values.shape[axis] > 1 or values.ndim == 2] or possible[:1]
        return long[-1 if reading.layout == "rows" else 0]
    axes = [axis for axis in reversed(possible) if values.shape[axis] > 1]
    if len(axes) < 2 or not values.any():
        return axes[0] if axes else possible[-1]
    profiles = {axis: _profiles(values, axis, reading) for axis in axes}
    dying = [
        axis for axis, (along, across) in profiles.items() if _dies_away(along) and _is_less_even(along, across, 0.7)
    ]
    if len(axes) == 2 and (axes[0] in dying or (rows_are_usual and not dying)):
        return axes[0]
    found = dying or [axis for axis, (along, across) in profiles.items() if _is_less_even(along, across, 0.3)]
    if len(found) == 1 and not (len(axes) == 2 and rows_are_usual):
        return found[0]
    size = " × ".join(map(str, values.shape))
    if values.ndim > 2:
        raise InputError(
            f"{place} is {size}, and its delay axis is unclear; set channel.delay_axis, counting from 0, or reshape "
            "it to [responses, taps]"
        )
    raise InputError(
        f"{place} is {size}, and its responses may be in rows or in columns; "
        "set channel.layout=rows or channel.layout=columns"
    )


def _is_less_even(along: np.ndarray, across: np.ndarray, share: float) -> bool:
    return evenness(across) > 0.5 and evenness(along) < share * evenness(across)


def _profiles(values: np.ndarray, axis: int, reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The power along an axis, and across it."""
    lines = lines_along(values, axis)
    power = _power(lines if reading.frequency_step_mhz is None else np.fft.ifft(lines))
    return power.sum(0), power.sum(1)


def lines_along(values: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(values, axis, -1).reshape(-1, values.shape[axis])


def _power(values: np.ndarray) -> np.ndarray:
    size = np.abs(values.astype(complex))
    return (size / (size.max() or 1)) ** 2
