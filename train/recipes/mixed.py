"""Remake `mixed`, the default weights of `learned`, and set them against SIC at the same five iterations."""

import itertools
from dataclasses import replace

import thiruwb_torch as uwb
from eval.studies.common import (
    allow_untrained_settings,
    ber_text,
    best_of,
    crowded_with,
    print_row,
    print_table,
    ratio_text,
    run_stages,
)
from thiruwb_torch.training import CrossEntropy, Mix, Recipe
from train.recipes.common import ship
from train.recipes.crowded import sic
from train.recipes.graph import channels

ITERATIONS = 5
CASES = uwb.suite()


def untrained() -> uwb.Detector:
    """Return the detector that is trained, whose factor on the colliders' gains stays at 1.

    Any other factor leaves a part of each collider behind, and a strong enough collider makes that fatal.
    """
    detector = uwb.TurboDetector(uwb.SoftCancellation(true_variance=True), ITERATIONS, learn=True)
    detector.get_parameter("schedule.interference").requires_grad_(False)
    return detector


def links() -> list[Mix]:
    """Return light and heavy loads of equal power, and two kinds of link on which only the weak user is scored."""
    crowded = crowded_with(symbols=10)
    weak_user = replace(crowded, score="first")
    common = {"channel": channels(), "snr_db": [6, 14]}
    return [
        Mix(crowded, common | {"system.users": "2:32"}),
        Mix(crowded, common | {"system.users": "32:56", "snr_db": [8, 16]}),
        Mix(crowded, common | {"system.users": "40:96", "snr_db": [10, 16]}),
        Mix(weak_user, common | {"system.users": "2:8", "system.interferer_db": "0.0:30"}),
        Mix(weak_user, common | {"system.users": "8:24", "system.interferer_db": "0.0:12"}),
    ]


def fit() -> None:
    """Train, and overwrite the shipped mixed.json."""
    validation = {
        "48_users": (crowded_with(symbols=10), 11),
        "16_users": (crowded_with(symbols=10, users=16), 8),
        "near_far": (replace(crowded_with(symbols=10, users=4, interferer_db=30), score="first"), 8),
    }
    recipe = Recipe(batch_bits=6000, validation_batches=8, loss=CrossEntropy(log=True))
    ship("mixed", links(), untrained, steps=1200, lr=0.02, recipe=recipe, validation=validation)


def compare() -> None:
    """Count the errors of `mixed` over those of plain and of tuned SIC, in each scenario of the suite."""
    settings = itertools.product((0.0, 0.15, 0.3), (False, True))
    candidates = {f"{damping} {true}": sic(ITERATIONS, damping, true) for damping, true in settings}
    print_table(("scenario", "BER", "over plain SIC", "over tuned SIC", "over `crowded`"))
    for name, case in CASES.items():
        bits = min(case.bits, 300_000)
        tuned = best_of(case.scenario, dict(candidates), case.snr_db, bits // 6)
        rivals = {"plain": sic(ITERATIONS), "tuned": candidates[tuned], "crowded": uwb.load_detector("crowded")}
        detectors = {"mixed": uwb.load_detector("mixed")} | rivals
        results = uwb.evaluate(case.scenario, detectors, case.snr_db, stop=uwb.Stop(0.05, bits), seed=2)
        ratios = [ratio_text(results.ber("mixed") / results.ber(label)) for label in rivals]
        print_row(f"`{name}`", ber_text(results, "mixed", case.snr_db), *ratios)


if __name__ == "__main__":
    allow_untrained_settings()
    run_stages(__doc__, [fit, compare])
