"""The studies behind the docs: python eval/studies.py [NAME …]. Each prints a table; plots go to docs/images."""

import contextlib
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import torch
from matplotlib.figure import Figure

import thiruwb_torch as uwb
from thiruwb_torch.evaluation.results import Row

IMAGES = Path(__file__).parents[2] / "docs" / "images"
PAPER = uwb.Scenario(channel=uwb.Ieee3a(1).fixed(100))
CROWDED = uwb.Scenario(
    system=uwb.System(users=48, chips_per_frame=50, symbols=20, interferer_db=0), rake=uwb.Rake(10), score="all"
)


def print_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> None:
    names = list(header)
    lines: list[Iterable[object]] = [names, ["---"] * len(names), *rows]
    for row in lines:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def ber_text(results: uwb.Results, label: str, snr_db: float, iteration: int | None = None) -> str:
    ber = results.ber(label, snr_db, iteration)
    return f"{ber.value:.2e} ± {ber.margin / ber.value:.0%}" if ber.value else "no errors"


def bler_text(row: Row) -> str:
    return f"{row.block_errors} of {row.blocks:,}: {row.bler:.2%} ({row.bler_low:.2%} to {row.bler_high:.2%})"


def misprints() -> None:
    """What the two misprints that can be run do to the BER."""
    rows = []
    cases = [("paper, 10 dB", PAPER, 10, 2, 4 * 10**6), ("crowded, 12 dB", CROWDED, 12, 5, 2 * 10**6)]
    for name, scenario, snr_db, iterations, bits in cases:
        pairs: dict[str, list[uwb.PulseDetector]] = {
            "SIC": [uwb.SoftCancellation(as_printed=flag) for flag in (False, True)]
        }
        for threshold in (10, 0) if scenario is PAPER else ():
            pairs[f"Gaussian, T = {threshold}"] = [
                uwb.GaussianApproximation(threshold_db=threshold, as_printed=flag) for flag in (False, True)
            ]
        detectors = {
            f"{label} {n}": uwb.TurboDetector(pair[n], iterations) for label, pair in pairs.items() for n in (0, 1)
        }
        results = uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, bits))
        for label in pairs:
            ratio = results.ber(f"{label} 1", snr_db) / results.ber(f"{label} 0", snr_db)
            rows.append(
                (name, label, ber_text(results, f"{label} 0", snr_db), f"{ratio.value:.3f} ± {ratio.margin:.3f}")
            )
    print_table(("scenario", "detector", "corrected BER", "as printed / corrected"), rows)


def hybrid() -> None:
    """Hybrid against the Gaussian form at equal multiplications, where a pulse has about six colliders."""
    scenario = uwb.Scenario(
        system=uwb.System(users=12, chips_per_frame=110, symbols=50), channel=PAPER.channel, rake=uwb.Rake(10)
    )
    families: dict[str, uwb.PulseDetector] = {
        "SIC, true variance": uwb.SoftCancellation(true_variance=True),
        **{f"hybrid, δ = {n}": uwb.Hybrid(strongest=n) for n in (1, 3)},
        **{f"Gaussian, δ = {n}": uwb.GaussianApproximation(strongest=n) for n in (1, 3, 5)},
    }
    detectors = {label: uwb.TurboDetector(pulse, 4) for label, pulse in families.items()}
    results = uwb.evaluate(scenario, detectors, 10, stop=uwb.Stop(0, 400_000))
    observation = uwb.simulate(scenario, 100, torch.Generator().manual_seed(0)).observe(10)
    figure, rows = Figure(figsize=(6.4, 4.6), layout="constrained"), []
    axes = figure.add_subplot(
        xscale="log", yscale="log", xlabel="multiplications per user and bit", ylabel="BER of user 0"
    )
    for label, detector in detectors.items():
        cost = float(uwb.multiplications(detector, observation).float().mean())
        bers = [results.ber(label, 10, n) for n in range(1, 5)]
        style = "s--" if "Gaussian" in label else "o-"
        axes.errorbar(
            [cost * n for n in range(1, 5)],
            [b.value for b in bers],
            [b.margin for b in bers],
            fmt=style,
            ms=4,
            label=label,
        )
        rows.append((label, f"{cost:.0f}", *(ber_text(results, label, 10, n) for n in range(1, 5))))
    axes.axhline(results.ber("single_user", 10).value, color="black", linewidth=1, label="single-user bound")
    axes.set_title("K = 12, Nc = 110, CM1, first 10 taps, $E_0/\\sigma^2$ = 10 dB; iterations 1 to 4", fontsize=10)
    axes.grid(alpha=0.3)
    figure.legend(fontsize=8, loc="outside lower center", ncols=4)
    figure.savefig(IMAGES / "hybrid.png", dpi=130)
    print_table(("detector", "multiplications an iteration", 1, 2, 3, 4), rows)


