"""Train the detectors on the graph of bits, and overwrite their shipped weights."""

import functools
from typing import Any

import torch

import thiruwb_torch as uwb
from eval.studies.common import crowded_with, run_stages
from thiruwb_torch.training import CrossEntropy, Mix, Recipe
from train.recipes.common import SEED, ship


@functools.cache
def channels() -> list[uwb.Channel]:
    """Return fixed sets of CM1 to CM3, as drawing them anew would take most of each step.

    CM1 counts twice. CM4 and 802.15.4a are never seen.
    """
    cm1, cm2, cm3 = (uwb.Ieee3a(model, taps=40).fixed(30_000, SEED) for model in (1, 2, 3))
    return [cm1, cm1, cm2, cm3]


def loads(symbols: int) -> list[Mix]:
    """Return three bands of load, each at the SNRs where it makes some errors."""
    scenario = crowded_with(symbols=symbols)
    bands = (("32:72", [8, 14]), ("72:120", [10, 15]), ("120:156", [13, 18]))
    return [Mix(scenario, {"system.users": users, "snr_db": snr_db, "channel": channels()}) for users, snr_db in bands]


def validation() -> dict[str, Mix]:
    scenario = crowded_with(symbols=4)
    cases = ((48, 10), (96, 11), (144, 15))
    return {f"{users}_users": Mix(scenario, {"system.users": users, "snr_db": snr_db}) for users, snr_db in cases}


def square(users: int = 8) -> uwb.Scenario:
    """Return the papers' MIMO system for BPSK: as many chips as users, and independent Gaussian signatures."""
    responses = torch.randn(100_000, users, generator=torch.Generator().manual_seed(SEED))
    system = uwb.System(users=users, frames_per_symbol=1, chips_per_frame=users + 1, symbols=1, interferer_db=0)
    return uwb.Scenario(system=system, channel=uwb.ChannelSet(responses), rake=uwb.Rake(), score="all")


def later_iterations(count: int) -> CrossEntropy:
    """Return a loss in which every doubling of the depth counts alike, and the first iterations little."""
    weights = [min(1 / n, n / 16) for n in range(1, count + 1)]
    return CrossEntropy(weights, log=True)


def learned_amp() -> None:
    """Train 32 iterations on every load, with unequal powers and a wide range of SNRs too."""
    scenario = crowded_with(symbols=8)
    light: dict[str, Any] = {"system.users": "2:48", "channel": channels(), "snr_db": [2, 14]}
    near_far = Mix(scenario, light | {"system.interferer_db": "-6.0:24"})
    any_snr = Mix(scenario, light | {"system.users": "24:144", "snr_db": [2, 24]})
    ship(
        "learned_amp",
        [*loads(symbols=4), *loads(symbols=4), near_far, any_snr],
        lambda: uwb.LearnedAmp(32),
        steps=4800,
        lr=0.01,
        recipe=Recipe(batch_bits=8000, validation_batches=24, loss=later_iterations(32)),
        validation=validation(),
    )


def oamp_net() -> None:
    """Train 10 iterations on 32 to 156 users."""
    ship(
        "oamp_net",
        loads(symbols=4),
        lambda: uwb.OampNet(10),
        steps=1200,
        lr=0.01,
        recipe=Recipe(batch_bits=6000, validation_batches=12, loss=CrossEntropy(log=True)),
        validation=validation(),
    )


def gepnet() -> None:
    """Train 6 iterations on 32 to 156 users."""
    ship(
        "gepnet",
        loads(symbols=1),
        lambda: uwb.GepNet(6, width=32),
        steps=2400,
        lr=0.003,
        recipe=Recipe(batch_bits=1500, validation_batches=24, loss=later_iterations(6)),
        validation=validation(),
    )


def gepnet_square() -> None:
    """Train 10 iterations on 8 users with Gaussian signatures of 8 chips."""
    ship(
        "gepnet_square",
        (square(), [12, 16]),
        lambda: uwb.GepNet(10, width=32, neighbours=None),
        steps=3600,
        lr=0.004,
        recipe=Recipe(batch_bits=2048, validation_batches=64, loss=CrossEntropy([0, 0, 0, 1, 1, 1, 1, 2, 2, 8])),
    )


if __name__ == "__main__":
    run_stages(__doc__, [learned_amp, oamp_net, gepnet, gepnet_square])
