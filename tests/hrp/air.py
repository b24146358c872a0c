"""Recordings of IEEE 802.15.4 frames, made sample by sample in NumPy. The studies and the benchmark use them too."""

from typing import Any

import numpy as np
import torch
from scipy import signal

import thiruwb_torch as uwb

RATE = 998.4e6  # two samples a chip
_FINE = 16  # the points in a chip at which the waveform is made


def on_air(
    frame: uwb.HrpFrame,
    length: int,
    start: float,
    *,
    power_db: float = 0,
    offset_khz: float = 0,
    clock_ppm: float = 0,
    channel_seed: int | None = None,
    rate: float = RATE,
) -> np.ndarray:
    """Return a noiseless recording of one frame. `power_db` is its pulse's energy at two samples a chip."""
    taps = np.ones(1, complex)
    if channel_seed is not None:
        generator = torch.Generator().manual_seed(channel_seed)
        taps = uwb.Ieee4a(1, taps=40).draw(1, 1, generator)[0, 0].numpy()
    low_pass = signal.firwin(8 * _FINE + 1, 0.9 / _FINE)
    low_pass_delay = 4 * _FINE
    pulse = signal.upfirdn(low_pass, taps, _FINE)
    pulse *= 10 ** (power_db / 20) / np.linalg.norm(pulse[:: _FINE // 2])
    impulses = np.kron(frame.chips().numpy(), np.eye(_FINE)[0])
    wave = signal.oaconvolve(impulses, pulse)

    sample = np.arange(length)
    points_per_sample = _FINE * RATE / 2 / rate
    place = (sample - start) * points_per_sample / (1 + 1e-6 * clock_ppm) + low_pass_delay
    baseband = np.interp(place, np.arange(len(wave)), wave, left=0, right=0)
    return baseband * np.exp(2e3j * np.pi * offset_khz * sample / rate)


def noise(length: int, power_db: float, seed: int = 0) -> np.ndarray:
    """Return complex white noise of that power."""
    samples = np.random.default_rng(seed).standard_normal(2 * length).view(complex)
    return samples * 10 ** (power_db / 20) / 2**0.5


def made_frame(seed: int, octets: int = 12, layout: str = "SP0", sts_units: int = 64, **settings: Any) -> uwb.HrpFrame:
    """Return a frame with a random payload and a random STS, where its layout has them."""
    rng = np.random.default_rng(seed)
    psdu = uwb.with_fcs(rng.bytes(octets - 2))
    sts = rng.bytes(8 * sts_units)
    return uwb.HrpFrame(
        b"" if layout == "SP3" else psdu,
        layout=layout,
        sts=None if layout == "SP0" else sts,
        **settings,
    )
