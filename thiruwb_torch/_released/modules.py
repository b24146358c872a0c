"""The modules in which earlier releases defined public names.

A pickle holds these paths, so they must still import.
"""

import importlib
import sys
import warnings
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "thiruwb_torch"
# Where the contents of each earlier module or package are.
_MOVED = {
    "checks": "_support.checks",
    "rake": "frontend",
    "chips": "frontend",
    "captures": "recordings.captures",
    "hrp": "recordings.hrp",
    "run": "sweeps.run",
    "varied": "sweeps.varied",
}


class MovedModules:
    """An import hook that fills an earlier module with the names of its successor."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, *path = name.split(".")
        if package != _PACKAGE or not path or path[0] not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module."""

    def exec_module(self, module: ModuleType) -> None:
        _, moved, *submodules = module.__name__.split(".")
        present_name = ".".join([_PACKAGE, _MOVED[moved], *submodules])
        present = importlib.import_module(present_name)
        warnings.warn(
            f"{module.__name__} has moved; import its public names from {_PACKAGE}",
            DeprecationWarning,
            stacklevel=2,
        )
        for name, value in vars(present).items():
            if not name.startswith("__") and not isinstance(value, ModuleType):
                setattr(module, name, value)


def install() -> None:
    """Make the earlier module paths importable."""
    sys.meta_path.insert(0, MovedModules())
