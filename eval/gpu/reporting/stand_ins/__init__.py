"""Stand-ins for two dependencies that compute nothing, for a host that lacks them."""

import importlib.util
import shutil
from pathlib import Path

_NAMES = ("jaxtyping", "lazy_loader")


def copy_missing(folder: Path) -> list[str]:
    """Copy into a folder the stand-ins that this host needs, and return their names."""
    missing = [name for name in _NAMES if not importlib.util.find_spec(name)]
    for name in missing:
        shutil.copy(Path(__file__).with_name(f"{name}.py"), folder)
    return missing
