"""Remake the shipped values for `overloaded`, and the table that compares them."""

import torch
from scipy.optimize import brentq

import thiruwb_torch as uwb
from eval.studies.common import best_of, crowded_with, run_stages
from train.recipes.common import DAMPINGS, SHIPPED, SNR_DB, print_comparison, trained

OVERLOADED = crowded_with(users=96)


def learned(name: str, steps: int = 1000) -> uwb.Detector:
    return trained(f"detectors=[{name}]", "snr_db=[10,14]", f"trainer.max_steps={steps}", experiment="overloaded")


def chip_sic(iterations: int, damping: float) -> uwb.Detector:
    return uwb.TurboDetector(uwb.ChipCancellation(), iterations, damping=damping)


@torch.no_grad()
def calibrated(detector: uwb.Detector) -> uwb.Detector:
    """Set the last iteration's scale so that a lone user's LLRs are right.

    Training leaves them a few per cent too small.
    """
    assert isinstance(detector, uwb.TurboDetector)
    scale = detector.get_parameter("schedule.scale")

    def excess_gain(last_scale: float) -> float:
        scale[-1] = last_scale
        return float(detector.lone_user_gain()) - 1

    scale[-1] = brentq(excess_gain, -3, 3)
    return detector


def fit() -> None:
    """Train chip_layered, and overwrite the shipped overloaded.json."""
    uwb.save_detector(calibrated(learned("chip_layered")), SHIPPED / "overloaded.json")


def compare() -> None:
    """Set the shipped values against fixed and learned rivals, on shared draws."""
    candidates = {str(damping): chip_sic(5, damping) for damping in DAMPINGS}
    best = best_of(OVERLOADED, candidates, SNR_DB, bits=100_000)
    detectors = {
        f"chip_sic at the best fixed damping, {best}": candidates[best],
        "chip_sic, learned": learned("chip_sic", steps=500),
        "chip_layered": uwb.LayeredDetector(uwb.ChipCancellation(), 5, damping=0.1),
        "chip_layered, learned (shipped)": uwb.load_detector("overloaded"),
        "chip_sic, 20 iterations": chip_sic(20, damping=0.3),
        "ep": uwb.ExpectationPropagation(5),
        "ep, learned": learned("ep", steps=250),
    }
    print_comparison(OVERLOADED, detectors, [SNR_DB], bits=300_000)


if __name__ == "__main__":
    run_stages(__doc__, [fit, compare])
