"""Writes the tables and lists of configuration.md from the config files: python docs/settings.py.

Each follows a comment that names its files.
"""

import re
import textwrap
from pathlib import Path

from thiruwb_torch.cli.launch import CONFIG_DIR
from thiruwb_torch.cli.meanings import meanings, settings_in

PAGE = Path(__file__).with_name("configuration.md")


def with_present_tables(page: str) -> str:
    page = re.sub(r"(<!-- presets in (\w+) -->\n\n)(.+\n)*", lambda match: match[1] + _presets_in(match[2]), page)
    return re.sub(r"(<!-- settings in (.*) -->\n\n)(\|.*\n)*", lambda match: match[1] + _table(match[2].split()), page)


def _presets_in(group: str) -> str:
    names = [f"`{path.stem}`" for path in sorted((CONFIG_DIR / group).glob("*.yaml"))]
    return textwrap.fill(f"The presets of `{group}` are {', '.join(names[:-1])} and {names[-1]}.", 120) + "\n"


def _table(patterns: list[str]) -> str:
    files = [path for pattern in patterns for path in sorted(CONFIG_DIR.glob(f"{pattern}.yaml"))]
    known, is_group = meanings(CONFIG_DIR, patterns[0]), "*" in patterns[0]
    values: dict[str, dict[str, str]] = {}
    for path in files:
        for key, default, meaning in settings_in(path, CONFIG_DIR):
            if meaning or (is_group and key.startswith(path.parent.name) and path.parent.name != "experiment"):
                values.setdefault(key, {})[path.stem] = default
    everyone = list(dict.fromkeys(name for by_file in values.values() for name in by_file))
    lines = [f"| key | {'presets that have it' if is_group else 'default'} | meaning |", "|---|---|---|"]
    for key, by_file in values.items():
        shown = _presets(list(by_file), everyone) if is_group else _default(next(iter(by_file.values())))
        lines.append(f"| `{key}` | {shown} | {known[key]} |")
    return "\n".join(lines) + "\n"


def _presets(names: list[str], everyone: list[str]) -> str:
    others = [name for name in everyone if name not in names]
    if len(others) >= len(names):
        return ", ".join(names)
    return f"all but {', '.join(others)}" if others else "all"


def _default(value: str) -> str:
    return {"???": "required"}.get(
        value, re.sub(r"runs/\w+/\$\{now.*", "runs/COMMAND/TIME", value).replace("${", "as ").replace("}", "")
    )


if __name__ == "__main__":
    PAGE.write_text(with_present_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
