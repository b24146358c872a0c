"""Objects described as JSON values, so that runs and checkpoints can be compared with what they were made from."""

from collections.abc import Iterator
from typing import Any


def plain_settings(instance: object) -> dict[str, Any]:
    """An object's public attributes that are numbers, text, flags or None, or sequences of those."""
    plain = int | float | str | None
    settings: dict[str, Any] = {}
    for name, value in vars(instance).items():
        if name.startswith("_") or name == "training":
            continue
        if isinstance(value, plain):
            settings[name] = value
        elif isinstance(value, tuple | list) and all(isinstance(item, plain) for item in value):
            settings[name] = list(value)
    return settings


def differences(stored: Any, current: Any, name: str = "") -> Iterator[str]:
    """Where two descriptions disagree. Settings that only `current` has came with a later release, and pass."""
    if isinstance(stored, dict) and isinstance(current, dict):
        for key, value in stored.items():
            yield from differences(value, current.get(key), f"{name}.{key}" if name else key)
    elif stored != current:
        yield f"{name} was {stored!r:.60} and is now {current!r:.60}"
