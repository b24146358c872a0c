"""What one detector did in one case, and the rivals' stored entries."""

import functools
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from thiruwb_torch._support.files.storage import header, read_json, write_json
from thiruwb_torch.comparison.cases import SUITE_VERSION
from thiruwb_torch.evaluation.results import Row

BOARD_FILE = Path(__file__).with_name(f"board_{SUITE_VERSION}.json")
# Version 2 added the role "reference".
_VERSION = 2
TOLD_MORE = "it is told more than the rivals are"
UNVERIFIED = "some of its counts may be those of other code, so run it under a new label"
UNPAIRED = "a GPU drew other packets than the rivals', so its interval is wider than in a new folder"


@dataclass(frozen=True)
class Entry:
    """Without any counts, `note` says why."""

    label: str
    role: str  # "yours", "rival", "reference" or "bound"
    counts: dict[str, Row] = field(default_factory=dict)  # by quality
    settings: dict[str, Any] = field(default_factory=dict)  # those that tuning chose
    parameters: int | None = None
    multiplications: float | None = None
    time: float | None = None
    note: str = ""
    sees_more: bool = True  # than its own fingers, so that only the all-taps bound holds
    is_fair: bool = True  # if not, `note` says why, and it is never called better
    description: dict[str, Any] | None = None  # of the detector that made the counts
    is_checked: bool = True  # whether this run made it, or compared its description
    is_outdated: bool = False  # whether the detector is known to have changed since
    rival_times: dict[str, float] = field(default_factory=dict)  # of those that were timed in turns with yours


# Your entries, by the name of their case and then by label.
Entries = dict[str, dict[str, Entry]]


@dataclass(frozen=True)
class Standing:
    """The rivals, the estimated optimum and the bounds of one case."""

    best: str
    entries: tuple[Entry, ...]

    def __getitem__(self, label: str) -> Entry:
        return next(entry for entry in self.entries if entry.label == label)


@functools.cache
def stored_board() -> dict[str, Standing]:
    cases = read_json(BOARD_FILE, "board", _VERSION)["cases"]
    return {name: Standing(case["best"], tuple(map(entry_from_json, case["entries"]))) for name, case in cases.items()}


def save_board(standings: dict[str, Standing], versions: dict[str, str]) -> None:
    cases = {name: asdict(standing) for name, standing in standings.items()}
    write_json(BOARD_FILE, {**header("board", _VERSION), "versions": versions, "cases": cases})
    stored_board.cache_clear()


def entry_from_json(stored: dict[str, Any]) -> Entry:
    counts = {key: replace(Row(**row), replicates=tuple(row["replicates"])) for key, row in stored["counts"].items()}
    return replace(Entry(**stored), counts=counts)
