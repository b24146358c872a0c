"""One response as a file gives it, and the settings that say how to read the file."""

from dataclasses import dataclass, field

import numpy as np

from thiruwb_torch._support.checks import InputError


class NoChannel(InputError):
    """A file that holds no responses. In a folder it is skipped, where a damaged or unclear one is an error."""


@dataclass(frozen=True)
class Response:
    values: np.ndarray
    place: str  # where it is, for messages
    period_ns: float | None = None  # where the file says
    first_path: float | None = None  # as a sample index, where the file says
    times_ns: np.ndarray | None = None  # for rays, which have these in place of a period
    magnitudes_only: bool = False

    def __post_init__(self) -> None:
        for values in (self.values, self.times_ns):
            if values is not None and not np.isfinite(values).all():
                index = int(np.flatnonzero(~np.isfinite(values))[0])
                raise InputError(f"{self.place}: value {index + 1} is {values[index]}; remove or correct that response")
        if not self.values.any():
            raise InputError(f"{self.place}: the response is all zeros; remove it")
        if self.first_path is not None and not 0 <= self.first_path < len(self.values):
            raise InputError(f"{self.place}: the first path, {self.first_path}, is outside the response; remove it")
        wide = np.complex128 if np.iscomplexobj(self.values) else np.float64
        values = self.values.astype(wide)
        # Only the shape matters, and any unit must survive squaring.
        object.__setattr__(self, "values", values / np.abs(values).max())

    @property
    def power(self) -> np.ndarray:
        return np.abs(self.values) ** 2


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The arguments of `load_channel` that the readers need."""

    chip_ns: float
    sample_period_ns: float | None
    variable: str | None
    columns: tuple[str, ...] | None
    layout: str
    delay_axis: int | None
    decimal: str
    unit: str
    frequency_step_mhz: float | None
    band_ghz: tuple[float, ...] | None
    window: str
    notes: list[str] = field(default_factory=list)  # what was inferred, for the report
