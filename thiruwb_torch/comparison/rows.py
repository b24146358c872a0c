"""From entries to rows with three verdicts each, and to pairs of a user's detectors."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

from thiruwb_torch.comparison.cases import Case
from thiruwb_torch.comparison.entries import Entry, Standing
from thiruwb_torch.comparison.equal_time import rival_at_equal_time
from thiruwb_torch.comparison.verdict import Ratio, ratio_of
from thiruwb_torch.evaluation.bound import lies_under
from thiruwb_torch.evaluation.comparison_rows import OPTIMUM, ComparisonPair, ComparisonRow
from thiruwb_torch.evaluation.results import ALL_TAPS_BOUND, BOUND, Row

_ROLES = ("rival", "reference", "bound")
_FEW_PACKETS = "a ratio rests on few packets, and a rare burst of errors could move it"
_WITHHELD = '"better" is withheld'
_UNCHECKED = "it is kept from an earlier run, and was not checked against your present code"
_OUTDATED = "an earlier run counted it with another version of the detector"
_OLD_TIME = "an earlier release timed it, so run it again in this folder for a verdict at equal time"
_NO_RIVAL_AS_QUICK = "no rival is as quick"
_UNDER_ANY_BOUND = "its BER is under the bound of a lone user, which no receiver can be"
_UNDER_ITS_BOUND = "its BER is under the bound for its own fingers; if it sees more than those, say so in its needs"


def rows_of(case: Case, yours: Iterable[Entry], standing: Standing, quality: str) -> list[ComparisonRow]:
    """Return a case's rows: yours first, then the rivals from the best down, the optimum and the bounds."""
    stored = [_row_of(case, entry, standing, quality) for entry in standing.entries]
    stored.sort(key=lambda one: (_ROLES.index(one.role), not one.is_best_rival, one.ber is None, one.ber or 0))
    return [*(_row_of(case, entry, standing, quality) for entry in yours), *stored]


def pairs_of(case: Case, yours: Iterable[Entry], standing: Standing, quality: str) -> list[ComparisonPair]:
    """Return each of your counted detectors against each other one."""
    pairs = []
    for entry, other in itertools.permutations((one for one in yours if one.counts), 2):
        counted, others_counts = _counts_of(entry, quality), _counts_of(other, quality)
        ratio = ratio_of(counted, others_counts)
        notes = _notes_on_ratios({"the other": ratio})
        if counted.bits != others_counts.bits:
            notes.append("they were counted at different qualities, so the interval is wider")
        verdict = ratio.verdict
        doubtful = [one.label for one in (entry, other) if not _may_win(one, standing, quality)]
        if doubtful and verdict != "not shown":
            verdict = "not shown"
            notes.append(f"the verdict is withheld, for the reason in the row of {doubtful[0]}")
        pair = ComparisonPair(
            scenario=case.name,
            detector=entry.label,
            other=other.label,
            ratio=ratio.value,
            ratio_low=ratio.low,
            ratio_high=ratio.high,
            verdict=verdict,
            note="; ".join(notes),
        )
        pairs.append(pair)
    return pairs


def _row_of(case: Case, entry: Entry, standing: Standing, quality: str) -> ComparisonRow:
    settings = ", ".join(f"{key}={value}" for key, value in entry.settings.items() if key != "iterations")
    row = ComparisonRow(
        scenario=case.name,
        snr_db=case.snr_db,
        detector=entry.label,
        role=entry.role,
        best_rival=standing.best,
        settings=settings,
        note=entry.note,
    )
    if entry.is_outdated:
        row = _with_notes(row, _OUTDATED)
    elif not entry.is_checked:
        row = _with_notes(row, _UNCHECKED)
    if not entry.counts:
        return replace(row, verdict="refused")
    if quality not in entry.counts:
        # An earlier run in the folder finished this row.
        quality = next(iter(entry.counts))
        row = _with_notes(row, f"it was counted at {quality} quality")
    counted = entry.counts[quality]
    row = replace(row, ber=counted.ber, ber_low=counted.ber_low, ber_high=counted.ber_high, trusted=counted.trusted)
    if entry.role == "bound":
        return row
    row = replace(row, bits=counted.bits, errors=counted.errors)
    if entry.role == "reference":
        return row
    row = replace(
        row,
        iterations=counted.iteration,
        parameters=entry.parameters,
        multiplications=entry.multiplications,
        time=entry.time,
    )
    return _with_verdicts(row, entry, standing, quality)


