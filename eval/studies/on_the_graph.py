"""Studies of the detectors on the graph of bits. Each prints a table, and plots go to docs/images."""

import itertools
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

import thiruwb_torch as uwb
from eval.studies.common import (
    IMAGES,
    allow_untrained_settings,
    ber_text,
    best_of,
    crowded_with,
    print_table,
    ratio_text,
    run_stages,
)

COUNTING_SEED = 2


class Case(NamedTuple):
    scenario: uwb.Scenario
    snr_db: float
    iterations: int
    bits: int


def learned_amp(iterations: int) -> uwb.Detector:
    return uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(iterations))


def gains() -> None:
    """Set learned_amp against amp at equal iterations, with amp at its defaults and tuned for each case."""
    full = crowded_with(users=144)
    near_far = replace(crowded_with(users=16, interferer_db=20), score="first")
    cases = {
        "48 users": Case(crowded_with(users=48), 12, 6, 3_000_000),
        "72 users": Case(crowded_with(users=72), 12, 8, 1_500_000),
        "96 users": Case(crowded_with(users=96), 12, 12, 1_500_000),
        "120 users": Case(crowded_with(users=120), 14, 16, 1_500_000),
        "144 users": Case(full, 16, 24, 3_000_000),
        "144 users, CM4": Case(replace(full, channel=uwb.Ieee3a(4, taps=40)), 11, 8, 600_000),
        "144 users, 802.15.4a CM1": Case(replace(full, channel=uwb.Ieee4a(1, taps=40)), 11, 4, 400_000),
        "96 users, delays, no guard": Case(crowded_with(users=96, guard=False, max_delay=249), 11, 4, 400_000),
        "16 users, the others 20 dB up": Case(near_far, 8, 6, 30_000),
    }
    constants = list(itertools.product((0.2, 0.4, 0.6, 0.8, 0.9, 1), (0.05, 0.2)))
    rows = []
    for name, (scenario, snr_db, iterations, bits) in cases.items():
        candidates: dict[str, uwb.Detector] = {
            f"{onsager}, {damping}": uwb.Amp(iterations, onsager=onsager, damping=damping)
            for onsager, damping in constants
        }
        best = best_of(scenario, candidates, snr_db, round(bits / 3))
        detectors = {"amp": uwb.Amp(iterations), "tuned": candidates[best], "learned": learned_amp(iterations)}
        results = uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, bits), seed=COUNTING_SEED)
        bers = [ber_text(results, label, snr_db) for label in detectors]
        errors = results.curve("learned")[0].errors
        ratios = [ratio_text(results.ber(rival) / results.ber("learned")) for rival in ("amp", "tuned")]
        rows.append((name, snr_db, iterations, best, *bers, errors, *ratios))
    settings = ("case", "dB", "iterations", "constants")
    print_table((*settings, "amp", "tuned", "learned_amp", "errors", "over amp", "over tuned"), rows)


def _kinds_of_error(detector: uwb.Detector, observation: uwb.Observation, sent: Tensor) -> Tensor:
    """Count all errors, the symbols that have any, the errors that were avoidable, and those still moving."""
    graph = observation.bit_graph()

    def fit(bits: Tensor) -> Tensor:
        """Return each symbol's log-likelihood, up to a constant and a positive factor."""
        return (bits * (2 * graph.matched - graph.multiply(bits))).sum(1)

    *_, before, decided = detector(observation).llr_by_iteration.sign()
    errors = (decided != sent).sum(1)
    sent_is_likelier = fit(sent) > fit(decided)
    is_moving = (before != decided).any(1)
    counts = (errors, errors > 0, errors[sent_is_likelier], errors[is_moving])
    return torch.stack([count.sum() for count in counts])


