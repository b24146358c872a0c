"""Tune the rivals of the standard comparison, count their errors and store them. `make board` runs this.

Constants are tuned on a seed of their own, and errors are counted on the suite's. The sweeps are kept in runs/board, so
what has run is not repeated.
"""

import argparse
import itertools
import json
import math
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import thiruwb_torch as uwb
from eval.benchmarks.rivals import FAMILIES, Family
from thiruwb_torch.comparison.cases import QUALITIES, SEED, budget
from thiruwb_torch.comparison.cost import multiplication_count, parameter_count, seconds_per_bit
from thiruwb_torch.comparison.entries import BOARD_FILE, Entry, Standing, save_board, stored_board
from thiruwb_torch.comparison.trial import plain_run
from thiruwb_torch.evaluation.results import ALL_TAPS_BOUND, BOUND
from thiruwb_torch.sweeps.record import versions
from thiruwb_torch.sweeps.run import execute, open_state

FOLDER = Path("runs/board")
TUNING_SEED = 271_828
Settings = dict[str, Any]
CPU = torch.device("cpu")
SHARES = (1 / 27, 1 / 9, 1 / 3, 1)  # of the bits, in each round of tuning and of counting
ENOUGH_ERRORS = 400  # of the leader, to end the tuning
CONTENDERS = 3  # the best rivals, which are always counted to the end
PRECISION = 0.2  # to which a rival that cannot be the best is counted
MOST_MULTIPLICATIONS = 200_000  # for one bit and iteration


def swept(
    case: uwb.Case, detectors: dict[str, uwb.Detector], stop: uwb.Stop, seed: int, folder: Path | None
) -> uwb.Results:
    """Return what `evaluate` would, without its plots."""
    run = plain_run(case.scenario, detectors, case.snr_db, stop, seed, CPU, matched_filter=True)
    results, finished = execute(*open_state(run, folder, None), folder, None)
    if not finished:
        raise KeyboardInterrupt
    return results


def require_affordable(detector: uwb.Detector, case: uwb.Case) -> None:
    """Refuse a detector that costs too much in this case, or that cannot run in it."""
    multiplications = multiplication_count(detector, case) or 0
    if multiplications > MOST_MULTIPLICATIONS * detector.iterations:
        raise uwb.InputError(
            f"left out, as an iteration takes over {MOST_MULTIPLICATIONS:,} multiplications for each bit"
        )
    # A trial run raises any refusal here, where it cannot stop the other candidates.
    seconds_per_bit([detector], case, CPU, turns=1)


def candidates(family: Family, case: uwb.Case) -> dict[str, uwb.Detector]:
    """Return a detector for each point of the grid that can run in this case, or raise the reason why none can."""
    if family.cleans and case.scenario.score == "first" and not case.scenario.impairments:
        raise uwb.InputError("left out, as there is nothing to clean, and hundreds of chips for each scored bit")
    depth = {"iterations": case.iterations} if family.has_depth else {}
    found = {}
    refusal = None
    for values in itertools.product(*family.grid.values()):
        settings = dict(zip(family.grid, values, strict=True))
        detector = family.make(**settings, **depth)
        try:
            require_affordable(detector, case)
            found[json.dumps(settings)] = detector
        except uwb.InputError as error:
            refusal = error
    if refusal and not found:
        raise refusal
    return found


def survivors(errors: dict[str, float]) -> list[str]:
    """Return the better third of the candidates, or up to two thirds if that many are close to the leader."""
    ranked = sorted(errors, key=lambda label: errors[label])
    fewest = errors[ranked[0]]
    # Among a few errors the order is chance.
    close = sum(count <= fewest + 0.5 * fewest**0.5 + 1 for count in errors.values())
    at_least = math.ceil(len(ranked) / 3)
    at_most = 2 * len(ranked) // 3 + 1
    return ranked[: max(at_least, min(close, at_most))]


