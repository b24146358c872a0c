"""The samples of a recording in any form, by its extension or by a setting. None is loaded whole."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.storage import reading, require_file
from thiruwb_torch.channels.measured.names import meanings
from thiruwb_torch.recordings.captures.samples import ONE_CHANNEL, Samples
from thiruwb_torch.recordings.formats.datatypes import Datatype, check_sense, find_datatype, require_datatype
from thiruwb_torch.recordings.formats.levels import levelled
from thiruwb_torch.recordings.formats.sigmf import sigmf_base, sigmf_samples
from thiruwb_torch.recordings.formats.stored import Reader, Stored, mat_arrays, npy_array
from thiruwb_torch.recordings.formats.wav import wav_layout

_MAGIC = {b"\x93NUMPY": ".npy", b"MATLAB": ".mat", b"\x89HDF": ".mat", b"RIFF": ".wav", b"RF64": ".wav"}
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b\x08")
_RATE_NAMES = ("fs", "samplerate", "samprate", "samplingrate")
# Below this a stated rate is not in Hz, or is a sound card's, which a tool wrote in place of the true one.
_LEAST_RATE = 1e6
_KNOWN = ".cfile, .cf32, .cf64, .sc16, .cs8, .cu8, .npy, .mat, .wav or SigMF"


def open_samples(
    path: Path, datatype: str | None, variable: str | Sequence[str] | None, usual: str | None = None
) -> Samples:
    """`usual` is the datatype of a file whose extension says nothing."""
    told = None if datatype is None else require_datatype(datatype)
    require_file(path, math.inf)
    with path.open("rb") as file:
        head = file.read(4096)
    suffix = next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), path.suffix.lower())
    if variable is not None and suffix != ".mat":
        raise InputError(f"variable picks an array of a .mat file; remove it for {path}")
    if sigmf_base(path) is not None:
        return sigmf_samples(path, told)
    with reading(path, "a recording"):
        if suffix == ".npy":
            return _from_array(npy_array(path), "the array", path, told)
        if suffix == ".mat":
            return mat_samples(mat_arrays(path), variable, path, told)
        if suffix == ".wav":
            return _from_wav(path, told)
    kind = told or find_datatype(suffix[1:]) or find_datatype(usual or "")
    is_text = (
        told is None and len(head) > 64 and head.isascii() and head.translate(None, b"\t\r\n").decode().isprintable()
    )
    if kind is None or is_text or head.startswith(_ARCHIVES) or path.stat().st_size < kind.width:
        raise InputError(f"{path} does not hold samples of a known kind; name a {_KNOWN} file, or set datatype")
    samples = _from_bytes(path, 0, path.stat().st_size, kind, told is not None)
    return replace(samples, how=f"raw {kind.name} (datatype)")


def _from_bytes(path: Path, origin: int, length: int, kind: Datatype, is_told: bool) -> Samples:
    def read_bytes(first: int, size: int) -> bytes:
        with reading(path, "a recording"), path.open("rb") as file:
            file.seek(origin + first)
            return file.read(size)

    count, spare = divmod(length, kind.width)
    check_sense(read_bytes, count * kind.width, kind, path, is_told)
    if spare:
        warnings.warn(f"{path} ends {spare} bytes into a sample, which is left out", stacklevel=2)
    return Samples((1, count), lambda _, first, size: kind.decode(read_bytes(first * kind.width, size * kind.width)))


def _from_wav(path: Path, told: Datatype | None) -> Samples:
    layout = wav_layout(path, told)
    kind = layout.datatype
    samples = _from_bytes(path, layout.origin, layout.size, kind, told is not None)
    how = f"WAV of {kind.name}" + ", with I on the left and Q on the right" * kind.is_complex
    return replace(samples, rate=layout.rate if layout.rate >= _LEAST_RATE else None, how=how)


def mat_samples(
    arrays: dict[str, Stored], variable: str | Sequence[str] | None, path: Path, told: Datatype | None
) -> Samples:
    longest = max((array.size for array in arrays.values()), default=0)
    names = [name for name, array in arrays.items() if array.size >= max(2, longest / 2)]
    roles = dict(zip(names, (kind.role for kind in meanings([name.rpartition(".")[2] for name in names])), strict=True))
    names = [name for name in names if roles[name] != "time"]
    if variable is not None:
        names = list(map(str, variable if isinstance(variable, list | tuple) else [variable]))
    elif "received" in arrays:
        names = ["received"]
    elif sorted(str(roles[name]) for name in names) == ["imag", "real"]:
        names.sort(key=lambda name: roles[name] == "imag")
    elif len(names) != 1:
        names = []
    if len(names) not in (1, 2) or not set(names) <= set(arrays) or len({arrays[name].shape for name in names}) > 1:
        known = ", ".join(name for name, array in arrays.items() if array.size > 1) or "no arrays"
        raise InputError(f"{path} holds {known}; set variable to the one with the samples, or to [I,Q] for two")
    array = arrays[names[0]]
    if len(names) == 2:
        array = replace(array, read=_complex_reader(array.read, arrays[names[1]].read))
    samples = _from_array(array, " and ".join(names) + " (variable)", path, told)
    rates = [one for name, one in arrays.items() if name.rpartition(".")[2].lower().replace("_", "") in _RATE_NAMES]
    rate = float(rates[0].read(0, 1)[0].real) if len(rates) == 1 and rates[0].size == 1 else 0
    return replace(samples, rate=rate if rate >= _LEAST_RATE else None)


def _from_array(array: Stored, name: str, path: Path, told: Datatype | None) -> Samples:
    shape, kind = [length for length in array.shape if length != 1], array.read(0, min(1, array.size)).dtype.kind
    read, count, how = array.read, array.size, "complex" if kind == "c" else "real"
    is_paired = kind != "c" and len(shape) == 2 and 2 in shape
    if kind not in "iufc" or not array.size or (len(shape) > 1 and not is_paired):
        raise InputError(f"{path}: {name} must be one row of numbers, or two of I and Q; {ONE_CHANNEL}")
    if is_paired and shape[1] != 2:
        count //= 2
        read, how = _complex_reader(array.read, lambda first, size: array.read(count + first, size)), "I and Q"
    elif is_paired or (kind != "c" and told is not None and told.is_complex):
        count, how = count // 2, "I and Q"

        def read(first: int, size: int) -> np.ndarray:
            return array.read(2 * first, 2 * size).astype(float).view(complex)

    def checked(_: int, first: int, size: int) -> np.ndarray:
        with reading(path, "a recording"):
            return read(first, min(size, count - first))

    return levelled(Samples((1, count), checked, how=f"{name}, {how}"), array.part, told, path)


def _complex_reader(real: Reader, imag: Reader) -> Reader:
    return lambda first, count: real(first, count) + 1j * imag(first, count)
