"""The received chips of a capture, read piece by piece where the file's format allows."""

import math
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import npy_header, read_variables
from thiruwb_torch._support.files.storage import reading

_CHUNK = 2**20
ONE_CHANNEL = "a recording of several channels or antennas cannot be read, so save one alone"


@dataclass(frozen=True)
class Samples:
    """The samples of a recording, which can be read in pieces: `capture.samples`.

    Attributes:
        shape: The number of packets, and of samples in each.
        read: A function of a packet, a first sample and a count, which returns those samples as an array.
        rate: The samples in a second, if the file says.
        is_packed: Whether the file is compressed, so that stepping back means unpacking from the start.
        how: How the file was read, in a few words.

    Examples:
        >>> Samples((1, 5), lambda packet, first, count: np.arange(first, first + count)).read(0, 2, 2)
        array([2, 3])
    """

    shape: tuple[int, int]
    read: Callable[[int, int, int], np.ndarray]
    rate: float | None = None
    is_packed: bool = False
    how: str = "an array"

    def chunks(self, packet: int, chips: int) -> Iterator[np.ndarray]:
        """Yield a packet's first chips, a piece at a time."""
        for start in range(0, chips, _CHUNK):
            chunk = self.read(packet, start, min(_CHUNK, chips - start))
            if not np.isfinite(chunk).all():
                chip = start + int(np.flatnonzero(~np.isfinite(chunk))[0])
                raise InputError(f"received holds NaN or infinity at chip {chip} of packet {packet}; replace it")
            yield chunk


def unpacked(samples: Samples, packet: int) -> Samples:
    """One packet, copied to a temporary file that can be read in any order."""
    file = tempfile.TemporaryFile()  # noqa: SIM115 (the samples are read later)
    for chunk in samples.chunks(packet, samples.shape[1]):
        file.write(chunk.tobytes())
    dtype = chunk.dtype

    def read(_: int, start: int, count: int) -> np.ndarray:
        file.seek(start * dtype.itemsize)
        return np.frombuffer(file.read(count * dtype.itemsize), dtype)

    weakref.finalize(read, file.close)
    return Samples((1, samples.shape[1]), read, samples.rate)


def array_samples(values: np.ndarray, path: Path) -> Samples:
    shape = _as_packets(values.shape, path)
    return Samples(
        shape,
        lambda packet, start, count: values.reshape(shape)[packet, start : start + count],
        how="the variable received",
    )


def npz_samples(path: Path) -> Samples:
    with reading(path, "a capture"):
        archive = zipfile.ZipFile(path)
        if "received.npy" not in archive.namelist():
            raise InputError(
                f"{path} has no variable `received`; add the chips, or name a SigMF recording as the capture"
            )
        member = archive.open("received.npy")
        full_shape, fortran_order, dtype = npy_header(member, path)
    shape, origin = _as_packets(full_shape, path), member.tell()
    if dtype.kind not in "iufc":
        raise InputError(f"{path}: received must hold numbers, not {dtype}")
    if fortran_order and shape[0] > 1:
        return array_samples(np.asarray(read_variables(path)["received"]), path)

    def read(packet: int, start: int, count: int) -> np.ndarray:
        with reading(path, "a capture"):
            member.seek(origin + (packet * shape[1] + start) * dtype.itemsize)
            return np.frombuffer(member.read(count * dtype.itemsize), dtype, count)

    # The file closes with the last of these two.
    weakref.finalize(read, member.close)
    weakref.finalize(read, archive.close)
    return Samples(shape, read, is_packed=True, how="the variable received")


def _as_packets(shape: tuple[int, ...], path: Path) -> tuple[int, int]:
    if len(shape) not in (1, 2):
        raise InputError(f"{path}: received must be [chips] or [packets, chips], not {list(shape)}; {ONE_CHANNEL}")
    return (1, math.prod(shape)) if len(shape) == 1 or 1 in shape else (shape[0], shape[1])
