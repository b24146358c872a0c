"""Train the interference suppressor of `chip_learned`, and overwrite its shipped weights."""

import argparse
from dataclasses import replace

import torch

import thiruwb_torch as uwb
from eval.studies.common import crowded_with
from thiruwb_torch.training import CrossEntropy, Recipe
from train.recipes.common import SHIPPED, ship


def mixture(generator: torch.Generator) -> tuple[uwb.Scenario, list[float]]:
    """Draw a scenario and its range of SNRs.

    Impulses, a tone and a hidden user are each there or not, at random strengths. Wi-Fi and the ADC are never seen.
    """

    def between(low: float, high: float) -> float:
        return low + (high - low) * float(torch.rand((), generator=generator))

    candidates = [
        (0.5, uwb.Impulsive(10 ** between(-2.3, -1.3), between(15, 30))),
        (0.5, uwb.Tone(between(0, 20))),
        (0.55, uwb.HiddenUsers(1, between(5, 20))),
    ]
    impairments = [impairment for chance, impairment in candidates if between(0, 1) < chance]
    users = int(between(8, 25))
    interferer_db = max(0, between(-30, 10))
    scenario = replace(crowded_with(users=users, interferer_db=interferer_db), impairments=impairments)
    # Without impairments errors are rare, so it takes more noise to learn not to add any.
    snr_db: list[float] = [8, 14] if impairments else [6, 11]
    return scenario, snr_db


def validation() -> dict[str, tuple[uwb.Scenario, float]]:
    scenario = crowded_with(users=16)
    together = [uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers(power_db=12)]
    return {
        "none": (replace(scenario, impairments=[]), 9),
        "impulses": (replace(scenario, impairments=[uwb.Impulsive()]), 10),
        "all": (replace(scenario, impairments=together), 12),
    }


def chip_learned(damping: float = 0.3) -> uwb.Detector:
    return uwb.TurboDetector(uwb.ChipCancellation(cleaner=uwb.LearnedCleaner()), 5, damping=damping)


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    recipe = Recipe(batch_bits=900, validation_batches=20, loss=CrossEntropy([0, 0, 1, 1, 4], log=True))
    ship("chip_learned", mixture, chip_learned, steps=2400, lr=0.01, recipe=recipe, validation=validation())
    # It is trained with chip_sic's damping, and `python -m eval.studies.cleaners tune` finds less to be better.
    less_damped = uwb.load_detector("chip_learned", detector=chip_learned(damping=0.1))
    uwb.save_detector(less_damped, SHIPPED / "chip_learned.json")


if __name__ == "__main__":
    main()
