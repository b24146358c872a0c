"""Config files as Windows saves them, and with their numbers as they are written.

Hydra fails on UTF-16, and misses `# @package` behind a byte-order mark.
"""

import itertools
import re
from pathlib import Path

import yaml

from thiruwb_torch._support.files.encoding import read_text

_TEXT_KEYS = ("label", "path", "output_dir", "capture", "link", "checkpoint", "start_from", "code", "variable")


def read_config_text(path: Path) -> str:
    """Return the text of a config file, in a form that Hydra reads as it was meant."""
    text = read_text(path, words_matter=True)
    # Hydra stops looking for the header at a document marker, so that becomes an empty line.
    text = re.sub(r"\A---[ \t]*\n", "\n", text)
    return _with_numbers_as_written(text)


def _with_numbers_as_written(text: str) -> str:
    """YAML 1.1 reads 010 in base 8 and the range 4:2:12 in base 60, and would hide that 0xD is no octal polynomial."""
    try:
        tokens = list(yaml.scan(text))
    except yaml.YAMLError:
        # Loading then reports the fault, with the file's name.
        return text
    edits, key = [], None
    for before, token in itertools.pairwise(tokens):
        if not isinstance(token, yaml.ScalarToken) or not token.plain:
            continue
        if isinstance(before, yaml.KeyToken):
            key = token.value
        elif re.fullmatch(r"[-+]?0[\d_]+", token.value):
            edits.append((token, f'"{token.value}"' if key in _TEXT_KEYS else int(token.value.replace("_", ""))))
        elif re.fullmatch(r"0[xb]\w+" if key == "polynomials" else r"[-+]?[\d.]+(:[-+]?[\d.]+)+", token.value):
            edits.append((token, f'"{token.value}"'))
    for token, written in reversed(edits):
        start, end = token.start_mark, token.end_mark
        if start and end:
            text = text[: start.index] + str(written) + text[end.index :]
    return text
