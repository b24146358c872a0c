"""The rivals of the standard comparison, each with the grid of constants that it is tuned on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import thiruwb_torch as uwb
from thiruwb_torch.comparison.trial import reference_sic

DAMPINGS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7)


class Family(NamedTuple):
    make: Callable[..., uwb.Detector]  # from its settings
    grid: Mapping[str, Sequence[Any]] = {}
    has_depth: bool = True  # whether `iterations` is one of the settings
    cleans: bool = False  # whether it has an interference suppressor


def turbo(layer: Callable[..., uwb.PulseDetector]) -> Callable[..., uwb.Detector]:
    """Return a maker of turbo detectors, which passes all settings but the loop's to `layer`."""
    return lambda iterations, damping, **own: uwb.TurboDetector(layer(**own), iterations, damping=damping)


def gaussian(enumerates: str) -> uwb.PulseDetector:
    """Return the Gaussian form that enumerates the colliders above "N dB", or the "N strongest"."""
    number, _, unit = enumerates.partition(" ")
    if unit == "dB":
        return uwb.GaussianApproximation(threshold_db=int(number))
    return uwb.GaussianApproximation(strongest=int(number))


def robust(**constants: Any) -> uwb.PulseDetector:
    return uwb.ChipCancellation(cleaner=uwb.Robust(**constants))


def learned_amp(iterations: int) -> uwb.Detector:
    return uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(iterations))


def gepnet(iterations: int, damping: float) -> uwb.Detector:
    return uwb.load_detector("gepnet", detector=uwb.GepNet(iterations, width=32, damping=damping))


def chip_learned(iterations: int, damping: float) -> uwb.Detector:
    layer = uwb.ChipCancellation(cleaner=uwb.LearnedCleaner())
    return uwb.load_detector("chip_learned", detector=uwb.TurboDetector(layer, iterations, damping=damping))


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
        turbo(robust),
        {"width": (1, 3, 9), "margin": (0, 1, 4), "damping": (0.0, 0.15, 0.4)},
        cleans=True,
    ),
    "learned": Family(lambda: uwb.load_detector("crowded"), has_depth=False),
    "learned_layered": Family(lambda: uwb.load_detector("overloaded"), has_depth=False),
    "learned_amp": Family(learned_amp),
    "oamp_net": Family(lambda: uwb.load_detector("oamp_net"), has_depth=False),
    "gepnet": Family(gepnet, {"damping": (0.4, 0.7, 0.85)}),
    "chip_learned": Family(chip_learned, {"damping": (0.0, 0.1, 0.3, 0.5)}, cleans=True),
}
