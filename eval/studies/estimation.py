"""Studies of channels that the receiver does not know. Each prints a table."""

import argparse
import itertools
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import special

import thiruwb_torch as uwb
from eval.studies.common import PAPER, ber_text, crowded_with, print_table, ratio_text, summary
from tests.captures.air import errors_against_told


def paper() -> None:
    """Set each way of estimating from 8 pilots against known taps, in the paper's scenario."""
    with_pilots = replace(PAPER, system=uwb.System(pilots=8))
    detectors = {"sic": uwb.TurboDetector(uwb.SoftCancellation())}
    snr_db = [8, 10]
    runs = {}
    for mode, prior in (("known", True), ("pilots", False), ("pilots", True), ("turbo", False), ("turbo", True)):
        scenario = replace(with_pilots, estimation=mode, estimation_prior=prior)
        runs[mode, prior] = uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, 600_000))

    known = runs["known", True]
    rows = []
    for (mode, prior), results in runs.items():
        cells = []
        for point in results.curve("sic"):
            ratio = results.ber("sic", point.snr_db) / known.ber("sic", point.snr_db)
            cells += [f"{point.ber:.2e}", ratio_text(ratio), f"{point.tap_mse or 0:.3f}"]
        rows.append((mode, prior, *cells))
    columns = [f"{what} at {snr} dB" for snr, what in itertools.product(snr_db, ("BER", "ratio", "MSE"))]
    print_table(("estimation", "prior", *columns), rows)


def crowded() -> None:
    """Measure the BER of 48 users at 10 dB, for each number of pilots and of rounds of estimation."""
    detectors = {"chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), 6, damping=0.3)}

    def cell(pilots: int, mode: str, rounds: int) -> str:
        scenario = replace(crowded_with(symbols=200, pilots=pilots), estimation=mode, estimation_rounds=rounds)
        results = uwb.evaluate(scenario, detectors, 10, stop=uwb.Stop(0, 290_000), block_packets=4)
        return ber_text(results, "chip_sic", 10)

    print("known:", cell(pilots=8, mode="known", rounds=1))
    columns = (("pilots", 1), ("turbo", 1), ("turbo", 3))
    rows = []
    for pilots in (2, 4, 8, 16):
        rows.append([pilots, *(cell(pilots, mode, rounds) for mode, rounds in columns)])
    print_table(("pilots", *columns), rows)


def estimation_error() -> None:
    """Measure the BER at 10 dB in the paper's scenario when the receiver's taps are wrong."""
    detectors: dict[str, uwb.Detector] = {
        "rake": uwb.MrcRake(),
        "lmmse": uwb.Lmmse(),
        "sic": uwb.TurboDetector(uwb.SoftCancellation()),
        "exact": uwb.TurboDetector(uwb.Exact()),
    }
    rows = []
    for error_db in (None, -20, -15, -10, -5):
        scenario = replace(PAPER, estimation_error_db=error_db)
        results = uwb.evaluate(scenario, detectors, 10, stop=uwb.Stop(0.05, 2 * 10**6))
        name = "none" if error_db is None else f"{error_db} dB"
        rows.append((name, *(ber_text(results, label, 10) for label in detectors)))
    print_table(("error", *detectors), rows)


def recordings(responses: Path) -> None:
    """Set detection from pilots in made recordings against a receiver that is told everything."""
    channel = uwb.ChannelSet(torch.tensor(np.load(responses)))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for symbols, trials in ((200, 60), (1000, 20)):
            counts = [errors_against_told(channel, Path(folder), seed, symbols, snr_db=9.6) for seed in range(trials)]
            bits, errors, when_told, when_told_weaker = np.sum(counts, 0)
            # The ratio of the amplitudes at which a lone user would have those two error rates.
            loss_db = 20 * np.log10(special.ndtri(when_told / bits) / special.ndtri(errors / bits))
            rows.append((symbols, bits, errors, when_told, when_told_weaker, f"{loss_db:.2f}"))
    print_table(("symbols", "bits", "errors", "when told", "when told, at 0.5 dB less", "loss, dB"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="study", metavar="STUDY", required=True)
    studies = {study.__name__: study for study in (paper, crowded, estimation_error)}
    for name, study in studies.items():
        commands.add_parser(name, help=summary(study))
    with_file = commands.add_parser("recordings", help=summary(recordings))
    with_file.add_argument("responses", type=Path, help="a .npy file of impulse responses, [responses, taps]")
    options = parser.parse_args()
    if options.study == "recordings":
        recordings(options.responses)
    else:
        studies[options.study]()


if __name__ == "__main__":
    main()
