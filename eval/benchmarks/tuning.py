"""Choosing each rival's constants and depth for a case of the suite, on a seed that the board is not counted on."""

import itertools
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

import thiruwb_torch as uwb
from eval.benchmarks.rivals import FAMILIES, Family
from thiruwb_torch.comparison.cost import multiplication_count, try_out
from thiruwb_torch.comparison.rivals import MAKERS
from thiruwb_torch.comparison.trial import plain_run
from thiruwb_torch.sweeps.run import execute, open_state

FOLDER = Path("runs/board")
TUNING_SEED = 271_828
CPU = torch.device("cpu")
SHARES = (1 / 27, 1 / 9, 1 / 3, 1)  # of the bits, in each round of tuning and of counting
ENOUGH_ERRORS = 400  # of the leader, to end the tuning
MOST_MULTIPLICATIONS = 200_000  # for one bit and iteration
Settings = dict[str, Any]
Grid = Mapping[str, Sequence[Any]]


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
    try_out(detector, case, CPU)


def candidates(name: str, grid: Grid, case: uwb.Case) -> dict[str, uwb.Detector]:
    """Return a detector for each point of a grid that can run in this case, or raise the reason why none can."""
    family = FAMILIES[name]
    if family.cleans and case.scenario.score == "first" and not case.scenario.impairments:
        raise uwb.InputError("left out, as there is nothing to clean, and hundreds of chips for each scored bit")
    depth = {"iterations": max(1, int(family.depth * case.iterations))} if family.depth else {}
    found = {}
    refusal = None
    for values in itertools.product(*grid.values()):
        settings = dict(zip(grid, values, strict=True))
        detector = MAKERS[name](**settings, **depth)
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


def best_on(grid: Grid, name: str, case: uwb.Case, folder: Path) -> Settings:
    """Return the settings with the fewest errors. After each round, the better ones go on to three times the bits."""
    family = FAMILIES[name]
    detectors = candidates(name, grid, case)
    if len(detectors) == 1 and not family.depth:
        return json.loads(next(iter(detectors)))
    for share in SHARES:
        results = swept(case, detectors, uwb.Stop(0, round(share * case.bits)), TUNING_SEED, folder)
        errors_by_depth = {}
        for label, detector in detectors.items():
            first = 1 if family.depth else detector.iterations
            rows = [results.curve(label, depth)[0] for depth in range(first, detector.iterations + 1)]
            errors_by_depth[label] = [row.ber * share * case.bits for row in rows]
        errors = {label: min(counts) for label, counts in errors_by_depth.items()}
        ranked = survivors(errors)
        leader = ranked[0]
        if errors[leader] >= ENOUGH_ERRORS:
            break
        detectors = {label: detectors[label] for label in ranked}
    settings = json.loads(leader)
    if family.depth:
        # The fewest iterations that are as good as the best number of them.
        is_as_good = [count <= 1.005 * errors[leader] for count in errors_by_depth[leader]]
        settings["iterations"] = is_as_good.index(True) + 1
    return settings


def widened(family: Family, chosen: Settings) -> Grid:
    """Return a grid of the chosen values, and of those beyond any that is an end of the family's grid."""
    return {key: (chosen[key], *family.beyond.get((key, chosen[key]), ())) for key in family.grid}


def tuned(name: str, case: uwb.Case) -> Settings:
    """Return a rival's best settings on its grid, or beyond an end of it."""
    family = FAMILIES[name]
    chosen = best_on(family.grid, name, case, FOLDER / case.name / f"tuning_{name}")
    wider = widened(family, chosen)
    if all(len(values) == 1 for values in wider.values()):
        return chosen
    return best_on(wider, name, case, FOLDER / case.name / f"widening_{name}")


def kept_tuning(name: str, case: uwb.Case) -> Settings:
    """Tune a rival once, and read the result after that. A second tuning would see more bits in its early rounds."""
    file = FOLDER / case.name / f"{name}.json"
    if not file.exists():
        settings = tuned(name, case)
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(settings))
    return json.loads(file.read_text())
