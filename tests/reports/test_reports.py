import math
from dataclasses import replace

import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

import thiruwb_torch as uwb
from tests.helpers import budget, read_csv, read_events, small_scenario, turbo, watching

LABELS = ["=1+1", r"_cost $\bad{ in $", "../up"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports") / "run"
    detectors = dict(zip(LABELS, [turbo(), uwb.MrcRake(), uwb.Lmmse()], strict=True))
    return folder, uwb.evaluate(
        small_scenario(users=1), detectors, [0, 4.5, 40], stop=budget(3000), target_ber=0.1, output_dir=folder
    )


def test_the_csv_holds_the_results_and_no_formula(run):
    folder, results = run
    rows = read_csv(folder / "results.csv")
    assert {row["detector"] for row in rows} == {"'=1+1", *LABELS[1:], "single_user", "matched_filter"}
    for key in ("iteration", "snr_db", "bits", "errors", "ber", "ber_low", "ber_high"):
        assert [float(row[key]) for row in rows] == [getattr(row, key) for row in results.rows]
    assert float(read_csv(folder / "loss.csv")[0]["loss_db"]) == results.loss_db(0.1, LABELS[0], 1).value


def test_the_plot_shows_labels_as_typed_and_no_errors_as_a_bound(run):
    (axes,) = uwb.plot_ber(run[1]).axes
    texts = axes.get_legend().get_texts()
    names = [text.get_text().partition(" [")[0] for text in texts[1:4]]
    assert names == ["=1+1, iteration 2", *LABELS[1:]]
    assert not any(text.get_parse_math() for text in texts)
    rows = run[1].curve(LABELS[0], 1)
    assert list(axes.containers[0].lines[0].get_ydata()) == pytest.approx(
        [rows[0].ber, rows[1].ber, math.nan], nan_ok=True
    )
    assert [line.get_ydata()[0] for line in axes.lines if line.get_gid() == "bound"] == 4 * [rows[2].ber_high]
    assert "E_0" in axes.get_xlabel()


def test_tensorboard_curves_stay_in_their_folder(run):
    folder, results = run
    assert [path.name for path in folder.parent.iterdir()] == ["run"]
    curve = read_events(folder / "tensorboard/_up_iteration_1").Scalars("ber/by_snr_in_hundredths_of_db")
    assert [point.step for point in curve] == [0, 450]
    assert [point.value for point in curve] == pytest.approx([row.ber for row in results.curve("../up")[:2]])


def test_tensorboard_shows_the_saved_plot(run):
    saved = run[0] / "ber.png"
    (shown,) = read_events(run[0] / "tensorboard").Images("ber_plot")
    assert shown.encoded_image_string == saved.read_bytes()
    assert imread(saved).shape == (shown.height, shown.width, 4)


@pytest.mark.rendered
def test_stored_runs_are_drawn_together(run, tmp_path):
    loaded = uwb.load_results(run[0])
    assert loaded == run[1]
    (axes,) = uwb.plot_ber({"one": loaded, "two": loaded}, tmp_path / "both.png").axes
    assert len(axes.containers) == 8
    assert (tmp_path / "both.png").read_bytes().startswith(b"\x89PNG")


def test_a_grown_sweep_replaces_its_points_in_a_running_tensorboard(tmp_path):
    steps = watching(tmp_path / "tensorboard/rake_iteration_1")
    for points in ([-4, 2], [-4, 0, 2]):
        uwb.evaluate(small_scenario(), {"rake": uwb.MrcRake()}, points, stop=budget(300), output_dir=tmp_path)
        assert steps("ber/by_snr_db") == points


def test_results_show_as_a_short_table_with_labels_as_text(run):
    results = run[1]
    assert len(repr(results)) < 700
    assert f"{results.curve('../up')[0].ber:.2e} ± " in repr(results).splitlines()[2]
    renamed = replace(results, rows=tuple(replace(row, detector=f"<b>{row.detector}") for row in results.rows))
    assert "<b>" not in renamed._repr_html_()
    assert "&lt;b&gt;=1+1" in renamed._repr_html_()


def test_a_plot_goes_into_given_axes(run):
    figure = Figure(figsize=(8, 3))
    left, right = figure.subplots(1, 2)
    assert uwb.plot_ber({"a": run[1], "b": run[1]}, ax=right) is figure
    assert (len(left.lines), len(right.containers), figure.get_figwidth()) == (0, 8, 8)
    with pytest.raises(uwb.InputError, match="ax must be"):
        uwb.plot_ber(run[1], ax=figure)
