"""The scripts of eval/ and train/ have --help, are listed, and answer to their released commands."""

import os
import re
import runpy
import subprocess
import sys
import warnings

import pytest

from eval.benchmarks import guards, speed, workloads
from tests.helpers import ROOT

FOLDERS = [ROOT / "eval", ROOT / "train"]
ENTRY_POINTS = {"eval/ber.py": "evaluate", "train/fit.py": "train"}
# Each command that a released manual names, and the command that it must become.
RELEASED = {
    "eval/board.py": "eval.benchmarks.board",
    "eval/choosing.py": "eval.studies.choosing",
    "eval/cleaners.py": "eval.studies.cleaners",
    "eval/estimation.py crowded": "eval.studies.estimation crowded",
    "eval/estimation.py paper": "eval.studies.estimation paper",
    "eval/estimation.py recordings taps.npy": "eval.studies.estimation recordings taps.npy",
    "eval/frames.py real.cfile": "eval.studies.frames real.cfile",
    "eval/frames.py real.cfile 40": "eval.studies.frames real.cfile 40",
    "eval/guards.py": "eval.benchmarks.guards",
    "eval/importance.py": "eval.studies.importance",
    "eval/on_the_graph.py": "eval.studies.on_the_graph",
    "eval/sts.py 20": "eval.studies.sts 20",
    "eval/studies.py choosing": "eval.studies.choosing",
    "eval/studies.py coded": "eval.studies.coding coded",
    "eval/studies.py estimation_error": "eval.studies.estimation estimation_error",
    "eval/studies.py hybrid": "eval.studies.detectors hybrid",
    "eval/studies.py importance": "eval.studies.importance",
    "eval/studies.py learned_with_a_code": "eval.studies.coding learned_with_a_code",
    "eval/studies.py misprints": "eval.studies.detectors misprints",
    "eval/studies.py serial": "eval.studies.detectors serial",
    "train/cleaner.py": "train.recipes.cleaner",
    "train/crowded.py fit compare": "train.recipes.crowded fit compare",
    "train/crowded.py imperfect": "train.recipes.crowded imperfect",
    "train/graph.py": "train.recipes.graph",
    "train/overloaded.py fit compare": "train.recipes.overloaded fit compare",
}


def scripts(pattern):
    """Return the files of both folders that match the pattern and can be run."""
    paths = [path for folder in FOLDERS for path in sorted(folder.glob(pattern))]
    runnable = [path for path in paths if '__name__ == "__main__"' in path.read_text(encoding="utf-8")]
    return [path.relative_to(ROOT).as_posix() for path in runnable]


def module_of(script):
    return script.removesuffix(".py").replace("/", ".")


class Started(BaseException):
    """Stops a script that has accepted its arguments, before it does any work."""


@pytest.fixture
def run_script(tmp_path, monkeypatch):
    """Run a file in this process and in an empty folder, as `python FILE ARGUMENTS` would."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments])
        with warnings.catch_warnings():
            # runpy warns if another test has imported the module that a forwarder runs.
            warnings.filterwarnings("ignore", ".*found in sys.modules", RuntimeWarning)
            runpy.run_path(str(ROOT / script), run_name="__main__")

    return run


@pytest.mark.parametrize("script", [script for script in scripts("**/*.py") if script not in ENTRY_POINTS])
def test_a_script_answers_help(script, run_script, capsys):
    with pytest.raises(SystemExit) as stop:
        run_script(script, "--help")
    assert stop.value.code == 0
    assert capsys.readouterr().out.startswith("usage: ")


@pytest.mark.parametrize(("script", "command"), ENTRY_POINTS.items())
def test_an_entry_point_has_the_help_of_its_command(script, command, run_script, run_command, capsys):
    code, expected = run_command(command, "--help")
    run_script(script, "--help")
    assert code == 0
    assert capsys.readouterr().out == expected


@pytest.mark.parametrize("script", ENTRY_POINTS)
def test_an_entry_points_neighbours_hide_none_of_a_users_modules(script, run_script):
    folder = str((ROOT / script).resolve().parent)
    sys.path.insert(0, folder)
    run_script(script, "--help")
    assert folder not in sys.path


@pytest.mark.parametrize(("released", "present"), RELEASED.items(), ids=RELEASED)
def test_a_released_command_reaches_its_script(released, present, run_script, monkeypatch):
    reached = []
    monkeypatch.setattr(runpy, "run_module", lambda module, **_: reached.append([module, *sys.argv[1:]]))
    run_script(*released.split())
    assert reached == [present.split()]


@pytest.mark.parametrize("command", [command for command in RELEASED.values() if " " in command])
def test_a_script_accepts_its_released_arguments(command, run_script, monkeypatch):
    def stop(*_, **__):
        raise Started

    # The first work of every script is one of these. A recipe trains in a temporary folder.
    for name in ("evaluate", "find_frames", "System.draw_link"):
        monkeypatch.setattr(f"thiruwb_torch.{name}", stop)
    for name in ("numpy.load", "numpy.fromfile", "tempfile.TemporaryDirectory"):
        monkeypatch.setattr(name, stop)
    module, *arguments = command.split()
    with pytest.raises(Started):
        run_script(module.replace(".", "/") + ".py", *arguments)


@pytest.mark.slow
def test_a_forwarder_runs_from_any_folder(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [sys.executable, str(ROOT / "eval/guards.py"), "--help"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--repeats" in done.stdout


@pytest.mark.parametrize(
    "script", ["eval/studies.py", "eval/studies/coding.py", "eval/studies/importance.py", "eval/benchmarks/board.py"]
)
def test_an_unknown_name_is_refused_with_the_choices(script, run_script, capsys):
    with pytest.raises(SystemExit) as stop:
        run_script(script, "nothing")
    assert stop.value.code == 2
    assert "nothing; choose from" in capsys.readouterr().err


def test_the_benchmarks_name_only_what_exists():
    for _, case, reference in speed.ROWS:
        assert {case, reference} <= set(workloads.CASES)
    with guards.timed_guards():  # looks each guard up by its name
        pass


def test_only_the_entry_points_and_the_forwarders_lie_at_the_top():
    forwarders = {command.split()[0] for command in RELEASED}
    assert set(scripts("*.py")) == forwarders | set(ENTRY_POINTS)


def test_the_readmes_list_every_script_and_the_manual_names_no_other():
    def named_in(pages):
        text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
        return set(re.findall(r"(?:`|-m )((?:eval|train)\.(?!yaml)[a-z_.]+)", text))

    modules = {module_of(script) for script in [*scripts("*/*.py"), *ENTRY_POINTS]}
    assert named_in(folder / "README.md" for folder in FOLDERS) == modules
    assert named_in([ROOT / "README.md", *(ROOT / "docs").glob("*.md")]) <= modules
