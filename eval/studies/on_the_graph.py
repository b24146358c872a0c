"""The studies of the detectors on the graph of bits: python eval/on_the_graph.py [NAME …]. Each prints a table."""

import shutil
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace

import torch

import thiruwb_torch as uwb
from eval.studies.choosing import scenario
from eval.studies.common import IMAGES, ber_text, print_table, run_studies


def learned_amp(depth: int) -> uwb.Detector:
    return uwb.load_detector("learned_amp", detector=uwb.LearnedAmp(depth))


def ratio_text(results: uwb.Results, one: str, other: str) -> str:
    ratio = results.ber(one) / results.ber(other)
    return f"{ratio.value:.2f} ± {ratio.margin:.2f}"


def gains() -> None:
    """learned_amp against amp at equal iterations, with amp at its defaults and tuned for each case on another seed."""
    crowded, complex_taps = scenario(96), uwb.Ieee4a(1, taps=40)
    cases = {
        "48 users": (scenario(48), 12, 6, 3e6),
        "72 users": (scenario(72), 12, 8, 1.5e6),
        "96 users": (crowded, 12, 12, 1.5e6),
        "120 users": (scenario(120), 14, 16, 1.5e6),
        "144 users": (scenario(144), 16, 24, 3e6),
        "144 users, CM4": (replace(scenario(144), channel=uwb.Ieee3a(4, taps=40)), 11, 8, 6e5),
        "144 users, 802.15.4a CM1": (replace(scenario(144), channel=complex_taps), 11, 4, 4e5),
        "96 users, delays, no guard": (
            replace(crowded, system=replace(crowded.system, guard=False, max_delay=249)),
            11,
            4,
            4e5,
        ),
        "16 users, the others 20 dB up": (
            replace(crowded, system=replace(crowded.system, users=16, interferer_db=20), score="first"),
            8,
            6,
            3e4,
        ),
    }
    rows = []
    for name, (setting, snr_db, depth, bits) in cases.items():
        candidates = {
            f"{c}, {d}": uwb.Amp(depth, onsager=c, damping=d) for c in (0.2, 0.4, 0.6, 0.8, 0.9, 1) for d in (0.05, 0.2)
        }
        search = uwb.evaluate(setting, candidates, snr_db, stop=uwb.Stop(0, round(bits / 3)), seed=1)
        best = min(candidates, key=lambda label: search.ber(label).value)
        detectors = {"amp": uwb.Amp(depth), "tuned": candidates[best], "learned": learned_amp(depth)}
        results = uwb.evaluate(setting, detectors, snr_db, stop=uwb.Stop(0, round(bits)), seed=2)
        found = [ber_text(results, label, snr_db) for label in detectors]
        ratios = [ratio_text(results, rival, "learned") for rival in ("amp", "tuned")]
        rows.append((name, snr_db, depth, best, *found, results.curve("learned")[0].errors, *ratios))
    header = (
        "case",
        "dB",
        "iterations",
        "constants",
        "amp",
        "tuned",
        "learned_amp",
        "errors",
        "over amp",
        "over tuned",
    )
    print_table(header, rows)


@torch.no_grad()
def floor() -> None:
    """Where AMP's last errors lie, and whether the most likely bits would have had them too."""
    rows = []
    for users, snr_db, depth in ((96, 12, 24), (144, 16, 48)):
        detectors = {f"amp, onsager={c}": uwb.Amp(depth, onsager=c) for c in (0.9, 1.0, 1.1)}
        totals = {label: torch.zeros(4) for label in (*detectors, "learned_amp")}
        generator, symbols = torch.Generator().manual_seed(2), 0
        while symbols * users < 1_200_000:
            packets = uwb.simulate(scenario(users), 4, generator)
            observation, symbols = packets.observe(snr_db), symbols + 4 * packets.bits.shape[2]
            graph = observation.bit_graph()
            for label, detector in (detectors | {"learned_amp": learned_amp(depth)}).items():
                *_, before, decided = detector(observation).llr_by_iteration.sign()
                wrong = (decided != packets.bits).sum(1)
                fits = [(bits * (2 * graph.matched - graph.multiply(bits))).sum(1) for bits in (packets.bits, decided)]
                parts = (wrong, wrong > 0, wrong * (fits[0] > fits[1]), wrong * (before != decided).any(1))
                totals[label] += torch.stack([part.sum() for part in parts])
        for label, (errors, failed, avoidable, moving) in totals.items():
            shares = (f"{failed / symbols:.2%}", f"{avoidable / errors:.0%}", f"{moving / errors:.0%}")
            rows.append((users, label, int(errors), f"{errors / symbols / users:.1e}", *shares))
    print_table(("users", "detector", "errors", "BER", "symbols", "the sent bits are likelier", "still moving"), rows)


def calibration() -> None:
    """The errors that the last LLRs predict, over those that are counted, for unsure bits and for sure ones."""
    rows = []
    for users, snr_db, depth in ((48, 8, 6), (48, 10, 6), (96, 10, 12), (144, 14, 24)):
        for label, detector in (("amp", uwb.Amp(depth)), ("learned_amp", learned_amp(depth))):
            margins = torch.tensor(uwb.inspect_llrs(scenario(users), detector, snr_db, bits=300_000, seed=2).llr[-1])
            parts = [
                margins[(margins.abs() >= low) & (margins.abs() < high)] for low, high in ((0, 2), (2, 5), (5, 1e9))
            ]
            rows.append(
                (
                    users,
                    snr_db,
                    label,
                    *(f"{torch.sigmoid(-part.abs()).sum():.0f} / {(part < 0).sum()}" for part in parts),
                )
            )
    print_table(("users", "dB", "detector", "|Λ| under 2", "2 to 5", "over 5"), rows)


def square() -> None:
    """GEPNet against EP with 8 users on 8 chips, each of whose signatures is Gaussian."""
    system = uwb.System(users=8, frames_per_symbol=1, chips_per_frame=9, symbols=1, interferer_db=0)
    channel = uwb.ChannelSet(torch.randn(500_000, 8, generator=torch.Generator().manual_seed(2)))
    setting, rows = uwb.Scenario(system=system, channel=channel, rake=uwb.Rake(), score="all"), []
    candidates = {str(damping): uwb.GepNet(10, bypass=True, damping=damping) for damping in (0.6, 0.7, 0.8, 0.85, 0.9)}
    for snr_db, bits in ((12, 200_000), (15, 600_000)):
        search = uwb.evaluate(setting, candidates, snr_db, stop=uwb.Stop(0, bits), seed=1)
        best = min(candidates, key=lambda label: search.ber(label).value)
        detectors = {"ep": candidates[best], "gepnet": uwb.load_detector("gepnet_square"), "optimal": uwb.Optimal()}
        results = uwb.evaluate(setting, detectors, snr_db, stop=uwb.Stop(0, bits), seed=2)
        rows.append(
            (
                snr_db,
                best,
                *(ber_text(results, label, snr_db) for label in detectors),
                ratio_text(results, "ep", "gepnet"),
            )
        )
    print_table(("SNR dB", "EP's damping", "EP", "GEPNet", "optimal", "times fewer"), rows)


def state_evolution() -> None:
    """The plot of the experiment of that name."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "thiruwb_torch.cli.evaluate", "experiment=state_evolution"]
        subprocess.run([*command, f"output_dir='{folder}'"], check=True, stdout=subprocess.DEVNULL)
        shutil.copy(f"{folder}/by_iteration.png", IMAGES / "state_evolution.png")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*far outside")
    run_studies(gains, floor, calibration, square, state_evolution)
