"""Where a WAV file's samples lie. SciPy and `wave` stop where the header says."""

import re
import struct
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.recordings.formats.datatypes import Datatype, Packed24, find_datatype

_BYTE_ORDERS = {b"RIFF": "<", b"RF64": "<", b"BW64": "<", b"RIFX": ">"}
_PCM = 1
_FLOAT = 3
_EXTENSIBLE = 0xFFFE
# A chunk's length has 32 bits, so it wraps at 4 GiB.
_WRAP = 2**32
# Recorders that stream write this in place of the length.
_UNKNOWN_LENGTH = 0xFFFFFFFF
_CHUNK_HEADER = 8
# A note is a chunk of metadata. Another `data` or `RIFF` would hold more samples.
_NOTE_NAME = re.compile(rb"(?!data|RIFF)[ -~]{4}")
_USUAL_NOTES = re.compile(rb"LIST|auxi|id3 |ID3[ \x02-\x04]|JUNK|bext|iXML|cue |PEAK")
_ID3V1_BYTES = 128
_BLOCK_BYTES = 4096
_TAIL_BYTES = 2**20


@dataclass(frozen=True)
class WavLayout:
    origin: int  # the first byte of the samples
    size: int  # in bytes
    datatype: Datatype
    rate: float


def wav_layout(path: Path, told: Datatype | None) -> WavLayout:
    """Find all the samples of a WAV file, and warn if its header counts otherwise.

    `told` overrules the header's datatype.
    """
    with path.open("rb") as file:
        riff = _Riff(file, path)
        form, origin, stated = riff.header()
        size = riff.data_size(origin, stated)
    (channels,) = struct.unpack_from(riff.order + "H", form, 2)
    if channels not in (1, 2):
        raise InputError(f"{path} has {channels} channels; record I and Q as two channels")
    datatype = told or _datatype(form, riff.order, path)
    count = size // datatype.width
    stated_count = stated // datatype.width
    if not count:
        raise InputError(f"{path} has a WAV header and no samples; record or copy it again")
    if count != stated_count:
        claim = f"{stated_count:,} samples"
        if stated == _UNKNOWN_LENGTH:
            claim = "no length (0xFFFFFFFF)"
        warnings.warn(
            f"{path} holds {count:,} samples, but its header gives {claim}. All {count:,} are read; the recording "
            "may have been interrupted, been cut short, or passed 4 GiB",
            stacklevel=2,
        )
    (rate,) = struct.unpack_from(riff.order + "I", form, 4)
    return WavLayout(origin, size, datatype, float(rate))


def _datatype(form: bytes, order: str, path: Path) -> Datatype:
    encoding, channels, _, _, width = struct.unpack_from(order + "HHIIH", form)
    if encoding == _EXTENSIBLE:
        (encoding,) = struct.unpack_from(order + "I", form, 24)
    # A sample of fewer bits fills the top of its bytes, so the scale is the same.
    bits = 8 * width // channels
    prefix = "c" if channels == 2 else "r"
    ending = "_be" if order == ">" else "_le"
    if encoding == _PCM and bits == 24:
        return Packed24(f"{prefix}i24{ending}", np.dtype(order + "i4"), channels == 2)
    integer = "u" if bits == 8 else "i"
    letter = {_PCM: integer, _FLOAT: "f"}.get(encoding, "?")
    datatype = find_datatype(f"{prefix}{letter}{bits}{ending}")
    if datatype is None:
        raise InputError(
            f"{path} has {bits}-bit samples in WAV encoding {encoding}; save it as PCM of 8 to 32 bits, or as floats"
        )
    return datatype


class _Riff:
    """A row of chunks, each with a name, a length and its content."""

    def __init__(self, file: IO[bytes], path: Path) -> None:
        self._file = file
        self._path = path
        self._end = path.stat().st_size
        head = self._read(0, 12)
        if head[:4] not in _BYTE_ORDERS or head[8:] != b"WAVE":
            raise InputError(f"{path} has no WAV header; if it holds raw samples, name it after them, as in .sc16")
        self.order = _BYTE_ORDERS[head[:4]]

    def header(self) -> tuple[bytes, int, int]:
        """Return the format chunk, and the samples' first byte and stated size."""
        place = 12
        contents: dict[bytes, bytes] = {}
        while place + _CHUNK_HEADER <= self._end:
            name, size = self._chunk(place)
            start = place + _CHUNK_HEADER
            if name == b"data" and b"fmt " in contents:
                if b"ds64" in contents:
                    (size,) = struct.unpack_from("<Q", contents[b"ds64"], 8)
                return contents[b"fmt "], start, size
            if not name.strip(b"\0"):
                break
            if name in (b"fmt ", b"ds64"):
                contents[name] = self._read(start, min(size, 40))
            place = start + size + size % 2
        raise InputError(f"{self._path} lacks a WAV file's fmt and data chunks; save or copy it again")

    def data_size(self, origin: int, stated: int) -> int:
        """Return how many bytes of samples follow `origin`."""
        # The stated size, which may have wrapped, is believed if only notes follow.
        for size in range(stated, self._end - origin + 1, _WRAP):
            if any(self._starts_notes(place) for place in _next_places(origin, size)):
                return size
        return self._start_of_last_notes(origin) - origin

    def _start_of_last_notes(self, origin: int) -> int:
        """Return the first byte of the notes that end the file, or else its end."""
        tail = max(origin, self._end - _TAIL_BYTES)
        for match in _USUAL_NOTES.finditer(self._read(tail, _TAIL_BYTES)):
            place = tail + match.start()
            if self._chunks_fill_the_rest(place):
                return place
        return self._end

    def _starts_notes(self, place: int) -> bool:
        # A usual name is proof enough, so that a damaged note is not read as samples.
        is_usual = bool(_USUAL_NOTES.match(self._read(place, 4)))
        return is_usual or self._chunks_fill_the_rest(place)

    def _chunks_fill_the_rest(self, place: int) -> bool:
        while not self._is_trailer(place):
            if place + _CHUNK_HEADER > self._end:
                return False
            name, size = self._chunk(place)
            if not _NOTE_NAME.match(name):
                return False
            place += _CHUNK_HEADER + size
            if size % 2 and self._read(place, 1) == b"\0":
                place += 1
        return True

    def _is_trailer(self, place: int) -> bool:
        """Whether only an ID3v1 tag is left, or zeros that fill a disk's block."""
        if not 0 <= self._end - place < _BLOCK_BYTES:
            return False
        rest = self._read(place, _BLOCK_BYTES)
        if rest.startswith(b"TAG"):
            rest = rest[_ID3V1_BYTES:]
        return not any(rest)

    def _chunk(self, place: int) -> tuple[bytes, int]:
        return struct.unpack(self.order + "4sI", self._read(place, _CHUNK_HEADER))

    def _read(self, place: int, size: int) -> bytes:
        self._file.seek(place)
        return self._file.read(size)


def _next_places(start: int, size: int) -> set[int]:
    """Content of an odd size is padded with a byte, which some writers leave out."""
    return {start + size, start + size + size % 2}
