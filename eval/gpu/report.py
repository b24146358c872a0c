"""Run the CUDA tests, the check against the CPU and a short benchmark, for one report.

`make gpu-report` runs this. It needs only torch and Lightning, and installs nothing.
It fails if a part fails, or if a check does not finish in time.
"""

import argparse
import contextlib
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

from eval.gpu.reporting import stand_ins
from eval.gpu.reporting.markdown import Report
from eval.gpu.reporting.processes import ROOT, Part, run_parts

# Each part's name in the report, and its arguments for the worker.
CHECKS = {
    "CUDA tests": ("cuda_tests", "eager"),
    "BER against the CPU, compiled": ("ber", "compiled"),
    "BER against the CPU, eager": ("ber", "eager"),
    "LLRs against the CPU": ("llrs", "eager"),
}
CASES = {
    "amp, 96 users": "amp",
    "chip_sic, 48 users": "chip_sic",
    "search, 96 users": "search",
    "training step of learned_amp, 48 users": "training",
    "default sweep": "default_sweep",
}
# The eager cases come first, so that a slow host loses only compiled ones.
SPEEDS = {f"{name}, {mode}": (case, mode) for mode in ("eager", "compiled") for name, case in CASES.items()}
_MOST_PARTS_AT_ONCE = 8


def make_part(name: str, arguments: tuple[str, str]) -> Part:
    return Part(name, [sys.executable, "-m", "eval.gpu.reporting.worker", *arguments])


def chosen_parts(table: dict[str, tuple[str, str]], text: str) -> list[Part]:
    return [make_part(name, table[name]) for name in table if text in name]


def environment_with(stand_in_folder: Path) -> dict[str, str]:
    """Return the parts' environment, in which this checkout needs no installing."""
    paths = [str(ROOT), str(stand_in_folder), os.environ.get("PYTHONPATH")]
    # Each part would otherwise start a compiler for every core.
    defaults = {"TORCHINDUCTOR_COMPILE_THREADS": "4", "PYTHONUNBUFFERED": "1"}
    return defaults | os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}


def run(report: Report, seconds: float) -> dict[str, str]:
    """Run a report's parts, and return some facts about the run."""
    began = time.monotonic()
    facts = {"date": time.strftime("%Y-%m-%d %H:%M %Z")}
    at_once = min(os.cpu_count() or 1, _MOST_PARTS_AT_ONCE)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)
        missing = stand_ins.copy_missing(folder)
        if missing:
            facts["stand-ins for"] = ", ".join(missing)
        # A run that is stopped still reports what it has found.
        with contextlib.suppress(KeyboardInterrupt):
            run_parts(report.parts, folder, environment_with(folder), seconds, at_once)
    facts["time"] = f"{time.monotonic() - began:.0f} s, of {seconds:.0f} s allowed"
    return facts


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("runs/gpu-report.md"),
        help="the report's file (default: %(default)s)",
    )
    parser.add_argument(
        "--seconds",
        type=int,
        default=450,
        help="the time limit of the whole run (default: %(default)s)",
    )
    parser.add_argument("--only", default="", metavar="TEXT", help="keep the parts that hold this text")
    return parser


def main() -> None:
    parser = make_parser()
    options = parser.parse_args()
    checks = chosen_parts(CHECKS, options.only)
    speeds = chosen_parts(SPEEDS, options.only)
    if not checks and not speeds:
        names = "; ".join(CHECKS | SPEEDS)
        parser.error(f"no part is named {options.only}; choose from {names}")
    if options.seconds < 1:
        parser.error(f"--seconds must be at least 1, not {options.seconds}")
    try:
        options.output.parent.mkdir(parents=True, exist_ok=True)
        options.output.write_text("This report is not finished.\n", encoding="utf-8")
    except OSError as error:
        parser.error(f"the report cannot be written, so change --output: {error}")

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    report = Report(make_part("host", ("host", "eager")), checks, speeds)
    facts = run(report, options.seconds)
    options.output.write_text(report.text(facts), encoding="utf-8")
    print(f"\n{report.verdict()}\nThe report is in {options.output}")
    sys.exit(1 if report.faults() else 0)


if __name__ == "__main__":
    main()
