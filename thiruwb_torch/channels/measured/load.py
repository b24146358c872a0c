"""A channel from a file, a folder or a glob."""

import glob
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from thiruwb_torch.channels.base import MAX_TAPS, ChannelSet
from thiruwb_torch.channels.measured.decaranging import is_decaranging, read_decaranging
from thiruwb_torch.channels.measured.matrices import read_array_file
from thiruwb_torch.channels.measured.resample import at_chip_rate
from thiruwb_torch.channels.measured.response import Reading, Response
from thiruwb_torch.channels.measured.tables import read_table_file
from thiruwb_torch.channels.rays import CHIP_NS, require_chip_ns
from thiruwb_torch.checks import InputError, require_choice, require_flag, require_integer, require_number
from thiruwb_torch.files.arrays import ARRAY_SUFFIXES
from thiruwb_torch.files.storage import require_size
from thiruwb_torch.files.text import read_text

_SUFFIXES = (*ARRAY_SUFFIXES, ".csv", ".tsv", ".txt", ".dat", ".log")
_MAX_TOTAL_BYTES = 2**30
_DEFAULT_MOST_TAPS = 120
_FIRST_PATH_DB = 20.0


def load_channel(
    path: str | os.PathLike[str],
    *,
    taps: int | None = None,
    chip_ns: float = CHIP_NS,
    sample_period_ns: float | None = None,
    first_path_db: float | None = None,
    variable: str | None = None,
    layout: str = "auto",
    decimal: str = "auto",
    random_phase: bool = False,
    allow_repeats: bool = False,
    seed: int = 0,
) -> ChannelSet:
    """Read responses, align them to the first path, resample them to the chip rate, cut them and scale them.

    The arguments are the config keys of `channel=file`. The result's `report` says what was done.
    """
    chip_ns = require_chip_ns(chip_ns)
    if sample_period_ns is not None:
        require_number("sample_period_ns", sample_period_ns, 1e-3, 1e4)
    if first_path_db is not None:
        require_number("first_path_db", first_path_db, 0, 400)
    length = None if taps is None else require_integer("taps", taps, maximum=MAX_TAPS)
    require_choice("layout", layout, ("auto", "rows", "columns", "real_imag", "rays"))
    reading = Reading(variable, layout, require_choice("decimal", decimal, ("auto", "point", "comma")), [])
    phases = (
        np.random.default_rng(require_integer("seed", seed, 0)) if require_flag("random_phase", random_phase) else None
    )
    files = _find_files(path)
    whole, sources = [], []
    for source, file in enumerate(files):
        responses = _read(file, reading)
        if responses[0].magnitudes_only or phases is not None:
            responses = _with_phases(responses, phases, reading.notes)
        period_ns = _period(responses[0], sample_period_ns, chip_ns, reading.notes)
        for response, first_path in zip(responses, _first_paths(responses, first_path_db, reading.notes), strict=True):
            before = np.sum(np.abs(response.values[: int(first_path)]) ** 2) / np.sum(np.abs(response.values) ** 2)
            whole.append((at_chip_rate(response, first_path, period_ns, chip_ns), before, response.place))
            sources.append(source)
    matrix, summary = _cut(whole, length)
    count = f"{len(whole)} {'complex' if np.iscomplexobj(matrix) else 'real'} responses"
    channel = ChannelSet(
        torch.from_numpy(matrix), name=f"{count} from file", sources=sources, allow_repeats=allow_repeats
    )
    origin = files[0] if len(files) == 1 else f"{len(files)} files"
    channel.report = (f"read {count} from {origin}, and uses them all", *dict.fromkeys(reading.notes), *summary)
    return channel


