"""The modules in which earlier releases defined public names. A pickle holds these paths, so they still import."""

import importlib
import sys
import warnings
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "thiruwb_torch"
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
    """An import hook that answers only for those paths."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, head = [*name.split("."), ""][:2]
        if package != _PACKAGE or head not in _MOVED:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        _, head, *rest = module.__name__.split(".")
        present = importlib.import_module(".".join([_PACKAGE, _MOVED[head], *rest]))
        warnings.warn(
            f"{module.__name__} has moved; import its public names from {_PACKAGE}", DeprecationWarning, stacklevel=2
        )
        vars(module).update(
            {
                name: value
                for name, value in vars(present).items()
                if not name.startswith("__") and not isinstance(value, ModuleType)
            }
        )


def install() -> None:
    sys.meta_path.insert(0, MovedModules())
