"""Measure speed and memory, as ratios within one run. `make benchmark` runs this.

The cases take turns, so that a slow spell of the machine hits both sides of a ratio. Each ratio is the median over
the repeats. Peak memory is measured apart, in a fresh process for each case.
"""

import argparse
import importlib.util
import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import torch

import thiruwb_torch as uwb
from eval.benchmarks import workloads
from eval.benchmarks.workloads import CASES, Speed
from eval.gpu.reporting import agreement
from eval.gpu.reporting.outcome import FAILED
from eval.gpu.traffic import count_block
from thiruwb_torch._support.devices import resolve_device

# What is compared, the case, and the case that it is measured against.
ROWS = [
    ("paper's scenario, SIC, one SNR point / baseline", "one point", "baseline"),
    ("one point, compiled / baseline", "one point compiled", "baseline"),
    ("eight points / baseline", "eight points", "baseline"),
    ("eight points, compiled / baseline", "eight points compiled", "baseline"),
    ("Gaussian (T = 10), one point / baseline", "gaussian", "baseline"),
    ("exact, one point / baseline", "exact", "baseline"),
    ("SIC, one point, every symbol detected / baseline", "one point unscreened", "baseline"),
    ("a user's own SIC, one point / baseline", "own sic", "baseline"),
    ("exact, one point, every symbol detected / baseline", "exact unscreened", "baseline"),
    ("one point, delays and no guard / baseline", "asynchronous", "baseline"),
    ("lmmse / baseline", "lmmse", "baseline"),
    ("lmmse, delays and no guard / baseline", "lmmse asynchronous", "baseline"),
    ("time of an iteration on crowded, chip_sic / sic", "crowded sic alone", "crowded chip_sic alone"),
    ("time of a sweep on crowded, chip_sic / sic", "crowded", "crowded chip_sic"),
    ("time of a sweep on crowded, six iterations of amp / of sic", "crowded sic 6", "crowded amp 6"),
    ("time of a sweep on crowded, six iterations of learned_amp / of amp", "crowded amp 6", "crowded learned_amp 6"),
    ("searches: time of a sweep with 96 users, search / amp", "96 users amp", "96 users search"),
    ("searches: k_best alone / Sionna's K-best, both of width 64", "k_best", "k_best sionna"),
    ("on chips: time of chip_sic / sic, all users scored, one point", "all scored", "chips"),
    ("on chips: the same, eight points", "all scored, eight points", "chips, eight points"),
    ("on chips: time with turbo estimation / known taps, all users scored, one point", "all scored", "all estimated"),
    ("on chips: the same, eight points", "all scored, eight points", "all estimated, eight points"),
    ("on chips: time of chip_sic with impulses and a tone / without", "chips", "chips impaired"),
    ("on chips: time of sic with impulses and a tone / without", "all scored", "all scored, impaired"),
    (
        "on chips: time of chip_robust / chip_sic, 16 users, three impairments",
        "16 users chip_sic",
        "16 users chip_robust",
    ),
    ("on chips: time of chip_learned / chip_sic, the same", "16 users chip_sic", "16 users chip_learned"),
    ("the default sweep, compiled / eager", "sweep compiled", "sweep cm1 fixed"),
    ("SIC alone / Sionna's MMSE-PIC, a general complex MIMO detector", "sic alone", "sionna"),
    ("SIC alone, compiled / the same", "sic alone compiled", "sionna"),
    ("decoder: BCJR, 16 states / Sionna's", "bcjr", "bcjr sionna"),
    ("decoder: max-log BCJR / Sionna's", "max-log", "max-log sionna"),
    ("decoder: sum-product, 20 iterations / Sionna's", "ldpc", "ldpc sionna"),
    ("decoder: time per bit of BCJR, 10000 bits / 1000", "bcjr", "bcjr 10000 bits"),
    ("decoder: time per bit of sum-product, 5000 bits / 500", "ldpc", "ldpc 5000 bits"),
    ("time of the exact detector alone / SIC alone", "sic alone", "exact alone"),
    ("time of the default sweep, CM1 drawn anew / fixed", "sweep cm1 fixed", "sweep cm1 anew"),
    ("time of the default sweep, CM4 drawn anew / fixed", "sweep cm4 fixed", "sweep cm4 anew"),
    ("time of one SIC point, CM1 drawn anew / fixed", "one point", "one point anew"),
    ("time of one Gaussian point, CM1 drawn anew / fixed", "gaussian", "gaussian anew"),
    ("time of eight SIC points, CM1 drawn anew / fixed", "eight points", "sic cm1 anew"),
    ("time of eight SIC points, CM4 drawn anew / fixed", "sic cm4 fixed", "sic cm4 anew"),
    ("time per bit, crowded / paper's scenario with all users scored", "5 users", "crowded"),
    ("time per bit, a training step on crowded / evaluating it", "crowded", "training step"),
    ("time per bit, 2000 symbols / 200", "one point", "2000 symbols"),
    ("time per bit, 50 users / 5 at the same load", "5 users", "50 users"),
    ("time per bit, 200 users / 20 at the same load", "20 users", "200 users"),
    ("unknown channel: time with taps from pilots / known taps", "one point", "pilots"),
    ("unknown channel: time with turbo estimation / known taps", "one point", "turbo estimation"),
    ("unknown channel: time per bit, 2000 symbols / 200", "turbo estimation", "turbo estimation, 2000 symbols"),
    ("unknown channel: time per sample to find users, 10 M / 1 M", "users in 1 M samples", "users in 10 M samples"),
    ("unknown channel: time per sample to find frames, 20 M / 2 M", "frames in 2 M samples", "frames in 20 M samples"),
    ("sampling: time per bit of a user's SIC, 8 antennas / 1", "own sic", "own sic, 8 antennas"),
    ("sampling: time per bit of a user's SIC, doublets at 8 samples a chip / 1", "own sic", "own sic, doublets"),
    ("sampling: time per bit of amp on crowded, 8 antennas / 1", "crowded amp 6", "crowded amp, 8 antennas"),
    ("sampling: time per bit of chip_sic, 8 antennas / 1", "chips", "chips, 8 antennas"),
    ("sampling: time per bit with turbo estimation, 8 antennas / 1", "turbo estimation", "estimation, 8 antennas"),
    ("time per bit, 400 taps and 250 fingers / 40 and 25", "one point", "400 taps"),
]