@torch.no_grad()
def floor() -> None:
    """Show where AMP's last errors lie, and whether the most likely bits would have had them too."""
    rows = []
    for users, snr_db, iterations in ((96, 12, 24), (144, 16, 48)):
        detectors: dict[str, uwb.Detector] = {
            f"amp, onsager={onsager}": uwb.Amp(iterations, onsager=onsager) for onsager in (0.9, 1.0, 1.1)
        }
        detectors["learned_amp"] = learned_amp(iterations)
        totals = {label: torch.zeros(4) for label in detectors}
        generator = torch.Generator().manual_seed(COUNTING_SEED)
        symbols = 0
        while symbols * users < 1_200_000:
            packets = uwb.simulate(crowded_with(users=users), 4, generator)
            observation = packets.observe(snr_db)
            symbols += packets.bits[:, 0].numel()
            for label, detector in detectors.items():
                totals[label] += _kinds_of_error(detector, observation, packets.bits)
        for label, (errors, failed, avoidable, moving) in totals.items():
            ber = errors / symbols / users
            shares = (f"{failed / symbols:.2%}", f"{avoidable / errors:.0%}", f"{moving / errors:.0%}")
            rows.append((users, label, int(errors), f"{ber:.1e}", *shares))
    print_table(("users", "detector", "errors", "BER", "symbols", "the sent bits are likelier", "still moving"), rows)


def calibration() -> None:
    """Set the errors that the last LLRs predict against those counted, for unsure bits and for sure ones."""
    rows = []
    for users, snr_db, iterations in ((48, 8, 6), (48, 10, 6), (96, 10, 12), (144, 14, 24)):
        scenario = crowded_with(users=users)
        for label, detector in (("amp", uwb.Amp(iterations)), ("learned_amp", learned_amp(iterations))):
            inspection = uwb.inspect_llrs(scenario, detector, snr_db, bits=300_000, seed=COUNTING_SEED)
            margins = torch.tensor(inspection.llr[-1])  # negative where the bit is wrong
            cells = []
            for low, high in ((0, 2), (2, 5), (5, 1e9)):
                band = margins[(margins.abs() >= low) & (margins.abs() < high)]
                predicted = torch.sigmoid(-band.abs()).sum()
                counted = (band < 0).sum()
                cells.append(f"{predicted:.0f} / {counted}")
            rows.append((users, snr_db, label, *cells))
    print_table(("users", "dB", "detector", "|Λ| under 2", "2 to 5", "over 5"), rows)


def square() -> None:
    """Set GEPNet against EP, with 8 users on 8 chips and Gaussian signatures."""
    system = uwb.System(users=8, frames_per_symbol=1, chips_per_frame=9, symbols=1, interferer_db=0)
    signatures = torch.randn(500_000, 8, generator=torch.Generator().manual_seed(2))
    scenario = uwb.Scenario(system=system, channel=uwb.ChannelSet(signatures), rake=uwb.Rake(), score="all")
    # With its network bypassed, GEPNet is EP.
    candidates: dict[str, uwb.Detector] = {
        str(damping): uwb.GepNet(10, bypass=True, damping=damping) for damping in (0.6, 0.7, 0.8, 0.85, 0.9)
    }
    rows = []
    for snr_db, bits in ((12, 200_000), (15, 600_000)):
        best = best_of(scenario, candidates, snr_db, bits)
        detectors = {"ep": candidates[best], "gepnet": uwb.load_detector("gepnet_square"), "optimal": uwb.Optimal()}
        results = uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, bits), seed=COUNTING_SEED)
        bers = [ber_text(results, label, snr_db) for label in detectors]
        gain = results.ber("ep") / results.ber("gepnet")
        rows.append((snr_db, best, *bers, ratio_text(gain)))
    print_table(("SNR dB", "EP's damping", "EP", "GEPNet", "optimal", "times fewer"), rows)


def state_evolution() -> None:
    """Draw the plot of experiment=state_evolution."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "thiruwb_torch.cli.evaluate", "experiment=state_evolution"]
        subprocess.run([*command, f"output_dir='{folder}'"], check=True, stdout=subprocess.DEVNULL)
        shutil.copy(f"{folder}/by_iteration.png", IMAGES / "state_evolution.png")


if __name__ == "__main__":
    allow_untrained_settings()
    run_stages(__doc__, [gains, floor, calibration, square, state_evolution])
