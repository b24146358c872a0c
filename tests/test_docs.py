"""The manual, the reference and the examples stay true to the code."""

import ast
import inspect
import re
import runpy

import pytest

import thiruwb_torch as uwb
from tests.helpers import ROOT
from tests.releases import surface
from thiruwb_torch import training
from thiruwb_torch.cli.launch import CONFIG_DIR
from thiruwb_torch.cli.meanings import settings_in

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.manual
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "example"}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(example, page.name, "exec"), namespace)


def anchors_in(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "eval/README.md", ROOT / "train/README.md"], ids=lambda page: str(page.relative_to(ROOT))
)
def test_links_lead_somewhere_in_a_plain_clone(page):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r'(?:\]\(|src=")([^)"\s]+)[)"]', text):
        path, _, anchor = link.partition("#")
        if not link.startswith("http"):
            target = page.parent / path if path else page
            assert target.exists(), link
            # The gallery is made only when the site is built.
            assert not path.startswith(("gallery/", "docs/gallery/")), link
            assert not anchor or anchor in anchors_in(target), link


def test_the_tables_of_settings_are_those_of_the_config_files():
    settings = runpy.run_path(ROOT / "docs/settings.py")
    page = settings["PAGE"].read_text(encoding="utf-8")
    assert settings["with_present_tables"](page) == page, "run python docs/settings.py"


def test_the_manuals_board_is_the_stored_one():
    for page, text in runpy.run_path(ROOT / "docs/standings.py")["pages"]().items():
        assert page.read_text(encoding="utf-8") == text, "run python docs/standings.py"


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.stem)
def test_examples_use_public_names_only(example):
    for node in ast.walk(ast.parse(example.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("thiruwb_torch"):
            assert (node.module, {one.name for one in node.names} <= set(training.__all__)) == (training.__name__, True)
        elif isinstance(node, ast.Attribute) and not node.attr.startswith("__"):
            assert node.attr in uwb.__all__ if ast.unparse(node.value) == "uwb" else not node.attr.startswith("_")


def test_every_config_key_and_preset_is_documented():
    page = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    for path in CONFIG_DIR.rglob("*.yaml"):
        names = [setting.key for setting in settings_in(path, CONFIG_DIR)]
        if path.parent.name in ("detectors", "fec", "modulation", "impairments", "experiment", "quality", "cluster"):
            names.append(path.stem)
        assert [name for name in names if f"`{name}`" not in page] == [], path


def test_the_reference_lists_every_export_once():
    listed = [
        name for page in (ROOT / "docs/reference").glob("*.md") for name in re.findall(r"::: (\S+)", page.read_text())
    ]
    assert sorted(listed) == sorted(
        f"{module.__name__}.{name}" for module in (uwb, training) for name in module.__all__
    )


@pytest.mark.parametrize("public", [getattr(module, name) for module in (uwb, training) for name in module.__all__])
def test_every_export_describes_its_arguments_and_has_an_example(public):
    described = re.findall(r"(?m)^    \**(\w+): ", inspect.getdoc(public))
    arguments = [name for name, kind, _ in surface.parameters(public) if name[0] != "_" and not kind.startswith("VAR_")]
    assert [name for name in arguments if name not in described] == []
    assert "Examples:\n    >>>" in inspect.getdoc(public)
