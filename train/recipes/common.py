"""What the recipes share: where the weights go, two ways of training them, and a table that compares detectors."""

import functools
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import thiruwb_torch as uwb
from eval.studies.common import ROOT, print_table, ratio_text
from thiruwb_torch.training import Recipe, cosine_decay, train

SHIPPED = ROOT / "thiruwb_torch" / "detectors" / "shipped"
# The sweeps in the manual have seeds under 100, and every purpose has a stream of its own.
SEED = 1000
SNR_DB = 12
DAMPINGS = (0.05, 0.1, 0.15, 0.2, 0.3)


def trained(*overrides: str, experiment: str = "crowded") -> uwb.Detector:
    """Run thiruwb-train with those overrides, and return its best detector."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "thiruwb_torch.cli.train"]
        subprocess.run([*command, f"experiment={experiment}", f"output_dir='{folder}'", *overrides], check=True)
        return uwb.load_detector(Path(folder) / "best.ckpt")


def ship(
    name: str,
    source: Any,
    make: Callable[[], uwb.Detector],
    *,
    steps: int,
    lr: float,
    recipe: Recipe,
    **options: Any,
) -> None:
    """Train a new detector with Adam and a cosine decay, and overwrite the shipped weights of that name."""
    torch.manual_seed(SEED)  # before the detector draws its first weights
    detector = make()
    with tempfile.TemporaryDirectory() as folder:
        best = train(
            source,
            detector,
            None,
            folder,
            seed=SEED,
            optimizer=functools.partial(torch.optim.Adam, lr=lr, betas=(0.9, 0.99)),
            schedule=functools.partial(cosine_decay, steps=steps),
            trainer={"max_steps": steps, "gradient_clip_val": 1.0, "log_every_n_steps": 50},
            recipe=replace(recipe, validate_every=steps // 8, views=False),
            after_validation=functools.partial(_print_validation, name),
            **options,
        )
        uwb.save_detector(best, SHIPPED / f"{name}.json")


def _print_validation(name: str, module: Any) -> None:
    losses = {
        key.removeprefix("validation/"): f"{float(value):.4g}"
        for key, value in module.trainer.callback_metrics.items()
        if "validation" in key
    }
    print(name, module.global_step, losses, flush=True)


def print_comparison(
    scenario: uwb.Scenario, detectors: Mapping[str, uwb.Detector], snr_db: Sequence[float], bits: int
) -> None:
    """Print each detector's BER, and how many times fewer errors it makes than the first."""
    results = uwb.evaluate(scenario, detectors, snr_db, stop=uwb.Stop(0, bits))
    first = next(iter(detectors))
    labels = dict.fromkeys(row.detector for row in results.rows)  # the bounds too
    rows = []
    for snr in snr_db:
        for label in labels:
            ber = results.ber(label, snr)
            gain = results.ber(first, snr) / ber
            rows.append((snr, label, f"{ber.value:.2e} ± {ber.margin:.1e}", ratio_text(gain)))
    print(f"\n{scenario.system.users} users, {bits:,} bits\n")
    print_table(("SNR dB", "detector", "BER", "times fewer errors"), rows)
