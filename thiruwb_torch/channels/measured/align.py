"""Where each response starts."""

import math

import numpy as np

from thiruwb_torch.channels.measured.response import Response

_FIRST_PATH_DB = 20.0
_LEAST_LEAD = 16
_RISING_EDGE = 8
_MOST_SPREAD = 12
# The chance that noise passes for a path in one record.
_FALSE_PATH = 1e-3


def find_first_paths(responses: list[Response], within_db: float | None, notes: list[str]) -> list[float]:
    """As sample indices."""
    if responses[0].first_path is not None:
        notes.append("aligned each response to the first path that the file gives")
        return [response.first_path or 0.0 for response in responses]
    level = 10 ** (-(_FIRST_PATH_DB if within_db is None else within_db) / 20)
    sizes = [np.abs(response.values) for response in responses]
    by_level = np.array([np.argmax(size >= level * size.max()) for size in sizes])
    found = by_level if within_db is not None else np.array(list(map(_past_the_noise, responses, by_level)))
    non_zero = np.array([np.argmax(size > 0) for size in sizes])
    # Rays start with the first, unless they are really the samples of a record with a long lead.
    if responses[0].times_ns is not None:
        is_record = all(response.even_step_ns for response in responses)
        if not is_record or (within_db is None and np.median(found - non_zero) < _RISING_EDGE):
            return [0.0] * len(responses)
    # In a set that is aligned already, a weak first tap is a path that has faded, and must stay.
    if within_db is None and np.median(found - non_zero) == 0 and not responses[0].is_envelope:
        notes.append("found the responses aligned already, but for any leading zeros (channel.first_path_db)")
        return non_zero.astype(float).tolist()
    also = " and above its noise" if (found != by_level).any() else ""
    notes.append(
        f"aligned each response to its first sample within {abs(20 * np.log10(level)):g} dB of its peak{also}, on "
        f"average sample {found.mean():.1f} (channel.first_path_db)"
    )
    return found.astype(float).tolist()


def leading_noise(response: Response) -> np.ndarray:
    """The powers of the samples well before the peak, if they are noise: no stronger than the record's end."""
    if response.times_ns is not None and not response.even_step_ns:
        return np.zeros(0)
    power = np.trim_zeros(response.power)
    peak = int(power.argmax())
    lead, end = power[: 3 * peak // 4], power[-max(1, (len(power) - peak) // 4) :]
    return lead if len(lead) >= _LEAST_LEAD and np.median(lead) <= 4 * end.mean() else np.zeros(0)


def _past_the_noise(response: Response, by_level: int) -> int:
    noise = leading_noise(response)
    if not len(noise):
        return by_level
    # The tail of a noise's power is about exponential, be it real, complex or offset. Two quantiles extrapolate it.
    median, upper = np.quantile(noise, [0.5, 0.9])
    # Early paths before a late peak raise the upper one past what any noise does.
    upper = min(upper, _MOST_SPREAD * median)
    ceiling = 1.25 * (median + (upper - median) * math.log(len(noise) / 2 / _FALSE_PATH) / math.log(5))
    clear = int(np.argmax(response.power >= ceiling))
    return clear if clear - by_level > _RISING_EDGE else by_level
