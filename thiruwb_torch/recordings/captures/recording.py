"""Any stretch of a recording, on a device and at a level that does not depend on the recorder's gain."""

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import widest
from thiruwb_torch.recordings.captures.samples import Samples, unpacked

_DC_SAMPLES, _DC_BLOCK = 2**21, 1024


class Recording:
    """Its samples are divided by `scale`, the largest of them, and lose any DC. Outside it they are zeros."""

    def __init__(self, samples: Samples, packet: int, device: torch.device, dtype: torch.dtype | None = None) -> None:
        samples, packet = (unpacked(samples, packet), 0) if samples.is_packed else (samples, packet)
        self._samples, self._packet, self.device = samples, packet, device
        self.length = samples.shape[1]
        peaks = [float(np.abs(_wide(chunk)).max()) for chunk in samples.chunks(packet, self.length)]
        self.scale = max(peaks, default=0.0) or 1.0
        self._dc = _dc_level(_wide(samples.read(packet, 0, min(self.length, _DC_SAMPLES))) / self.scale)
        self.is_complex = np.iscomplexobj(samples.read(packet, 0, 1))
        self.dtype = dtype or widest(torch.complex64 if self.is_complex else torch.float32, device)

    def read(self, first: int, count: int) -> Tensor:
        low, high = max(first, 0), min(first + count, self.length)
        if low >= high:
            return torch.zeros(count, dtype=self.dtype, device=self.device)
        values = torch.from_numpy(_wide(self._samples.read(self._packet, low, high - low)) / self.scale - self._dc)
        return torch.nn.functional.pad(values.to(self.dtype).to(self.device), (low - first, first + count - high))


def _dc_level(values: np.ndarray) -> complex | float:
    """From the quietest blocks, since a signal may have a mean of its own. One that may be chance is left in."""
    blocks = values[: len(values) // _DC_BLOCK * _DC_BLOCK].reshape(-1, _DC_BLOCK)
    if not len(blocks):
        return 0.0
    weights = _DC_BLOCK / (blocks.var(1) + 1e-30)
    level = np.average(blocks.mean(1), weights=weights).item()
    return level if abs(level) ** 2 * weights.sum() > 25 else 0.0


def _wide(values: np.ndarray) -> np.ndarray:
    return values.astype(complex if np.iscomplexobj(values) else float, copy=False)
