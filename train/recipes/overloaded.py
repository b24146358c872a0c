"""The shipped values for `overloaded`, and the table that compares them: python train/overloaded.py [fit] [compare]."""

from dataclasses import replace

import torch
from scipy.optimize import brentq

import thiruwb_torch as uwb
from train.recipes.crowded import CROWDED, SHIPPED, SNR_DB, SYSTEM, print_comparison, run_stages, trained

OVERLOADED = replace(CROWDED, system=replace(SYSTEM, users=96))


def learned(name: str, steps: int = 1000) -> uwb.Detector:
    return trained(f"detectors=[{name}]", "snr_db=[10,14]", f"trainer.max_steps={steps}", experiment="overloaded")


def chip_sic(iterations: int, damping: float) -> uwb.TurboDetector:
    return uwb.TurboDetector(uwb.ChipCancellation(), iterations, damping=damping)


@torch.no_grad()
def calibrated(detector: uwb.Detector) -> uwb.Detector:
    """Training leaves a lone user's LLRs a few per cent too small, which the last scale can put right."""
    assert isinstance(detector, uwb.TurboDetector)
    scale = detector.get_parameter("schedule.scale")

    def excess(last: float) -> float:
        scale[-1] = last
        return float(detector.lone_user_gain()) - 1

    scale[-1] = brentq(excess, -3, 3)
    return detector


def fit() -> None:
    uwb.save_detector(calibrated(learned("chip_layered")), SHIPPED / "overloaded.json")


def compare() -> None:
    # The damping is chosen on other draws than those it is scored on.
    candidates = {str(damping): chip_sic(5, damping) for damping in (0.05, 0.1, 0.15, 0.2, 0.3)}
    search = uwb.evaluate(OVERLOADED, candidates, SNR_DB, stop=uwb.Stop(0, 100_000), seed=1)
    best = min(candidates, key=lambda label: search.ber(label, SNR_DB).value)
    detectors = {
        f"chip_sic at the best fixed damping, {best}": candidates[best],
        "chip_sic, learned": learned("chip_sic", 500),
        "chip_layered": uwb.LayeredDetector(uwb.ChipCancellation(), 5, damping=0.1),
        "chip_layered, learned (shipped)": uwb.load_detector("overloaded"),
        "chip_sic, 20 iterations": chip_sic(20, 0.3),
        "ep": uwb.ExpectationPropagation(5),
        "ep, learned": learned("ep", 250),
    }
    print_comparison(OVERLOADED, detectors, [SNR_DB], 300_000)


if __name__ == "__main__":
    run_stages(fit, compare)
