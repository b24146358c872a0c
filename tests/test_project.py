"""Rules about the project as a whole: layering, stored formats, and docs that stay true."""

import ast
import functools
import inspect
import re
import runpy
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata

import pytest
import torch

import thiruwb_torch as uwb
from tests.helpers import DATA, ROOT, budget, counts, turbo
from tests.releases import surface
from tests.shapes import checked
from thiruwb_torch import training
from thiruwb_torch.cli.launch import CONFIG_DIR
from thiruwb_torch.cli.meanings import general_key, meanings, settings_in
from thiruwb_torch.shapes import PerBit

LAYERS = [
    *(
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
    ),
    *(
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
    ),
]
OWNERS = {"hydra": "cli", "omegaconf": "cli", "rich": "cli", "lightning": "training", "matplotlib": "reports"}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FORMATS = DATA / "formats_v1"
STORED_COUNTS = {("sic", 1, 4.0): (500, 34), ("sic", 2, 4.0): (500, 28)}
STORED_VALUES = {
    "damping": [0.01702],
    "scale": [0.94884, 0.89027],
    "weight": [0.9369],
    "noise": [1.0765, 1.16762],
    "interference": [0.97826, 0.97345],
}


def layer_of(parts):
    """The compatibility code for a package belongs to that package's layer."""
    if parts[0] == "_released" and parts[1:] and parts[1] in LAYERS:
        return parts[1]
    return parts[0]


def test_imports_go_one_way():
    package = ROOT / "thiruwb_torch"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        layer = layer_of(path.relative_to(package).with_suffix("").parts)
        tree = ast.parse(path.read_text(encoding="utf-8"))
        guards = [node for node in tree.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"]
        only_for_types = [node for guard in guards for node in guard.body]
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom) and node not in only_for_types:
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for top, *rest in ((prefix + alias.name).split(".") for alias in node.names):
                    assert OWNERS.get(top, layer) == layer, f"{path} imports {top}"
                    if top == "thiruwb_torch":
                        assert LAYERS.index(layer_of(rest)) <= LAYERS.index(layer), f"{path} imports {rest[0]}"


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


@pytest.mark.parametrize("arguments", ["--help", "sed=3"])
@pytest.mark.parametrize(
    "command", ["evaluate", "compare", "paper", "train", "inspect_llrs", "detect", "frames", "plot"]
)
def test_help_and_mistyped_settings_are_answered_without_torch(command, arguments):
    line = [sys.executable, "-X", "importtime", "-m", f"thiruwb_torch.cli.{command}", arguments]
    process = subprocess.run(line, capture_output=True, text=True, check=False)
    assert process.returncode == (0 if arguments == "--help" else 2)
    assert {"hydra", "torch", "numpy"} & set(re.findall(r"\| +(\w+)$", process.stderr, re.MULTILINE)) == {"hydra"}


def test_importing_the_library_loads_only_torch_and_numpy():
    heavy = ("hydra", "lightning", "matplotlib", "tensorboard", "scipy", "h5py", "sigmf", "skrf", "reedsolo")
    code = f"import sys; from thiruwb_torch import *; print([name for name in {heavy} if name in sys.modules])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_version_1_results_and_state_open(tmp_path):
    stored = uwb.load_results(FORMATS / "sweep")
    assert counts(stored) == STORED_COUNTS
    shutil.copytree(FORMATS / "sweep", tmp_path / "run")
    scenario = uwb.Scenario(system=uwb.System(symbols=10), channel=uwb.Ieee3a())

    def resumed(bits):
        return uwb.evaluate(scenario, {"sic": turbo()}, 4, stop=budget(bits), device="cpu", output_dir=tmp_path / "run")

    assert counts(resumed(500)) == STORED_COUNTS
    assert resumed(500).config["generators"] == ["torch"]
    extended = resumed(1000)
    assert (extended.rows[0].bits, extended.config["generators"]) == (1000, ["torch", "splitmix64"])


@pytest.mark.parametrize("name", ["detector.json", "training/last.ckpt"])
def test_version_1_checkpoints_open(name):
    detector = uwb.load_detector(FORMATS / name)
    assert (type(detector.pulse_detector), detector.pulse_detector.strongest, detector.iterations) == (uwb.Hybrid, 1, 2)
    assert {key: value.tolist() for key, value in detector.learned_values().items()} == {
        key: pytest.approx(value, abs=1e-4) for key, value in STORED_VALUES.items()
    }