def _find_files(path: str | os.PathLike[str]) -> list[Path]:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError("path must name a file, a folder or a glob, as in channel.path=taps.npy")
    given = Path(path).expanduser()
    if given.is_file():
        return [given]
    # Path.glob cannot take a pattern that is absolute.
    found = given.iterdir() if given.is_dir() else map(Path, glob.glob(str(given), recursive=True))  # noqa: PTH207
    notes = ("readme", "licence", "license", ".", "~$")
    files = sorted(
        file
        for file in found
        if file.is_file() and file.suffix.lower() in _SUFFIXES and not file.name.lower().startswith(notes)
    )
    if not files:
        raise InputError(f"path {path} matches no file of the kinds {' '.join(_SUFFIXES)}; check it")
    require_size(given, sum(file.stat().st_size for file in files), _MAX_TOTAL_BYTES)
    return files


def _read(file: Path, reading: Reading) -> list[Response]:
    if file.suffix.lower() in ARRAY_SUFFIXES:
        return read_array_file(file, reading)
    text = read_text(file)
    return read_decaranging(text, file) if is_decaranging(text) else read_table_file(text, file, reading)


def _with_phases(responses: list[Response], phases: np.random.Generator | None, notes: list[str]) -> list[Response]:
    if phases is None:
        notes.append(
            "used magnitudes, which have no sign or phase, as they are; channel.random_phase=true draws phases"
        )
        return responses
    notes.append("gave every sample a random phase")
    return [replace(r, values=r.values * np.exp(2j * np.pi * phases.random(len(r.values)))) for r in responses]


def _period(response: Response, given_ns: float | None, chip_ns: float, notes: list[str]) -> float:
    if response.times_ns is not None:
        notes.append(f"sampled the rays every {chip_ns:g} ns from the first arrival")
        return chip_ns
    period_ns = response.period_ns or given_ns
    if period_ns is None:
        notes.append(f"took the samples to be one chip, {chip_ns:g} ns, apart (channel.sample_period_ns)")
    else:
        origin = "as the file's format says" if response.period_ns else "as given"
        notes.append(f"resampled from {period_ns:.5g} ns, {origin}, to {chip_ns:g} ns")
    return period_ns or chip_ns


def _first_paths(responses: list[Response], within_db: float | None, notes: list[str]) -> list[float]:
    if responses[0].times_ns is not None:
        return [0.0] * len(responses)
    if responses[0].first_path is not None:
        notes.append("aligned each response to the first path that the file gives")
        return [response.first_path or 0.0 for response in responses]
    level = 10 ** (-(_FIRST_PATH_DB if within_db is None else within_db) / 20)
    sizes = [np.abs(response.values) for response in responses]
    found = np.array([np.argmax(size >= level * size.max()) for size in sizes], float)
    non_zero = np.array([np.argmax(size > 0) for size in sizes], float)
    # In a set that is aligned already, a weak first tap is a path that has faded, and must stay.
    if within_db is None and np.median(found - non_zero) == 0:
        notes.append("found the responses aligned already, but for any leading zeros (channel.first_path_db)")
        return non_zero.tolist()
    notes.append(
        f"aligned each response to its first sample within {abs(20 * np.log10(level)):g} dB of its peak, on average "
        f"sample {found.mean():.1f} (channel.first_path_db)"
    )
    return found.tolist()


def _cut(whole: list[tuple[np.ndarray, float, str]], length: int | None) -> tuple[np.ndarray, list[str]]:
    """Responses of one length, and how much energy that cost."""
    length = length or min(max(len(values) for values, _, _ in whole), _DEFAULT_MOST_TAPS)
    is_complex = any(np.iscomplexobj(values) and values.imag.any() for values, _, _ in whole)
    matrix = np.zeros((len(whole), length), complex if is_complex else float)
    late = []
    for row, (values, _, place) in zip(matrix, whole, strict=True):
        row[: len(values)] = values[:length] if is_complex else values[:length].real
        if not row.any():
            raise InputError(f"{place}: the response is all zeros from its first path on; remove it")
        late.append(np.sum(np.abs(values[length:]) ** 2) / np.sum(np.abs(values) ** 2))
    early = [before for _, before, _ in whole]
    return matrix, [
        f"cut {np.mean(early):.2%} of the energy before the first path (at most {max(early):.2%})",
        f"kept {length} taps (channel.taps), which cut {np.mean(late):.2%} of the rest (at most {max(late):.2%})",
        "scaled each response to unit energy",
    ]
