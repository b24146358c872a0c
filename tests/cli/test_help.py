"""Each command's --help is quick, and explains every setting."""

import re
import subprocess
import sys

import pytest

from thiruwb_torch.cli.launch import CONFIG_DIR
from thiruwb_torch.cli.meanings import general_key, meanings


@pytest.mark.parametrize("arguments", ["--help", "sed=3"])
@pytest.mark.parametrize(
    "command", ["evaluate", "compare", "paper", "train", "inspect_llrs", "detect", "frames", "plot"]
)
def test_help_and_mistyped_settings_are_answered_without_torch(command, arguments):
    line = [sys.executable, "-X", "importtime", "-m", f"thiruwb_torch.cli.{command}", arguments]
    process = subprocess.run(line, capture_output=True, text=True, check=False)
    assert process.returncode == (0 if arguments == "--help" else 2)
    assert {"hydra", "torch", "numpy"} & set(re.findall(r"\| +(\w+)$", process.stderr, re.MULTILINE)) == {"hydra"}


@pytest.mark.parametrize("command", ["eval", "compare", "paper", "train", "inspect", "detect", "frames", "plot"])
def test_help_explains_every_key_of_its_own_command(command, run_command):
    shown = run_command(command, "--help")[1]
    path, known = [], meanings(CONFIG_DIR, command)
    for indent, key, value in re.findall(r"(?m)^( +)(\w+):(.*)", shown.partition("Settings, changed")[2]):
        path[len(indent) // 2 - 1 :] = [key]
        assert value in ("", " {}") or general_key(".".join(path)) in known, path
    assert ("optimizer:" in shown, "channel:" in shown) == (
        command == "train",
        command not in ("compare", "detect", "frames", "plot"),
    )
    assert ("The earlier iterations" in shown) == (command == "plot")


def test_help_shows_a_users_preset_and_overrides(run_command, tmp_path):
    (tmp_path / "my conf/detectors").mkdir(parents=True)
    (tmp_path / "my conf/detectors/mine.yaml").write_text("mine:\n  _target_: a.B\n  confidence: 2\n")
    shown = run_command("eval", "--config-dir", "my conf", "--help", "detectors=[mine]", "system.users=77")[1]
    assert re.search(r"users: 77 +# The number of users", shown)
    assert "confidence: 2" in shown