def peak_megabytes(name: str) -> float:
    """Return how far a case raises the resident memory of a process that has only imported the library."""
    before = _peak_bytes()
    CASES[name]()(0.5)
    return (_peak_bytes() - before) / 2**20


def _peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def check_against_the_cpu(device: torch.device) -> None:
    """Require a device to give the CPU's LLRs on the same packets, and its BER on other packets."""
    outcomes = [agreement.same_llrs(device), agreement.same_ber(device, False), agreement.same_ber(device, True)]
    for outcome in outcomes:
        if outcome.status == FAILED:
            sys.exit(f"{device} fails the check against the CPU. {outcome.summary}")
    print(f"{device} agrees with the CPU in its LLRs and its BER.")


def print_traffic() -> None:
    if not importlib.util.find_spec("triton"):
        print("\nTriton is not installed, so the compiled blocks are left out: pip install '.[gpu-check]'")
    print("\n| one GPU-sized block | | scored bits | launches | memory traffic, GB |\n|---|---|---|---|---|")
    for name, (setting, detectors, snr_db, compile) in workloads.gpu_blocks().items():
        for how, bits, launches, moved in count_block(setting, detectors, snr_db, compile):
            print(f"| {name} | {how} | {bits:,} | {launches:,} | {moved / 1e9:.1f} |", flush=True)


def measure_memory(names: list[str]) -> dict[str, float]:
    """Return the peak megabytes of each eager case, from a fresh process for each."""
    eager = [name for name in names if "compiled" not in name]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return dict(zip(eager, pool.map(peak_megabytes, eager), strict=True))


def measure_speeds(names: list[str], seconds: float, repeats: int) -> list[dict[str, Speed]]:
    """Set up and warm up every case. Then run them in turns, and return the speeds of each repeat."""
    runs = {}
    for name in names:
        began = time.perf_counter()
        runs[name] = CASES[name]()
        runs[name](0.2)
        print(f"{name}: ready in {time.perf_counter() - began:.0f} s", file=sys.stderr, flush=True)
    measured = []
    for _ in range(repeats):
        measured.append({name: run(seconds) for name, run in runs.items()})
    return measured


def print_ratios(rows: list[tuple[str, str, str]], measured: list[dict[str, Speed]]) -> None:
    print("| ratio | median | range |\n|---|---|---|")
    for label, case, reference in rows:
        ratios = [repeat[case].bits_per_second / repeat[reference].bits_per_second for repeat in measured]
        print(f"| {label} | {statistics.median(ratios):.3g} | {min(ratios):.3g} to {max(ratios):.3g} |")


def print_cases(names: list[str], measured: list[dict[str, Speed]], memory: dict[str, float]) -> None:
    print("\n| case | bits a second | peak MB | BER |\n|---|---|---|---|")
    for name in names:
        speed = statistics.median(repeat[name].bits_per_second for repeat in measured)
        ber = statistics.mean(repeat[name].ber for repeat in measured)
        peak = f"{memory[name]:.0f}" if name in memory else "-"
        print(f"| {name} | {speed:,.0f} | {peak} | {ber:.2e} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5, help="of each case (default: %(default)s)")
    parser.add_argument("--seconds", type=float, default=1.5, help="for each case and repeat (default: %(default)s)")
    parser.add_argument("--only", default="", metavar="TEXT", help="keep the rows that hold this text; or `traffic`")
    parser.add_argument("--device", default="cpu", help="of the toolkit; the baseline and Sionna stay on the CPU")
    options = parser.parse_args()
    try:
        device = resolve_device(options.device)
    except uwb.InputError as error:
        parser.error(str(error))
    workloads.DEVICE = device
    if device.type != "cpu":
        check_against_the_cpu(device)
    if options.only == "traffic":
        print_traffic()
        return

    rows = [(label, case, reference) for label, case, reference in ROWS if options.only in label]
    if not importlib.util.find_spec("sionna"):
        print("Sionna is not installed, so its rows are left out: pip install '.[sionna]'")
        rows = [(label, case, reference) for label, case, reference in rows if "sionna" not in reference]
    names = []
    for _, case, reference in rows:
        names += [case, reference]
    names = list(dict.fromkeys(names))

    # Memory comes first, while this process is small: a child starts from its parent's peak.
    memory = measure_memory(names) if device.type == "cpu" else {}
    measured = measure_speeds(names, options.seconds, options.repeats)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {device}\n")
    print_ratios(rows, measured)
    print_cases(names, measured, memory)
    if not options.only:
        print_traffic()


if __name__ == "__main__":
    main()
