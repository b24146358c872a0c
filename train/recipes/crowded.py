"""Remake the shipped values for `crowded`, and the tables that compare them."""

from dataclasses import replace

import thiruwb_torch as uwb
from eval.studies.common import CROWDED, best_of, crowded_with, run_stages
from train.recipes.common import DAMPINGS, SHIPPED, SNR_DB, print_comparison, trained


def sic(iterations: int = 5, damping: float = 0.0, true_variance: bool = False) -> uwb.Detector:
    return uwb.TurboDetector(uwb.SoftCancellation(true_variance=true_variance), iterations, damping=damping)


def fit() -> None:
    """Train, and overwrite the shipped crowded.json."""
    uwb.save_detector(trained(), SHIPPED / "crowded.json")


def compare() -> None:
    """Set the shipped values against plain SIC, on shared draws."""
    candidates = {str(damping): sic(damping=damping) for damping in DAMPINGS}
    best = best_of(CROWDED, candidates, SNR_DB, bits=10**6)
    pair = {"plain": sic(), "learned": uwb.load_detector("crowded")}
    others = {
        f"best fixed damping, {best}": candidates[best],
        "true variance": sic(true_variance=True),
        "plain, 10 iterations": sic(10),
        "plain, 20 iterations": sic(20),
    }
    print_comparison(CROWDED, pair | others, [SNR_DB], bits=4 * 10**6)
    for users in (48, 32):
        print_comparison(crowded_with(users=users), pair, [4, 8, 12, 16, 20], bits=2 * 10**6)


def imperfect() -> None:
    """Train again with wrong channel estimates, to see what that wins back."""
    detectors = {
        "plain": sic(),
        "shipped": uwb.load_detector("crowded"),
        "trained with the error": trained("estimation_error_db=-15"),
    }
    print_comparison(replace(CROWDED, estimation_error_db=-15), detectors, [SNR_DB], bits=2 * 10**6)


if __name__ == "__main__":
    run_stages(__doc__, [fit, compare, imperfect])
