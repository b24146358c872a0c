"""The runs in data/formats_v4. Release 989d14c made the samples by running this file, and the tests resume them."""

import sys
from pathlib import Path

import torch

import thiruwb_torch as uwb
from thiruwb_torch.training import Mix, Recipe, train

TRUST = 0.9
SYSTEM = uwb.System(users=4, chips_per_frame=50, symbols=10, interferer_db=0)
SCENARIO = uwb.Scenario(system=SYSTEM, rake=uwb.Rake(10), score="all")
RECIPE = Recipe(batch_bits=200, validation_batches=1, validate_every=1, views=False)


class Trusting(uwb.PulseDetector):
    def forward(self, observation, prior):
        bits = torch.tanh(TRUST * prior / 2)
        residual = observation.samples - observation.collisions.interference(bits)
        variance = observation.noise_variance + observation.collisions.true_power(1 - bits**2)
        return 2 * observation.amplitude * residual / variance


class Normalised(uwb.Detector):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer = torch.nn.utils.spectral_norm(torch.nn.Linear(1, 1, bias=False))

    def forward(self, observation):
        matched = observation.bit_graph().matched
        return uwb.Detection(self.layer(matched[None, ..., None])[..., 0])


def sweep(folder, bits):
    scenario = uwb.Scenario(system=SYSTEM, rake=uwb.Rake(10), score="all", impairments=[uwb.Impulsive(), uwb.Tone()])
    detectors = {
        "amp": uwb.Amp(3),
        "learned_amp": uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(3)),
        "robust": uwb.TurboDetector(uwb.ChipCancellation(cleaner=uwb.Robust())),
        "own": uwb.TurboDetector(Trusting()),
        "normalised": Normalised(),
    }
    return uwb.evaluate(scenario, detectors, 4, stop=uwb.Stop(0, bits), device="cpu", output_dir=folder)


def training(folder, steps):
    torch.manual_seed(0)
    mix = Mix(SCENARIO, {"system.users": "3:5"})
    return train(mix, uwb.LearnedAmp(2, width=2), [4, 8], folder, recipe=RECIPE, trainer={"max_steps": steps})


def training_with_a_transmitter(folder, steps):
    """That release left these powers as they were."""
    powers = torch.nn.Parameter(torch.tensor([0.0, 1.0, 2.0]))

    def scenario(generator):
        return uwb.Scenario(system=uwb.System(users=3, symbols=10, powers_db=powers), score="all")

    detector = uwb.TurboDetector(uwb.SoftCancellation(), learn=True)
    train(scenario, detector, 4, folder, recipe=RECIPE, trainer={"max_steps": steps})
    return powers


def comparison(folder):
    detectors = {"=rake": uwb.MrcRake(), "own": uwb.TurboDetector(Trusting())}
    return uwb.compare(detectors, scenarios=["paper", "near_far"], device="cpu", output_dir=folder)


if __name__ == "__main__":
    samples = Path(sys.argv[1])
    sweep(samples / "sweep", 800)
    training(samples / "training", 2)
    training_with_a_transmitter(samples / "transmitter", 2)
    comparison(samples / "comparison")
    parts = {"scenario": SCENARIO, "amp": uwb.Amp(3, learn=True), "mix": Mix(SCENARIO, {"system.users": "3:5"})}
    parts["link"] = SYSTEM.draw_link(uwb.Ieee3a(), 1, torch.Generator().manual_seed(0))
    parts["huber"] = uwb.TurboDetector(uwb.ChipCancellation(cleaner=uwb.Huber()))
    torch.save(parts, samples / "pickled.pt")
