"""Tune the rivals of the standard comparison, count them and store them: python eval/board.py [CASE …].

Constants are tuned on a seed of their own, and errors are counted on the suite's. The sweeps are kept in runs/board, so
what has run is not repeated.
"""

import itertools
import json
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch

import thiruwb_torch as uwb
from thiruwb_torch.comparison.cases import QUALITIES, SEED, budget
from thiruwb_torch.comparison.cost import multiplication_count, parameter_count, seconds_per_bit
from thiruwb_torch.comparison.entries import BOARD_FILE, Entry, Standing, save_board, stored_board
from thiruwb_torch.comparison.trial import plain_run, reference_sic
from thiruwb_torch.evaluation.results import ALL_TAPS_BOUND, BOUND
from thiruwb_torch.sweeps.record import versions
from thiruwb_torch.sweeps.run import execute, open_state

FOLDER = Path("runs/board")
TUNING_SEED = 271_828
Settings = dict[str, Any]
CPU = torch.device("cpu")
# Tuning ends once the leader has this many errors, and counting once a rival that cannot be the best is known to 20 %.
ENOUGH_ERRORS, PRECISION, CONTENDERS = 400, 0.2, 3
MOST_MULTIPLICATIONS = 200_000  # for one bit and iteration
DAMPINGS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7)


class Family(NamedTuple):
    make: Callable[..., uwb.Detector]  # from its settings
    grid: Mapping[str, Sequence[Any]] = {}
    has_depth: bool = True  # whether `iterations` is one of the settings
    cleans: bool = False


def turbo(layer: Callable[..., uwb.PulseDetector]) -> Callable[..., uwb.Detector]:
    return lambda iterations, damping, **own: uwb.TurboDetector(layer(**own), iterations, damping=damping)


def gaussian(enumerates: str) -> uwb.PulseDetector:
    number, _, unit = enumerates.partition(" ")
    if unit == "dB":
        return uwb.GaussianApproximation(threshold_db=int(number))
    return uwb.GaussianApproximation(strongest=int(number))


def shipped(name: str, detector: uwb.Detector) -> uwb.Detector:
    return uwb.load_detector(name, detector=detector)


FAMILIES = {
    "rake": Family(uwb.MrcRake, has_depth=False),
    "exact": Family(turbo(uwb.Exact), {"damping": (0.0, 0.2, 0.5)}),
    "gaussian": Family(
        turbo(gaussian), {"enumerates": ("0 dB", "10 dB", "20 dB", "4 strongest"), "damping": (0.0, 0.3)}
    ),
    "sic": Family(lambda **settings: reference_sic(settings), {"true_variance": (False, True), "damping": DAMPINGS}),
    "lmmse": Family(uwb.Lmmse, has_depth=False),
    "mmse_pic": Family(uwb.MmsePic, {"damping": DAMPINGS}),
    "ep": Family(uwb.ExpectationPropagation, {"damping": (*DAMPINGS, 0.85)}),
    "chip_sic": Family(turbo(uwb.ChipCancellation), {"damping": DAMPINGS}),
    "amp": Family(uwb.Amp, {"onsager": (0.0, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0, 1.05, 1.1, 1.2), "damping": DAMPINGS[:5]}),
    "chip_robust": Family(
        turbo(lambda **own: uwb.ChipCancellation(cleaner=uwb.Robust(**own))),
        {"width": (1, 3, 9), "margin": (0, 1, 4), "damping": (0.0, 0.15, 0.4)},
        cleans=True,
    ),
    "learned": Family(lambda: uwb.load_detector("crowded"), has_depth=False),
    "learned_layered": Family(lambda: uwb.load_detector("overloaded"), has_depth=False),
    "learned_amp": Family(lambda iterations: shipped("learned_amp", uwb.LearnedAmp(iterations))),
    "oamp_net": Family(lambda: uwb.load_detector("oamp_net"), has_depth=False),
    "gepnet": Family(
        lambda iterations, damping: shipped("gepnet", uwb.GepNet(iterations, width=32, damping=damping)),
        {"damping": (0.4, 0.7, 0.85)},
    ),
    "chip_learned": Family(
        lambda **settings: shipped(
            "chip_learned", turbo(lambda: uwb.ChipCancellation(cleaner=uwb.LearnedCleaner()))(**settings)
        ),
        {"damping": (0.0, 0.1, 0.3, 0.5)},
        cleans=True,
    ),
}


def swept(
    case: uwb.Case, detectors: dict[str, uwb.Detector], stop: uwb.Stop, seed: int, folder: Path | None
) -> uwb.Results:
    """Return what `evaluate` would, without its plots."""
    run = plain_run(case.scenario, detectors, case.snr_db, stop, seed, CPU, matched_filter=True)
    results, finished = execute(*open_state(run, folder, None), folder, None)
    if not finished:
        raise KeyboardInterrupt
    return results


def candidates(family: Family, case: uwb.Case) -> dict[str, uwb.Detector]:
    """Return a detector for each point of the grid that can run in this case, or raise the reason why none can."""
    found, refusal = {}, None
    if family.cleans and case.scenario.score == "first" and not case.scenario.impairments:
        raise uwb.InputError("left out, as there is nothing to clean, and hundreds of chips for each scored bit")
    for values in itertools.product(*family.grid.values()):
        settings = dict(zip(family.grid, values, strict=True))
        detector = family.make(**settings, **{"iterations": case.iterations} if family.has_depth else {})
        try:
            if (multiplication_count(detector, case) or 0) > MOST_MULTIPLICATIONS * detector.iterations:
                raise uwb.InputError(
                    f"left out, as an iteration takes over {MOST_MULTIPLICATIONS:,} multiplications for each bit"
                )
            # Any refusal comes here, where it cannot stop the other candidates.
            seconds_per_bit([detector], case, CPU, turns=1)
            found[json.dumps(settings)] = detector
        except uwb.InputError as error:
            refusal = error
    if refusal and not found:
        raise refusal
    return found


