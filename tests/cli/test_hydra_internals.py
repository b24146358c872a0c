"""Each private name of Hydra that the commands use still does what they need of it."""

import sys

import hydra
import pytest
from hydra.core.plugins import Plugins
from hydra.errors import MissingConfigException

from thiruwb_torch.cli import hydra_internals


def test_the_parser_finds_hydras_options_among_overrides(monkeypatch):
    line = "thiruwb-eval a=1 --config-dir mine b=2 --config-name other --help"
    monkeypatch.setattr(sys, "argv", line.split())
    parsed = hydra_internals.parse_command_line()
    assert parsed.overrides == ["a=1", "b=2"]
    assert (parsed.config_dir, parsed.config_name) == ("mine", "other")
    assert (parsed.help, parsed.info) == (True, None)


def test_hydra_reads_files_through_our_source(tmp_path):
    text = "# @package inner\ncount: 010\n"
    (tmp_path / "mine.yaml").write_text(text, encoding="utf-16")
    hydra_internals.read_yaml_as_saved()
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert hydra.compose("mine") == {"inner": {"count": 10}}
        with pytest.raises(MissingConfigException):
            hydra.compose("absent")


def test_our_source_stays_when_a_worker_registers_hydras_again(tmp_path):
    (tmp_path / "mine.yaml").write_text("count: 010\n")
    hydra_internals.read_yaml_as_saved()
    Plugins.instance().register(hydra_internals.FileConfigSource.__base__)
    with hydra.initialize_config_dir(str(tmp_path), version_base="1.3"):
        assert hydra.compose("mine") == {"count": 10}
