"""The one function of lazy-loader that the toolkit calls."""

import ast
import importlib
from pathlib import Path
from typing import Any


def attach_stub(package: str, filename: str) -> tuple[Any, Any, list[str]]:
    """Return the `__getattr__`, `__dir__` and `__all__` that a package's stub lists."""
    stub = Path(filename).with_suffix(".pyi").read_text(encoding="utf-8")
    homes: dict[str, str | None] = {}
    for statement in ast.parse(stub).body:
        if isinstance(statement, ast.ImportFrom):
            homes |= {alias.name: statement.module for alias in statement.names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"{package} has no attribute {name}")
        return getattr(importlib.import_module(f"{package}.{homes[name]}"), name)

    return find, lambda: sorted(homes), sorted(homes)
