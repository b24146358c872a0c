"""Figures that can go into a paper as they are."""

from dataclasses import replace

import numpy as np
import pytest

import thiruwb_torch as uwb
from tests.helpers import budget, small_scenario, turbo


@pytest.fixture(scope="module")
def results():
    scenario = replace(small_scenario(), rake=uwb.Rake(2))
    # The first two labels have the same usual colour and marker.
    detectors = {"net": turbo(), "net755": turbo(), "sic": turbo(), "lmmse": uwb.Lmmse(), "amp": uwb.Amp(2)}
    return uwb.evaluate(scenario, detectors, [0, 3, 6], stop=budget(900))


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def looks_of(axes):
    lines = [container.lines[0] for container in axes.containers]
    return [(line.get_color(), line.get_marker(), line.get_markerfacecolor() != "none") for line in lines]


def ink_under_the_legend(figure):
    """Draw the figure without its legend and its grid, and count the pixels that are not white where the legend was."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas = FigureCanvasAgg(figure)
    (axes,) = figure.axes
    canvas.draw()
    box = axes.get_legend().get_window_extent()
    assert figure.bbox.contains(*box.min)
    assert figure.bbox.contains(*box.max)
    figure.set_layout_engine("none")
    axes.get_legend().set_visible(False)
    axes.grid(False)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    (left, bottom), (right, top) = box.get_points().astype(int)
    return int((pixels[bottom + 1 : top, left + 1 : right] < 255).any(-1).sum())


@pytest.mark.rendered
@pytest.mark.parametrize(("curves", "is_below"), [(None, True), (["sic"], False)])
def test_the_legend_hides_no_data(results, curves, is_below):
    figure = uwb.plot_ber(results, curves=curves, size="ieee")
    assert (figure.get_figwidth(), figure.get_figheight() > 2.8) == (3.5, is_below)
    assert ink_under_the_legend(figure) == 0


@pytest.mark.rendered
def test_the_legend_goes_where_it_is_told(results):
    assert ink_under_the_legend(uwb.plot_ber(results, size="ieee", legend="upper left")) > 0
    assert uwb.plot_ber(results, legend="none").axes[0].get_legend() is None


def test_every_curve_has_a_marker_of_its_own_and_every_detector_a_colour(results):
    runs = dict.fromkeys("abc", results)
    looks = looks_of(uwb.plot_ber(runs, size="ieee").axes[0])
    assert len({look[1:] for look in looks}) == len(looks) == 15
    assert len({look[0] for look in looks}) == 5


def test_a_chosen_marker_or_colour_is_taken_from_the_curve_that_usually_has_it(results):
    usual = looks_of(uwb.plot_ber(results, curves=["sic"]).axes[0])[0]
    chosen = {"colours": {"amp": usual[0], "single_user": 0.5}, "markers": {"amp": usual[1]}}
    (axes,) = uwb.plot_ber(results, curves=["sic", "amp", "single_user"], **chosen).axes
    sic, amp = looks_of(axes)
    assert amp == usual
    assert (sic[0] != usual[0], sic[1] != usual[1]) == (True, True)
    assert axes.lines[-1].get_color() == "0.5"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colours": {"sic": "bleu"}}, "no colour"),
        ({"markers": {"sic": "round"}}, "no marker"),
        ({"markers": {"magic": "o"}}, "no curve 'magic'"),
        ({"markers": "o"}, "markers={sic:s}"),
        ({"legend": "top"}, "legend must be"),
    ],
)
def test_a_wrong_look_is_refused(results, options, message):
    with pytest.raises(uwb.InputError, match=message):
        uwb.plot_ber(results, **options)


def test_first_iterations_are_drawn_only_on_request_but_always_exported(results, tmp_path):
    for size in ("screen", "ieee"):
        (axes,) = uwb.plot_ber(results, tmp_path / "ber.dat", size=size).axes
        assert len(axes.containers) == 5
        assert "sic_iteration_1" in (tmp_path / "ber.dat").read_text()
    assert len(uwb.plot_ber(results, size="ieee", iterations=[1]).axes[0].containers) == 9


def test_an_untrusted_bound_is_crossed_and_left_off_its_line(results):
    doubtful = results.curve("single_user")[-1]
    rows = tuple(replace(row, trusted=row != doubtful) for row in results.rows)
    (axes,) = uwb.plot_ber(replace(results, rows=rows), curves=["single_user"]).axes
    line, cross = axes.lines[:2]
    assert np.isnan(line.get_ydata()).tolist() == [False, False, True]
    assert cross.get_xydata().tolist() == [[6, doubtful.ber]]
    assert legend_of(axes)[-1] == "not to be trusted"


def test_curves_that_see_unequal_parts_of_the_signal_say_so(results):
    (axes,) = uwb.plot_ber(results, curves=["sic", "lmmse", "amp"], labels={"sic": "SIC", "amp": "AMP"}).axes
    assert legend_of(axes) == ["SIC [own fingers]", "lmmse [all users' fingers]", "AMP [all taps]"]
    assert "Rake on the first 2 taps" in axes.get_title()
    assert "own fingers (net, net755, sic); all users' fingers (lmmse); all taps (amp)" in repr(results)


def test_the_title_names_no_fingers_over_curves_with_all_taps(results):
    (axes,) = uwb.plot_ber(results, curves=["amp"]).axes
    assert legend_of(axes) == ["amp, iteration 2"]
    assert axes.get_title().splitlines()[0].endswith("all taps")


def test_a_rake_with_all_taps_sees_what_the_others_see():
    detectors = {"sic": turbo(), "amp": uwb.Amp(2)}
    scenario = small_scenario()
    taps = scenario.channel.taps
    by_fingers = uwb.vary(scenario, detectors, 4, key="rake.fingers", values=[1, taps], stop=budget(300))
    assert "own fingers (sic)" in repr(by_fingers)
    assert "fingers (" not in repr(by_fingers.at(taps))


def test_an_upper_bound_has_the_marker_of_its_curve(results):
    rows = [
        replace(row, ber=0, errors=0, trusted=True) if row.bits and row.snr_db == 6 else row for row in results.rows
    ]
    markers = {"sic": "p", "amp": "h"}
    (axes,) = uwb.plot_ber(replace(results, rows=tuple(rows)), curves=list(markers), markers=markers, size="ieee").axes
    drawn = {(line.get_marker(), *line.get_xydata()[0]) for line in axes.lines if len(line.get_xydata()) == 1}
    assert {(marker, 6, results.curve(label)[-1].ber_high) for label, marker in markers.items()} <= drawn


def test_a_long_title_stays_within_the_figure():
    system = uwb.System(users=10, frames_per_symbol=10, chips_per_frame=1000, symbols=1)
    scenario = uwb.Scenario(system=system, rake=uwb.Rake(25, select="strongest"))
    figure = uwb.plot_ber(uwb.evaluate(scenario, {"rake": uwb.MrcRake()}, 0, stop=budget(10)))
    figure.draw_without_rendering()
    title = figure.axes[0].title
    assert "Rake on the strongest 25 taps" in title.get_text()
    assert title.get_window_extent().x1 < figure.bbox.x1
