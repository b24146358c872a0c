"""Run the code of docs/tutorial.md, and copy the plots that it makes to docs/images."""

import argparse
import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from eval.studies.common import IMAGES, ROOT


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    page = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(examples), {})
        for plot in Path().glob("*.png"):
            shutil.copy(plot, IMAGES)


if __name__ == "__main__":
    main()
