"""The small scenarios and the detectors on which a device is set against the CPU."""

from dataclasses import replace

import thiruwb_torch as uwb
import torch
from tests.helpers import PULSE_DETECTORS, small_scenario, turbo

GUARD = small_scenario(score="all", symbols=4)
DELAYS = small_scenario("delays", complex_taps=True, score="all")
CROWDED = uwb.Scenario(
    system=uwb.System(users=24, chips_per_frame=50, symbols=2, interferer_db=0),
    channel=uwb.Ieee3a(1),
    rake=uwb.Rake(10),
    score="all",
)
SAMPLED = uwb.Scenario(
    system=uwb.System(
        users=3,
        symbols=4,
        chips_per_frame=24,
        antennas=2,
        samples_per_chip=2,
        timing="continuous",
    ),
    channel=uwb.Ieee4a(3, taps=8),
    rake=uwb.Rake(4),
    pulse=lambda time: torch.exp(-(time**2)),
    score="all",
)
IMPAIRED = replace(
    small_scenario(score="all", symbols=12, chips_per_frame=50),
    impairments=[
        uwb.Impulsive(),
        uwb.Tone(),
        uwb.Wifi(burst_us=0.01),
        uwb.HiddenUsers(),
        uwb.Adc(12),
    ],
)
CODED = small_scenario(score="all", symbols=12, interferer_db=0, users=6)
ESTIMATED = replace(
    small_scenario("delays", True, "all", symbols=12, pilots=6), estimation="turbo"
)


def on_samples():
    joint = {
        "lmmse": uwb.Lmmse(),
        "decorrelator": uwb.Decorrelator(),
        "optimal": uwb.Optimal(),
    }
    return {
        "rake": uwb.MrcRake(),
        **{name: turbo(name, learn=True) for name in PULSE_DETECTORS},
        **joint,
    }


def on_the_graph():
    return {
        "amp": uwb.Amp(3, learn=True),
        "ep": uwb.ExpectationPropagation(learn=True),
        "mmse_pic": uwb.MmsePic(learn=True),
        **{
            name: uwb.load_detector(name)
            for name in ("learned_amp", "oamp_net", "gepnet")
        },
    }


def searches():
    return {
        "search": uwb.Search(uwb.Amp(2), 256),
        "k_best": uwb.KBest(4),
        "ml": uwb.EstimatedOptimum(256),
    }


def on_chips():
    return {
        "chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), learn=True),
        "chip_layered": uwb.LayeredDetector(
            uwb.ChipCancellation(), groups=2, learn=True
        ),
    }


def behind(cleaner):
    return uwb.TurboDetector(uwb.ChipCancellation(cleaner=cleaner))


def with_the_learned_cleaner(finds_repeats=True):
    """The search for repeats magnifies rounding in gradients, so they cannot agree."""
    cleaner = uwb.LearnedCleaner()
    detector = uwb.load_detector("chip_learned", detector=behind(cleaner))
    if not finds_repeats:
        detector.pulse_detector.cleaner.rounds = 0
    return {"learned": detector}


def with_cleaners():
    fixed = (uwb.Robust(), uwb.Blanking(), uwb.Huber(), uwb.KnownImpulses())
    detectors = {type(cleaner).__name__: behind(cleaner) for cleaner in fixed}
    return detectors | with_the_learned_cleaner(finds_repeats=False)


def sic():
    return {"sic": turbo(learn=True)}
