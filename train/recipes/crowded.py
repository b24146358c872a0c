"""Regenerate the shipped values for `crowded`, and the tables that compare them: python train/crowded.py [STAGE …].

`fit` trains and rewrites the shipped crowded.json. `compare` sets those values against plain SIC on
shared draws. `imperfect` trains again with wrong channel estimates, to see what that wins back.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import thiruwb_torch as uwb

SHIPPED = Path(__file__).parents[2] / "thiruwb_torch" / "detectors" / "shipped"
SYSTEM = uwb.System(users=48, chips_per_frame=50, symbols=20, interferer_db=0)
CROWDED = uwb.Scenario(system=SYSTEM, rake=uwb.Rake(10), score="all")
SNR_DB = 12


def sic(iterations: int = 5, damping: float = 0.0, true_variance: bool = False) -> uwb.TurboDetector:
    return uwb.TurboDetector(uwb.SoftCancellation(true_variance=true_variance), iterations, damping=damping)


def trained(*overrides: str, experiment: str = "crowded") -> uwb.Detector:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "thiruwb_torch.cli.train",
            f"experiment={experiment}",
            f"output_dir='{folder}'",
        ]
        subprocess.run([*command, *overrides], check=True)
        return uwb.load_detector(Path(folder) / "best.ckpt")


def print_comparison(
    scenario: uwb.Scenario, detectors: Mapping[str, uwb.Detector], snr_db: Sequence[float], bits: int
) -> None:
    """Each detector's BER, and how many times fewer errors it makes than the first."""
    results, plain = uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, bits)), next(iter(detectors))
    print(f"\n{scenario.system.users} users, {bits:,} bits\n")
    print("| SNR dB | detector | BER | times fewer errors |\n|---|---|---|---|")
    for snr in snr_db:
        for label in dict.fromkeys(row.detector for row in results.rows):
            ber, gain = results.ber(label, snr), results.ber(plain, snr) / results.ber(label, snr)
            print(
                f"| {snr} | {label} | {ber.value:.2e} ± {ber.margin:.1e} | {gain.value:.2f} ± {gain.margin:.2f} |",
                flush=True,
            )


def fit() -> None:
    uwb.save_detector(trained(), SHIPPED / "crowded.json")


def compare() -> None:
    # The damping is chosen on other draws than those it is scored on.
    candidates = {str(damping): sic(damping=damping) for damping in (0.05, 0.1, 0.15, 0.2, 0.3)}
    search = uwb.evaluate(CROWDED, candidates, SNR_DB, stop=uwb.Stop(0, 10**6), seed=1)
    best = min(candidates, key=lambda label: search.ber(label, SNR_DB).value)
    pair = {"plain": sic(), "learned": uwb.load_detector()}
    others = {
        f"best fixed damping, {best}": candidates[best],
        "true variance": sic(true_variance=True),
        "plain, 10 iterations": sic(10),
        "plain, 20 iterations": sic(20),
    }
    print_comparison(CROWDED, pair | others, [SNR_DB], 4 * 10**6)
    for users in (48, 32):
        print_comparison(replace(CROWDED, system=replace(SYSTEM, users=users)), pair, [4, 8, 12, 16, 20], 2 * 10**6)


def imperfect() -> None:
    detectors = {
        "plain": sic(),
        "shipped": uwb.load_detector(),
        "trained with the error": trained("estimation_error_db=-15"),
    }
    print_comparison(replace(CROWDED, estimation_error_db=-15), detectors, [SNR_DB], 2 * 10**6)


def run_stages(*stages: Callable[[], None]) -> None:
    by_name = {stage.__name__: stage for stage in stages}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"there is no stage {unknown.pop()}; choose from {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        by_name[name]()


if __name__ == "__main__":
    run_stages(fit, compare, imperfect)
