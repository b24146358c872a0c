"""Errors against time and multiplications under three loads: python eval/choosing.py [tune] [count] [draw].

Each classical rival's constants are tuned for each load and depth on seed 1, and all detectors are then counted on
seed 2, with channels drawn anew. The sweeps are kept in runs/choosing, so a stage that has run is not repeated.
"""

import itertools
import json
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

import thiruwb_torch as uwb
from eval.studies.common import CROWDED, IMAGES, print_table
from thiruwb_torch.reports.figures import detector_style

FOLDER = Path("runs/choosing")
LEAST_ERRORS = 100
# The users, their SNR, and the bits that a detector gets at most in tuning.
LOADS = {48: (12, 1_000_000), 96: (12, 400_000), 144: (16, 300_000)}


class Family(NamedTuple):
    make: Callable[..., uwb.Detector]  # from a depth and constants
    depths: Mapping[int, Sequence[int]]  # by load
    constants: Sequence[dict[str, float]] = ({},)
    effort: float = 1.0  # its share of the bits: a cheap detector can be tuned and counted on more


def grid(**values: Sequence[float]) -> list[dict[str, float]]:
    return [dict(zip(values, chosen, strict=True)) for chosen in itertools.product(*values.values())]


def shipped(name: str, make: Callable[[int], uwb.Detector]) -> Callable[[int], uwb.Detector]:
    return lambda depth: uwb.load_detector(name, detector=make(depth))


def ep_on_the_graph(depth: int, damping: float) -> uwb.Detector:
    # The idle network's weights are part of what a folder records.
    torch.manual_seed(0)
    return uwb.GepNet(depth, bypass=True, damping=damping)


def turbo(kind: Callable[[], uwb.PulseDetector], loop: type = uwb.TurboDetector) -> Callable[..., uwb.Detector]:
    return lambda depth, damping: loop(kind(), depth, damping=damping)


AMP_DEPTHS = {48: (4, 6, 8, 12, 24), 96: (8, 12, 24, 48), 144: (16, 24, 48, 96)}
FAMILIES = {
    "amp": Family(uwb.Amp, AMP_DEPTHS, grid(onsager=(0.2, 0.4, 0.6, 0.8, 0.9, 1.0, 1.05), damping=(0.1, 0.2, 0.4)), 3),
    "learned_amp": Family(shipped("learned_amp", uwb.LearnedAmp), AMP_DEPTHS | {144: (12, 16, 24, 48)}, effort=3),
    "ep on the graph": Family(
        ep_on_the_graph,
        {48: (2, 3, 6), 96: (3, 6, 12), 144: (4, 6, 12)},
        grid(damping=(0.1, 0.3, 0.5, 0.7)),
    ),
    "gepnet": Family(
        shipped("gepnet", lambda depth: uwb.GepNet(depth, width=32)), {48: (2, 3), 96: (3, 6), 144: (4, 6)}
    ),
    "oamp_net": Family(lambda _: uwb.load_detector("oamp_net"), dict.fromkeys(LOADS, (10,))),
    "chip_sic": Family(
        turbo(uwb.ChipCancellation), {48: (4, 6), 96: (10, 20), 144: (20, 40)}, grid(damping=(0.1, 0.25, 0.4)), 0.5
    ),
    "chip_layered": Family(
        turbo(uwb.ChipCancellation, uwb.LayeredDetector),
        {48: (3, 4), 96: (6, 12), 144: (12, 24)},
        grid(damping=(0.0, 0.15, 0.3)),
        0.5,
    ),
    "ep": Family(uwb.ExpectationPropagation, {48: (3,), 96: (6,), 144: (8,)}, grid(damping=(0.2, 0.5, 0.7)), 0.3),
    "sic": Family(
        turbo(lambda: uwb.SoftCancellation(true_variance=True)),
        {48: (5, 10, 20)},
        grid(damping=(0.0, 0.15, 0.3, 0.5)),
        0.3,
    ),
    "learned": Family(lambda _: uwb.load_detector(), {48: (5,)}),
}


def scenario(users: int) -> uwb.Scenario:
    return replace(CROWDED, system=replace(CROWDED.system, users=users))


def swept(name: str, users: int, detectors: dict[str, uwb.Detector], bits: float, seed: int) -> uwb.Results:
    options: dict[str, Any] = {"stop": uwb.Stop(0, round(bits)), "seed": seed, "matched_filter": True}
    return uwb.evaluate(scenario(users), detectors, LOADS[users][0], output_dir=FOLDER / f"{name}_{users}", **options)


def tuned(users: int) -> dict[tuple[str, int], dict[str, float]]:
    """Return the constants with the fewest errors, for each family and depth."""
    best = {}
    for name, family in FAMILIES.items():
        if (depths := family.depths.get(users)) and len(family.constants) > 1:
            candidates = {json.dumps(one): family.make(max(depths), **one) for one in family.constants}
            results = swept(f"tuning_{name}", users, candidates, family.effort * LOADS[users][1], 1)
        for depth in depths or ():
            scores = [results.ber(json.dumps(one), None, depth).value for one in family.constants if one] or [0]
            best[name, depth] = family.constants[scores.index(min(scores))]
    return best


