"""Only forwards each named study to its module in eval/studies/."""

import argparse
import runpy
import sys
from pathlib import Path

# Each study's module, and that module's arguments.
STUDIES = {
    "misprints": ["detectors", "misprints"],
    "hybrid": ["detectors", "hybrid"],
    "coded": ["coding", "coded"],
    "learned_with_a_code": ["coding", "learned_with_a_code"],
    "tutorial": ["tutorial"],
    "serial": ["detectors", "serial"],
    "estimation_error": ["estimation", "estimation_error"],
}
ONLY_IF_NAMED = {"choosing": ["choosing"], "importance": ["importance"]}

if __name__ == "__main__":
    commands = STUDIES | ONLY_IF_NAMED
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="STUDY", help=", ".join(commands))
    names = parser.parse_args().names or list(STUDIES)
    for name in names:
        if name not in commands:
            parser.error(f"there is no study {name}; choose from {', '.join(commands)}")
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    for name in names:
        module, *arguments = commands[name]
        sys.argv[1:] = arguments
        runpy.run_module(f"eval.studies.{module}", run_name="__main__", alter_sys=True)
