"""Measure speeds over those of an earlier commit, taking turns in one run.

Each side is a process of its own, which runs the cases below on its own code. So they
use only the public names that both sides have.
"""

import argparse
import io
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
RELEASE = "989d14c"


class Row(NamedTuple):
    """A case of `under_load`, and whether each side runs it compiled."""

    case: str
    is_compiled: bool = False
    was_compiled: bool = False


ROWS = {
    "amp, 48 users": Row("amp_48"),
    "amp, 96 users": Row("amp_96"),
    "amp, 48 users, compiled / uncompiled": Row("amp_48", True),
    "amp, 96 users, compiled / uncompiled": Row("amp_96", True),
    "chip_sic on crowded, compiled / uncompiled": Row("chip_sic", True),
    "a user's SIC, both compiled": Row("own_sic", True, True),
    "training learned_amp": Row("train_learned_amp"),
    "training learned_amp, compiled / uncompiled": Row("train_learned_amp", True),
    "training a user's network": Row("train_own_network"),
    "training a user's network, compiled / uncompiled": Row("train_own_network", True),
}


def speed_of(case: str, compile: bool) -> float:
    """Return the bits a second of a case, on the code that this process imports."""
    from eval.benchmarks.under_load import CASES

    return CASES[case](compile)


def side(code: Path) -> Callable[[str, bool], float]:
    """Start a process that imports the toolkit from a folder, and return its timer."""
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, context, _import_from, (code,))
    return lambda case, compile: pool.submit(speed_of, case, compile).result()


def _import_from(code: Path) -> None:
    sys.path.insert(0, str(code))
    import thiruwb_torch

    assert Path(thiruwb_torch.__file__).is_relative_to(code)


def unpack(commit: str, folder: Path) -> None:
    """Write the package as it was at a commit into a folder."""
    command = ["git", "-C", str(ROOT), "archive", commit, "thiruwb_torch"]
    archived = subprocess.run(command, capture_output=True)
    if archived.returncode:
        sys.exit(f"git has no commit {commit}; run this in a clone with its history")
    with tarfile.open(fileobj=io.BytesIO(archived.stdout)) as archive:
        archive.extractall(folder, filter="data")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default=RELEASE, help="(default: %(default)s)")
    parser.add_argument("--repeats", type=int, default=5, help="(default: %(default)s)")
    parser.add_argument("--only", default="", help="keep the rows that hold this text")
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        unpack(options.commit, Path(folder))
        earlier = side(Path(folder))
        present = side(ROOT)
        print(f"| speed over {options.commit}'s | median | range | seconds |")
        print("|---|---|---|---|")
        for label, row in ROWS.items():
            if options.only not in label:
                continue
            began = time.perf_counter()
            ratios = [
                present(row.case, row.is_compiled) / earlier(row.case, row.was_compiled) for _ in range(options.repeats)
            ]
            median = statistics.median(ratios)
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            seconds = time.perf_counter() - began
            print(f"| {label} | {median:.2f} | {spread} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
