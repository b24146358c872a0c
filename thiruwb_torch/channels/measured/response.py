"""One response as a file gives it, and the settings that say how to read the file."""

import warnings
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from thiruwb_torch._support.checks import InputError

_LEAST_RECORD = 16


class NoChannel(InputError):
    """A file that holds no responses. In a folder it is skipped, where a damaged or unclear one is an error."""


class Unusable(NoChannel):
    """A file that seems to hold records, of which none can be used. Skipping it in a folder gets a warning."""


class Antenna(NamedTuple):
    """Where a response lies on a file's antenna axis."""

    draw: str  # the place that the antennas of one draw share
    number: int
    antennas: int


@dataclass(frozen=True)
class Response:
    values: np.ndarray
    place: str  # where it is, for messages
    period_ns: float | None = None  # where the file says
    first_path: float | None = None  # as a sample index, where the file says
    times_ns: np.ndarray | None = None  # for rays, which have these in place of a period
    magnitudes_only: bool = False
    is_envelope: bool = False  # of a pulse on a carrier, whose paths lie at its peaks
    antenna: Antenna | None = None
    scale: float = 1.0  # what the values have been divided by

    def __post_init__(self) -> None:
        for values in (self.values, self.times_ns):
            if values is not None and not np.isfinite(values).all():
                index = int(np.flatnonzero(~np.isfinite(values))[0])
                raise InputError(f"{self.place}: value {index + 1} is {values[index]}; remove or correct that response")
        if self.is_empty:
            return
        if self.first_path is not None and not 0 <= self.first_path < len(self.values):
            raise InputError(f"{self.place}: the first path, {self.first_path}, is outside the response; remove it")
        wide = np.complex128 if np.iscomplexobj(self.values) else np.float64
        values = self.values.astype(wide)
        # Only the shape matters, and any unit must survive squaring.
        peak = np.abs(values).max()
        object.__setattr__(self, "values", values / peak)
        object.__setattr__(self, "scale", self.scale * float(peak))

    @property
    def is_empty(self) -> bool:
        """Whether the record holds nothing. Readers pass such records on, and `read_file` skips and counts them."""
        return not self.values.any()

    @property
    def power(self) -> np.ndarray:
        return np.abs(self.values) ** 2

    @property
    def even_step_ns(self) -> float | None:
        """The spacing of rays that are really the samples of a record, with their times rounded."""
        steps = np.diff(self.times_ns) if self.times_ns is not None else np.zeros(0)
        is_even = len(steps) >= _LEAST_RECORD and steps.mean() > 0 and np.allclose(steps, steps.mean(), 0.2, 0)
        return float(steps.mean()) if is_even else None


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments of `load_channel` that the readers need."""

    chip_ns: float
    sample_period_ns: float | None
    delay_unit_ns: float | None
    variable: tuple[str, ...] | None
    columns: tuple[str, ...] | None
    samples: tuple[int, ...] | None
    group_by: tuple[str, ...] | None
    layout: str
    iq_axis: int | None
    delay_axis: int | None
    antenna_axis: int | None
    decimal: str
    unit: str
    frequency_step_mhz: float | None
    band_ghz: tuple[float, ...] | None
    window: str
    carrier_ghz: float | None
    ends_are_judged: bool = False  # before I and Q were joined, as `samples` counts the values that were saved
    notes: list[str] = field(default_factory=list)  # what was inferred, for the report
    doubts: list[str] = field(default_factory=list)  # what may have been dropped or guessed wrongly, for warnings

    @property
    def joins_parts(self) -> bool:
        """Whether one real array is said to hold both real and imaginary parts."""
        return self.layout in ("real_imag", "halves") or self.iq_axis is not None

    @property
    def states_delay_axis(self) -> bool:
        return self.layout in ("rows", "columns") or self.delay_axis is not None


def warn(text: str) -> str:
    """Warn of a doubt, and return its line for the report."""
    warnings.warn(f"the channel may be misread: {text}", stacklevel=4)
    return f"may be misread: {text}"


def listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 6 else [*names[:4], "…", names[-1]])
