"""Measure the search: its errors and time, its LLRs, and how far a load can go.

The search's constants were chosen on seeds under 100. Rivals are tuned on seed 1, and everything is counted on seed
100. The sweeps are kept in runs/search, so a stage that has run is not repeated.
"""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import thiruwb_torch as uwb
from eval.studies.common import (
    IMAGES,
    allow_untrained_settings,
    ber_text,
    best_of,
    crowded_with,
    grid,
    print_row,
    print_table,
    ratio_text,
    run_stages,
)
from thiruwb_torch._support.memory import reserve_scratch_memory
from thiruwb_torch.reports.figures import detector_style

FOLDER = Path("runs/search")
SEED = 100
CASES = uwb.suite()
# The users of each point in the plot, with its most bits.
LOADS = {48: 10**6, 96: 10**6, 128: 500_000, 160: 500_000, 176: 300_000, 192: 150_000, 208: 80_000, 224: 40_000}
Detectors = Mapping[str, uwb.Detector]


def learned_amp(iterations: int) -> uwb.Detector:
    return uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(iterations))


def counted(name: str, detectors: Detectors, bits: int, folder: str = "") -> uwb.Results:
    """Count some detectors on a case of the suite, with fresh channels."""
    case = CASES[name]
    stop = uwb.Stop(0, bits)
    output_dir = FOLDER / (folder or name)
    return uwb.evaluate(case.scenario, detectors, case.snr_db, stop=stop, seed=SEED, output_dir=output_dir)


