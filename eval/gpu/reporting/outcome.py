"""What a part of the report found, and the file by which its process tells of it."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

PASSED = "passed"
SKIPPED = "skipped"
FAILED = "FAILED"
OUT_OF_TIME = "out of time"

# The files in a part's folder.
OUTCOME_FILE = "outcome.json"
READY_FILE = "ready"
LOG_FILE = "log.txt"


@dataclass
class Outcome:
    """How a part ended.

    Attributes:
        status: One of the four above.
        summary: A line that says what was found, or why nothing was.
        figures: The cells of the part's row in a table, by their column.
        warnings: The warnings that the part met.
        log: The end of the output of a part that went wrong.
    """

    status: str
    summary: str = ""
    figures: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    log: str = ""

    def save(self, folder: Path) -> None:
        """Write the file in one step, since its reader may look at any time."""
        unfinished = folder / "unfinished.json"
        unfinished.write_text(json.dumps(asdict(self)), encoding="utf-8")
        unfinished.replace(folder / OUTCOME_FILE)

    @classmethod
    def load(cls, folder: Path) -> "Outcome":
        return cls(**json.loads((folder / OUTCOME_FILE).read_text(encoding="utf-8")))
