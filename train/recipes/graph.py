"""Remake the shipped weights of the detectors on the graph of bits: python train/graph.py [NAME …].

The names are those of the weights: learned_amp, oamp_net, gepnet and gepnet_square.
"""

import functools
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

import thiruwb_torch as uwb
from thiruwb_torch.training import CrossEntropy, Mix, Recipe, cosine_decay, train
from train.recipes.crowded import CROWDED, SHIPPED, SYSTEM, run_stages

# The sweeps in the manual have seeds under 100, and every purpose has a stream of its own.
SEED = 1000


def loads(symbols: int) -> list[Mix]:
    """Three bands of load, each at the SNRs where it makes some errors, on CM1 to CM3."""
    short = replace(CROWDED, system=replace(SYSTEM, symbols=symbols))
    bands = (("32:72", [8, 14]), ("72:120", [10, 15]), ("120:156", [13, 18]))
    return [Mix(short, {"system.users": users, "snr_db": snr_db, "channel": channels()}) for users, snr_db in bands]


@functools.cache
def channels() -> list[uwb.Channel]:
    """Drawing them anew would take most of each step. CM1 counts twice, and CM4 and 802.15.4a are never seen."""
    cm1, cm2, cm3 = (uwb.Ieee3a(model, taps=40).fixed(30_000, SEED) for model in (1, 2, 3))
    return [cm1, cm1, cm2, cm3]


def validation() -> dict[str, Any]:
    short = replace(CROWDED, system=replace(SYSTEM, symbols=4))
    cases = ((48, 10), (96, 11), (144, 15))
    return {f"{users}_users": Mix(short, {"system.users": users, "snr_db": snr_db}) for users, snr_db in cases}


def square(users: int = 8) -> uwb.Scenario:
    """As many chips as users, and signatures of independent Gaussian chips: the papers' MIMO system, for BPSK."""
    responses = torch.randn(100_000, users, generator=torch.Generator().manual_seed(SEED))
    system = uwb.System(users=users, frames_per_symbol=1, chips_per_frame=users + 1, symbols=1, interferer_db=0)
    return uwb.Scenario(system=system, channel=uwb.ChannelSet(responses), rake=uwb.Rake(), score="all")


def later_iterations(count: int) -> CrossEntropy:
    """Every doubling of the depth counts alike, and the first iterations little."""
    return CrossEntropy([min(1 / n, n / 16) for n in range(1, count + 1)], log=True)


def ship(
    name: str, source: Any, make: Callable[[], uwb.Detector], steps: int, lr: float, recipe: Recipe, **options: Any
) -> None:
    torch.manual_seed(SEED)
    options |= {
        "optimizer": functools.partial(torch.optim.Adam, lr=lr, betas=(0.9, 0.99)),
        "schedule": functools.partial(cosine_decay, steps=steps),
        "trainer": {"max_steps": steps, "gradient_clip_val": 1.0, "log_every_n_steps": 50},
        "recipe": replace(recipe, validate_every=steps // 8, views=False),
        "after_validation": lambda module: print(name, module.global_step, _losses(module), flush=True),
    }
    with tempfile.TemporaryDirectory() as folder:
        uwb.save_detector(train(source, make(), None, folder, seed=SEED, **options), SHIPPED / f"{name}.json")


def _losses(module: Any) -> dict[str, str]:
    metrics = module.trainer.callback_metrics
    return {key.removeprefix("validation/"): f"{float(metrics[key]):.4g}" for key in metrics if "validation" in key}


def learned_amp() -> None:
    short = replace(CROWDED, system=replace(SYSTEM, symbols=8))
    light = {"system.users": "2:48", "channel": channels(), "snr_db": [2, 14]}
    others: Sequence[dict[str, Any]] = (
        light | {"system.interferer_db": "-6.0:24"},
        light | {"system.users": "24:144", "snr_db": [2, 24]},
    )
    source = [*loads(4), *loads(4), *(Mix(short, settings) for settings in others)]
    recipe = Recipe(batch_bits=8000, validation_batches=24, loss=later_iterations(32))
    ship("learned_amp", source, lambda: uwb.LearnedAmp(32), 4800, 0.01, recipe, validation=validation())


def oamp_net() -> None:
    recipe = Recipe(batch_bits=6000, validation_batches=12, loss=CrossEntropy(log=True))
    ship("oamp_net", loads(4), lambda: uwb.OampNet(10), 1200, 0.01, recipe, validation=validation())


def gepnet() -> None:
    recipe = Recipe(batch_bits=1500, validation_batches=24, loss=later_iterations(6))
    ship("gepnet", loads(1), lambda: uwb.GepNet(6, width=32), 2400, 0.003, recipe, validation=validation())


def gepnet_square() -> None:
    recipe = Recipe(batch_bits=2048, validation_batches=64, loss=CrossEntropy([0, 0, 0, 1, 1, 1, 1, 2, 2, 8]))
    ship("gepnet_square", (square(), [12, 16]), lambda: uwb.GepNet(10, width=32, neighbours=None), 3600, 0.004, recipe)


if __name__ == "__main__":
    run_stages(learned_amp, oamp_net, gepnet, gepnet_square)
