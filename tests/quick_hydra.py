"""Spares the commands that run inside a test two repeated steps of Hydra's.

Composing configs is otherwise a quarter of the suite's time. The commands that tests
start in processes of their own use Hydra as it is.
"""

import pickle

from hydra._internal.config_repository import ConfigRepository
from hydra._internal.hydra import Hydra
from hydra.core.object_type import ObjectType

from thiruwb_torch.cli.launch import CONFIG_DIR

UNCHANGING_FOLDERS = ("hydra.conf", str(CONFIG_DIR))
_load_config = ConfigRepository.load_config
_pickled_configs = {}


def load_config_once(repository, config_path):
    """Parse each shipped file once, and return a copy of it. A test's files are read anew."""
    source = repository._find_object_source(config_path, ObjectType.CONFIG)
    if source is None or source.path not in UNCHANGING_FOLDERS:
        return _load_config(repository, config_path)
    key = (type(source), source.provider, source.path, config_path)
    if key not in _pickled_configs:
        _pickled_configs[key] = pickle.dumps(_load_config(repository, config_path))
    return pickle.loads(_pickled_configs[key])


def install(monkeypatch):
    monkeypatch.setattr(ConfigRepository, "load_config", load_config_once)
    # Hydra composes the whole config just to look for `hydra.mode`, which none of ours sets.
    monkeypatch.setattr(Hydra, "get_mode", lambda *_, **__: None)
