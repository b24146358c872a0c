"""Config files as Windows saves them. Hydra fails on UTF-16, and misses `# @package` behind a byte-order mark."""

import io
import itertools
import re
from pathlib import Path

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from thiruwb_torch._support.files.encoding import read_text

_TEXT_KEYS = ("label", "path", "output_dir", "capture", "link", "checkpoint", "start_from", "code", "variable")


# A launcher's worker registers Hydra's source again, which passes only if this one has the same name.
class FileConfigSource(file_config_source.FileConfigSource):
    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path) / self._normalize_file_name(config_path)
        if not path.is_file():
            return super().load_config(config_path)
        # Hydra stops looking for the header at a document marker, so that becomes an empty line.
        text = re.sub(r"\A---[ \t]*\n", "\n", read_text(path, words_matter=True))
        stream = io.StringIO(_with_numbers_as_written(text))
        stream.name = str(path)
        return ConfigResult(self.provider, f"file://{self.path}", OmegaConf.load(stream), self._get_header_dict(text))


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
        text = text[: token.start_mark.index] + str(written) + text[token.end_mark.index :]
    return text


def read_yaml_as_saved() -> None:
    # Hydra has no public way to replace a source, and registers its own when it first scans for plugins.
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource
