"""What a fresh kernel shows."""

import nbformat
import pytest
from nbclient import NotebookClient

from tests.helpers import ROOT

CELLS = [
    "import thiruwb_torch as uwb\nscenario = uwb.Scenario(system=uwb.System(symbols=10))\n"
    "sic = uwb.TurboDetector(uwb.SoftCancellation())\n"
    "results = uwb.evaluate(scenario, {'sic': sic, 'rake': uwb.MrcRake()}, '0:2:12', stop=uwb.Stop(0, 500))\nresults",
    "uwb.plot_ber(results)",
    "inspection = uwb.inspect_llrs(scenario, sic, 4, bits=500)\ninspection",
    "uwb.plot_llrs(inspection, 'histograms')",
    "from thiruwb_torch.training import Recipe, train\n"
    "learner, recipe = uwb.TurboDetector(uwb.SoftCancellation(), learn=True), Recipe(batch_bits=500, views=False)\n"
    "best = train(scenario, learner, 4, 'run', recipe=recipe, trainer={'max_steps': 5})",
    "import matplotlib.pyplot as plt\n_, (left, right) = plt.subplots(1, 2)\n"
    "uwb.plot_ber(results, ax=left)\nuwb.plot_llrs(inspection, ax=right);",
]


@pytest.mark.slow
def test_tables_pictures_and_a_progress_bar(tmp_path):
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell) for cell in CELLS])
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    results, plot, inspection, view, training, side_by_side = (cell.outputs for cell in notebook.cells)
    for (table,) in (results, inspection):
        assert ("<table" in table.data["text/html"], len(table.data["text/plain"]) < 800) == (True, True)
    for (picture,) in (plot, view, side_by_side):
        assert picture.data["image/png"].startswith("iVBOR")
    bar = "".join(output.text for output in training if output.name == "stdout").split("\r")[-1]
    assert all(part in bar for part in ("5/5", "loss=", "validation="))


@pytest.mark.slow
@pytest.mark.skipif(not (ROOT / "docs/gallery").exists(), reason="make docs has not made the notebooks")
def test_a_notebook_of_the_gallery_runs_and_shows_its_plots(tmp_path):
    made = sorted((ROOT / "docs/gallery").glob("*.ipynb"))
    assert [path.stem for path in made] == sorted(path.stem for path in (ROOT / "examples").glob("*.py"))
    notebook = nbformat.read(made[4], 4)
    NotebookClient(notebook, timeout=200, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
