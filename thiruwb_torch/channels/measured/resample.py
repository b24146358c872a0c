"""A response at the chip rate, with its first path on tap 0."""

import functools
import math

import numpy as np
import torch

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.response import Response
from thiruwb_torch.channels.rays import PULSE_REACH, Rays, pulse_shape

_MAX_CHIPS = 2**16


def at_chip_rate(response: Response, draw: Response, first_path: float, period_ns: float, chip_ns: float) -> np.ndarray:
    """The whole response from the first path on, low-pass filtered where the chips are the coarser.

    `draw` sets the time: it is all the antennas together, or else the response itself.
    """
    start = math.floor(first_path)
    if response.times_ns is not None and draw.times_ns is not None:
        arrivals_ns = draw.times_ns[start:][draw.values[start:] != 0].astype(float)
        return _from_rays(response.values[start:], response.times_ns[start:], arrivals_ns, chip_ns, response.place)
    values, fraction, step = response.values[start:], first_path - start, chip_ns / period_ns
    if response.is_envelope:
        fraction = float(np.argmax(np.diff(np.abs(draw.values[start:]), append=0) < 0))
    if fraction == 0 and math.isclose(step, 1):
        return values
    index, weights = _filter(len(values), _chips((len(values) - 1 - fraction) / step, response.place), fraction, step)
    return (values[index] * weights).sum(1)


@functools.lru_cache(maxsize=128)
def _filter(samples: int, chips: int, fraction: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """For each chip, the samples under the pulse shape and their weights."""
    width = max(step, 1.0)
    centre = fraction + step * np.arange(chips)[:, None]
    reach = min(math.ceil(PULSE_REACH * width), samples)
    index = np.floor(centre).astype(int) + np.arange(-reach, reach + 1)
    weights = pulse_shape(torch.from_numpy((centre - index) / width)).numpy()
    return index.clip(0, samples - 1), weights * ((index >= 0) & (index < samples))


def _from_rays(
    amplitudes: np.ndarray, times_ns: np.ndarray, arrivals_ns: np.ndarray, chip_ns: float, place: str
) -> np.ndarray:
    amplitudes, times_ns = amplitudes[amplitudes != 0], times_ns[amplitudes != 0].astype(float)
    delays, span_ns = times_ns - arrivals_ns.min(), np.ptp(arrivals_ns)
    if 0 < span_ns < 1e-3:
        raise InputError(
            f"{place}: its times span only {span_ns:g} ns; set channel.delay_unit_ns, or name their unit, as in time_s"
        )
    values = torch.from_numpy(amplitudes).to(torch.complex64 if np.iscomplexobj(amplitudes) else torch.float32)
    rays = Rays(
        1, torch.zeros(1, dtype=torch.int64, device="cpu"), torch.from_numpy(delays).float()[None], values[None]
    )
    return rays.to_taps(_chips(span_ns / chip_ns + PULSE_REACH, place), chip_ns)[0].numpy()


def _chips(last: float, place: str) -> int:
    if last >= _MAX_CHIPS:
        raise InputError(
            f"{place} lasts {last:,.0f} chips, past the limit of {_MAX_CHIPS:,}; check channel.sample_period_ns"
        )
    return max(math.floor(last), 0) + 1
