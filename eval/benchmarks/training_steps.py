"""The speed of training steps with 48 users, as in `experiment=crowded`.

Only the public API is used, so that earlier releases can run the uncompiled cases.
"""

import statistics
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import torch
from lightning.pytorch import Callback
from torch import nn

import thiruwb_torch as uwb
from thiruwb_torch.training import Recipe, train

ITERATIONS = 12
SNR_DB = (10, 16)
CROWDED = uwb.Scenario(
    system=uwb.System(users=48, chips_per_frame=50, symbols=20, interferer_db=0),
    rake=uwb.Rake(10),
    score="all",
)
BATCH_BITS = 17 * 48 * 20  # the whole packets that the default of 16,000 bits takes
# These steps are not timed. The fifth compiles.
_WARM_UP = 7

Clock = Callable[[], float]


class GraphNetwork(uwb.IterativeDetector):
    """A network as a user might write it: AMP, with a small MLP for each bit."""

    def __init__(self, iterations: int = ITERATIONS, width: int = 16) -> None:
        super().__init__(iterations)
        self.layers = nn.Sequential(nn.Linear(3, width), nn.ReLU(), nn.Linear(width, 2))

    def iterate(self, observation: uwb.Observation, loop: uwb.Loop) -> Iterator[uwb.Iteration]:
        graph = observation.bit_graph()
        noise = observation.chip_noise_variance[:, None, None] / graph.energy
        mean = echo = torch.zeros_like(graph.matched)
        for _ in loop.steps:
            uncancelled = graph.multiply_squared(1 - mean**2, diagonal=False)
            interference = uncancelled / graph.energy**2
            residual = (graph.matched - graph.multiply(mean)) / graph.energy
            variance = noise + interference
            features = torch.stack([residual.abs(), mean.abs(), variance.log()], -1)
            onsager, scale = 2 * self.layers(features).sigmoid().movedim(-1, 0)
            residual = residual + onsager * interference * echo
            iteration = loop.decide(2 * scale * (mean + residual) / variance)
            yield iteration
            mean = torch.tanh(iteration.llr / 2)
            echo = residual / variance


def learned_amp(compile: bool = False, steps: int = 30, clock: Clock = time.perf_counter) -> float:
    """Return the bits per second at which `LearnedAmp` is trained."""
    return _bits_per_second(lambda: uwb.LearnedAmp(ITERATIONS), steps, compile, clock)


def own_network(compile: bool = False, steps: int = 30, clock: Clock = time.perf_counter) -> float:
    """Return the bits per second at which a user's network on the graph is trained."""
    return _bits_per_second(GraphNetwork, steps, compile, clock)


class _Stopwatch(Callback):
    """Notes the time at which each step ends."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.times: list[float] = []

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self.times.append(self.clock())


def _bits_per_second(build: Callable[[], uwb.Detector], steps: int, compile: bool, clock: Clock) -> float:
    """Return the median speed of whole steps of `train`, from drawing to logging."""
    stopwatch = _Stopwatch(clock)
    total = _WARM_UP + steps
    options: dict[str, Any] = {
        "recipe": Recipe(validation_batches=1, validate_every=total, views=False),
        "optimizer": lambda parameters: torch.optim.Adam(parameters, lr=1e-3),
        "trainer": {
            "max_steps": total,
            "callbacks": [stopwatch],
            "enable_progress_bar": False,
        },
        "device": "cpu",
    }
    if compile:
        options["compile"] = True
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no validation beat the start")
        # A fallback would give an uncompiled figure under the name of a compiled one.
        warnings.filterwarnings("error", "compile=true leaves")
        train(CROWDED, build(), SNR_DB, folder, **options)
    timed = stopwatch.times[_WARM_UP - 1 :]
    return BATCH_BITS / statistics.median(end - start for start, end in pairwise(timed))
