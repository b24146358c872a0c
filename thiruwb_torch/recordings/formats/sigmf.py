"""SigMF recordings. They are read here, since the sigmf package passes over segments' headers and gaps."""

import bisect
import contextlib
import hashlib
import json
import math
import re
import tarfile
import warnings
import weakref
import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np

from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch._support.files.encoding import MAX_TEXT_BYTES, decode_text, read_text
from thiruwb_torch._support.files.storage import reading, require_file, require_size
from thiruwb_torch.recordings.captures.samples import Samples
from thiruwb_torch.recordings.formats.datatypes import Datatype, check_sense, find_datatype

_META, _DATA = ".sigmf-meta", ".sigmf-data"
_SUFFIX = re.compile(r"(?i)\.sigmf(-meta|-data|\.gz|\.xz|\.zip)?$")
_WHAT = "a SigMF recording"


@dataclass(frozen=True)
class _Segment:
    first: int  # its first sample's place in the original stream, from the recording's start
    count: int
    byte: int


def sigmf_base(path: Path) -> Path | None:
    """A recording's path without its ending, or None for any other file."""
    return path.with_name(_SUFFIX.sub("", path.name)) if _SUFFIX.search(path.name) else None


def sigmf_samples(path: Path, told: Datatype | None = None) -> Samples:
    """Integers are scaled to ±1, and lost samples are zeros. `told` overrules the recording's datatype."""
    require_file(path, math.inf)

    def read_bytes(first: int, size: int) -> bytes:
        with reading(path, _WHAT):
            data.seek(first)
            return data.read(size)

    with reading(path, _WHAT), contextlib.ExitStack() as files:
        meta, data, size = _open(path, files)
        fields = meta["global"]
        rate, kind = _sample_rate(fields, path), told or find_datatype(fields["core:datatype"])
        if kind is None:
            raise InputError(f"{path} has the datatype {fields['core:datatype']!r}, which SigMF does not define")
        segments, width = _segments(meta, size, kind.width, path), kind.width
        if "core:sha512" in fields:
            digest = hashlib.file_digest(data, "sha512").hexdigest()  # type: ignore[call-overload]
            if digest != fields["core:sha512"].lower():
                raise InputError(f"{path}: the samples do not match its core:sha512; copy the recording again")
        longest = max(segments, key=lambda segment: segment.count)
        check_sense(lambda at, size: read_bytes(longest.byte + at, size), longest.count * width, kind, path, bool(told))
        # The recording is sound, so its files stay open for as long as it can be read.
        open_files = files.pop_all()
    starts, dtype, decode = [segment.first for segment in segments], complex if kind.is_complex else float, kind.decode

    def read(_: int, start: int, count: int) -> np.ndarray:
        samples = np.zeros(count, dtype)
        for segment in segments[bisect.bisect_right(starts, start) - 1 : bisect.bisect_left(starts, start + count)]:
            low, high = max(start, segment.first), min(start + count, segment.first + segment.count)
            if low < high:
                stored = read_bytes(segment.byte + (low - segment.first) * width, (high - low) * width)
                samples[low - start : high - start] = decode(stored)
        return samples

    weakref.finalize(read, open_files.close)
    is_packed = path.suffix.lower() in (".gz", ".xz", ".zip")
    return Samples((1, segments[-1].first + segments[-1].count), read, rate, is_packed, f"SigMF of {kind.name}")


def samples_in_a_chip(rate: float, chip_ns: float, path: Path, has_pilots: bool) -> int:
    period_ns = 1e9 / rate
    ratio = max(1, round(chip_ns / period_ns)) if has_pilots else 1
    if not math.isclose(period_ns * ratio, chip_ns, rel_tol=1e-3):
        raise InputError(
            f"{path} has a sample every {period_ns:.5g} ns, but a chip is {chip_ns:g} ns; resample it to one sample a "
            f"chip (with pilots, to any whole number), or set chip_ns={period_ns * ratio:.5g} if that is your chip"
        )
    return ratio


def write_sigmf(path: Path, chips: np.ndarray, period_ns: float) -> None:
    from sigmf import SigMFFile

    is_complex = np.iscomplexobj(chips)
    chips.astype("<c8" if is_complex else "<f4").tofile(path.with_suffix(_DATA))
    fields = {"core:datatype": "cf32_le" if is_complex else "rf32_le", "core:sample_rate": 1e9 / period_ns}
    recording = SigMFFile(data_file=path.with_suffix(_DATA), global_info=fields)
    recording.add_capture(0)
    path.write_text(recording.dumps(), encoding="utf-8")


