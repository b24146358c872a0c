"""Figures 2 to 4: the most collisions among the pulses of a bit."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import require_integer
from thiruwb_torch.frontend.rake import count_collisions
from thiruwb_torch.link.system import draws_own_links
from thiruwb_torch.reports.figures import COLOURS, new_axes, save_figure
from thiruwb_torch.reports.tables import write_csv
from thiruwb_torch.simulation.scenario import Scenario

# For each number of frames and threshold (None counts all), the counts as [packets, bits].
WorstCollisions = dict[tuple[int, float | None], np.ndarray]
_PACKETS_AT_ONCE = 8


def count_worst_collisions(
    scenario: Scenario,
    seed: int,
    device: torch.device,
    frames_per_symbol: int | Sequence[int],
    thresholds_db: float | Sequence[float | None] | None,
    packets: int,
) -> WorstCollisions:
    """The chips per bit stay those of the scenario. All cases share their channels, and all thresholds their hops."""
    chips_per_bit = scenario.system.frames_per_symbol * scenario.system.chips_per_frame
    packets = require_integer("packets", packets, 32)
    # A subclass's `draw_link` may lack this argument, and is only ever used with the default.
    shaping = {} if draws_own_links(scenario.system) else {"pulse": scenario.pulse}
    parts: dict[tuple[int, float | None], list[np.ndarray]] = {}
    for frames in frames_per_symbol if isinstance(frames_per_symbol, Sequence) else [frames_per_symbol]:
        frames = require_integer("frames_per_symbol", frames, maximum=chips_per_bit)
        system = replace(scenario.system, frames_per_symbol=frames, chips_per_frame=chips_per_bit // frames)
        for done in range(0, packets, _PACKETS_AT_ONCE):
            generator = sampling.stream(seed, "collisions", done, device=device)
            link = system.draw_link(scenario.channel, min(_PACKETS_AT_ONCE, packets - done), generator, **shaping)
            for threshold in thresholds_db if isinstance(thresholds_db, Sequence) else [thresholds_db]:
                worst = count_collisions(link, scenario.rake, threshold).unflatten(2, (-1, frames)).amax(3)
                # The first and last symbols lack neighbours on one side.
                inner = worst[:, :, 1:-1] if system.symbols > 2 else worst
                parts.setdefault((frames, threshold), []).append(inner.flatten(1).cpu().numpy())
    return {case: np.concatenate(counts) for case, counts in parts.items()}


def write_collision_figure(worst: WorstCollisions, folder: Path, name: str) -> None:
    figure, axes = new_axes("most collisions among a bit's pulses", "empirical CDF")
    rows = []
    for index, ((frames, threshold), counts) in enumerate(worst.items()):
        cdf = np.bincount(counts.ravel()).cumsum() / counts.size
        case = f"$N_f$ = {frames}, " + ("all collisions" if threshold is None else f"T = {threshold:g} dB")
        label = f"{case} (median {np.median(counts):g})"
        axes.step(np.arange(len(cdf)), cdf, where="post", color=COLOURS[index % len(COLOURS)], label=label)
        rows += [
            {"frames_per_symbol": frames, "threshold_db": threshold, "collisions": n, "cdf": p}
            for n, p in enumerate(cdf)
        ]
    axes.set(xlim=(0, None), ylim=(0, 1.02))
    figure.legend(fontsize=8, loc="outside upper center", ncols=2)
    save_figure(figure, folder / f"{name}.png", folder / f"{name}.pdf")
    write_csv(folder / f"{name}.csv", rows)