def counted(users: int) -> list[dict[str, Any]]:
    """Return a point for each family and depth. Each has at least 100 errors, on the same packets."""
    best, points = tuned(users), []
    for name, family in FAMILIES.items():
        chosen = {depth: best[name, depth] for depth in family.depths.get(users, ())}
        # A deeper run holds the shallower ones with the same constants.
        detectors = {json.dumps(one): family.make(depth, **one) for depth, one in chosen.items()}
        bits, rows = 2 * family.effort * LOADS[users][1], []
        while detectors:
            results = swept(name, users, detectors, bits, 2)
            rows = [results.curve(json.dumps(one), depth)[0] for depth, one in chosen.items()]
            if (fewest := min(row.errors for row in rows)) >= LEAST_ERRORS:
                break
            bits = max(row.bits for row in rows) * min(4, 1.15 * LEAST_ERRORS / max(fewest, 1))
        points += [{"name": name, "constants": chosen[row.iteration], "row": row} for row in rows]
    return points


def costs(users: int, points: list[dict[str, Any]]) -> dict[str, list[float]]:
    """Return each point's microseconds for a bit, as the least of three sweeps, and its multiplications."""
    if (file := FOLDER / f"costs_{users}.json").exists():
        return json.loads(file.read_text())
    detectors = [FAMILIES[point["name"]].make(point["row"].iteration, **point["constants"]) for point in points]
    times = [1e6 / 20_000] * len(points)
    for turn, (place, detector) in itertools.product(range(3), enumerate(detectors)):
        stop = uwb.Stop(0, max(40_000, round(400_000 / times[place])))
        speed = uwb.evaluate(scenario(users), {"a": detector}, LOADS[users][0], stop=stop).timing["bits_per_second"]
        times[place] = min(times[place], 1e6 / speed) if turn else 1e6 / speed
    observation = uwb.simulate(scenario(users), 1, torch.Generator().manual_seed(0)).observe(12)
    work = [one.iterations * float(uwb.multiplications(one, observation).float().mean()) for one in detectors]
    file.write_text(json.dumps(found := {"time": times, "multiplications": work}))
    return found


def draw() -> None:
    figure = Figure(figsize=(11, 7), layout="constrained")
    panels = figure.subplots(2, len(LOADS), sharey=True)
    labels = {
        "time": "microseconds for each bit, simulation included",
        "multiplications": "multiplications for each bit",
    }
    for column, (users, (snr_db, _)) in enumerate(LOADS.items()):
        points = counted(users)
        spent, bound = costs(users, points), uwb.load_results(FOLDER / f"amp_{users}").ber("matched_filter").value
        for axes, (cost, label) in zip(panels[:, column], labels.items(), strict=True):
            for name in dict.fromkeys(point["name"] for point in points):
                xs, rows = zip(
                    *[(x, one["row"]) for x, one in zip(spent[cost], points, strict=True) if one["name"] == name],
                    strict=True,
                )
                spread = [[row.ber - row.ber_low for row in rows], [row.ber_high - row.ber for row in rows]]
                style = detector_style(name) | {"markersize": 4, "linewidth": 1.2, "elinewidth": 0.7}
                axes.errorbar(xs, [row.ber for row in rows], spread, label=name, **style)
                for x, row in zip(xs, rows, strict=True):
                    axes.annotate(
                        str(row.iteration),
                        (x, row.ber),
                        (4, 3),
                        textcoords="offset points",
                        fontsize=7,
                        color=style["color"],
                    )
            axes.axhline(bound, color="black", linestyle=":", linewidth=1, label="matched-filter bound")
            axes.set(xscale="log", yscale="log", xlabel=label, ylim=(2e-5, 3e-2))
            axes.grid(alpha=0.3)
        panels[0, column].set_title(f"{users} users at {snr_db} dB")
        panels[0, column].xaxis.set_major_formatter("{x:g}")
        panels[0, column].xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "235" else "")
        print(f"\n{users} users at {snr_db} dB; the bound is {bound:.1e}\n")
        print_table(
            ("detector", "iterations", "constants", "µs", "multiplications", "errors", "BER"), _cells(points, spent)
        )
    for axes in panels[:, 0]:
        axes.set_ylabel("bit error rate")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6, fontsize=9)
    figure.savefig(IMAGES / "choosing.png", dpi=110)


def _cells(points: list[dict[str, Any]], spent: dict[str, list[float]]) -> list[tuple[object, ...]]:
    return [
        (
            point["name"],
            row.iteration,
            point["constants"],
            f"{time:.1f}",
            f"{work:.0f}",
            row.errors,
            f"{row.ber:.2e} ({row.ber_low:.2e} to {row.ber_high:.2e})",
        )
        for point, time, work in zip(points, *spent.values(), strict=True)
        for row in [point["row"]]
    ]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*far outside")
    stages: dict[str, Callable[[int], object]] = {"tune": tuned, "count": counted}
    if unknown := set(sys.argv[1:]) - {*stages, "draw"}:
        sys.exit(f"there is no stage {unknown.pop()}; choose from tune, count and draw")
    for stage, users in itertools.product([name for name in sys.argv[1:] if name in stages], LOADS):
        stages[stage](users)
    if "draw" in sys.argv[1:] or not sys.argv[1:]:
        draw()
