"""From entries to rows, each set against its case's best rival."""

from collections.abc import Iterable
from dataclasses import replace

from thiruwb_torch.comparison.cases import Case
from thiruwb_torch.comparison.entries import Entry, Standing
from thiruwb_torch.comparison.verdict import Ratio, ratio_of
from thiruwb_torch.evaluation.bound import lies_under
from thiruwb_torch.evaluation.results import ALL_TAPS_BOUND, BOUND, Row
from thiruwb_torch.evaluation.standings import ComparisonRow

_FEW_PACKETS = "its ratio rests on few packets, and a rare burst of errors could move it"
_UNCHECKED = "it is kept from an earlier run, and was not checked against your present code"
_OUTDATED = "an earlier run counted it with another version of the detector"
_UNDER_ANY_BOUND = "its BER is under the bound of a lone user, which no receiver can be"
_UNDER_ITS_BOUND = "its BER is under the bound for its own fingers; if it sees more than those, say so in its needs"


def rows_of(case: Case, yours: Iterable[Entry], standing: Standing, quality: str) -> list[ComparisonRow]:
    """Return a case's rows: yours first, then the rivals from the best down, and the bounds."""
    stored = [_row_of(case, entry, standing, quality) for entry in standing.entries]
    stored.sort(key=lambda one: (one.role == "bound", not one.is_best_rival, one.ber is None, one.ber or 0))
    return [*(_row_of(case, entry, standing, quality) for entry in yours), *stored]


def _row_of(case: Case, entry: Entry, standing: Standing, quality: str) -> ComparisonRow:
    settings = ", ".join(f"{key}={value}" for key, value in entry.settings.items() if key != "iterations")
    row = ComparisonRow(
        scenario=case.name,
        detector=entry.label,
        role=entry.role,
        best_rival=standing.best,
        settings=settings,
        note=entry.note,
    )
    if entry.is_outdated:
        row = _with_note(row, _OUTDATED)
    elif not entry.is_checked:
        row = _with_note(row, _UNCHECKED)
    if not entry.counts:
        return replace(row, verdict="refused")
    if quality not in entry.counts:
        # An earlier run in the folder finished this row.
        quality = next(iter(entry.counts))
        row = _with_note(row, f"it was counted at {quality} quality")
    counted = entry.counts[quality]
    row = replace(row, ber=counted.ber, ber_low=counted.ber_low, ber_high=counted.ber_high, trusted=counted.trusted)
    if entry.role == "bound":
        return row
    row = replace(
        row,
        iterations=counted.iteration,
        bits=counted.bits,
        errors=counted.errors,
        parameters=entry.parameters,
        multiplications=entry.multiplications,
        time=entry.time,
    )
    if row.is_best_rival:
        return row
    ratio = ratio_of(counted, _best_rival_for(counted, standing, quality))
    row = replace(row, ratio=ratio.value, ratio_low=ratio.low, ratio_high=ratio.high, verdict=ratio.verdict)
    return _judged(row, entry, ratio, standing, quality) if entry.role == "yours" else row


def _best_rival_for(counted: Row, standing: Standing, quality: str) -> Row:
    """Return the best rival's counts, on the very same packets if it has those.

    A folder may hold more packets than this quality asks for.
    """
    counts = standing[standing.best].counts
    return next((one for one in counts.values() if one.bits == counted.bits), counts[quality])


def _judged(row: ComparisonRow, entry: Entry, ratio: Ratio, standing: Standing, quality: str) -> ComparisonRow:
    """Return a row of yours with its doubts noted. A doubtful one is never called better."""
    counted = entry.counts[quality]

    def is_under(bound: str) -> bool:
        return lies_under(counted, standing[bound].counts[quality].ber_low)

    if is_under(ALL_TAPS_BOUND):
        row = replace(_with_note(row, _UNDER_ANY_BOUND), trusted=False)
    elif not counted.trusted or (not entry.sees_more and is_under(BOUND)):
        row = replace(_with_note(row, _UNDER_ITS_BOUND), trusted=False)
    may_be_better = row.trusted and entry.is_fair and not entry.is_outdated
    if row.verdict == "better" and not may_be_better:
        row = replace(_with_note(row, '"better" is withheld'), verdict="not shown")
    return _with_note(row, _FEW_PACKETS) if ratio.rests_on_few else row


def _with_note(row: ComparisonRow, note: str) -> ComparisonRow:
    return replace(row, note=f"{row.note}; {note}" if row.note else note)
