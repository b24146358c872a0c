"""Measure the share of a sweep's time that goes to its guards against accidents.

The share is far below the noise between two runs, so the guards are timed inside one.
"""

import argparse
import contextlib
import importlib
import statistics
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch

import thiruwb_torch as uwb
from eval.benchmarks import workloads

# Each guard, by the module that calls it.
GUARDS = (
    "evaluation.sweep_checks.rehearse_in",
    "evaluation.routes.watch_over",
    "evaluation.routes.require_no_edits",
    "_support.trees.note_shared",
    "detectors.base.may_stand_in",
    "detectors.turbo.may_stand_in",
    "detectors.iterative.is_hooked",
)
CROWDED = workloads.scenario(**workloads.CROWDED)
OWN_SIC = uwb.TurboDetector(workloads.OwnSic())
# The scenario, the detectors, the SNR points and the bits of each sweep.
SWEEPS: dict[str, tuple[uwb.Scenario, dict[str, uwb.Detector], list[int], int]] = {
    "the default sweep": (workloads.scenario(), workloads.DEFAULT_DETECTORS, workloads.EIGHT_POINTS, 10**6),
    "a user's own SIC, one point": (workloads.scenario(), {"own": OWN_SIC}, [10], 10**6),
    "a user's own SIC, eight points": (workloads.scenario(), {"own": OWN_SIC}, workloads.EIGHT_POINTS, 10**6),
    "amp with 48 users": (CROWDED, {"amp": uwb.Amp()}, [10], 10**6),
    "chip_sic with 48 users": (CROWDED, dict(workloads.CHIP_SIC), [10], 300_000),
}


@contextlib.contextmanager
def timed_guards() -> Iterator[list[float]]:
    """Yield a list that gets the seconds of each call of a guard."""
    seconds: list[float] = []

    def timed(guard: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = guard(*arguments)
            seconds.append(time.perf_counter() - began)
            return result

        return call

    with contextlib.ExitStack() as stack:
        for path in GUARDS:
            module_name, _, name = path.rpartition(".")
            module = importlib.import_module(f"thiruwb_torch.{module_name}")
            stack.enter_context(mock.patch.object(module, name, timed(getattr(module, name))))
        yield seconds


def share_of_the_guards(name: str) -> float:
    scenario, detectors, snr_db, bits = SWEEPS[name]
    with timed_guards() as seconds:
        began = time.perf_counter()
        uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, bits), device="cpu")
        return sum(seconds) / (time.perf_counter() - began)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="of each sweep (default: %(default)s)")
    repeats = parser.parse_args().repeats
    torch.set_num_threads(1)
    print("| sweep | time in the guards |\n|---|---|")
    for name in SWEEPS:
        share = statistics.median(share_of_the_guards(name) for _ in range(repeats))
        print(f"| {name} | {100 * share:.1f} % |", flush=True)


if __name__ == "__main__":
    main()