def coded() -> None:
    """Blocks lost by 96 users with a four-state code, with the decoder inside the loop and after it."""
    system = replace(CROWDED.system, users=96, symbols=200)
    scenario = replace(CROWDED, system=system, fec=uwb.Convolutional(200))
    detectors = {"sic": uwb.TurboDetector(uwb.SoftCancellation(true_variance=True), 8)}
    runs = {
        name: uwb.evaluate(replace(scenario, decoder_in_loop=flag), detectors, points, stop=uwb.Stop(0, bits))
        for name, flag, points, bits in (("in the loop", True, "4:1:10", 300_000), ("after", False, "4:2:10", 100_000))
    }
    inside = runs["in the loop"]
    alone = replace(inside, rows=tuple(row for row in inside.rows if row.detector == "single_user"))
    drawn = {name: replace(run, rows=tuple(run.curve("sic"))) for name, run in runs.items()} | {"alone": alone}
    title = "96 users, each with the (5, 7) code on 200 symbols; SIC with its true variance"
    uwb.plot_ber(drawn, IMAGES / "coded.png", metric="bler", iterations=[], title=title)
    rows = [(name, row) for name, run in drawn.items() for row in run.rows]
    print_table(("decoder", "SNR dB", "blocks lost"), [(name, row.snr_db, bler_text(row)) for name, row in rows])


def learned_with_a_code() -> None:
    """Whether the values that were learned for `crowded` without a code still gain with one."""
    scenario = replace(CROWDED, system=replace(CROWDED.system, symbols=200), fec=uwb.Convolutional(200))
    plain = {"plain": uwb.SoftCancellation(), "true variance": uwb.SoftCancellation(true_variance=True)}
    detectors = {label: uwb.TurboDetector(pulse, 5) for label, pulse in plain.items()} | {
        "learned": uwb.load_detector()
    }
    rows = []
    for where, snr_db in (("after", 6), ("after", 8), ("in the loop", 4), ("in the loop", 6)):
        setting = replace(scenario, decoder_in_loop=where != "after")
        results = uwb.evaluate(setting, detectors, snr_db, stop=uwb.Stop(0, 400_000))
        rows.append((where, snr_db, *(bler_text(results.curve(label)[0]) for label in (*detectors, "single_user"))))
    print_table(("decoder", "SNR dB", *detectors, "alone"), rows)


def tutorial() -> None:
    """The tutorial's plots, from its own code."""
    page = (IMAGES.parent / "tutorial.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
        for plot in Path().glob("*.png"):
            shutil.copy(plot, IMAGES)


def serial() -> None:
    """The serial detector at its least delay against whole packets, with delays of up to a symbol and no guard."""
    system = uwb.System(users=12, chips_per_frame=20, symbols=40, guard=False, max_delay=60, interferer_db=0)
    detector, rake, variance = uwb.TurboDetector(uwb.SoftCancellation(), 3), uwb.Rake(10), 0.1
    generator = torch.Generator().manual_seed(0)
    lookaheads, errors = (0, 1, 2, 3), []
    for _ in range(10):
        link = system.draw_link(PAPER.channel, 100, generator)
        bits = link.random_bits(generator)
        received = link.transmit(bits) + link.random_noise(variance, generator)
        serials = [uwb.SerialDetector(detector, link, rake, variance, step=1, lookahead=n) for n in lookaheads]
        llrs = [detector(rake(received, link, variance)).llr, *(serial.push(received) for serial in serials)]
        errors.append(torch.stack([(llr * bits <= 0).float().mean((1, 2)) for llr in llrs]))
    whole, *others = torch.cat(errors, 1)
    rows = [("whole packet", link.chips, f"{whole.mean():.2e}", "")]
    for lookahead, one, rates in zip(lookaheads, serials, others, strict=True):
        ratio = rates.mean() / whole.mean()
        margin = 1.96 * (rates - ratio * whole).std() / len(whole) ** 0.5 / whole.mean()
        rows.append((f"lookahead {lookahead}", one.latency, f"{rates.mean():.2e}", f"{ratio:.3f} ± {margin:.3f}"))
    print_table(("detection", "delay, chips", "BER", "over whole packet"), rows)


def estimation_error() -> None:
    """BER at 10 dB in the paper's scenario when the receiver's taps are wrong."""
    detectors: dict[str, uwb.Detector] = {
        "rake": uwb.MrcRake(),
        "lmmse": uwb.Lmmse(),
        "sic": uwb.TurboDetector(uwb.SoftCancellation()),
        "exact": uwb.TurboDetector(uwb.Exact()),
    }
    rows = []
    for level in (None, -20, -15, -10, -5):
        results = uwb.evaluate(replace(PAPER, estimation_error_db=level), detectors, 10, stop=uwb.Stop(0.05, 2 * 10**6))
        rows.append(
            ("none" if level is None else f"{level} dB", *(ber_text(results, label, 10) for label in detectors))
        )
    print_table(("error", *detectors), rows)


def run_studies(*studies: Callable[[], None]) -> None:
    """Run those that the command line names, or all."""
    by_name = {study.__name__: study for study in studies}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"there is no study {unknown.pop()}; choose from {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        print(f"\n{name}: {by_name[name].__doc__}\n")
        by_name[name]()


if __name__ == "__main__":
    run_studies(misprints, hybrid, coded, learned_with_a_code, tutorial, serial, estimation_error)
