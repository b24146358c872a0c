"""The rows of a standard comparison as plain text."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from thiruwb_torch.evaluation.comparison_rows import (
    OPTIMUM,
    ComparisonPair,
    ComparisonRow,
)

SHORT_HEADER = (
    *("scenario", "detector", "iter.", "BER", "time"),
    *("against", "ratio", "verdict"),
)
_ROLES = {"reference": "estimate of the optimum", "bound": "bound"}


class Verdict(NamedTuple):
    """A detector's BER over that of another. Without a ratio, its numbers are None."""

    other: str
    ratio: float | None
    low: float | None
    high: float | None
    word: str


def verdicts_of(row: ComparisonRow) -> tuple[Verdict, Verdict, Verdict]:
    """Return a row against the best rival, that at equal time, and the optimum."""
    best = Verdict(
        row.best_rival, row.ratio, row.ratio_low, row.ratio_high, row.verdict
    )
    equal_time = Verdict(
        row.equal_time_rival,
        row.equal_time_ratio,
        row.equal_time_ratio_low,
        row.equal_time_ratio_high,
        row.equal_time_verdict,
    )
    optimum = Verdict(
        OPTIMUM, row.ml_ratio, row.ml_ratio_low, row.ml_ratio_high, row.ml_verdict
    )
    return best, equal_time, optimum


def short_lines(
    rows: Iterable[ComparisonRow], pairs: Sequence[ComparisonPair]
) -> list[list[str]]:
    """Return a line for each verdict, in the columns of `SHORT_HEADER`."""
    lines = []
    for row in rows:
        texts = cells(row)
        start = [row.scenario, *(texts[title] for title in SHORT_HEADER[1:5])]
        for ending in _endings(row, pairs):
            lines.append(start + ending)
            start = [""] * len(start)
    return lines


def _endings(row: ComparisonRow, pairs: Sequence[ComparisonPair]) -> list[list[str]]:
    """Return the last three columns for each verdict that the short table gives."""
    if row.is_best_rival:
        return [["", "", "best rival"]]
    if row.ber is None:
        return [["", "", row.verdict]]
    kinds = ("best rival", "equal time", "optimum")
    verdicts = list(zip(kinds, verdicts_of(row), strict=True))
    for pair in _against_the_first(pairs):
        if (pair.scenario, pair.detector) == (row.scenario, row.detector):
            numbers = (pair.ratio, pair.ratio_low, pair.ratio_high)
            verdicts.append(("yours", Verdict(pair.other, *numbers, pair.verdict)))
    return [
        [f"{verdict.other} ({kind})", ratio_text(verdict), verdict.word]
        for kind, verdict in verdicts
        if verdict.word
    ]


def _against_the_first(pairs: Sequence[ComparisonPair]) -> list[ComparisonPair]:
    """Return the pairs of each later detector with the first of its scenario."""
    first: dict[str, str] = {}
    for pair in pairs:
        first.setdefault(pair.scenario, pair.detector)
    return [pair for pair in pairs if pair.other == first[pair.scenario]]


def notes_on(
    rows: Iterable[ComparisonRow], pairs: Sequence[ComparisonPair]
) -> list[str]:
    """Return a line for each note on the short table, with its scenarios."""
    rows = list(rows)
    compared = {row.scenario for row in rows if row.role == "yours"}
    noted = [
        (_subject(row), row.note, row.scenario)
        for row in rows
        if row.role in ("yours", "reference") and row.scenario in compared
    ]
    noted += [
        (f"{pair.detector} against {pair.other}", pair.note, pair.scenario)
        for pair in _against_the_first(pairs)
    ]
    scenarios: dict[tuple[str, str], list[str]] = {}
    for subject, note, scenario in noted:
        if note:
            scenarios.setdefault((subject, note), []).append(scenario)
    return [
        f"{subject} on {', '.join(names)}: {note}"
        for (subject, note), names in scenarios.items()
    ]


def _subject(row: ComparisonRow) -> str:
    return "the optimum" if row.role == "reference" else row.detector


def cells(row: ComparisonRow) -> dict[str, str]:
    """Return a whole row as text, by the title of each column."""
    best, equal_time, optimum = verdicts_of(row)
    standing = "best rival" if row.is_best_rival else _ROLES.get(row.role)
    rival_at_equal_time = f"{equal_time.other}: " if equal_time.word else ""
    return {
        "detector": row.detector,
        "iter.": _number(row.iterations, "d"),
        "BER": _ber_text(row),
        "errors": _number(row.errors, ",d"),
        "time": "" if row.time is None else _plain_number(row.time, decimals=1),
        "over the best rival": standing or _verdict_text(best),
        "at equal time": rival_at_equal_time + _verdict_text(equal_time),
        f"over {OPTIMUM}": _verdict_text(optimum),
        "parameters": _number(row.parameters, ",d"),
        "multiplications": _number(row.multiplications, ",.0f"),
        "tuned to": row.settings,
    }


def ratio_text(verdict: Verdict) -> str:
    """Return a ratio with its interval, or the limit that too few errors allow."""
    if verdict.ratio is None or verdict.low is None or verdict.high is None:
        return ""
    low = _plain_number(verdict.low)
    high = _plain_number(verdict.high)
    if verdict.ratio > 0:
        return f"{_plain_number(verdict.ratio)} ({low} to {high})"
    # The ratio is 0 or NaN.
    if verdict.low > 1:
        return f"over {low}"
    if verdict.high < 1:
        return f"under {high}"
    return "too few errors"


def _plain_number(value: float, decimals: int = 2) -> str:
    """Return a positive number without an exponent, and with at least two digits."""
    if value >= 100:
        return f"{value:,.0f}"
    if value >= 10:
        return f"{value:.1f}"
    for_two_digits = 1 - math.floor(math.log10(value)) if value else 0
    return f"{value:.{max(decimals, for_two_digits)}f}"


def _verdict_text(verdict: Verdict) -> str:
    return ", ".join(filter(None, [ratio_text(verdict), verdict.word]))


def _ber_text(row: ComparisonRow) -> str:
    if row.ber is None:
        return ""
    if row.ber:
        text = f"{row.ber:.2e} ({row.ber_low:.2e} to {row.ber_high:.2e})"
    else:
        text = f"under {row.ber_high:.2e}"
    return text.replace("e-0", "e-")


def _number(value: float | None, style: str) -> str:
    if value is None or math.isnan(value):
        return ""
    return format(value, style)
