"""Settings and fixtures for all tests.

`make gpu-report` runs the CUDA tests on hosts that have little but torch, Lightning and
pytest. So other packages are imported only where they are used, or if they are there.
"""

import gc
import importlib
import importlib.util
import os
import sys
from pathlib import Path

import jaxtyping
import pytest
import torch

if importlib.util.find_spec("hypothesis"):
    from hypothesis import settings

    settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
    settings.load_profile("seeded")
# The tests run side by side, one process to a core.
torch.set_num_threads(1)
# The report's stand-in for jaxtyping has no shapes to check.
if not hasattr(jaxtyping, "IS_A_STAND_IN"):
    from tests.shapes import enforce_shapes

    enforce_shapes()


def pytest_collection_finish():
    # Every full garbage collection would otherwise walk through all of torch's objects.
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    if item.get_closest_marker("reference_data") and not os.environ.get("THIRUWB_REFERENCE_DATA"):
        pytest.skip("THIRUWB_REFERENCE_DATA is not set")


@pytest.fixture
def reference_data():
    return Path(os.environ["THIRUWB_REFERENCE_DATA"]).resolve()


@pytest.fixture(autouse=True)
def one_picture(request, monkeypatch):
    """Drawing all the views of an inspection takes seconds, so only the tests that look at them do."""
    if not request.node.get_closest_marker("pictures"):
        monkeypatch.setattr("thiruwb_torch.reports.llr_views.views_of", lambda _: {"by_iteration": None})


@pytest.fixture(autouse=True)
def blank_plots(request, monkeypatch):
    """Plots are built and saved, but as one pixel: rendering each takes about a second."""

    def save_one_pixel(figure, file, **_):
        from PIL import Image

        Image.new("RGBA", (1, 1)).save(file, format="png")

    markers = {marker.name for marker in request.node.iter_markers()}
    is_rendered = markers & {"rendered", "pictures", "slow", "manual"}
    if not is_rendered and importlib.util.find_spec("matplotlib"):
        monkeypatch.setattr("matplotlib.figure.Figure.savefig", save_one_pixel)
        monkeypatch.setattr("matplotlib.layout_engine.ConstrainedLayoutEngine.execute", lambda *_: None)


@pytest.fixture
def rough_bounds(monkeypatch):
    """The lone user's bound draws few channels, for tests that never look at it."""
    monkeypatch.setattr("thiruwb_torch.evaluation.fading._DRAWS_AT_ONCE", 32)
    monkeypatch.setattr("thiruwb_torch.evaluation.fading._MOST_FOR_FADES", 2)


@pytest.fixture
def no_reports(monkeypatch):
    monkeypatch.setattr("thiruwb_torch.sweeps.run.write_sweep_reports", lambda *_: None)


@pytest.fixture
def run_command(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in an empty folder. Returns its exit code and what it printed."""
    from tests import quick_hydra

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    quick_hydra.install(monkeypatch)

    def run(name, *arguments):
        module = {"eval": "evaluate", "inspect": "inspect_llrs"}.get(name, name)
        monkeypatch.setattr(sys, "argv", [f"thiruwb-{name}", *map(str, arguments)])
        code = 0
        try:
            importlib.import_module(f"thiruwb_torch.cli.{module}").main()
        except SystemExit as stop:
            code = stop.code or 0
        return code, "".join(capsys.readouterr())

    return run


@pytest.fixture(params=["numpy", "torch"])
def either_spelling(request, monkeypatch):
    """Where a CPU calls NumPy, other devices and compiled code take torch's spelling."""
    if request.param == "torch":
        monkeypatch.setattr("thiruwb_torch._support.devices.on_the_host", lambda _: None)
