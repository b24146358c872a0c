"""What a checkout and a wheel must hold."""

import tomllib

import thiruwb_torch as uwb
from tests.helpers import ROOT, budget


def test_the_checkout_has_no_links_for_windows_to_lose():
    assert [
        path for folder in ("thiruwb_torch", "conf") for path in (ROOT / folder).rglob("*") if path.is_symlink()
    ] == []


def test_the_version_stands_in_one_place():
    results = uwb.evaluate(uwb.Scenario(), {"rake": uwb.MrcRake()}, 0, stop=budget(200))
    assert results.versions["thiruwb-torch"] == uwb.__version__ != "1.0.0"
    assert "version" not in tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_a_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]["packages"]
    folders = {path.parent.relative_to(ROOT) for path in (ROOT / "thiruwb_torch").rglob("*.py")}
    assert set(listed) == {".".join(folder.parts) for folder in folders} | {"thiruwb_torch.conf"}
