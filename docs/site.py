"""Makes the site's home page from the README."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

_README = Path(__file__).parents[1] / "README.md"


def on_files(files: Files, config: Any) -> Files:
    home = re.sub(r'(\]\(|src=")docs/', r"\1", _README.read_text(encoding="utf-8"))
    home = home.replace("](examples)", "](gallery/index.md)")
    files.append(File.generated(config, "index.md", content=home))
    return files
