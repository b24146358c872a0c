"""Every use of Hydra's private names. Hydra has no public way to do these things.

tests/cli/test_hydra_internals.py fails if a release of Hydra changes one of them.
"""

import io
from argparse import Namespace
from pathlib import Path

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra._internal.utils import get_args_parser
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf

from thiruwb_torch.cli.yaml_files import read_config_text


def parse_command_line() -> Namespace:
    """Parse the command line with Hydra's options, which may stand among overrides.

    `hydra.main` shows nobody what it parses, and a copy of its options would go stale.
    """
    return get_args_parser().parse_intermixed_args()


def read_yaml_as_saved() -> None:
    """Make Hydra read all config files through `read_config_text`.

    The public `Plugins.register` never replaces the source of a scheme, and Hydra
    gives the scheme `file` to the folder of --config-dir.
    """
    # Hydra registers its own source when it first scans for plugins.
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource


# A launcher's worker registers Hydra's source again, which passes only if this one has
# the same name.
class FileConfigSource(file_config_source.FileConfigSource):
    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path) / self._normalize_file_name(config_path)
        if not path.is_file():
            return super().load_config(config_path)
        text = read_config_text(path)
        stream = io.StringIO(text)
        # YAML's errors name the stream.
        stream.name = str(path)
        return ConfigResult(
            provider=self.provider,
            path=self.full_path(),
            config=OmegaConf.load(stream),
            header=self._get_header_dict(text),
        )
