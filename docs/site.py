"""Makes the site's home page from the README, and leads its links and pictures to the gallery."""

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


def on_page_markdown(markdown: str, **_: Any) -> str:
    # A page links to the examples' files, so that it works in a clone too.
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.md)", markdown)
    markdown = markdown.replace("](../examples)", "](gallery/index.md)")
    # The gallery's `srcset` takes each page for a folder, which ours are not. Its `src` is right.
    return re.sub(r' srcset="[^"]*"', "", markdown)
