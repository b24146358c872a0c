"""The studies of unknown channels: python eval/estimation.py paper | crowded | recordings RESPONSES.npy"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from scipy import special

import thiruwb_torch as uwb
from eval.studies.common import CROWDED, PAPER, ber_text, print_table
from tests.captures.air import errors_against_told


def paper() -> None:
    base, detectors = replace(PAPER, system=uwb.System(pilots=8)), {"sic": uwb.TurboDetector(uwb.SoftCancellation())}
    runs = {
        (mode, prior): uwb.evaluate(
            replace(base, estimation=mode, estimation_prior=prior), detectors, [8, 10], stop=uwb.Stop(0, 600_000)
        )
        for mode, prior in (("known", True), ("pilots", False), ("pilots", True), ("turbo", False), ("turbo", True))
    }

    def cells(results: uwb.Results, index: int) -> tuple[str, ...]:
        row = results.curve("sic")[index]
        ratio = results.ber("sic", row.snr_db) / runs["known", True].ber("sic", row.snr_db)
        return f"{row.ber:.2e}", f"{ratio.value:.2f} ± {ratio.margin:.2f}", f"{row.tap_mse or 0:.3f}"

    header = ("estimation", "prior", *(f"{what} at {snr} dB" for snr in (8, 10) for what in ("BER", "ratio", "MSE")))
    print_table(header, ((*key, *cells(results, 0), *cells(results, 1)) for key, results in runs.items()))


def crowded() -> None:
    detectors = {"chip_sic": uwb.TurboDetector(uwb.ChipCancellation(), 6, damping=0.3)}

    def cell(pilots: int, mode: str, rounds: int) -> str:
        system = replace(CROWDED.system, symbols=200, pilots=pilots)
        scenario = replace(CROWDED, system=system, estimation=mode, estimation_rounds=rounds)
        return ber_text(
            uwb.evaluate(scenario, detectors, 10, stop=uwb.Stop(0, 290_000), block_packets=4), "chip_sic", 10
        )

    print("known:", cell(8, "known", 1))
    modes = (("pilots", 1), ("turbo", 1), ("turbo", 3))
    print_table(("pilots", *modes), ((pilots, *(cell(pilots, *mode) for mode in modes)) for pilots in (2, 4, 8, 16)))


def recordings(path: str) -> None:
    channel, rows = uwb.ChannelSet(torch.tensor(np.load(path))), []
    with tempfile.TemporaryDirectory() as folder:
        for symbols, trials in ((200, 60), (1000, 20)):
            counts = np.sum(
                [errors_against_told(channel, Path(folder), seed, symbols, 9.6) for seed in range(trials)], 0
            )
            loss_db = 20 * np.log10(special.ndtri(counts[2] / counts[0]) / special.ndtri(counts[1] / counts[0]))
            rows.append((symbols, *counts, f"{loss_db:.2f}"))
    print_table(("symbols", "bits", "errors", "when told", "when told, at 0.5 dB less", "loss, dB"), rows)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in ("paper", "crowded", "recordings"):
        sys.exit(__doc__)
    globals()[sys.argv[1]](*sys.argv[2:])
