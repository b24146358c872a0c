"""One part of the report, in the process that `eval.gpu.report` starts for it."""

import argparse
import os
import platform
import sys
import warnings
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from eval.gpu.reporting import cuda_tests
from eval.gpu.reporting.outcome import FAILED, PASSED, READY_FILE, Outcome

if TYPE_CHECKING:
    import torch

_TIMED_SECONDS = 3.0


def describe_host(device: "torch.device") -> Outcome:
    import thiruwb_torch as uwb
    import torch

    facts = {}
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        gibibytes = card.total_memory / 2**30
        facts["GPU"] = f"{card.name}, sm_{card.major}{card.minor}, {gibibytes:.0f} GiB"
    facts["host"] = f"{platform.platform()}, {os.cpu_count()} cores"
    facts["threads"] = str(torch.get_num_threads())
    facts["Python"] = platform.python_version()
    facts["thiruwb-torch"] = uwb.__version__
    facts["torch"] = torch.__version__
    for package in ("triton", "lightning", "numpy"):
        try:
            facts[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            facts[package] = "not installed"
    return Outcome(PASSED, figures=facts)


def wait_for_turn(folder: Path) -> None:
    import torch

    # The parts that run meanwhile need the card's memory.
    torch.cuda.empty_cache()
    (folder / READY_FILE).touch()
    if not sys.stdin.readline():
        sys.exit("The report has ended without this part.")


def run(part: str, compile: bool, folder: Path) -> Outcome:
    if part == "cuda_tests":
        return cuda_tests.run(folder)

    from eval.gpu.reporting import agreement, speeds
    from thiruwb_torch._support.devices import resolve_device

    device = resolve_device("auto")
    if part == "host":
        return describe_host(device)
    if part == "llrs":
        return agreement.same_llrs(device)
    if part == "ber":
        return agreement.same_ber(device, compile)
    wait = partial(wait_for_turn, folder)
    return getattr(speeds, part)(speeds.Timing(device, compile, _TIMED_SECONDS, wait))


def note_uncompiled_steps(outcome: Outcome) -> None:
    """Mark a speed, or fail a check, if a sweep warned that it left work uncompiled."""
    if not any(warning.startswith("compile=true") for warning in outcome.warnings):
        return
    if "bits a second" in outcome.figures:
        outcome.figures["bits a second"] += " (not all compiled)"
    else:
        outcome.status = FAILED
        outcome.summary = "The sweep could not be compiled."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", help="a check, or a function of speeds.py")
    parser.add_argument("mode", choices=["eager", "compiled"])
    parser.add_argument("folder", type=Path, help="where the outcome is saved")
    options = parser.parse_args()
    with warnings.catch_warnings(record=True) as caught:
        outcome = run(options.part, options.mode == "compiled", options.folder)
    messages = (str(one.message) for one in caught if one.category is UserWarning)
    outcome.warnings = list(dict.fromkeys(messages))
    note_uncompiled_steps(outcome)
    outcome.save(options.folder)


if __name__ == "__main__":
    main()
