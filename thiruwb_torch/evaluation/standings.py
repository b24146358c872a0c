"""The outcome of a standard comparison, and its text. Nothing here needs torch."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.display import ShownAsTable, Table

SHORT_HEADER = ("scenario", "detector", "iter.", "BER", "ratio", "verdict", "time")


@dataclass(frozen=True, kw_only=True)
class ComparisonRow:
    """The result of one detector in one scenario of a comparison.

    It is an item of `Comparison.rows`, and a line of `comparison.csv`. A detector that
    refused the scenario has only its `note`, and None for each number.

    Attributes:
        scenario: The name of the case.
        detector: The detector's label.
        role: "yours", "rival" or "bound".
        iterations: The number of iterations that it ran.
        bits: The number of scored bits.
        errors: The number of wrong bits.
        ber: The bit error rate.
        ber_low: The lower end of the BER's 95 % interval.
        ber_high: The upper end of that interval.
        best_rival: The rival with the fewest errors in this scenario at full quality.
        ratio: The BER over that of the best rival. Below 1 is better.
        ratio_low: The lower end of the ratio's paired 95 % interval.
        ratio_high: The upper end of that interval.
        verdict: "better" or "worse" if that interval excludes 1, and otherwise "not
            shown". A row that is not trusted, or whose detector is told more than the
            rivals, is never "better". The verdict is "refused" for a detector that did
            not run, and empty for the best rival and the bounds.
        parameters: The number of trained values.
        multiplications: The multiplications for one sent symbol in all iterations, if
            the detector counts them.
        time: The detector's time over that of the scenario's `sic`, measured in turns
            with it.
        settings: The constants that tuning chose for a rival.
        note: Why the detector refused, or what to keep in mind about its result.
        trusted: False if the BER lies under a bound that holds for it, or is itself an
            uncertain bound.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> row = uwb.compare({}, scenarios="paper").row("paper", "rake", "rival")
        >>> row.verdict, row.ratio_low > 3
        ('worse', True)
    """

    scenario: str
    detector: str
    role: str
    iterations: int | None = None
    bits: int | None = None
    errors: int | None = None
    ber: float | None = None
    ber_low: float | None = None
    ber_high: float | None = None
    best_rival: str
    ratio: float | None = None
    ratio_low: float | None = None
    ratio_high: float | None = None
    verdict: str = ""
    parameters: int | None = None
    multiplications: float | None = None
    time: float | None = None
    settings: str = ""
    note: str = ""
    trusted: bool = True

    @property
    def is_best_rival(self) -> bool:
        """Whether this is the rival that the other rows are measured against."""
        return self.role == "rival" and self.detector == self.best_rival


@dataclass(frozen=True, repr=False)
class Comparison(ShownAsTable):
    """The results of `compare`.

    They print as a table of your detectors and the best rivals, with its notes.

    Attributes:
        rows: A `ComparisonRow` for each scenario and each of your detectors, the rivals
            and the bounds.
        suite: The version of the suite.
        quality: "quick" or "full".
        versions: The versions of Python and of the main packages.
        device: Where your detectors ran.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> board = uwb.compare({}, scenarios="paper")
        >>> board.suite, sorted({row.role for row in board.rows})
        (1, ['bound', 'rival'])
    """

    rows: tuple[ComparisonRow, ...]
    suite: int
    quality: str
    versions: dict[str, str]
    device: str

    def row(self, scenario: str, detector: str, role: str = "yours") -> ComparisonRow:
        """Return one row, by default of a detector of yours."""
        for row in self.rows:
            if (row.scenario, row.detector, row.role) == (scenario, detector, role):
                return row
        raise InputError(
            f"there is no row of {detector!r} with the role {role!r} in {scenario!r}; "
            "look at rows"
        )

    def summary(self) -> list[ComparisonRow]:
        """Return the rows of your detectors, and of the best rivals."""
        return [row for row in self.rows if row.role == "yours" or row.is_best_rival]

    def _table(self) -> Table:
        caption = (
            f"Suite {self.suite}, {self.quality}. Ratios are to the best rival, and "
            "times to sic."
        )
        lines = [short_cells(row) for row in self.summary()]
        return Table(caption, SHORT_HEADER, lines, notes_on(self.rows))


def notes_on(rows: Iterable[ComparisonRow]) -> list[str]:
    """Return a line for each note on a user's detector, with its scenarios."""
    scenarios: dict[tuple[str, str], list[str]] = {}
    for row in rows:
        if row.role == "yours" and row.note:
            scenarios.setdefault((row.detector, row.note), []).append(row.scenario)
    return [
        f"{label} on {', '.join(names)}: {note}"
        for (label, note), names in scenarios.items()
    ]


def short_cells(row: ComparisonRow) -> list[str]:
    """Return a row as text, in the columns of `SHORT_HEADER`."""
    by_column = {"scenario": row.scenario, **cells(row)}
    return [by_column[column] for column in SHORT_HEADER]


def cells(row: ComparisonRow) -> dict[str, str]:
    """Return a row as text, by the name of each column."""
    ber = _with_interval(row.ber, row.ber_low, row.ber_high, ".2e")
    time_style = ".2f" if (row.time or 0) < 1 else ".1f"
    return {
        "detector": row.detector,
        "iter.": _number(row.iterations, "d"),
        "BER": ber.replace("e-0", "e-"),
        "errors": _number(row.errors, ",d"),
        "ratio": _with_interval(row.ratio, row.ratio_low, row.ratio_high, ".2f"),
        "verdict": _verdict(row),
        "parameters": _number(row.parameters, ",d"),
        "multiplications": _number(row.multiplications, ",.0f"),
        "time": _number(row.time, time_style),
    }


def _verdict(row: ComparisonRow) -> str:
    if row.is_best_rival:
        return "best rival"
    if row.role == "bound":
        return "bound"
    return row.verdict


def _number(value: float | None, style: str) -> str:
    if value is None or math.isnan(value):
        return ""
    return format(value, style)


def _with_interval(
    value: float | None, low: float | None, high: float | None, style: str
) -> str:
    """Return "value (low to high)". Large numbers get fewer decimals than `style`."""
    if value is None:
        return ""
    if low is not None and low >= 100:
        style = ",.0f"
    elif low is not None and low >= 10:
        style = ".1f"
    return f"{_number(value, style)} ({_number(low, style)} to {_number(high, style)})"
