"""The outcome of a standard comparison. Nothing here needs torch."""

from dataclasses import dataclass

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.display import ShownAsTable, Table
from thiruwb_torch.evaluation.comparison_rows import ComparisonPair, ComparisonRow
from thiruwb_torch.evaluation.comparison_text import (
    SHORT_HEADER,
    notes_on,
    short_lines,
)


@dataclass(frozen=True, repr=False)
class Comparison(ShownAsTable):
    """The results of `compare`.

    They print as a table of your detectors and the best rivals, with its notes.

    Attributes:
        rows: A `ComparisonRow` for each scenario and each of your detectors, the
            rivals, the estimated optimum and the bounds.
        suite: The version of the suite.
        quality: "quick" or "full".
        versions: The versions of Python and of the main packages.
        device: Where your detectors ran.
        pairs: A `ComparisonPair` for each scenario and each two of your detectors, in
            both orders.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> board = uwb.compare({}, scenarios="paper")
        >>> board.suite, sorted({row.role for row in board.rows})
        (1, ['bound', 'reference', 'rival'])
    """

    rows: tuple[ComparisonRow, ...]
    suite: int
    quality: str
    versions: dict[str, str]
    device: str
    pairs: tuple[ComparisonPair, ...] = ()

    def row(self, scenario: str, detector: str, role: str = "yours") -> ComparisonRow:
        """Return one row, by default of a detector of yours."""
        for row in self.rows:
            if (row.scenario, row.detector, row.role) == (scenario, detector, role):
                return row
        raise InputError(
            f"there is no row of {detector!r} with the role {role!r} in {scenario!r}; "
            "look at rows"
        )

    def pair(self, scenario: str, detector: str, other: str) -> ComparisonPair:
        """Return one of your detectors against another, as for an ablation."""
        wanted = (scenario, detector, other)
        for pair in self.pairs:
            if (pair.scenario, pair.detector, pair.other) == wanted:
                return pair
        raise InputError(
            f"there is no pair of {detector!r} and {other!r} in {scenario!r}; name two "
            "of your own detectors that ran in it"
        )

    def summary(self) -> list[ComparisonRow]:
        """Return the rows of your detectors, and of the best rivals."""
        return [row for row in self.rows if row.role == "yours" or row.is_best_rival]

    def _table(self) -> Table:
        caption = (
            f"Suite {self.suite}, {self.quality}. A ratio is a BER over another, and a "
            "time is over that of sic."
        )
        lines = short_lines(self.summary(), self.pairs)
        notes = notes_on(self.rows, self.pairs)
        return Table(caption, SHORT_HEADER, lines, notes, most_rows=len(lines))
