"""From a frequency response, as a network analyser measures it, to samples in time."""

from collections.abc import Callable

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.response import Reading, Response

WINDOWS: dict[str, Callable[[int], np.ndarray]] = {
    "rectangular": np.ones,
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
}
_LEAST_POINTS = 4
# Instruments print frequencies rounded.
_UNEVENNESS = 0.1


def from_spectrum(values: np.ndarray, hertz: np.ndarray, place: str, reading: Reading) -> Response:
    """The complex baseband response about the middle of the band."""
    order = hertz.argsort(kind="stable")
    values, hertz = values[order], hertz[order]
    swept = f"{hertz[0] / 1e9:.6g} to {hertz[-1] / 1e9:.6g} GHz"
    if reading.band_ghz is not None:
        inside = (hertz >= 1e9 * reading.band_ghz[0]) & (hertz <= 1e9 * reading.band_ghz[1])
        values, hertz = values[inside], hertz[inside]
    if (points := len(values)) < _LEAST_POINTS:
        raise InputError(f"{place} sweeps {swept}, with {points} points in the band; widen it, or channel.band_ghz")
    step = (hertz[-1] - hertz[0]) / (points - 1)
    if not step > 0 or np.abs(hertz - hertz[0] - step * np.arange(points)).max() > _UNEVENNESS * step:
        raise InputError(
            f"{place}: its frequencies are not evenly spaced; sweep linearly, or choose an even part with "
            "channel.band_ghz"
        )
    band_mhz, chips_mhz = points * step / 1e6, 1e3 / reading.chip_ns
    reading.notes.append(
        f"transformed {points} points from {hertz[0] / 1e9:.6g} to {hertz[-1] / 1e9:.6g} GHz under a {reading.window} "
        "window (channel.band_ghz, channel.window)"
    )
    if abs(band_mhz / chips_mhz - 1) > 0.01:
        kept = "keep the middle" if band_mhz > chips_mhz else "could carry"
        reading.notes.append(f"of that band of {band_mhz:.4g} MHz, the chips {kept} {chips_mhz:.4g} MHz")
    # Without its zero ends, a window wastes no points.
    samples = np.fft.ifft(np.fft.ifftshift(values * WINDOWS[reading.window](points + 2)[1:-1]))
    # What comes just before a delay of 0 has wrapped round to the end.
    return Response(np.roll(samples, points // 16), place, 1e3 / band_mhz)
