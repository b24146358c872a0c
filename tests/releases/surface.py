"""What a program can be written against: signatures, members, commands and config keys.

Run in a checkout of a release, this prints the record that `test_surface.py` holds every later one to.
"""

import importlib
import inspect
import json
import tomllib
from pathlib import Path

import hydra
from omegaconf import OmegaConf

import thiruwb_torch

ROOT = Path(thiruwb_torch.__file__).parents[1]
MODULES = ("thiruwb_torch", "thiruwb_torch.training")


def parameters(function):
    """Each one's name and kind, and its default: as it prints if it is plain, and otherwise only that it has one."""

    def default(value):
        if value is inspect.Parameter.empty:
            return None
        return repr(value) if isinstance(value, int | float | str | tuple | None) else "..."

    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [[one.name, one.kind.name, default(one.default)] for one in found]


def signatures():
    """Of the exports, and of their members that the reference lists. A property has none."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            public = getattr(module, name)
            found[f"{module.__name__}:{name}"] = parameters(public)
            bases = reversed(public.__mro__) if inspect.isclass(public) else ()
            own = [vars(base) for base in bases if base.__module__.startswith("thiruwb_torch")]
            for key, member in (item for members in own for item in members.items()):
                function = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
                if key[0] != "_" and inspect.isfunction(function) and (function.__doc__ or key == "forward"):
                    now = inspect.getattr_static(public, key)
                    found[f"{module.__name__}:{name}.{key}"] = parameters(now) if inspect.isfunction(now) else None
    return found


def commands():
    return tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["scripts"]


def config_keys(command, preset=""):
    def keys(node, prefix):
        for key, value in node.items():
            yield from keys(value, f"{prefix}{key}.") if isinstance(value, dict) else [prefix + key]

    with hydra.initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        return set(keys(OmegaConf.to_container(hydra.compose(command, preset.split())), ""))


def configs():
    """Each command's keys, and those that each preset adds."""
    found = {command: config_keys(command) for command in (name.removeprefix("thiruwb-") for name in commands())}
    users = {"quality": "paper", **dict.fromkeys(["optimizer", "schedule", "trainer", "training"], "train")}
    for path in sorted((ROOT / "conf").glob("*/*.yaml")):
        group, command = path.parent.name, users.get(path.parent.name, "eval")
        preset = f"{group}=[{path.stem}]" if group == "detectors" else f"{group}={path.stem}"
        found[f"{command} {preset}"] = config_keys(command, preset) - found[command]
    return {name: sorted(keys) for name, keys in found.items()}


if __name__ == "__main__":
    record = {"signatures": signatures(), "commands": commands(), "configs": configs()}
    parts = (
        f'"{part}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
        + "\n}"
        for part, items in record.items()
    )
    print("{" + ",\n".join(parts) + "}")