@torch.no_grad()
def relative_times(name: str, detectors: Detectors, bits: int) -> dict[str, float]:
    """Return each detector's CPU time over the first's. They take turns, on the same packets.

    The time includes the making of a detector's view, as on the board, and not the drawing of the channels.
    """
    case = CASES[name]
    system = case.scenario.system
    # About as many as a sweep on a CPU takes at once.
    packets = round(2**21 / (system.symbols * system.users**2))
    seconds = dict.fromkeys(detectors, 0.0)
    _heap = reserve_scratch_memory()  # as a sweep does
    for turn in range(bits // (packets * system.users * system.symbols)):
        for label, detector in detectors.items():
            sent = uwb.simulate(case.scenario, packets, torch.Generator().manual_seed(SEED + turn))
            receiver = case.scenario.receiver(detector)
            began = time.process_time()
            receiver(sent.observe(case.snr_db))
            seconds[label] += time.process_time() - began
    unit = next(iter(seconds.values()))
    return {label: total / unit for label, total in seconds.items()}


def with_interval(row: uwb.Row) -> str:
    return f"{row.ber:.1e} ({row.ber_low:.1e} to {row.ber_high:.1e})"


def errors() -> None:
    """Count the default search's errors with 144 users, which are too rare for the board."""
    (row,) = counted("users_144", {"search": uwb.Search()}, 21_000_000).curve("search")
    print_table(("bits", "errors", "BER"), [(f"{row.bits:,}", row.errors, with_interval(row))])


def tuned_amp(name: str, depth: int) -> uwb.Detector:
    """Return AMP with the constants that have the fewest errors at this depth."""
    case = CASES[name]
    settings = grid(onsager=(0.8, 0.9, 1.0), damping=(0.1, 0.3))
    candidates: dict[str, uwb.Detector] = {str(one): uwb.Amp(depth, **one) for one in settings}  # type: ignore[arg-type]
    return candidates[best_of(case.scenario, candidates, case.snr_db, 300_000)]


def equal_time() -> None:
    """Set the search beside AMP and learned_amp, at three times the board's depth, which takes about as long."""
    for name, bits, timed_bits in (("users_96", 2_500_000, 600_000), ("users_144", 600_000, 300_000)):
        depth = CASES[name].iterations
        detectors = {
            "search": uwb.Search(),
            "search, width 8": uwb.Search(width=8),
            "search after learned_amp 16": uwb.Search(learned_amp(16)),
            f"learned_amp {3 * depth}": learned_amp(3 * depth),
            f"amp {3 * depth}": tuned_amp(name, 3 * depth),
        }
        results = counted(name, detectors, bits, folder=f"{name}_rivals")
        times = relative_times(name, detectors, timed_bits)
        print_table((name, "errors", "BER", "time", "symbols searched"))
        for label in detectors:
            (row,) = results.curve(label)
            searched = f"{max(row.shares.values()):.0%}" if row.shares else ""
            print_row(label, row.errors, with_interval(row), f"{times[label]:.2f}", searched)


def calibration() -> None:
    """Set the errors that the search's LLRs predict against those that are counted."""
    print_table(("users", "SNR dB", "bits", "counted", "predicted"))
    for users, snr_db, packets in ((48, 8, 200), (96, 6, 30), (96, 9, 100), (96, 12, 1500), (144, 12, 300)):
        generator = torch.Generator().manual_seed(SEED)
        bits = errors = 0
        predicted = 0.0
        for _ in range(packets // 10):
            sent = uwb.simulate(crowded_with(users=users), 10, generator)
            llr = uwb.Search()(sent.observe(snr_db)).llr
            bits += llr.numel()
            errors += int((llr * sent.bits < 0).sum())
            predicted += float(torch.sigmoid(-llr.abs()).sum())
        print_row(users, snr_db, f"{bits:,}", errors, round(predicted))


def coded_detectors() -> Detectors:
    """Return the rivals on the coded case at two depths, each at its best damping, and the searches after them."""
    case = CASES["coded"]
    families = {
        "chip_sic": lambda depth, damping: uwb.TurboDetector(uwb.ChipCancellation(), depth, damping=damping),
        "amp": lambda depth, damping: uwb.Amp(depth, damping=damping),
    }
    detectors = {}
    for name, make in families.items():
        for depth in (8, 16):
            candidates = {f"{damping}": make(depth, damping) for damping in (0.0, 0.15, 0.3)}
            best = candidates[best_of(case.scenario, dict(candidates), case.snr_db, 100_000)]
            detectors[f"{name} {depth}"] = best
            if depth == 8:
                detectors[f"search after {name} {depth}"] = uwb.Search(best)
    return detectors | {"search": uwb.Search()}


def coded() -> None:
    """Try the search against chip_sic, with a decoder in the loop."""
    detectors = coded_detectors()
    results = counted("coded", detectors, 400_000)
    times = relative_times("coded", detectors, 200_000)
    print_table(("detector", "BER", "over chip_sic 8", "time"))
    for label in detectors:
        ratio = ratio_text(results.ber(label) / results.ber("chip_sic 8"))
        print_row(label, ber_text(results, label, CASES["coded"].snr_db), ratio, f"{times[label]:.1f}")


def rows_by_load() -> dict[str, list[uwb.Row]]:
    """Return each curve's row at each of `LOADS`."""
    detectors = {
        "sic": uwb.TurboDetector(uwb.SoftCancellation(true_variance=True), 24, damping=0.3),
        "amp": uwb.Amp(24),
        "learned_amp": learned_amp(24),
        "search": uwb.Search(),
        "ml": uwb.EstimatedOptimum(),
    }
    rows: dict[str, list[uwb.Row]] = {label: [] for label in (*detectors, "matched_filter")}
    for users, bits in LOADS.items():
        scenario = crowded_with(users=users)
        folder = FOLDER / f"load_{users}"
        stop = uwb.Stop(0.3, bits)
        results = uwb.evaluate(scenario, detectors, 14, stop=stop, seed=SEED, output_dir=folder)
        for label, curve in rows.items():
            curve += results.curve(label)
    return rows


def draw_curve(axes: Axes, label: str, rows: list[uwb.Row]) -> None:
    """Draw the points that have errors with their intervals, and for the others an arrow from the upper limit."""
    style: dict[str, Any] = detector_style(label) | {"markersize": 5}
    name = label
    if label == "ml":
        style |= {"color": "black", "linestyle": ":", "marker": "."}
        name = "ml (an estimate of the optimum)"
    points = [(users, row) for users, row in zip(LOADS, rows, strict=True) if row.errors]
    bers = [row.ber for _, row in points]
    below = [row.ber - row.ber_low for _, row in points]
    above = [row.ber_high - row.ber for _, row in points]
    axes.errorbar([users for users, _ in points], bers, [below, above], label=name, elinewidth=0.7, **style)
    # Arrows at one load would hide each other.
    nudge = {"search": -1.5, "ml": 1.5}.get(label, 0)
    for users, row in zip(LOADS, rows, strict=True):
        if not row.errors:
            axes.errorbar(users + nudge, row.ber_high, 0.4 * row.ber_high, uplims=True, color=style["color"])


def load() -> None:
    """Plot the BER against the users at 14 dB, in docs/images/load.png."""
    rows = rows_by_load()
    bound = rows.pop("matched_filter")[0].ber
    figure = Figure(figsize=(7, 4.8), layout="constrained")
    axes = figure.subplots()
    for label, curve in rows.items():
        draw_curve(axes, label, curve)
    axes.axhline(bound, color="grey", linestyle="--", linewidth=1, label="matched-filter bound")
    axes.set(yscale="log", xlabel="users", ylabel="bit error rate", xticks=list(LOADS))
    axes.set_title("crowded at 14 dB. An arrow is the upper limit of a point without errors.", fontsize="medium")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=3)
    figure.savefig(IMAGES / "load.png", dpi=110)

    print_table(("users", *rows, "unsettled in search", "unsettled in ml"))
    for users, *at_load in zip(LOADS, *rows.values(), strict=True):
        unsettled = [f"{row.shares['unsettled']:.1%}" for row in at_load if row.shares]
        print_row(users, *(f"{row.ber:.1e} ({row.errors})" for row in at_load), *unsettled)


if __name__ == "__main__":
    allow_untrained_settings()
    run_stages(__doc__, [errors, equal_time, calibration, coded, load])
