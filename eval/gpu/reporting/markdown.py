"""The report's verdict and its text."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from eval.gpu.reporting.outcome import FAILED, OUT_OF_TIME, PASSED, SKIPPED
from eval.gpu.reporting.processes import Part

_FIGURES = ("bits a second", "packets at a time", "BER")


@dataclass(frozen=True)
class Report:
    host: Part
    checks: Sequence[Part]
    speeds: Sequence[Part]

    @property
    def parts(self) -> list[Part]:
        return [self.host, *self.checks, *self.speeds]

    def faults(self) -> list[Part]:
        """Return the parts that failed, and the checks that did not finish."""
        faults = []
        for part in self.parts:
            is_unfinished = part.outcome.status == OUT_OF_TIME
            is_a_check = part not in self.speeds
            if part.outcome.status == FAILED or (is_unfinished and is_a_check):
                faults.append(part)
        return faults

    def verdict(self) -> str:
        faults = self.faults()
        sentences = [f"**Failed:** {_names(faults)}." if faults else "Nothing failed."]
        host = self.host.outcome
        if host.status == PASSED and "GPU" not in host.figures:
            sentences.append("**torch sees no GPU, so nothing here checks one.**")
        for status in (SKIPPED, OUT_OF_TIME):
            parts = [part for part in self.parts if part.outcome.status == status]
            if parts:
                sentences.append(f"{status.capitalize()}: {_names(parts)}.")
        return " ".join(sentences)

    def text(self, facts: dict[str, str]) -> str:
        """Return the Markdown. `facts` are added to those that the host part found."""
        all_facts = self.host.outcome.figures | facts
        blocks = ["# GPU report", self.verdict(), _table(["", ""], all_facts.items())]
        if self.checks:
            header = ["check", "result", "found", "seconds"]
            blocks += ["## Checks", _table(header, map(_check_row, self.checks))]
        if self.speeds:
            header = ["case", *_FIGURES, "seconds in all"]
            blocks += ["## Speed", _table(header, map(_speed_row, self.speeds))]
            blocks.append(
                "Each case is timed alone for a few seconds, after it has warmed up. "
                "A bit counts once for each detector and SNR point."
            )
        for part in self.parts:
            blocks += _details(part)
        return "\n\n".join(blocks) + "\n"


def _names(parts: Iterable[Part]) -> str:
    return "; ".join(part.name for part in parts)


def _check_row(part: Part) -> list[str]:
    return [part.name, part.outcome.status, part.outcome.summary, f"{part.seconds:.0f}"]


def _speed_row(part: Part) -> list[str]:
    figures = {_FIGURES[0]: part.outcome.status} | part.outcome.figures
    cells = [figures.get(column, "") for column in _FIGURES]
    return [part.name, *cells, f"{part.seconds:.0f}"]


def _details(part: Part) -> list[str]:
    """Return a section with a part's warnings and its log, if it needs one."""
    outcome = part.outcome
    blocks = [f"Warning: {warning}" for warning in outcome.warnings]
    if outcome.status in (FAILED, OUT_OF_TIME):
        blocks.insert(0, outcome.summary)
    if outcome.log:
        blocks.append("\n".join(f"    {line}" for line in outcome.log.splitlines()))
    return [f"## {part.name}", *blocks] if blocks else []


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = []
    for row in [header, ["---"] * len(header), *rows]:
        cells = [" ".join(cell.split()).replace("|", r"\|") for cell in row]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)
