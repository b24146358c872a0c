"""The cases of `against_release`. Each returns its bits a second, compiled or not."""

import time
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

import thiruwb_torch as uwb
from eval.benchmarks import training_steps


class OwnSic(uwb.PulseDetector):
    """SIC as a user would write it, from public names alone."""

    separable = True

    def forward(self, seen: uwb.Observation, prior: Tensor) -> Tensor:
        soft_bits = torch.tanh(prior / 2)
        residual = seen.samples - seen.collisions.interference(soft_bits)
        variance = seen.noise_variance + seen.collisions.power(1 - soft_bits**2)
        return 2 * seen.amplitude * residual / variance


def sweep_speed(scenario: uwb.Scenario, detector: uwb.Detector, bits: int, compile: bool) -> float:
    """Time a sweep of one point, from the end of its first round, which may compile."""
    marks: list[tuple[float, int]] = []
    results = uwb.evaluate(
        scenario,
        {"it": detector},
        11,
        stop=uwb.Stop(precision=0, max_bits=bits),
        device="cpu",
        compile=compile,
        progress=lambda _, __, counted: marks.append((time.perf_counter(), counted)),
    )
    if results.timing["compiled"] != compile or results.timing.get("not_compiled"):
        raise RuntimeError("torch.compile did not work, so there is no compiled figure")
    began, bits_before = marks[0]
    ended, bits_after = marks[-1]
    return (bits_after - bits_before) / (ended - began)


_USERS_48 = uwb.suite()["users_48"].scenario
_USERS_96 = uwb.suite()["users_96"].scenario
_PAPER = uwb.Scenario(channel=uwb.Ieee3a().fixed(100))
_CHIP_SIC = uwb.TurboDetector(uwb.ChipCancellation(), 6, damping=0.3)

CASES: dict[str, Callable[[bool], float]] = {
    "amp_48": partial(sweep_speed, _USERS_48, uwb.Amp(8), 2_000_000),
    "amp_96": partial(sweep_speed, _USERS_96, uwb.Amp(12), 1_500_000),
    "chip_sic": partial(sweep_speed, _USERS_48, _CHIP_SIC, 600_000),
    "own_sic": partial(sweep_speed, _PAPER, uwb.TurboDetector(OwnSic()), 5_000_000),
    "train_learned_amp": training_steps.learned_amp,
    "train_own_network": training_steps.own_network,
}
