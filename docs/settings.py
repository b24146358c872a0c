"""Writes the tables of configuration.md from the config files: python docs/settings.py.

Each table follows a comment that names its files.
"""

import re
from pathlib import Path

from thiruwb_torch.cli.launch import CONFIG_DIR
from thiruwb_torch.cli.meanings import meanings, settings_in

PAGE = Path(__file__).with_name("configuration.md")


def with_present_tables(page: str) -> str:
    return re.sub(r"(<!-- settings in (.*) -->\n\n)(\|.*\n)*", lambda match: match[1] + _table(match[2].split()), page)


def _table(patterns: list[str]) -> str:
    files = [path for pattern in patterns for path in sorted(CONFIG_DIR.glob(f"{pattern}.yaml"))]
    known, is_group = meanings(CONFIG_DIR, patterns[0]), "*" in patterns[0]
    values: dict[str, dict[str, str]] = {}
    for path in files:
        for key, default, meaning in settings_in(path, CONFIG_DIR):
            if meaning or (is_group and key.startswith(path.parent.name) and path.parent.name != "experiment"):
                values.setdefault(key, {})[path.stem] = default
    lines = [f"| key | {'presets that have it' if is_group else 'default'} | meaning |", "|---|---|---|"]
    for key, by_file in values.items():
        shown = _presets(list(by_file), len(files)) if is_group else _default(next(iter(by_file.values())))
        lines.append(f"| `{key}` | {shown} | {known[key]} |")
    return "\n".join(lines) + "\n"


def _presets(names: list[str], everyone: int) -> str:
    return "all" if len(names) >= everyone - 2 > 2 else ", ".join(names) if len(names) <= 7 else f"{len(names)} of them"


def _default(value: str) -> str:
    return {"???": "required"}.get(
        value, re.sub(r"runs/\w+/\$\{now.*", "runs/COMMAND/TIME", value).replace("${", "as ").replace("}", "")
    )


if __name__ == "__main__":
    PAGE.write_text(with_present_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
