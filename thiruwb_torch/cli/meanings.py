"""What each setting means. It stands in the config files, in `#:` comments above the setting's default."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_COMMANDS = ("eval", "compare", "paper", "train", "inspect", "detect", "frames", "plot")


class Setting(NamedTuple):
    key: str  # with NAME for a detector's name
    default: str
    meaning: str  # in Markdown; empty if another file has it


def settings_in(path: Path, config_dir: Path) -> Iterator[Setting]:
    """Yield the settings to which a config file gives a value."""
    text = path.read_text(encoding="utf-8")
    prefix = [] if path.parent == config_dir or "@package _global_" in text else [path.parent.name]
    names: list[str] = []
    for comments, indent, name, value in re.findall(r"(?m)((?:^ *#: .*\n)*)^( *)(\w+): ?(.*)$", text):
        names[len(indent) // 2 :] = [name]
        if value and names[0] not in ("hydra", "defaults"):
            yield Setting(general_key(".".join([*prefix, *names])), value, " ".join(re.findall(r"#: (.*)", comments)))


def general_key(key: str) -> str:
    key = re.sub(r"^impairments\.[^.]+\.", "impairments.NAME.", key)
    return re.sub(r"^detectors\.[^.]+\.(pulse_detector\.(?!_target_))?", "detectors.NAME.", key)


def meanings(config_dir: Path, command: str) -> dict[str, str]:
    """Return each key's meaning. A command's own file comes first, and those of the other commands last."""
    files = sorted(
        config_dir.rglob("*.yaml"),
        key=lambda path: (
            path != config_dir / f"{command}.yaml",
            path.parent == config_dir and path.stem in _COMMANDS,
            path,
        ),
    )
    found: dict[str, str] = {}
    for setting in (setting for path in files for setting in settings_in(path, config_dir) if setting.meaning):
        found.setdefault(setting.key, setting.meaning)
    return found
