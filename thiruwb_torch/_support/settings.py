"""Settings as JSON values."""

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any


def as_json(value: Any) -> Any:
    """The same in JSON's types. What JSON cannot hold, such as infinity, becomes text."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [as_json(item) for item in value]
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, numbers.Integral):
        return int(value)
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else str(value)


def differences(stored: Any, current: Any, name: str = "") -> Iterator[str]:
    """Where two sets of settings disagree. Settings that only `current` has came with a later release, and pass."""
    if isinstance(stored, dict) and isinstance(current, dict):
        for key, value in stored.items():
            yield from differences(value, current.get(key), f"{name}.{key}" if name else key)
    elif stored != current:
        yield f"{name} was {stored!r:.60} and is now {current!r:.60}"


def overrides(instance: object, base: type, method: str) -> bool:
    """Return whether a subclass, a mixin or the instance has replaced a base's method."""
    if method in instance.__dict__:
        return True
    return getattr(type(instance), method) is not getattr(base, method)


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested settings under dotted keys."""
    for key, value in settings.items():
        yield from flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(f"{prefix}{key}", value)]
