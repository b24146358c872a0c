"""Plot each detector's errors against its time and multiplications, under three loads.

Each classical rival's constants are tuned for each load and depth on seed 1, and all detectors are then counted on
seed 2, with channels drawn anew. The sweeps are kept in runs/choosing, so a stage that has run is not repeated.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import thiruwb_torch as uwb
from eval.studies.common import allow_untrained_settings, crowded_with, grid, print_table, run_stages
from thiruwb_torch.reports.figures import detector_style

FOLDER = Path("runs/choosing")
LEAST_ERRORS = 100
TUNING_SEED = 1
COUNTING_SEED = 2
COST_LABELS = {
    "time": "microseconds for each bit, simulation included",
    "multiplications": "multiplications for each bit",
}
Constants = dict[str, float]


class Load(NamedTuple):
    snr_db: float
    tuning_bits: int  # for a family whose effort is 1


class Family(NamedTuple):
    """A kind of detector, with the depths at which it is counted and the constants that are tried."""

    make: Callable[..., uwb.Detector]  # from a depth and constants
    depths: Mapping[int, Sequence[int]]  # by the number of users
    constants: Sequence[Constants] = ({},)
    effort: float = 1.0  # its share of the bits: a cheap detector can be tuned and counted on more


class Point(NamedTuple):
    """A family's errors at one depth, with its best constants."""

    name: str
    constants: Constants
    row: uwb.Row


def shipped(name: str, make: Callable[[int], uwb.Detector]) -> Callable[[int], uwb.Detector]:
    return lambda depth: uwb.load_detector(name, detector=make(depth))


def ep_on_the_graph(depth: int, damping: float) -> uwb.Detector:
    # The idle network's weights are part of what a folder records.
    torch.manual_seed(0)
    return uwb.GepNet(depth, bypass=True, damping=damping)


def turbo(kind: Callable[[], uwb.PulseDetector], loop: type = uwb.TurboDetector) -> Callable[..., uwb.Detector]:
    return lambda depth, damping: loop(kind(), depth, damping=damping)


# By the number of users.
LOADS = {48: Load(12, 1_000_000), 96: Load(12, 400_000), 144: Load(16, 300_000)}
AMP_DEPTHS = {48: (4, 6, 8, 12, 24), 96: (8, 12, 24, 48), 144: (16, 24, 48, 96)}
FAMILIES = {
    "amp": Family(
        uwb.Amp,
        depths=AMP_DEPTHS,
        constants=grid(onsager=(0.2, 0.4, 0.6, 0.8, 0.9, 1.0, 1.05), damping=(0.1, 0.2, 0.4)),
        effort=3,
    ),
    "learned_amp": Family(
        shipped("learned_amp", uwb.LearnedAmp),
        depths=AMP_DEPTHS | {144: (12, 16, 24, 48)},
        effort=3,
    ),
    "ep on the graph": Family(
        ep_on_the_graph,
        depths={48: (2, 3, 6), 96: (3, 6, 12), 144: (4, 6, 12)},
        constants=grid(damping=(0.1, 0.3, 0.5, 0.7)),
    ),
    "gepnet": Family(
        shipped("gepnet", lambda depth: uwb.GepNet(depth, width=32)),
        depths={48: (2, 3), 96: (3, 6), 144: (4, 6)},
    ),
    "oamp_net": Family(lambda _: uwb.load_detector("oamp_net"), depths=dict.fromkeys(LOADS, (10,))),
    "chip_sic": Family(
        turbo(uwb.ChipCancellation),
        depths={48: (4, 6), 96: (10, 20), 144: (20, 40)},
        constants=grid(damping=(0.1, 0.25, 0.4)),
        effort=0.5,
    ),
    "chip_layered": Family(
        turbo(uwb.ChipCancellation, uwb.LayeredDetector),
        depths={48: (3, 4), 96: (6, 12), 144: (12, 24)},
        constants=grid(damping=(0.0, 0.15, 0.3)),
        effort=0.5,
    ),
    "ep": Family(
        uwb.ExpectationPropagation,
        depths={48: (3,), 96: (6,), 144: (8,)},
        constants=grid(damping=(0.2, 0.5, 0.7)),
        effort=0.3,
    ),
    "sic": Family(
        turbo(lambda: uwb.SoftCancellation(true_variance=True)),
        depths={48: (5, 10, 20)},
        constants=grid(damping=(0.0, 0.15, 0.3, 0.5)),
        effort=0.3,
    ),
    "learned": Family(lambda _: uwb.load_detector(), depths={48: (5,)}),
}


def families_at(users: int) -> dict[str, Family]:
    return {name: family for name, family in FAMILIES.items() if users in family.depths}


def swept(name: str, users: int, detectors: dict[str, uwb.Detector], bits: float, seed: int) -> uwb.Results:
    return uwb.evaluate(
        crowded_with(users=users),
        detectors,
        LOADS[users].snr_db,
        stop=uwb.Stop(0, round(bits)),
        seed=seed,
        matched_filter=True,
        output_dir=FOLDER / f"{name}_{users}",
    )


def tuned(name: str, users: int) -> dict[int, Constants]:
    """Return, for each depth of a family, the constants with the fewest errors."""
    family = FAMILIES[name]
    depths = family.depths[users]
    if len(family.constants) == 1:
        return dict.fromkeys(depths, family.constants[0])
    candidates = {json.dumps(constants): family.make(max(depths), **constants) for constants in family.constants}
    bits = family.effort * LOADS[users].tuning_bits
    results = swept(f"tuning_{name}", users, candidates, bits, TUNING_SEED)
    best = {}
    for depth in depths:
        bers = [results.ber(label, iteration=depth).value for label in candidates]
        best[depth] = family.constants[bers.index(min(bers))]
    return best


