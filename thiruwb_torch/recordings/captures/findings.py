"""What was found out about each user of a capture with pilots."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

# The first path is the first sample with this share of the strongest one's power.
_FIRST_PATH = 0.1


@dataclass(frozen=True)
class Finding:
    """Of an absent user, only the score."""

    packet: int
    user: int
    present: bool
    score: float  # by how many standard deviations its symbols stand out
    start_chips: float | None = None  # its delay, at its first path
    offset_khz: float | None = None
    snr_db: float | None = None  # its energy per symbol over the noise variance
    wrong_pilots: int | None = None  # those that a detector would have decided wrongly
    response_start_chips: float | None = None
    response_step_chips: float | None = None
    response: np.ndarray | None = None  # in the recording's units, with the carrier's phase at the first symbol

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"response": None if self.response is None else complex_json(self.response)}


def first_path(response: np.ndarray) -> int:
    power = np.abs(response / np.abs(response).max()) ** 2
    return int(np.argmax(power >= _FIRST_PATH))


def complex_json(values: np.ndarray) -> dict[str, list[float]]:
    return {"real": values.real.tolist(), "imag": values.imag.tolist()}