def _open(path: Path, files: contextlib.ExitStack) -> tuple[dict[str, Any], IO[bytes], int]:
    """The metadata, the dataset and its size. An archive is read in place, and never unpacked."""
    if path.suffix.lower() in (_META, _DATA):
        meta = json.loads(read_text(path if path.suffix.lower() == _META else path.with_suffix(_META)))
        dataset = path.with_name(_dataset_name(meta, path.with_suffix(_DATA).name, path))
        if not dataset.is_file():
            raise InputError(f"{path} has no samples; put {dataset.name} beside it")
        return meta, files.enter_context(dataset.open("rb")), dataset.stat().st_size
    open_member: Any
    if path.suffix.lower() == ".zip":
        packed = files.enter_context(zipfile.ZipFile(path))
        sizes, open_member = {member.filename: member.file_size for member in packed.infolist()}, packed.open
    else:
        tar = files.enter_context(tarfile.open(path))  # noqa: SIM115 (the caller's stack closes it)
        sizes, open_member = {member.name: member.size for member in tar if member.isfile()}, tar.extractfile
    # macOS adds a ._ twin to each file.
    metas = [name for name in map(PurePosixPath, sizes) if name.suffix == _META and not name.name.startswith("._")]
    if len(metas) != 1:
        raise InputError(f"{path} holds {len(metas)} recordings; unpack it, and name one {_META} file")
    members = {PurePosixPath(name): name for name in sizes}
    require_size(f"{path}, {metas[0]}", sizes[members[metas[0]]], MAX_TEXT_BYTES)
    meta = json.loads(decode_text(open_member(members[metas[0]]).read(), path))
    inside = metas[0].with_name(_dataset_name(meta, metas[0].with_suffix(_DATA).name, path))
    if inside not in members:
        raise InputError(f"{path} has no samples; pack {inside.name} with its metadata")
    return meta, files.enter_context(open_member(members[inside])), sizes[members[inside]]


def _dataset_name(meta: dict[str, Any], usual: str, path: Path) -> str:
    name = str(meta["global"].get("core:dataset", usual))
    if re.search(r"[/\\]", name):
        raise InputError(f"{path}: core:dataset must name a file beside it, not {name!r}; move the file there")
    return name


def _sample_rate(fields: dict[str, Any], path: Path) -> float | None:
    if (channels := fields.get("core:num_channels", 1)) != 1:
        raise InputError(f"{path} has {channels} channels; record one")
    if "core:sample_rate" not in fields:
        return None
    return require_number(f"{path}: core:sample_rate", fields["core:sample_rate"], 1e-3, 1e15)


def _segments(meta: dict[str, Any], size: int, width: int, path: Path) -> list[_Segment]:
    def whole(fields: dict[str, Any], name: str, default: int = 0) -> int:
        return require_integer(f"{path}: core:{name}", fields.get(f"core:{name}", default), 0)

    captures = meta.get("captures") or [{}]
    starts, offset = [whole(capture, "sample_start") for capture in captures], whole(meta["global"], "offset")
    if starts != sorted(starts):
        raise InputError(f"{path}: its captures are not in the order of core:sample_start; sort them")
    # Indices count from core:offset, though some writers count from 0 all the same.
    origin = offset if starts[0] >= offset else 0
    headers = np.cumsum([whole(capture, "header_bytes") for capture in captures]).tolist()
    stored = size - whole(meta["global"], "trailing_bytes")
    # The sample at which the data would end, if each segment were the last.
    ends = [origin + (stored - header) // width for header in headers]
    if ends[0] <= origin:
        raise InputError(f"{path} has no samples in its dataset; copy that again")
    # SigMF says to ignore a segment whose samples do not exist.
    reached = sum(start <= end for start, end in zip(starts, ends, strict=True))
    # The first segment stays, as it also covers the samples before its start.
    kept = max(1, reached)
    end = min([ends[kept - 1], *starts[kept:]])
    if starts[-1] > ends[-1]:
        warnings.warn(
            f"{path} has {end - origin:,} samples, but a capture segment starts at {starts[-1] - origin:,}. Segments "
            "past the end are ignored; if the dataset was cut short, copy it again",
            stacklevel=2,
        )
    captures = captures[:kept]
    starts = starts[:kept]
    headers = headers[:kept]
    # How far the original stream is ahead of the file. A segment that does not say follows on.
    ahead = first_ahead = whole(captures[0], "global_index", starts[0]) - starts[0]
    segments: list[_Segment] = []
    for capture, start, stop, header in zip(captures, [origin, *starts[1:]], [*starts[1:], end], headers, strict=True):
        if segments:
            before, ahead = ahead, whole(capture, "global_index", start + ahead) - start
            if ahead < before:
                raise InputError(f"{path}: core:global_index steps back at sample {start}; split the recording there")
        segments.append(_Segment(start - origin + ahead - first_ahead, stop - start, header + (start - origin) * width))
    if ahead > first_ahead:
        warnings.warn(
            f"{path} lost {ahead - first_ahead:,} samples, by its core:global_index. They are taken as zeros, so the "
            "timing holds, but bits that lay in a gap may be wrong",
            stacklevel=2,
        )
    if len({capture["core:frequency"] for capture in captures if "core:frequency" in capture}) > 1:
        warnings.warn(f"{path} changes its core:frequency, so one link cannot describe all of it", stacklevel=2)
    return segments
