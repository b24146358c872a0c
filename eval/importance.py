"""Only forwards to `python -m eval.studies.importance`."""

import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    runpy.run_module("eval.studies.importance", run_name="__main__", alter_sys=True)
