"""Running the tests that are marked `cuda`."""

import importlib.util
import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

from eval.gpu.reporting.outcome import FAILED, PASSED, SKIPPED, Outcome
from eval.gpu.reporting.processes import ROOT

# The tests' sweeps need SciPy for their intervals.
_NEEDED = ("pytest", "scipy")
_MARK = re.compile(rb"^[^\"#\n]*pytest\.mark\.cuda", re.MULTILINE)
_CORES_FOR_A_WORKER = 3
_MOST_WORKERS = 6


def files_with_cuda_tests() -> list[str]:
    """Return only these files, since the others may import what the host lacks."""
    files = sorted((ROOT / "tests").rglob("test_*.py"))
    return [str(file) for file in files if _MARK.search(file.read_bytes())]


def run(folder: Path) -> Outcome:
    missing = [name for name in _NEEDED if not importlib.util.find_spec(name)]
    if missing:
        return Outcome(SKIPPED, f"This host lacks {' and '.join(missing)}.")
    results = folder / "results.xml"
    command = [sys.executable, "-m", "pytest", "-m", "cuda", "-v", "--tb=short"]
    command += ["-p", "no:cacheprovider", f"--junitxml={results}"]
    workers = min((os.cpu_count() or 1) // _CORES_FOR_A_WORKER, _MOST_WORKERS)
    if workers > 1 and importlib.util.find_spec("xdist"):
        command += ["-p", "xdist.plugin", "-n", str(workers), "--dist", "worksteal"]
    # A host's other plugins may warn, and in these tests a warning is an error.
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    exit_code = subprocess.call([*command, *files_with_cuda_tests()], env=environment)
    if not results.exists():
        return Outcome(FAILED, f"pytest stopped with exit code {exit_code}.")
    return outcome_of(results, exit_code)


def outcome_of(results: Path, exit_code: int) -> Outcome:
    """Count the tests in pytest's results, and the skipped ones by their reason."""
    counts: Counter[str] = Counter()
    failed = []
    for test in ElementTree.parse(results).iter("testcase"):
        skip = test.find("skipped")
        if test.find("failure") is not None or test.find("error") is not None:
            counts["failed"] += 1
            failed.append(test.attrib["name"])
        elif skip is not None:
            counts[f"skipped ({skip.get('message')})"] += 1
        else:
            counts["passed"] += 1
    summary = ", ".join(f"{count} {kind}" for kind, count in sorted(counts.items()))
    if exit_code != 0:
        causes = ", ".join(failed) or f"exit code {exit_code}"
        return Outcome(FAILED, f"{summary or 'No test ran'}: {causes}.")
    return Outcome(PASSED if counts["passed"] else SKIPPED, f"{summary}.")
