"""How each rival is built from the settings that the board holds for it."""

from collections.abc import Callable
from typing import Any

from thiruwb_torch.detectors.base import Detector, PulseDetector
from thiruwb_torch.detectors.checkpoint import load_detector
from thiruwb_torch.detectors.chip_cancellation import ChipCancellation
from thiruwb_torch.detectors.cleaners.fixed import Robust
from thiruwb_torch.detectors.cleaners.learned import LearnedCleaner
from thiruwb_torch.detectors.exact import Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.graph.amp import Amp
from thiruwb_torch.detectors.graph.gepnet import GepNet
from thiruwb_torch.detectors.graph.learned_amp import LearnedAmp
from thiruwb_torch.detectors.joint.gaussian_beliefs import ExpectationPropagation, MmsePic
from thiruwb_torch.detectors.joint.linear import Lmmse
from thiruwb_torch.detectors.mrc import MrcRake
from thiruwb_torch.detectors.search.k_best import KBest
from thiruwb_torch.detectors.search.search import Search
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector

# The rival whose time is the unit.
UNIT = "sic"


def _turbo(layer: Callable[..., PulseDetector]) -> Callable[..., Detector]:
    """Return a maker of turbo detectors, which passes all settings but the loop's to `layer`."""
    return lambda iterations, damping, **own: TurboDetector(layer(**own), iterations, damping=damping)


def _gaussian(enumerates: str) -> PulseDetector:
    """Return the Gaussian form that enumerates the colliders above "N dB", or the "N strongest"."""
    number, _, unit = enumerates.partition(" ")
    if unit == "dB":
        return GaussianApproximation(threshold_db=int(number))
    return GaussianApproximation(strongest=int(number))


def _robust(**constants: Any) -> PulseDetector:
    return ChipCancellation(cleaner=Robust(**constants))


def _learned_amp(iterations: int) -> Detector:
    return load_detector("learned_amp", detector=LearnedAmp(iterations))


def _gepnet(iterations: int, damping: float) -> Detector:
    return load_detector("gepnet", detector=GepNet(iterations, width=32, damping=damping))


def _chip_learned(iterations: int, damping: float) -> Detector:
    layer = ChipCancellation(cleaner=LearnedCleaner())
    return load_detector("chip_learned", detector=TurboDetector(layer, iterations, damping=damping))


MAKERS: dict[str, Callable[..., Detector]] = {
    "rake": MrcRake,
    "exact": _turbo(Exact),
    "gaussian": _turbo(_gaussian),
    "sic": _turbo(SoftCancellation),
    "lmmse": Lmmse,
    "mmse_pic": MmsePic,
    "ep": ExpectationPropagation,
    "chip_sic": _turbo(ChipCancellation),
    "amp": Amp,
    "chip_robust": _turbo(_robust),
    "learned": lambda: load_detector("mixed"),
    "learned_layered": lambda: load_detector("overloaded"),
    "learned_amp": _learned_amp,
    "oamp_net": lambda: load_detector("oamp_net"),
    "gepnet": _gepnet,
    "chip_learned": _chip_learned,
    "k_best": KBest,
    "search": Search,
    # Without these shallower ones, a detector that is a little quicker than sic or amp would meet only the Rake.
    "sic_half": _turbo(SoftCancellation),
    "sic_quarter": _turbo(SoftCancellation),
    "amp_half": Amp,
    "amp_quarter": Amp,
    # Without these deeper ones, a slower detector would be better at equal time just by iterating for longer.
    "amp_double": Amp,
    "learned_amp_double": _learned_amp,
}
