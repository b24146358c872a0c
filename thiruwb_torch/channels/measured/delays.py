"""Arrays of rays: which of the amplitudes' axes their delays share, which one runs over paths, and what is padding."""

import itertools
from dataclasses import replace

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.fields import Field, Source
from thiruwb_torch.channels.measured.response import Reading
from thiruwb_torch.channels.measured.shape import find_delay_axis

Shape = tuple[int, ...]
_SIONNAS_PADDING = -1


def placements(delays: Shape, values: Shape) -> list[Shape]:
    """Return each way to give the delays the amplitudes' number of axes, so that they broadcast."""
    lengths = [length for length in delays if length > 1]
    return [
        tuple(length if axis in axes else 1 for axis, length in enumerate(values))
        for axes in itertools.combinations(range(len(values)), len(lengths))
        if [values[axis] for axis in axes] == lengths
    ]


def spread_delays(level: Field, delays: Field, source: Source, reading: Reading) -> tuple[Field, int | None]:
    """Return the delays in the shape of the amplitudes, and the axis of the paths. A plain vector is left as it is."""
    shape, possible = level.values.shape, placements(delays.values.shape, level.values.shape)
    layout, placed, paths = _known_layout(level, delays)
    if layout:
        reading.notes.append(f"took {level.name} and {delays.name} to be laid out as {layout} does")
    elif delays.values.squeeze().ndim < 2 and len(possible) != 1:
        return delays, None
    elif len(possible) == 1:
        placed = possible[0]
    else:
        raise InputError(
            f"{source.place} is {list(shape)} and {delays.name} is {list(delays.values.shape)}, and it is unclear "
            "which delays are whose; save the two in one shape, or set channel.sample_period_ns if these are samples"
        )
    times = delays.values.real.reshape(placed)
    if reading.states_delay_axis:
        paths = find_delay_axis(level.values, source.place, reading, source.rows_are_usual)
    elif not layout:
        paths = _rising_axis(times, delays.name, source)
    if times.shape[paths] != shape[paths]:
        raise InputError(f"{source.place}: {delays.name} does not run along axis {paths}; check channel.delay_axis")
    reading.notes.append(f"took axis {paths} of {list(shape)} as the paths, and any others as responses")
    return replace(delays, values=np.broadcast_to(times, shape)), paths


def padding_of(level: np.ndarray, times: np.ndarray, paths: int) -> np.ndarray:
    """Return where a link has fewer paths than the array: NaN, or no amplitude at a delay of −1 or at a late 0."""
    is_late_zero = (times == 0) & np.logical_or.accumulate(times > 0, paths)
    is_empty = (level == 0) | np.isnan(level)
    is_padding = np.isnan(times) | (is_empty & (is_late_zero | (times == _SIONNAS_PADDING)))
    return is_padding | (is_empty & (times == 0)).all(paths, keepdims=True)


def _known_layout(level: Field, delays: Field) -> tuple[str | None, Shape, int]:
    """The tool whose names and shapes these are, the delays' shape among the amplitudes' axes, and the paths' axis."""
    values, times = level.values.shape, delays.values.shape
    if delays.name.lower() == "tau" and len(times) >= 3:
        # a is [..., rx, rx antennas, tx, tx antennas, paths, time steps], and tau may lack the antennas.
        for placed in ((*times[:-2], 1, times[-2], 1, times[-1]), times):
            whole = placed + (1,) * (len(values) - len(placed) == 1)
            if len(placed) >= 5 and _broadcasts(whole, values):
                return "Sionna", whole, len(placed) - 1
    if (level.name.lower(), delays.name.lower()) == ("coeff", "delay") and len(values) in (3, 4):
        # coeff is [rx antennas, tx antennas, paths, snapshots], and delay may lack the antennas.
        for placed in (values, (1, 1, *values[2:])):
            if [n for n in placed if n > 1] == [n for n in times if n > 1]:
                return "QuaDRiGa", placed, 2
    return None, times, 0


def _broadcasts(shape: Shape, to: Shape) -> bool:
    return len(shape) == len(to) and all(length in (1, other) for length, other in zip(shape, to, strict=True))


def _rising_axis(times: np.ndarray, name: str, source: Source) -> int:
    axes = [axis for axis, length in enumerate(times.shape) if length > 1] or [times.ndim - 1]
    known, steps = np.where(times > 0, times, np.nan), {}
    for axis in axes:
        step = np.diff(known, axis=axis)
        step = step[~np.isnan(step)]
        if len(step) and (step > 0).mean() > 0.9:
            steps[axis] = np.median(step)
    # From one snapshot to the next a delay may rise too, but by much less than from path to path.
    rising = [axis for axis in steps if steps[axis] > max(steps.values()) / 3]
    if len(axes) > 1 and len(rising) != 1:
        raise InputError(
            f"{source.place}: {name} is {list(times.shape)}, and it is unclear which axis runs over the paths; set "
            "channel.delay_axis, counting from 0"
        )
    return (rising or axes)[0]