def counted(name: str, users: int) -> list[Point]:
    """Return a point for each depth of a family. Each has at least 100 errors, on the same packets."""
    family = FAMILIES[name]
    best = tuned(name, users)
    # Of the depths that share constants the deepest is kept, as its run holds the shallower ones.
    detectors = {json.dumps(constants): family.make(depth, **constants) for depth, constants in best.items()}
    bits = 2 * family.effort * LOADS[users].tuning_bits
    while True:
        results = swept(name, users, detectors, bits, COUNTING_SEED)
        rows = [results.curve(json.dumps(constants), depth)[0] for depth, constants in best.items()]
        fewest = min(row.errors for row in rows)
        if fewest >= LEAST_ERRORS:
            return [Point(name, best[row.iteration], row) for row in rows]
        growth = min(4, 1.15 * LEAST_ERRORS / max(fewest, 1))
        bits = max(row.bits for row in rows) * growth


def microseconds_per_bit(users: int, detectors: list[uwb.Detector]) -> list[float]:
    """Return each detector's least time in three sweeps. They take turns, so that a slow spell hits all."""
    times = [1e6 / 20_000] * len(detectors)  # a guess, which only sizes the first sweeps
    for turn in range(3):
        for place, detector in enumerate(detectors):
            stop = uwb.Stop(0, max(40_000, round(400_000 / times[place])))
            results = uwb.evaluate(crowded_with(users=users), {"a": detector}, LOADS[users].snr_db, stop=stop)
            measured = 1e6 / results.timing["bits_per_second"]
            times[place] = measured if turn == 0 else min(times[place], measured)
    return times


def costs_of(users: int, points: list[Point]) -> dict[str, list[float]]:
    """Return each point's microseconds and multiplications for a bit."""
    file = FOLDER / f"costs_{users}.json"
    if file.exists():
        return json.loads(file.read_text())
    detectors = [FAMILIES[point.name].make(point.row.iteration, **point.constants) for point in points]
    costs = {"time": microseconds_per_bit(users, detectors), "multiplications": []}
    observation = uwb.simulate(crowded_with(users=users), 1, torch.Generator().manual_seed(0)).observe(12)
    for detector in detectors:
        per_iteration = float(uwb.multiplications(detector, observation).float().mean())
        costs["multiplications"].append(detector.iterations * per_iteration)
    file.write_text(json.dumps(costs))
    return costs


def draw_family(axes: Axes, name: str, points: list[Point], costs: list[float]) -> None:
    """Draw the points of that family against their costs, each marked with its depth."""
    places = [place for place, point in enumerate(points) if point.name == name]
    xs = [costs[place] for place in places]
    rows = [points[place].row for place in places]
    below = [row.ber - row.ber_low for row in rows]
    above = [row.ber_high - row.ber for row in rows]
    style: dict[str, Any] = detector_style(name) | {"markersize": 4, "linewidth": 1.2, "elinewidth": 0.7}
    axes.errorbar(xs, [row.ber for row in rows], [below, above], label=name, **style)
    for x, row in zip(xs, rows, strict=True):
        depth = str(row.iteration)
        axes.annotate(depth, (x, row.ber), (4, 3), textcoords="offset points", fontsize=7, color=style["color"])


def label_of_2_3_or_5(x: float, _position: int) -> str:
    """Label only those minor ticks of a logarithmic axis that begin with 2, 3 or 5."""
    first_digit = f"{x:e}"[0]
    return f"{x:g}" if first_digit in "235" else ""


def print_points(points: list[Point], costs: dict[str, list[float]]) -> None:
    rows = []
    for (name, constants, row), time, work in zip(points, costs["time"], costs["multiplications"], strict=True):
        ber = f"{row.ber:.2e} ({row.ber_low:.2e} to {row.ber_high:.2e})"
        rows.append((name, row.iteration, constants, f"{time:.1f}", f"{work:.0f}", row.errors, ber))
    print_table(("detector", "iterations", "constants", "µs", "multiplications", "errors", "BER"), rows)


def tune() -> None:
    """Only tune the constants."""
    for users in LOADS:
        for name in families_at(users):
            tuned(name, users)


def count() -> None:
    """Tune the constants, and count the errors."""
    for users in LOADS:
        for name in families_at(users):
            counted(name, users)


def draw() -> None:
    """Tune, count and time the detectors, print every point, and draw runs/choosing/choosing.png."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(2, len(LOADS), sharey=True)
    for column, (users, load) in enumerate(LOADS.items()):
        points = []
        for name in families_at(users):
            points += counted(name, users)
        costs = costs_of(users, points)
        bound = uwb.load_results(FOLDER / f"amp_{users}").ber("matched_filter").value
        for axes, (cost, label) in zip(panels[:, column], COST_LABELS.items(), strict=True):
            for name in families_at(users):
                draw_family(axes, name, points, costs[cost])
            axes.axhline(bound, color="black", linestyle=":", linewidth=1, label="matched-filter bound")
            axes.set(xscale="log", yscale="log", xlabel=label, ylim=(2e-5, 3e-2))
            axes.grid(alpha=0.3)
        title = f"{users} users at {load.snr_db} dB"
        top = panels[0, column]
        top.set_title(title)
        top.xaxis.set_major_formatter("{x:g}")
        top.xaxis.set_minor_formatter(label_of_2_3_or_5)
        print(f"\n{title}; the bound is {bound:.1e}\n")
        print_points(points, costs)
    for axes in panels[:, 0]:
        axes.set_ylabel("bit error rate")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=9)
    figure.savefig(FOLDER / "choosing.png", dpi=110)


if __name__ == "__main__":
    allow_untrained_settings()
    run_stages(__doc__, [tune, count, draw], default=[draw])
