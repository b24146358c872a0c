"""A recording of any rate, read at two samples a chip."""

import functools
import math
import os
import warnings
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_number
from thiruwb_torch._support.devices import at_least_single, has_double_precision
from thiruwb_torch._support.files.storage import reading, require_file
from thiruwb_torch.channels.rays import PULSE_REACH, pulse_shape
from thiruwb_torch.recordings.captures.recording import Recording
from thiruwb_torch.recordings.captures.samples import Samples
from thiruwb_torch.recordings.captures.sigmf import sigmf_base, sigmf_samples
from thiruwb_torch.recordings.hrp.preambles import CHIP_RATE

PER_CHIP = 2
RATE = PER_CHIP * CHIP_RATE
_MOST_RATE = 100 * RATE
_BLOCK, _BLOCKS_KEPT = 2**16, 128
_PHASES = 2048
_OTHER_FORMATS = (b"\x93NUMPY", b"PK\x03\x04", b"MATLAB", b"\x89HDF", b"RIFF", b"\x1f\x8b\x08")
RecordingLike = str | os.PathLike[str] | Tensor | np.ndarray


class Readable(Protocol):
    def read(self, first: int, count: int) -> Tensor: ...


class Source:
    """Its samples are divided by `scale`. `step` of the recording's own make one of them."""

    def __init__(self, recording: RecordingLike, sample_rate: float | None, device: torch.device) -> None:
        if not has_double_precision(device):
            raise InputError(
                f"device={device.type} has no double precision, which following a carrier needs; use device=cpu"
            )
        samples = _open(recording)
        self.rate = _rate(sample_rate, samples.rate)
        if not np.iscomplexobj(samples.read(0, 0, 1)):
            raise InputError("the recording is real-valued; record complex baseband, or pass samples + 0j")
        self._recording, self.device = Recording(samples, 0, device, torch.complex64), device
        self.step, self.scale = self.rate / RATE, self._recording.scale
        self.recorded, self.length = samples.shape[1], math.ceil(samples.shape[1] / self.step)
        self._block = functools.lru_cache(_BLOCKS_KEPT)(self._resampled)

    def read(self, first: int, count: int) -> Tensor:
        blocks = range(first // _BLOCK, (first + count - 1) // _BLOCK + 1)
        return torch.cat([self._block(block) for block in blocks])[first % _BLOCK :][:count]

    def _resampled(self, block: int) -> Tensor:
        return read_between(self._recording, block * _BLOCK * self.step, self.step, _BLOCK)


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


def _open(recording: RecordingLike) -> Samples:
    if isinstance(recording, Tensor | np.ndarray):
        values = at_least_single(recording).numpy(force=True) if isinstance(recording, Tensor) else recording
        if values.ndim != 1 or not len(values):
            raise InputError(f"recording must be one row of samples, not of shape {list(values.shape)}")
        return Samples((1, len(values)), lambda _, first, count: values[first : first + count])
    if not isinstance(recording, str | os.PathLike):
        raise InputError(f"recording must be a path or an array of samples, not {type(recording).__name__}")
    path = Path(recording).expanduser()
    return _raw_samples(path) if sigmf_base(path) is None else sigmf_samples(path)


def _raw_samples(path: Path) -> Samples:
    require_file(path, math.inf)
    with path.open("rb") as file:
        head = file.read(4096)
    count, spare = divmod(path.stat().st_size, 8)
    sizes = np.abs(np.frombuffer(head[: len(head) // 4 * 4], "<u4") >> 23 & 255)
    # Text, integers and doubles that are read as floats have exponents all over their range.
    is_other = head.startswith(_OTHER_FORMATS) or (
        head.isascii() and head.strip(b"\0").count(0) == 0 < len(head.strip(b"\0"))
    )
    if not count or is_other or (len(used := sizes[sizes > 0]) > 64 and np.ptp(np.quantile(used, [0.1, 0.9])) > 100):
        raise InputError(f"{path} does not hold raw complex64 samples; convert it, or describe it with a .sigmf-meta")
    if spare:
        warnings.warn(f"{path} ends {spare} bytes into a sample, which is left out", stacklevel=2)

    def read(_: int, first: int, length: int) -> np.ndarray:
        with reading(path, "a recording"):
            return np.fromfile(path, "<c8", length, offset=8 * first)

    return Samples((1, count), read)


def _rate(given: float | None, stated: float | None) -> float:
    if given is None and stated is None:
        raise InputError("sample_rate is needed, as the recording does not state it; give it in Hz, as in 998.4e6")
    rate = require_number("sample_rate", stated if given is None else given)
    if stated is not None and not math.isclose(rate, stated, rel_tol=1e-6):
        raise InputError(f"sample_rate={rate:g}, but the recording says {stated:g}; leave it out, or correct that")
    if not CHIP_RATE * (1 - 1e-9) <= rate <= _MOST_RATE:
        raise InputError(f"sample_rate is in Hz, and must lie from 499.2e6 (a sample a chip) to 99e9, not {rate:g}")
    return rate
