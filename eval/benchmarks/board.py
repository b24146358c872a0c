"""Tune the rivals of the standard comparison, count their errors and store them. `make board` runs this.

Constants are tuned on a seed of their own, and errors are counted on the suite's. The sweeps are kept in runs/board, so
what has run is not repeated. Delete that folder after a change to a rival or to its grid. The rivals are timed too, so
keep the machine idle.
"""

import argparse
import shutil
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace

import thiruwb_torch as uwb
from eval.benchmarks.rivals import FAMILIES
from eval.benchmarks.tuning import FOLDER, SHARES, kept_tuning, swept
from thiruwb_torch.comparison.cases import QUALITIES, SEED, budget
from thiruwb_torch.comparison.cost import multiplication_count, parameter_count, seconds_per_bit
from thiruwb_torch.comparison.entries import BOARD_FILE, Entry, Standing, save_board, stored_board
from thiruwb_torch.comparison.equal_time import clearly_quicker_than
from thiruwb_torch.comparison.rivals import MAKERS, UNIT
from thiruwb_torch.evaluation.comparison_rows import OPTIMUM
from thiruwb_torch.evaluation.notes import unsettled_share
from thiruwb_torch.evaluation.results import ALL_TAPS_BOUND, BOUND
from thiruwb_torch.sweeps.record import versions

CONTENDERS = 3  # the best rivals, which are always counted to the end
PRECISION = 0.2  # to which a rival that no verdict rests on is counted
TIMING_EFFORT = 4
Rows = dict[str, uwb.Row]


def standing(case: uwb.Case) -> Standing:
    """Tune, time and count every rival in one case."""
    entries = {name: tuned_entry(name, case) for name in FAMILIES}
    detectors = {name: MAKERS[name](**entry.settings) for name, entry in entries.items() if not entry.note}
    seconds = seconds_per_bit(list(detectors.values()), case, TIMING_EFFORT)
    times = dict(zip(detectors, seconds, strict=True))
    rows = {quality: counted(case, detectors, times, quality) for quality in QUALITIES}
    for name, detector in detectors.items():
        entries[name] = replace(
            entries[name],
            counts={quality: _rounded(rows[quality][name]) for quality in QUALITIES},
            parameters=parameter_count(detector),
            multiplications=multiplication_count(detector, case),
            time=times[name] / times[UNIT],
        )
    entries[OPTIMUM] = optimum_entry(case)
    for label in (BOUND, ALL_TAPS_BOUND):
        entries[label] = Entry(label, "bound", dict.fromkeys(QUALITIES, _rounded(rows["full"][label])))
    best = min(detectors, key=lambda name: (rows["full"][name].ber, times[name]))
    return Standing(best, tuple(entries.values()))


def tuned_entry(name: str, case: uwb.Case) -> Entry:
    """Return an entry with a rival's settings, or with the reason why it is left out."""
    began = time.monotonic()
    try:
        entry = Entry(name, "rival", settings=kept_tuning(name, case))
    except uwb.InputError as error:
        entry = Entry(name, "rival", note=str(error))
    print(case.name, name, entry.settings or entry.note, f"{time.monotonic() - began:.0f} s", flush=True)
    return entry


def counted(case: uwb.Case, detectors: dict[str, uwb.Detector], times: Mapping[str, float], quality: str) -> Rows:
    """Return the row of each rival and bound, from growing rounds.

    A rival that no verdict can rest on drops out once it is known well enough.
    """
    bits = budget(case, quality).max_bits
    folder = FOLDER / case.name / quality
    if quality == "full" and not folder.exists():
        # Its first packets are those of the quick count.
        shutil.copytree(folder.with_name("quick"), folder)
    rows: Rows = {}
    running = detectors
    for share in SHARES:
        results = swept(case, running, uwb.Stop(0, round(share * bits)), SEED, folder)
        rows |= {label: results.curve(label)[0] for label in running}
        running = {label: detector for label, detector in running.items() if not _may_drop_out(label, rows, times)}
    return rows | {label: results.curve(label)[0] for label in (BOUND, ALL_TAPS_BOUND)}


def optimum_entry(case: uwb.Case) -> Entry:
    """Return the entry of the estimated optimum, with what limits it in this case."""
    scenario = case.scenario
    if scenario.fec is not None:
        return Entry(OPTIMUM, "reference", note="left out, as it does not search over code words")
    counts = {}
    for quality in QUALITIES:
        folder = FOLDER / case.name / f"{OPTIMUM}_{quality}"
        results = swept(case, {OPTIMUM: uwb.EstimatedOptimum()}, budget(case, quality), SEED, folder)
        counts[quality] = _rounded(results.curve(OPTIMUM)[0])
    notes = []
    if scenario.estimation != "known":
        notes.append("it has the true taps")
    if scenario.impairments:
        notes.append("it has no impairments")
    if unsettled := unsettled_share(counts["full"]):
        notes.append(f"its search left {100 * unsettled:.2g} % of the symbols unsettled, so it may be too low")
    return Entry(OPTIMUM, "reference", counts, note="; ".join(notes))


def _may_drop_out(label: str, rows: Rows, times: Mapping[str, float]) -> bool:
    """Return whether a rival is known to `PRECISION`, and is surely worse than a clearly quicker one."""
    row = rows[label]
    is_a_contender = sum(other.ber < row.ber for other in rows.values()) < CONTENDERS
    has_enough = row.errors >= 100 and row.packets >= 50
    is_precise = row.ber_high <= (1 + PRECISION) * row.ber
    is_beaten = any(row.ber_low > rows[other].ber_high for other in clearly_quicker_than(label, times))
    return has_enough and is_precise and is_beaten and not is_a_contender


def _rounded(row: uwb.Row) -> uwb.Row:
    return replace(row, replicates=tuple(float(f"{value:.9g}") for value in row.replicates))


def main() -> None:
    cases = uwb.suite()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CASE", help=f"default: {' '.join(cases)}")
    names = parser.parse_args().names or list(cases)
    for name in names:
        if name not in cases:
            parser.error(f"there is no case {name}; choose from {', '.join(cases)}")
    warnings.filterwarnings("ignore", ".*far outside")
    for name in names:
        standings = stored_board() if BOARD_FILE.exists() else {}
        standings = standings | {name: standing(cases[name])}
        in_suite_order = {case: standings[case] for case in cases if case in standings}
        save_board(in_suite_order, versions())


if __name__ == "__main__":
    main()