def test_version_1_training_resumes(tmp_path):
    from thiruwb_torch.training import Recipe, train

    shutil.copytree(FORMATS / "training", tmp_path / "run")
    steps = []
    scenario, recipe = uwb.Scenario(system=uwb.System(symbols=10)), Recipe(batch_bits=500, validate_every=1)
    adam = functools.partial(torch.optim.Adam, lr=0.02)
    options = {"trainer": {"max_steps": 4}, "after_validation": lambda module: steps.append(module.global_step)}
    train(scenario, turbo("hybrid", learn=True), 4, tmp_path / "run", recipe=recipe, optimizer=adam, **options)
    assert steps == [4]


@pytest.mark.parametrize("name", ["capture.npz", "capture.mat", "recording.sigmf-meta"])
def test_version_1_captures_open(name):
    capture = uwb.load_capture(FORMATS / name)
    llr = turbo()(uwb.Rake()(capture.received(), capture.link, capture.noise_variance)).llr
    assert (capture.link.users, capture.link.symbols) == (3, 3)
    assert (llr * capture.bits > 0).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "example"}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(compile(example, page.name, "exec"), namespace)
    for target in re.findall(r"\]\(([^)#\s]+)[^)]*\)", text):
        # The gallery's pages are made from the examples when the site is built.
        source = re.sub(r"^gallery/(\w+)\.md", r"../examples/\1.py", target).replace("index.py", "README.md")
        assert target.startswith("http") or (page.parent / source).exists(), target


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


@pytest.mark.parametrize("command", ["eval", "compare", "paper", "train", "inspect", "detect", "frames", "plot"])
def test_help_explains_every_key_of_its_own_command(command, run_command):
    shown = run_command(command, "--help")[1]
    path, known = [], meanings(CONFIG_DIR, command)
    for indent, key, value in re.findall(r"(?m)^( +)(\w+):(.*)", shown.partition("Settings, changed")[2]):
        path[len(indent) // 2 - 1 :] = [key]
        assert value in ("", " {}") or general_key(".".join(path)) in known, path
    assert ("optimizer:" in shown, "channel:" in shown) == (
        command == "train",
        command not in ("compare", "detect", "frames", "plot"),
    )
    assert ("The earlier iterations" in shown) == (command == "plot")


def test_help_shows_a_users_preset_and_overrides(run_command, tmp_path):
    (tmp_path / "my conf/detectors").mkdir(parents=True)
    (tmp_path / "my conf/detectors/mine.yaml").write_text("mine:\n  _target_: a.B\n  confidence: 2\n")
    shown = run_command("eval", "--config-dir", "my conf", "--help", "detectors=[mine]", "system.users=77")[1]
    assert re.search(r"users: 77 +# The number of users", shown)
    assert "confidence: 2" in shown


@pytest.mark.parametrize("public", [getattr(module, name) for module in (uwb, training) for name in module.__all__])
def test_every_export_describes_its_arguments_and_has_an_example(public):
    described = re.findall(r"(?m)^    \**(\w+): ", inspect.getdoc(public))
    arguments = [name for name, kind, _ in surface.parameters(public) if name[0] != "_" and not kind.startswith("VAR_")]
    assert [name for name in arguments if name not in described] == []
    assert "Examples:\n    >>>" in inspect.getdoc(public)


def test_the_checkout_has_no_links_for_windows_to_lose():
    assert [
        path for folder in ("thiruwb_torch", "conf") for path in (ROOT / folder).rglob("*") if path.is_symlink()
    ] == []


def test_the_version_stands_in_one_place():
    results = uwb.evaluate(uwb.Scenario(), {"rake": uwb.MrcRake()}, 0, stop=budget(200))
    assert results.versions["thiruwb-torch"] == uwb.__version__ != "1.0.0"
    assert "version" not in tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def test_shapes_are_enforced():
    def transposed(bits: PerBit) -> PerBit:
        return bits.mT

    with pytest.raises(AssertionError, match=r"return is \[1, 3, 2\]"):
        checked(transposed)(torch.ones(1, 2, 3))
    with pytest.raises(AssertionError, match="llr_by_iteration"):
        uwb.Detection(torch.ones(2, 3))


def test_a_folder_of_the_first_shipped_values_resumes_with_them(tmp_path):
    scenario, earlier = uwb.Scenario(system=uwb.System(symbols=10)), uwb.load_detector("crowded_1.0")
    uwb.evaluate(scenario, {"learned": earlier}, 0, stop=budget(500), output_dir=tmp_path)
    with pytest.warns(UserWarning, match="crowded_1.0"):
        resumed = uwb.evaluate(scenario, {"learned": uwb.load_detector()}, 0, stop=budget(3000), output_dir=tmp_path)
    assert counts(resumed) == counts(uwb.evaluate(scenario, {"learned": earlier}, 0, stop=budget(3000)))