def tuned(name: str, case: uwb.Case) -> Settings:
    """Return the settings with the fewest errors. After each round, the better ones go on to three times the bits."""
    family = FAMILIES[name]
    folder = FOLDER / case.name / f"tuning_{name}"
    detectors = candidates(family, case)
    if len(detectors) == 1 and not family.has_depth:
        return json.loads(next(iter(detectors)))
    for share in SHARES:
        results = swept(case, detectors, uwb.Stop(0, round(share * case.bits)), TUNING_SEED, folder)
        errors_by_depth = {}
        for label, detector in detectors.items():
            first = 1 if family.has_depth else detector.iterations
            rows = [results.curve(label, depth)[0] for depth in range(first, detector.iterations + 1)]
            errors_by_depth[label] = [row.ber * share * case.bits for row in rows]
        errors = {label: min(counts) for label, counts in errors_by_depth.items()}
        ranked = survivors(errors)
        leader = ranked[0]
        if errors[leader] >= ENOUGH_ERRORS:
            break
        detectors = {label: detectors[label] for label in ranked}
    settings = json.loads(leader)
    if family.has_depth:
        # The fewest iterations that are as good as the best number of them.
        is_as_good = [count <= 1.005 * errors[leader] for count in errors_by_depth[leader]]
        settings["iterations"] = is_as_good.index(True) + 1
    return settings


def kept_tuning(name: str, case: uwb.Case) -> Settings:
    """Tune a rival once, and read the result after that. A second tuning would see more bits in its early rounds."""
    file = FOLDER / case.name / f"{name}.json"
    if not file.exists():
        settings = tuned(name, case)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(settings))
    return json.loads(file.read_text())


def counted(case: uwb.Case, detectors: dict[str, uwb.Detector], quality: str) -> dict[str, uwb.Row]:
    """Return the row of each rival and bound, from growing rounds.

    A rival that is far from the best drops out once it is known well enough.
    """
    bits = budget(case, quality).max_bits
    folder = FOLDER / case.name / quality
    rows: dict[str, uwb.Row] = {}
    running = detectors
    for share in SHARES:
        results = swept(case, running, uwb.Stop(0, round(share * bits)), SEED, folder)
        rows |= {label: results.curve(label)[0] for label in running}
        ranked = sorted(rows.values(), key=lambda row: row.ber)
        unsettled = [row for row in ranked[CONTENDERS:] if not _is_settled(row, best=ranked[0])]
        going_on = [row.detector for row in ranked[:CONTENDERS] + unsettled]
        running = {label: detectors[label] for label in going_on if label in running}
    return rows | {label: results.curve(label)[0] for label in (BOUND, ALL_TAPS_BOUND)}


def standing(case: uwb.Case) -> Standing:
    """Tune, count and time every rival in one case."""
    entries = {}
    detectors = {}
    for name, family in FAMILIES.items():
        began = time.monotonic()
        try:
            entries[name] = Entry(name, "rival", settings=kept_tuning(name, case))
            detectors[name] = family.make(**entries[name].settings)
        except uwb.InputError as error:
            entries[name] = Entry(name, "rival", note=str(error))
        outcome = entries[name].settings or entries[name].note
        print(case.name, name, outcome, f"{time.monotonic() - began:.0f} s", flush=True)

    rows = {quality: counted(case, detectors, quality) for quality in QUALITIES}
    times = dict(zip(detectors, seconds_per_bit(list(detectors.values()), case, CPU), strict=True))
    for name, detector in detectors.items():
        costs = parameter_count(detector), multiplication_count(detector, case), times[name] / times["sic"]
        counts = {quality: _rounded(rows[quality][name]) for quality in QUALITIES}
        entries[name] = Entry(name, "rival", counts, entries[name].settings, *costs)
    for label in (BOUND, ALL_TAPS_BOUND):
        entries[label] = Entry(label, "bound", dict.fromkeys(QUALITIES, _rounded(rows["full"][label])))
    best = min(detectors, key=lambda name: rows["full"][name].ber)
    return Standing(best, tuple(entries.values()))


def _is_settled(row: uwb.Row, best: uwb.Row) -> bool:
    """Return whether a rival is surely worse than the best, and is known to `PRECISION`."""
    has_enough = row.errors >= 100 and row.packets >= 50
    is_precise = row.ber_high <= (1 + PRECISION) * row.ber
    return has_enough and is_precise and row.ber_low > best.ber_high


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
