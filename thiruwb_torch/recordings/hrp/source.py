"""A recording of any rate, read at two samples a chip."""

import functools
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_number
from thiruwb_torch._support.devices import at_least_single, has_double_precision
from thiruwb_torch.channels.rays import PULSE_REACH, pulse_shape
from thiruwb_torch.estimation.carrier import turn
from thiruwb_torch.recordings.captures.recording import Recording
from thiruwb_torch.recordings.captures.samples import Samples
from thiruwb_torch.recordings.formats.opening import open_samples
from thiruwb_torch.recordings.hrp.preambles import CHIP_RATE

PER_CHIP = 2
RATE = PER_CHIP * CHIP_RATE
# A little under the chip rate, a recording loses only the edges of the band.
_LEAST_RATE, _MOST_RATE = 480e6, 100 * RATE
_BLOCK, _BLOCKS_KEPT = 2**16, 128
_PHASES = 2048
RecordingLike = str | os.PathLike[str] | Tensor | np.ndarray


class Readable(Protocol):
    def read(self, first: int, count: int) -> Tensor: ...


class Source:
    """Its samples are divided by `scale`. `step` of the recording's own make one of them."""

    def __init__(
        self, samples: Samples, sample_rate: float | None, device: torch.device, centre_mhz: float = 0.0
    ) -> None:
        if not has_double_precision(device):
            raise InputError(
                f"device={device.type} has no double precision, which following a carrier needs; use device=cpu"
            )
        self.rate = _rate(sample_rate, samples.rate)
        if not np.iscomplexobj(samples.read(0, 0, 1)):
            raise InputError(
                "the recording is real-valued; record complex baseband, or set datatype=cf32 if it holds I and Q in "
                "turn"
            )
        centre_hz = 1e6 * require_number("centre_mhz", centre_mhz, -self.rate / 2e6, self.rate / 2e6)
        self._recording, self.device = Recording(samples, 0, device, torch.complex64), device
        self._tuned = _Retuned(self._recording, centre_hz / self.rate) if centre_hz else self._recording
        self.step, self.scale = self.rate / RATE, self._recording.scale
        self.recorded, self.length = samples.shape[1], math.ceil(samples.shape[1] / self.step)
        self._block = functools.lru_cache(_BLOCKS_KEPT)(self._resampled)

    def read(self, first: int, count: int) -> Tensor:
        blocks = range(first // _BLOCK, (first + count - 1) // _BLOCK + 1)
        return torch.cat([self._block(block) for block in blocks])[first % _BLOCK :][:count]

    def _resampled(self, block: int) -> Tensor:
        return read_between(self._tuned, block * _BLOCK * self.step, self.step, _BLOCK)


@dataclass(frozen=True)
class _Retuned:
    recording: Readable
    cycles: float  # in a sample

    def read(self, first: int, count: int) -> Tensor:
        samples = self.recording.read(first, count)
        turns = self.cycles * torch.arange(first, first + count, dtype=torch.float64, device=samples.device)
        return samples * turn((-2 * math.pi * turns.frac()).float())


class Stretch:
    """Samples from `first` on, among zeros."""

    def __init__(self, samples: Tensor, first: int) -> None:
        self.samples, self.first, self.end = samples, first, first + len(samples)

    def read(self, first: int, count: int) -> Tensor:
        low, high = max(first, self.first), min(first + count, self.end)
        if low >= high:
            return self.samples.new_zeros(count)
        inside = self.samples[low - self.first : high - self.first]
        return torch.nn.functional.pad(inside, (low - first, first + count - high))


def read_between(source: Readable, first: float, step: float, count: int) -> Tensor:
    """The samples at first + n·step, low-pass filtered where those are the coarser."""
    if step == 1 and first == round(first):
        return source.read(round(first), count)
    width = step if step > 1.001 else 1.0
    reach, whole, parts = math.ceil(PULSE_REACH * width), math.floor(first), []
    samples = source.read(whole - reach, math.ceil(count * step) + 2 * reach + 2)
    kernel = _kernel(width, samples.device)
    for steps in torch.arange(count, dtype=torch.float64, device=samples.device).split(max(1, 2**19 // reach)):
        place = ((first - whole + steps * step) * _PHASES).round().long()
        parts.append((samples.unfold(0, 2 * reach + 1, 1)[place // _PHASES] * kernel[place % _PHASES]).sum(1))
    return torch.cat(parts)


@functools.lru_cache(8)
def _kernel(width: float, device: torch.device) -> Tensor:
    reach = math.ceil(PULSE_REACH * width)
    offsets = torch.arange(-reach, reach + 1, device=device) - torch.arange(_PHASES, device=device)[:, None] / _PHASES
    return pulse_shape(offsets / width) / width


def open_recording(recording: RecordingLike, datatype: str | None, variable: str | Sequence[str] | None) -> Samples:
    if isinstance(recording, str | os.PathLike):
        return open_samples(Path(recording).expanduser(), datatype, variable, usual="cf32")
    if not isinstance(recording, Tensor | np.ndarray):
        raise InputError(f"recording must be a path or an array of samples, not {type(recording).__name__}")
    if datatype is not None or variable is not None:
        raise InputError("datatype and variable say how to read a file; remove them for an array")
    values = at_least_single(recording).numpy(force=True) if isinstance(recording, Tensor) else recording
    if values.ndim != 1 or not len(values):
        raise InputError(f"recording must be one row of samples, not of shape {list(values.shape)}")
    return Samples((1, len(values)), lambda _, first, count: values[first : first + count])


def _rate(given: float | None, stated: float | None) -> float:
    if given is None and stated is None:
        raise InputError("sample_rate is needed, as the recording does not state it; give it in Hz, as in 998.4e6")
    rate = require_number("sample_rate", stated if given is None else given)
    if stated is not None and not math.isclose(rate, stated, rel_tol=1e-6):
        raise InputError(f"sample_rate={rate:g}, but the recording says {stated:g}; leave it out, or correct that")
    if not _LEAST_RATE <= rate <= _MOST_RATE:
        raise InputError(
            f"sample_rate is in Hz, and must lie from 480e6 to 99e9, not {rate:g}; a frame fills 499.2 MHz"
        )
    return rate
