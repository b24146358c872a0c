"""Which package may import which, and what the project depends on."""

import ast
import re
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest

from tests.helpers import ROOT

PACKAGE = ROOT / "thiruwb_torch"
# Each package may import those before it.
LAYERS = [
    "_version",
    "_released",
    "shapes",
    "_support",
    "_kernels",
    "coding",
    "channels",
    "link",
    "modulation",
    "impairments",
    "frontend",
    "detectors",
    "estimation",
    "recordings",
    "simulation",
    "evaluation",
    "reports",
    "training",
    "sweeps",
    "comparison",
    "paper",
    "cli",
]
# The one layer that may load each of these libraries.
OWNERS = {"hydra": "cli", "omegaconf": "cli", "lightning": "training", "matplotlib": "reports"}


def layer_of(parts):
    """The compatibility code for a package belongs to that package's layer."""
    if parts[0] == "_released" and parts[1:] and parts[1] in LAYERS:
        return parts[1]
    return parts[0]


def imported_names(tree):
    """Yield the dotted name of everything that is imported anywhere in a syntax tree."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def without_type_imports(tree):
    """Return a module's syntax tree without its `if TYPE_CHECKING:` blocks."""
    body = []
    for node in tree.body:
        is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
        body += node.orelse if is_for_types else [node]
    return ast.Module(body, type_ignores=[])


def layered_modules():
    """Yield the path, the layer and the syntax tree of each module but the top one."""
    for path in sorted(PACKAGE.rglob("*.py")):
        if path != PACKAGE / "__init__.py":
            layer = layer_of(path.relative_to(PACKAGE).with_suffix("").parts)
            yield path, layer, ast.parse(path.read_text(encoding="utf-8"))


def test_imports_go_one_way_for_types_too():
    upward = []
    for path, layer, tree in layered_modules():
        for name in imported_names(tree):
            top, *rest = name.split(".")
            if top == "thiruwb_torch" and LAYERS.index(layer_of(rest)) > LAYERS.index(layer):
                upward.append(f"{path} imports {name}")
    assert upward == []


def test_only_its_owner_loads_a_heavy_library():
    for path, layer, tree in layered_modules():
        for name in imported_names(without_type_imports(tree)):
            library = name.split(".")[0]
            assert OWNERS.get(library, layer) == layer, f"{path} imports {library}"


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    declared = {re.split(r"[<>=\[]", requirement)[0] for requirement in project["dependencies"]}
    providers = metadata.packages_distributions()
    for path in (ROOT / "thiruwb_torch").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                top = (node.module if isinstance(node, ast.ImportFrom) else node.names[0].name).split(".")[0]
                if top not in (*sys.stdlib_module_names, "thiruwb_torch"):
                    assert declared & {name.lower().replace("_", "-") for name in providers[top]}, (
                        f"{path} imports {top}"
                    )


def test_importing_the_library_loads_only_torch_and_numpy():
    heavy = ("hydra", "lightning", "matplotlib", "tensorboard", "scipy", "h5py", "sigmf", "skrf", "reedsolo")
    code = f"import sys; from thiruwb_torch import *; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_no_test_file_imports_another():
    """What several test files share belongs in a plain module beside them."""
    for path in (ROOT / "tests").rglob("*.py"):
        for name in imported_names(ast.parse(path.read_text(encoding="utf-8"))):
            parts = name.split(".")
            assert not any(part.startswith("test_") for part in parts), f"{path} imports {name}"


@pytest.mark.parametrize(
    ("private_name", "home"),
    [
        (r"hydra\._", "cli/hydra_internals.py"),
        (
            r"\.fit_loop|\.launcher\b|strategy\._|strategy, \"_|trainer\._|\._trainer\b|\._experiment\b",
            "training/lightning_internals.py",
        ),
        (r"_get_file_writer", "_support/files/events.py"),
    ],
)
def test_a_librarys_private_names_are_used_in_one_place(private_name, home):
    package = ROOT / "thiruwb_torch"
    users = [path for path in package.rglob("*.py") if re.search(private_name, path.read_text(encoding="utf-8"))]
    assert users == [package / home]
