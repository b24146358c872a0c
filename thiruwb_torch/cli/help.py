"""The part of --help that lists a command's presets, and its settings with their meanings."""

import fnmatch
import re
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hydra._internal.hydra import Hydra
from omegaconf import DictConfig, OmegaConf

# A link to the manual's page on configuration, the one place where the keys are described.
KEYS_FILE = Path(__file__).with_name("keys.md")
_WIDTH, _COLUMN = 120, 40
_list_groups = Hydra.format_config_groups


@dataclass
class _TextOnDemand:
    make: Callable[[], str]

    def __str__(self) -> str:
        return self.make()


def register_help(config_dir: Path) -> None:
    """For the help templates in the configs."""

    def presets(*groups: str) -> str:
        lines = ["Presets, chosen as GROUP=NAME:\n"]
        for group in groups:
            names = ", ".join(sorted(path.stem for path in (config_dir / group).glob("*.yaml")))
            lines += textwrap.wrap(f"{group}: {names}", _WIDTH, initial_indent="  ", subsequent_indent="    ")
        return "\n".join(lines) + "\n"

    def settings(*, _root_: DictConfig) -> str:
        command = _root_.hydra.help.app_name
        own = OmegaConf.to_container(OmegaConf.masked_copy(_root_, [str(key) for key in _root_ if key != "hydra"]))
        return "\n".join(["Settings, changed as KEY=VALUE:\n", *_lines(own, "", meanings(command), set())])

    def groups(*arguments: Any, **options: Any) -> _TextOnDemand:
        return _TextOnDemand(partial(_list_groups, *arguments, **options))

    # Hydra lists every config group whether or not the template shows them, which takes longer than all the rest.
    Hydra.format_config_groups = groups  # type: ignore[assignment, method-assign]
    OmegaConf.register_new_resolver("presets", presets, replace=True)
    OmegaConf.register_new_resolver("settings", settings, replace=True)


def meanings(command: str) -> dict[str, str]:
    """By key, where * stands for a detector's name. A section that names commands is for those alone."""
    found: dict[str, str] = {}
    for section in KEYS_FILE.read_text(encoding="utf-8").split("\n## "):
        commands = re.findall(r"thiruwb-\w+", section.partition("\n")[0])
        if command in commands or not commands:
            for keys, meaning in re.findall(r"(?m)^\| (`.*?`) \|.*?([^|]*) \|$", section):
                text = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", meaning).replace("`", "").strip()
                found |= dict.fromkeys(re.findall(r"`([^`]+)`", keys.replace("NAME", "*")), text)
    return found


def _lines(settings: Any, prefix: str, known: dict[str, str], said: set[str]) -> Iterator[str]:
    for key, value in settings.items():
        indent = "  " * (prefix.count(".") + 1)
        if isinstance(value, dict) and value:
            yield f"{indent}{key}:"
            yield from _lines(value, f"{prefix}{key}.", known, said)
            continue
        # Hydra would take a $ for one of its own placeholders.
        shown = re.sub(r"\$\{now:[^}]*\}", "TIME", _as_typed(value))
        setting = f"{indent}{key}: " + re.sub(r"\$\{(.*?)\}", r"(as \1)", shown).replace("$", "$$")
        meaning = next((text for pattern, text in known.items() if fnmatch.fnmatchcase(prefix + key, pattern)), "")
        lines = [] if meaning in said else textwrap.wrap(meaning, _WIDTH - _COLUMN - 2)
        said.add(meaning)
        yield f"{setting:{_COLUMN - 1}} # {lines[0]}" if lines else setting
        yield from (f"{'':{_COLUMN}}# {line}" for line in lines[1:])


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return {None: "null", True: "true", False: "false"}[value] if isinstance(value, bool | None) else str(value)