def tuned(name: str, case: uwb.Case) -> Settings:
    """Return the settings with the fewest errors. After each round, the better ones go on to three times the bits."""
    family, folder = FAMILIES[name], FOLDER / case.name / f"tuning_{name}"
    detectors = candidates(family, case)
    if len(detectors) == 1 and not family.has_depth:
        return json.loads(next(iter(detectors)))
    for share in (1 / 27, 1 / 9, 1 / 3, 1):
        results = swept(case, detectors, uwb.Stop(0, round(share * case.bits)), TUNING_SEED, folder)
        errors = {
            label: [results.curve(label, depth + 1)[0].ber * share * case.bits for depth in range(one.iterations)][
                0 if family.has_depth else -1 :
            ]
            for label, one in detectors.items()
        }
        ranked = sorted(detectors, key=lambda label: min(errors[label]))
        if (fewest := min(errors[ranked[0]])) >= ENOUGH_ERRORS:
            break
        # Among a few errors the order is chance, so those that are close to the leader stay too.
        close = [label for label in ranked if min(errors[label]) <= fewest + 0.5 * fewest**0.5 + 1]
        detectors = {
            label: detectors[label]
            for label in ranked[: max(-(-len(ranked) // 3), min(len(close), 2 * len(ranked) // 3 + 1))]
        }
    depth = next(depth for depth, count in enumerate(errors[ranked[0]], 1) if count <= 1.005 * fewest)
    return json.loads(ranked[0]) | ({"iterations": depth} if family.has_depth else {})


def kept_tuning(name: str, case: uwb.Case) -> Settings:
    """Its rounds would see more bits in a second run, so a finished tuning is read and not repeated."""
    if not (file := FOLDER / case.name / f"{name}.json").exists():
        settings = tuned(name, case)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(settings))
    return json.loads(file.read_text())


def standing(case: uwb.Case) -> Standing:
    entries, detectors = {}, {}
    for name, family in FAMILIES.items():
        began = time.monotonic()
        try:
            entries[name] = Entry(name, "rival", settings=kept_tuning(name, case))
            detectors[name] = family.make(**entries[name].settings)
        except uwb.InputError as error:
            entries[name] = Entry(name, "rival", note=str(error))
        print(
            case.name,
            name,
            entries[name].settings or entries[name].note,
            f"{time.monotonic() - began:.0f} s",
            flush=True,
        )
    rows: dict[str, dict[str, uwb.Row]] = {}
    for quality in QUALITIES:
        whole, folder = budget(case, quality), FOLDER / case.name / quality
        # All are counted in growing rounds. Those that are far from the best drop out once they are known well enough.
        running = detectors
        for share in (1 / 27, 1 / 9, 1 / 3, 1):
            results = swept(case, running, uwb.Stop(0, round(share * whole.max_bits)), SEED, folder)
            rows[quality] = rows.get(quality, {}) | {label: results.curve(label)[0] for label in running}
            ranked = sorted(rows[quality].values(), key=lambda row: row.ber)
            running = {
                row.detector: detectors[row.detector]
                for place, row in enumerate(ranked)
                if row.detector in running and (place < CONTENDERS or not _is_settled(row, ranked[0]))
            }
        rows[quality] |= {label: results.curve(label)[0] for label in (BOUND, ALL_TAPS_BOUND)}
    times = dict(zip(detectors, seconds_per_bit(list(detectors.values()), case, CPU), strict=True))
    for name, detector in detectors.items():
        costs = parameter_count(detector), multiplication_count(detector, case), times[name] / times["sic"]
        counts = {quality: _rounded(rows[quality][name]) for quality in QUALITIES}
        entries[name] = Entry(name, "rival", counts, entries[name].settings, *costs)
    bounds = [
        Entry(label, "bound", dict.fromkeys(QUALITIES, _rounded(rows["full"][label])))
        for label in (BOUND, ALL_TAPS_BOUND)
    ]
    return Standing(min(detectors, key=lambda name: rows["full"][name].ber), (*entries.values(), *bounds))


def _is_settled(row: uwb.Row, best: uwb.Row) -> bool:
    return (
        row.errors >= 100
        and row.packets >= 50
        and row.ber_low > best.ber_high
        and row.ber_high <= (1 + PRECISION) * row.ber
    )


def _rounded(row: uwb.Row) -> uwb.Row:
    return replace(row, replicates=tuple(float(f"{value:.9g}") for value in row.replicates))


def main(*names: str) -> None:
    warnings.filterwarnings("ignore", ".*far outside")
    cases = uwb.suite()
    if unknown := set(names) - set(cases):
        sys.exit(f"there is no case {unknown.pop()}; choose from {', '.join(cases)}")
    for name in names or cases:
        standings = (stored_board() if BOARD_FILE.exists() else {}) | {name: standing(cases[name])}
        save_board({name: standings[name] for name in cases if name in standings}, versions())


if __name__ == "__main__":
    main(*sys.argv[1:])
