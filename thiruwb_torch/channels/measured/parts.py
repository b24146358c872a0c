"""Real and imaginary parts that share one real array: joining them, and noticing that they may be there."""

from dataclasses import replace

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.edges import doubt_the_edges, index_of_samples
from thiruwb_torch.channels.measured.response import Reading
from thiruwb_torch.channels.measured.shape import lines_along

_LEAST_JUDGED = 16


def join_parts(values: np.ndarray, place: str, reading: Reading) -> tuple[np.ndarray, Reading]:
    """Return the complex array whose parts alternate along an axis, or fill its halves, and how to read that.

    An axis of two is removed.
    """
    shape = list(values.shape)
    if np.iscomplexobj(values):
        raise InputError(f"{place} is complex already; remove channel.layout and channel.iq_axis")
    antenna_axis = reading.antenna_axis
    long = [axis for axis, length in enumerate(shape) if length > 1 and axis != antenna_axis]
    twos = [axis for axis in long if shape[axis] == 2]
    axis = reading.iq_axis
    if axis is None and reading.layout == "real_imag" and twos and twos[-1] != len(shape) - 1:
        if len(twos) > 1:
            raise InputError(f"{place} is {shape}; set channel.iq_axis to the axis, from 0, that holds the two parts")
        axis = twos[0]
    if axis is None:
        axis = max(long, default=0)
    if not -len(shape) <= axis < len(shape):
        raise InputError(f"{place} is {shape}, and has no axis {axis}; check channel.iq_axis")
    axis %= len(shape)
    delay_axis = max(long, default=0) if reading.delay_axis is None else reading.delay_axis % len(shape)
    if axis == delay_axis and shape[axis] > 2:
        values, reading = _without_other_fields(values, axis, place, reading)
    if values.shape[axis] % 2:
        raise InputError(
            f"{place} is {list(values.shape)}, so axis {axis} cannot hold pairs of parts; check channel.iq_axis, or "
            "leave out what is no sample with channel.samples"
        )
    moved, how = np.moveaxis(values, axis, 0), "in its halves" if reading.layout == "halves" else "in turn"
    real, imag = np.split(moved, 2) if reading.layout == "halves" else (moved[::2], moved[1::2])
    reading.notes.append(f"took axis {axis} of {shape} to hold real and imaginary parts {how} (channel.iq_axis)")
    # An infinity is refused later, with its place.
    with np.errstate(invalid="ignore"):
        joined = real + 1j * imag
    if len(joined) > 1 or joined.ndim == 1:
        return np.moveaxis(joined, 0, axis), reading
    if antenna_axis == axis:
        raise InputError(f"axis {axis} of {place} cannot hold both I and Q and the antennas; check channel.iq_axis")
    if antenna_axis is not None and antenna_axis > axis:
        reading = replace(reading, antenna_axis=antenna_axis - 1)
    return joined[0], reading


def _without_other_fields(values: np.ndarray, axis: int, place: str, reading: Reading) -> tuple[np.ndarray, Reading]:
    """Status fields are not in pairs, so they are cut, or doubted, before the parts are joined."""
    lines = lines_along(np.nan_to_num(values, posinf=0, neginf=0), axis)
    doubt_the_edges(lines, lines, axis, place, reading)
    kept = index_of_samples(values.shape, axis, place, reading)
    return values[kept], replace(reading, samples=None, ends_are_judged=True)


def doubt_real_samples(values: np.ndarray, delay_axis: int, place: str, reading: Reading) -> None:
    """Say that signed values were taken as real samples, and warn where they look like two parts."""
    reading.notes.append("took the values as real samples, and not as I and Q (channel.layout=real_imag)")
    if reading.states_delay_axis:
        return
    shape = list(values.shape)
    if reading.antenna_axis is not None:
        # The antennas of a draw are alike in the way that I and Q are.
        values = values.take([0], reading.antenna_axis)
    lines = lines_along(values, delay_axis)[:500].astype(float)
    lines = lines / np.abs(lines).max(1, keepdims=True).clip(1e-300)
    others = [axis for axis in range(values.ndim) if axis != delay_axis and values.shape[axis] > 1]
    if twos := [axis for axis in others if values.shape[axis] == 2 and _differ(values, axis)]:
        sign, setting = f"axis {twos[0]} of {shape} may hold I and Q", f"iq_axis={twos[0]}"
    elif _pair_up(lines) or _fade_in_pairs(lines) or _are_two_smooth_series(lines):
        sign, setting = "its samples look like I and Q in turn", f"iq_axis={delay_axis}"
    elif others and _pair_up(lines.T):
        sign, setting = "its responses look like I and Q in turn", f"iq_axis={others[-1]}"
    elif _halves_are_alike(lines):
        sign, setting = "its halves look like I and Q", f"iq_axis={delay_axis}"
    else:
        return
    layout = "halves" if "halves" in sign else "real_imag"
    reading.doubts.append(
        f"{place}: {sign}. If so set channel.layout={layout} channel.{setting}, and if they are real samples "
        f"channel.delay_axis={delay_axis}"
    )


def _differ(values: np.ndarray, axis: int) -> bool:
    """Whether the two halves of an axis differ by more than a factor. If not, neither adds anything to the other."""
    return np.linalg.matrix_rank(lines_along(values, axis).astype(float), rtol=1e-2) == 2


def _pair_up(lines: np.ndarray) -> bool:
    """Whether the level jumps between pairs of values, at several places, and much less within them."""
    if lines.shape[1] % 2 or lines.shape[1] < _LEAST_JUDGED / 2 or lines.size < 2 * _LEAST_JUDGED:
        return False
    jumps = (np.diff(np.log(np.abs(lines) + 0.05)) ** 2).mean(0)
    return bool(np.sort(jumps[1::2])[:-2].sum() > 3 * jumps[::2].sum())


def _fade_in_pairs(lines: np.ndarray) -> bool:
    """Whether the level jumps a little less within pairs than between them, but does so all along the record."""
    if lines.shape[1] % 2 or lines.shape[1] < 2 * _LEAST_JUDGED:
        return False
    jumps = (np.diff(np.log(np.abs(lines) + 1e-4)) ** 2).mean(0)
    excess = jumps[1::2] - (jumps[:-1:2] + jumps[2::2]) / 2
    standard_error = excess.std() / np.sqrt(len(excess))
    return bool(excess.mean() > 4 * standard_error)


def _are_two_smooth_series(lines: np.ndarray) -> bool:
    """Whether each value resembles the next but one, and not the next, as oversampled I and Q do."""
    near, far = ((lines[:, lag:] * lines[:, :-lag]).mean(0) for lag in (1, 2))
    is_clear = far.sum() > 3 * np.linalg.norm(far)
    return bool(lines.shape[1] % 2 == 0 and is_clear and far.sum() > 3 * abs(near.sum()))


def _halves_are_alike(lines: np.ndarray) -> bool:
    if lines.shape[1] % 2 or lines.shape[1] < 2 * _LEAST_JUDGED:
        return False
    first, second = (half - half.mean() for half in np.split(np.abs(lines).mean(0), 2))
    return bool(2 * first @ second > 0.6 * (first @ first + second @ second))
