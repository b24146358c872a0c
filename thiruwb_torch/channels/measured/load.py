"""A channel from a file, a folder or a glob."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_numbers,
)
from thiruwb_torch._support.description.parts import makes_a_part
from thiruwb_torch.channels.base import MAX_TAPS, ChannelSet
from thiruwb_torch.channels.measured.align import find_first_paths
from thiruwb_torch.channels.measured.antennas import draws_of, require_as_many_antennas
from thiruwb_torch.channels.measured.files import find_files
from thiruwb_torch.channels.measured.folders import read_all
from thiruwb_torch.channels.measured.response import Reading, Response
from thiruwb_torch.channels.measured.review import Aligned, delay_profile, review
from thiruwb_torch.channels.measured.spectrum import WINDOWS
from thiruwb_torch.channels.rays import CHIP_NS, require_chip_ns

_DEFAULT_MOST_TAPS = 120


@makes_a_part
def load_channel(
    path: str | os.PathLike[str],
    *,
    taps: int | None = None,
    chip_ns: float = CHIP_NS,
    sample_period_ns: float | None = None,
    first_path_db: float | None = None,
    variable: str | Sequence[str] | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    group_by: str | Sequence[str] | None = None,
    layout: str = "auto",
    iq_axis: int | None = None,
    delay_axis: int | None = None,
    antenna_axis: int | None = None,
    decimal: str = "auto",
    unit: str = "auto",
    frequency_step_mhz: float | None = None,
    band_ghz: Sequence[float] | None = None,
    window: str = "rectangular",
    carrier_ghz: float | None = None,
    random_phase: bool = False,
    allow_repeats: bool = False,
    seed: int = 0,
    delay_unit_ns: float | None = None,
    samples: Sequence[int] | None = None,
    join_files: bool | None = None,
) -> ChannelSet:
    """Read impulse responses, align them to the first path, resample them to the chip rate, cut them and scale them.

    A warning is given if what was read does not look like impulse responses, if a guess changes the numbers, or if
    something that may be part of the responses was left out. It names the argument that decides.

    Args:
        path: A file, a folder or a glob.
        taps: The length of a response in chips. None takes what the files have, up to 120.
        chip_ns: The duration of a chip.
        sample_period_ns: The time between samples, for formats that do not state it. None means one chip.
        first_path_db: The first path is the first sample within this of the peak. None uses 20 and the record's noise
            floor, unless most responses start on their first path already.
        variable: Which array or struct of a file with several, a pattern with *, or [real part,imaginary part].
        columns: Which columns of a table: names, patterns such as 'cir_*', or numbers from 1, such as [3,'5-28'].
        group_by: In a table with a row for each tap or ray, the columns that tell responses apart. None goes by names.
        layout: auto; responses in rows or columns; I and Q in turn (real_imag) or in halves; or column pairs of rays.
        iq_axis: The axis, from 0, that holds I and Q. None takes one of length two, or else the last.
        delay_axis: The axis, from 0, along which an array's responses run.
        antenna_axis: The axis, from 0, of an array's receive antennas. They stay together, and feed `system.antennas`.
        decimal: The decimal mark: auto, point or comma.
        unit: auto (from the names), amplitude, power or db.
        frequency_step_mhz: Says that the values are a frequency response, with points this far apart.
        band_ghz: The part of a frequency sweep to use, as [low,high].
        window: The sweep's window: rectangular, hann, hamming or blackman.
        carrier_ghz: The carrier of real samples, whose envelope is taken. None looks for one, and 0 means baseband.
        random_phase: Give each sample a random phase, for files of magnitudes.
        allow_repeats: Admit more users than there are responses.
        seed: The seed of random phases.
        delay_unit_ns: What 1 stands for in delays that name no unit: 1e9 for s, or the spread of normalised delays.
        samples: Which values of each record are its samples, as [first,last], counting from 1.
        join_files: Whether a folder's arrays are parts of the same responses, such as delay.npy and power.npy.

    Returns:
        A channel of responses [draws, taps] or [draws, antennas, taps], whose `report` says how they were read.

    Examples:
        >>> import tempfile, numpy
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     numpy.save(f"{folder}/taps.npy", [[0.8, 0.6, 0.0], [1.0, 0.2, 0.1]])
        ...     load_channel(f"{folder}/taps.npy", layout="rows").responses[0]
        tensor([0.8000, 0.6000, 0.0000])
    """

    def optional(name: str, value: float | None, low: float, high: float) -> float | None:
        return None if value is None else require_number(name, value, low, high)

    band = None if band_ghz is None else require_numbers("band_ghz", band_ghz, -1e4, 1e4)
    if band is not None and (len(band) != 2 or band[0] >= band[1]):
        raise InputError(f"band_ghz must be the lowest and the highest frequency, as in [3.75,4.25], not {band_ghz}")
    reading = Reading(
        chip_ns=require_chip_ns(chip_ns),
        sample_period_ns=optional("sample_period_ns", sample_period_ns, 1e-3, 1e4),
        delay_unit_ns=optional("delay_unit_ns", delay_unit_ns, 1e-6, 1e9),
        samples=None if samples is None else _require_span(samples),
        variable=_names(variable) or None,
        columns=_names(columns),
        group_by=_names(group_by),
        layout=require_choice("layout", layout, ("auto", "rows", "columns", "real_imag", "halves", "rays")),
        iq_axis=None if iq_axis is None else require_integer("iq_axis", iq_axis, -32),
        delay_axis=None if delay_axis is None else require_integer("delay_axis", delay_axis, -32),
        antenna_axis=None if antenna_axis is None else require_integer("antenna_axis", antenna_axis, -32),
        decimal=require_choice("decimal", decimal, ("auto", "point", "comma")),
        unit=require_choice("unit", str(unit).lower(), ("auto", "amplitude", "power", "db")),
        frequency_step_mhz=optional("frequency_step_mhz", frequency_step_mhz, 1e-6, 1e5),
        band_ghz=band,
        window=require_choice("window", window, tuple(WINDOWS)),
        carrier_ghz=optional("carrier_ghz", carrier_ghz, 0, 1e3),
    )
    joins = None if join_files is None else require_flag("join_files", join_files)
    within_db = optional("first_path_db", first_path_db, 0, 400)
    length = None if taps is None else require_integer("taps", taps, maximum=MAX_TAPS)
    phases = np.random.default_rng(require_integer("seed", seed, 0))
    by_file = read_all(find_files(path), joins, reading)
    require_as_many_antennas([response for responses in by_file.values() for response in responses])
    aligned, sources = [], []
    for source, responses in enumerate(by_file.values()):
        if require_flag("random_phase", random_phase) or responses[0].magnitudes_only:
            responses = _with_phases(responses, phases if random_phase else None, reading.notes)
        draws = draws_of(responses)
        first_paths = find_first_paths([draw.whole for draw in draws], within_db, reading.notes)
        for draw, first_path in zip(draws, first_paths, strict=True):
            period_ns = _period(draw.whole, reading)
            chips = draw.at_chip_rate(first_path, period_ns, reading.chip_ns)
            aligned.append(Aligned(draw.whole, first_path, period_ns, chips))
            sources.append(source)
    matrix = _cut(aligned, length)
    count = f"{len(aligned)} {'complex' if np.iscomplexobj(matrix) else 'real'} responses"
    scaling = "scaled each response to unit energy"
    if matrix.ndim == 3:
        count += f" at {matrix.shape[1]} antennas"
        scaling += " over its antennas, of which a receiver takes the first system.antennas"
    channel = ChannelSet(
        torch.from_numpy(matrix), name=f"{count} from file", sources=sources, allow_repeats=allow_repeats
    )
    origin = next(iter(by_file)) if len(by_file) == 1 else f"{len(by_file)} files"
    lines = (*dict.fromkeys(reading.notes), *review(aligned, channel.taps, reading))
    channel.report = (f"read {count} from {origin}, and uses them all", *lines, scaling)
    channel.chip_ns = reading.chip_ns
    channel.profile = delay_profile(aligned, channel.taps, reading.chip_ns)
    return channel


def _require_span(samples: object) -> tuple[int, ...]:
    given = samples if isinstance(samples, Sequence) and not isinstance(samples, str) else ()
    span = tuple(require_integer("samples", number) for number in given)
    if len(span) != 2 or span[0] > span[1]:
        raise InputError(f"samples must be the first and the last sample, from 1, as in [11,106], not {samples}")
    return span


def _names(given: object) -> tuple[str, ...] | None:
    return None if given is None else tuple(map(str, given if isinstance(given, list | tuple) else [given]))


def _with_phases(responses: list[Response], phases: np.random.Generator | None, notes: list[str]) -> list[Response]:
    if phases is None:
        notes.append(
            "used magnitudes, which have no sign or phase, as they are; channel.random_phase=true draws phases"
        )
        return responses
    notes.append("gave every sample a random phase")
    return [replace(r, values=r.values * np.exp(2j * np.pi * phases.random(len(r.values)))) for r in responses]


def _period(response: Response, reading: Reading) -> float:
    chip_ns, period_ns = reading.chip_ns, response.period_ns or reading.sample_period_ns
    if response.times_ns is not None:
        note, period_ns = f"sampled the rays every {chip_ns:g} ns from the first arrival", None
    elif period_ns is None:
        note = f"took the samples to be one chip, {chip_ns:g} ns, apart (channel.sample_period_ns)"
    else:
        origin = "as the file says" if response.period_ns else "as given"
        note = f"resampled from {period_ns:.5g} ns, {origin}, to {chip_ns:g} ns"
    reading.notes.append(note)
    return period_ns or chip_ns


def _cut(aligned: list[Aligned], length: int | None) -> np.ndarray:
    length = length or min(max(one.chips.shape[-1] for one in aligned), _DEFAULT_MOST_TAPS)
    is_complex = any(np.iscomplexobj(one.chips) and one.chips.imag.any() for one in aligned)
    matrix = np.zeros((len(aligned), *aligned[0].chips.shape[:-1], length), complex if is_complex else float)
    for row, one in zip(matrix, aligned, strict=True):
        kept = one.chips[..., :length]
        row[..., : kept.shape[-1]] = kept if is_complex else kept.real
        if not row.any():
            raise InputError(f"{one.response.place}: the response is all zeros from its first path on; remove it")
    return matrix
