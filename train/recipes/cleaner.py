"""Remake the shipped weights of `chip_learned`: python train/cleaner.py."""

from dataclasses import replace

import torch

import thiruwb_torch as uwb
from thiruwb_torch.training import CrossEntropy, Recipe
from train.recipes.crowded import CROWDED, SHIPPED, SYSTEM
from train.recipes.graph import ship

SIXTEEN = replace(CROWDED, system=replace(SYSTEM, users=16))


def mixture(generator: torch.Generator) -> tuple[uwb.Scenario, list[float]]:
    """Impulses, a tone and a hidden user, each there or not, at random strengths. Wi-Fi and the ADC are never seen."""

    def between(low: float, high: float) -> float:
        return low + (high - low) * float(torch.rand((), generator=generator))

    candidates = [
        (0.5, uwb.Impulsive(10 ** between(-2.3, -1.3), between(15, 30))),
        (0.5, uwb.Tone(between(0, 20))),
        (0.55, uwb.HiddenUsers(1, between(5, 20))),
    ]
    impairments = [one for chance, one in candidates if between(0, 1) < chance]
    system = replace(SYSTEM, users=int(between(8, 25)), interferer_db=max(0, between(-30, 10)))
    # Without impairments errors are rare, so it takes more noise to learn not to add any.
    return replace(CROWDED, system=system, impairments=impairments), [8, 14] if impairments else [6, 11]


def chip_learned(damping: float = 0.3) -> uwb.Detector:
    return uwb.TurboDetector(uwb.ChipCancellation(cleaner=uwb.LearnedCleaner()), 5, damping=damping)


if __name__ == "__main__":
    everything = [uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers(power_db=12)]
    cases = {"none": ([], 9), "impulses": (everything[:1], 10), "all": (everything, 12)}
    sets = {name: (replace(SIXTEEN, impairments=present), snr_db) for name, (present, snr_db) in cases.items()}
    recipe = Recipe(batch_bits=900, validation_batches=20, loss=CrossEntropy([0, 0, 1, 1, 4], log=True))
    ship("chip_learned", mixture, chip_learned, 2400, 0.01, recipe, validation=sets)
    # It was trained with chip_sic's damping, and `python eval/cleaners.py tune` finds less to be better.
    uwb.save_detector(uwb.load_detector("chip_learned", detector=chip_learned(0.1)), SHIPPED / "chip_learned.json")