def _with_verdicts(row: ComparisonRow, entry: Entry, standing: Standing, quality: str) -> ComparisonRow:
    """Return a row set against the best rival, the best at equal time, and the optimum."""
    counted = entry.counts[quality]
    at_equal_time = rival_at_equal_time(entry, standing)
    # For each verdict: its opponent, what a note calls that, and how the names of its fields begin.
    verdicts = [
        (None if row.is_best_rival else standing[standing.best], "the best rival", ""),
        (at_equal_time, "the rival at equal time", "equal_time_"),
        (standing[OPTIMUM], "the optimum", "ml_"),
    ]
    may_win = entry.role != "yours" or _may_win(entry, standing, quality)
    row = replace(row, equal_time_rival=at_equal_time.label if at_equal_time else "")
    ratios = {}
    for opponent, called, prefix in verdicts:
        if opponent and opponent.counts:
            ratio = ratio_of(counted, _on_the_same_packets(opponent, counted, quality))
            row = _with_ratio(row, prefix, ratio, may_win)
            ratios[called] = ratio
    if entry.role != "yours":
        return row

    if fault := _bound_passed(entry, standing, quality):
        row = replace(_with_notes(row, fault), trusted=False)
    if not may_win and any(ratio.verdict == "better" for ratio in ratios.values()):
        row = _with_notes(row, _WITHHELD)
    if entry.time is not None and at_equal_time is None:
        row = _with_notes(row, _NO_RIVAL_AS_QUICK if entry.rival_times else _OLD_TIME)
    return _with_notes(row, *_notes_on_ratios(ratios))


def _with_ratio(row: ComparisonRow, prefix: str, ratio: Ratio, may_win: bool) -> ComparisonRow:
    verdict = "not shown" if ratio.verdict == "better" and not may_win else ratio.verdict
    fields = {"ratio": ratio.value, "ratio_low": ratio.low, "ratio_high": ratio.high, "verdict": verdict}
    return replace(row, **{prefix + name: value for name, value in fields.items()})  # type: ignore[arg-type]


def _counts_of(entry: Entry, quality: str) -> Row:
    """Return an entry's counts at a quality, or else at the one that an earlier run finished."""
    return entry.counts.get(quality) or next(iter(entry.counts.values()))


def _on_the_same_packets(opponent: Entry, counted: Row, quality: str) -> Row:
    """Return a stored entry's counts, on the very same packets if it has those.

    A folder may hold more packets than this quality asks for.
    """
    counts = opponent.counts
    return next((one for one in counts.values() if one.bits == counted.bits), counts[quality])


def _bound_passed(entry: Entry, standing: Standing, quality: str) -> str:
    """Return a note if a detector of yours lies under a bound that holds for it, and otherwise nothing."""
    counted = _counts_of(entry, quality)

    def is_under(bound: str) -> bool:
        return lies_under(counted, standing[bound].counts[quality].ber_low)

    if is_under(ALL_TAPS_BOUND):
        return _UNDER_ANY_BOUND
    if not counted.trusted or (not entry.sees_more and is_under(BOUND)):
        return _UNDER_ITS_BOUND
    return ""


def _may_win(entry: Entry, standing: Standing, quality: str) -> bool:
    """Return whether a detector of yours is free of any doubt that bars the verdict "better"."""
    return entry.is_fair and not entry.is_outdated and not _bound_passed(entry, standing, quality)


def _notes_on_ratios(ratios: dict[str, Ratio]) -> list[str]:
    """Return what limits some ratios, given each by what it is against."""
    notes = []
    too_few = [opponent for opponent, ratio in ratios.items() if math.isnan(ratio.value)]
    if too_few:
        notes.append(f"the errors of {' and '.join(too_few)} are too few for a ratio")
    if any(ratio.rests_on_few and not math.isnan(ratio.value) for ratio in ratios.values()):
        notes.append(_FEW_PACKETS)
    return notes


def _with_notes(row: ComparisonRow, *notes: str) -> ComparisonRow:
    return replace(row, note="; ".join(filter(None, [row.note, *notes])))
