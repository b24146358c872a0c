"""--help: a command's examples, its presets, and its settings with their meanings."""

import re
import textwrap
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hydra
from omegaconf import OmegaConf

from thiruwb_torch.cli.meanings import general_key, meanings

_WIDTH, _COLUMN = 120, 40


def help_text(config_dir: Path, command: str, arguments: Namespace) -> str | None:
    """Return the help for a command line, or None to leave a user's own template to Hydra.

    Hydra would first list every config group, which takes seconds.
    """
    overrides = list(arguments.overrides)
    if arguments.config_dir:
        overrides.append(f"hydra.searchpath=['file://{Path(arguments.config_dir).resolve().as_posix()}']")
    with hydra.initialize_config_dir(str(config_dir), version_base="1.3"):
        config = OmegaConf.to_container(
            hydra.compose(arguments.config_name or command, overrides, return_hydra_config=True)
        )
    assert isinstance(config, dict)
    template = config.pop("hydra")["help"]["template"]
    if "<settings>" not in template:
        return None

    def presets(groups: re.Match[str]) -> str:
        lines = ["Presets, chosen as GROUP=NAME:\n"]
        for group in groups[1].split(","):
            names = ", ".join(sorted(path.stem for path in (config_dir / group).glob("*.yaml")))
            lines += textwrap.wrap(f"{group}: {names}", _WIDTH, initial_indent="  ", subsequent_indent="    ")
        return "\n".join(lines) + "\n"

    settings = "\n".join(
        ["Settings, changed as KEY=VALUE:\n", *_lines(config, "", meanings(config_dir, command), set())]
    )
    return re.sub(r"<presets: (.*)>", presets, template).replace("<settings>", settings)


def _lines(settings: Any, prefix: str, known: dict[str, str], said: set[str]) -> Iterator[str]:
    for key, value in settings.items():
        indent = "  " * (prefix.count(".") + 1)
        # A section that a command has emptied is none of its settings.
        if value is None and any(name.startswith(f"{prefix}{key}.") for name in known) and prefix + key not in known:
            continue
        if isinstance(value, dict) and value:
            yield f"{indent}{key}:"
            yield from _lines(value, f"{prefix}{key}.", known, said)
            continue
        shown = re.sub(r"\$\{now:[^}]*\}", "TIME", _as_typed(value))
        setting = f"{indent}{key}: " + re.sub(r"\$\{(.*?)\}", r"(as \1)", shown)
        meaning = re.sub(r"\[([^]]*)\]\([^)]*\)", r"\1", known.get(general_key(prefix + key), "")).replace("`", "")
        lines = [] if meaning in said else textwrap.wrap(meaning, _WIDTH - _COLUMN - 2)
        said.add(meaning)
        yield f"{setting:{_COLUMN - 1}} # {lines[0]}" if lines else setting
        yield from (f"{'':{_COLUMN}}# {line}" for line in lines[1:])


def _as_typed(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_as_typed, value))}]"
    return {None: "null", True: "true", False: "false"}[value] if isinstance(value, bool | None) else str(value)
