"""Seeded sweeps that reach every way of drawing and detecting. Run in a release, this prints their counts."""

import json

import torch

import thiruwb_torch as uwb


def turbo(pulse_detector, iterations=2, **options):
    return uwb.TurboDetector(pulse_detector, iterations, **options)


def scenario(fingers=10, channel=None, select="first", system=(), **options):
    settings = {"users": 4, "frames_per_symbol": 3, "chips_per_frame": 60, "symbols": 12, "interferer_db": 3}
    return uwb.Scenario(
        system=uwb.System(**settings | dict(system)),
        channel=channel or uwb.Ieee3a(taps=20).fixed(40),
        rake=uwb.Rake(fingers, select),
        **options,
    )


ON_CHIPS = {
    "rake": uwb.MrcRake(),
    "chip_sic": turbo(uwb.ChipCancellation(), 3, damping=0.3),
    "chip_sic, few taps": turbo(uwb.ChipCancellation(taps=8)),
    "chip_layered": uwb.LayeredDetector(uwb.ChipCancellation(), groups=2),
}
SCREENED = {
    "sic": turbo(uwb.SoftCancellation()),
    "gaussian": turbo(uwb.GaussianApproximation(threshold_db=0)),
    "strongest": turbo(uwb.GaussianApproximation(strongest=1)),
    "hybrid": turbo(uwb.Hybrid(strongest=1), 3),
    "exact": turbo(uwb.Exact()),
}
CHEAP = ON_CHIPS | {"sic": SCREENED["sic"], "hybrid": SCREENED["hybrid"], "learned": uwb.load_detector("crowded")}
JOINT = {
    "lmmse": uwb.Lmmse(),
    "decorrelator": uwb.Decorrelator(),
    "pic": uwb.MmsePic(),
    "ep": uwb.ExpectationPropagation(),
}
ALL = CHEAP | SCREENED | JOINT
DELAYS, PILOTS = {"guard": False, "max_delay": 200}, {"pilots": 4, "symbols": 16}
BURSTS = {"guard": False, "frames_per_symbol": 8, "chips_per_frame": 8, "symbols": 24}
CASES = {
    "the paper's": (uwb.Scenario(channel=uwb.Ieee3a().fixed(100)), SCREENED),
    "grid": (scenario(score="all"), ALL | {"optimal": uwb.Optimal()}),
    "all taps": (scenario(None), ALL),
    "delays": (scenario(system=DELAYS), ALL),
    "complex": (scenario(5, uwb.Ieee4a(3, taps=12), "strongest", DELAYS, score="all"), ALL),
    "sparse": (scenario(system={"chips_per_frame": 400, "users": 2}), ALL),
    "list": (scenario(system={"chips_per_frame": 400, "users": 14}), CHEAP),
    "crowded": (scenario(system={"chips_per_frame": 30, "users": 16}, score="all"), CHEAP),
    "heavy list": (scenario(system={"chips_per_frame": 30, "users": 8, **DELAYS}), CHEAP),
    "wrong taps": (scenario(estimation_error_db=-8, system={"code": "short"}), ALL),
    "told pilots": (scenario(system=PILOTS | DELAYS), CHEAP),
    "estimated": (scenario(system=PILOTS, estimation="turbo"), CHEAP),
    "estimated, sparse": (scenario(system=PILOTS | {"chips_per_frame": 400}, estimation="pilots"), CHEAP),
    "coded": (scenario(fec=uwb.Convolutional(12)), CHEAP | {"ep": JOINT["ep"]}),
    "coded, crowded": (
        scenario(system={"chips_per_frame": 22, "users": 14, "interferer_db": 9}, fec=uwb.Convolutional(12)),
        CHEAP | {"ep": JOINT["ep"]},
    ),
    "ppm": (scenario(modulation=uwb.Ppm(4, 3)), ON_CHIPS),
    "ppm, sparse": (scenario(modulation=uwb.Ppm(), system={"chips_per_frame": 900}), ON_CHIPS),
    "bursts": (scenario(modulation=uwb.BpmBpsk(), system=BURSTS), ON_CHIPS | {"subtract": uwb.FrameSubtraction()}),
    "importance": (scenario(), CHEAP),
}
ON_THE_GRAPH = {
    "amp": uwb.Amp(4),
    "learned_amp": uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(4)),
    "oamp_net": uwb.load_detector("oamp_net"),
    "gepnet": uwb.load_detector("gepnet"),
}
CLEANING = {
    "sic": SCREENED["sic"],
    "amp": ON_THE_GRAPH["amp"],
    "robust": turbo(uwb.ChipCancellation(cleaner=uwb.Robust())),
    "learned": uwb.load_detector("chip_learned"),
}
# These came with 989d14c.
CASES |= {
    "graph": (scenario(score="all"), ON_THE_GRAPH),
    "graph, crowded": (scenario(system={"chips_per_frame": 30, "users": 16}, score="all"), ON_THE_GRAPH),
    "graph, complex": (scenario(5, uwb.Ieee4a(3, taps=12), "strongest", DELAYS, score="all"), ON_THE_GRAPH),
    "graph, estimated": (scenario(system=PILOTS, estimation="turbo"), ON_THE_GRAPH),
    "graph, coded": (scenario(system={"chips_per_frame": 22, "users": 14}, fec=uwb.Convolutional(12)), ON_THE_GRAPH),
    "impaired": (scenario(impairments=[uwb.Impulsive(), uwb.Tone(), uwb.HiddenUsers(), uwb.Adc()]), CLEANING),
}


def seeded_counts(name):
    setting, detectors = CASES[name]
    options = {"estimator": "importance"} if name == "importance" else {}
    results = uwb.evaluate(setting, detectors, 5, stop=uwb.Stop(0, 1500), block_packets=70, device="cpu", **options)
    return {label: [row.errors for row in results.rows if row.detector == label] for label in detectors}


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("{\n" + ",\n".join(f" {json.dumps(name)}: {json.dumps(seeded_counts(name))}" for name in CASES) + "\n}")
