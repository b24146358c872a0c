"""BER against SNR, or against any other setting."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_integer,
    require_numbers,
)
from thiruwb_torch.evaluation.notes import (
    OVER_ALL_ANTENNAS,
    has_several_antennas,
    varies_by_name,
)
from thiruwb_torch.evaluation.results import METRICS, Results
from thiruwb_torch.evaluation.sights import ALL_TAPS
from thiruwb_torch.reports.ber_curves import draw_curves
from thiruwb_torch.reports.curve_styles import styles_of
from thiruwb_torch.reports.curves import (
    Curve,
    as_block_rates,
    choose_curves,
    require_labels,
)
from thiruwb_torch.reports.exports import write_mat, write_pgfplots
from thiruwb_torch.reports.figures import SNR_LABEL, new_axes, save_figure
from thiruwb_torch.reports.legends import LEGEND_PLACES, place_legend
from thiruwb_torch.reports.runs import SNR_AXES, Runs, named_runs
from thiruwb_torch.reports.titles import scenario_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PathLike = str | os.PathLike[str]


class _Size(NamedTuple):
    """A figure's size, with the type and the line widths that suit it."""

    inches: tuple[float, float]
    fonts: dict[str, Any]
    legend: dict[str, Any]
    scale: float
    dpi: int


# An IEEE column is 3.5 inches wide, and its figures are set in Times at 8 points.
_IEEE_FONTS = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.linewidth": 0.6,
}
_IEEE = _Size((3.5, 2.8), _IEEE_FONTS, {"fontsize": 7, "labelspacing": 0.3}, 0.7, 600)
_SIZES = {
    "screen": _Size((6.4, 4.6), {}, {"fontsize": 8}, 1.0, 170),
    "ieee": _IEEE,
    "ieee_wide": _IEEE._replace(inches=(7.16, 3.4)),
}
_AXIS_LABELS = {
    "snr_db": SNR_LABEL,
    "ebn0_db": "$E_b/N_0$ (dB)",
    "system.users": "users",
    "system.interferer_db": "power of each interferer over user 0 (dB)",
    "system.antennas": "antennas",
    "system.samples_per_chip": "samples a chip",
    "system.timing": "timing",
    "rake.fingers": "Rake fingers",
}
_CODED_SNR_LABEL = r"SNR of a sent symbol, $E_0/\sigma^2$ (dB)"
_RATES = {"ber": "bit error rate", "bler": "block error rate"}
_EXPORTS = {".mat": write_mat, ".dat": write_pgfplots}
# With more detectors that iterate, their earlier iterations would hide the last.
_MOST_WITH_EARLIER_ITERATIONS = 2


def plot_ber(
    runs: Runs,
    path: PathLike | Sequence[PathLike] | None = None,
    *,
    iterations: Sequence[int] | None = None,
    title: str | None = None,
    curves: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    x: str | None = None,
    xlim: Sequence[float] | None = None,
    ylim: Sequence[float] | None = None,
    size: str = "screen",
    metric: str = "ber",
    ax: "Axes | None" = None,
    colours: Mapping[str, str] | None = None,
    markers: Mapping[str, str] | None = None,
    legend: str = "auto",
) -> "Figure":
    """Plot error rates with their intervals. This is `thiruwb-plot`.

    Args:
        runs: Results or their folders: one, a list, a multirun's folder, or a dict by
            name.
        path: One file or several to save. One that ends in `.mat` or `.dat` gets the
            curves as data, for MATLAB or pgfplots.
        iterations: The earlier iterations to draw beside each detector's last. The
            default is all of up to three iterations, and otherwise the first. A figure
            for a paper, or one in which more than two detectors iterate, draws those
            only if they are named here. Its data files have them all the same.
        title: None describes the scenario, and "" leaves it out.
        curves: Which detectors and bounds to draw, as in
            `["sic", "sic:1", "single_user"]`. None draws all.
        labels: Other names for curves, as in `{"sic": "Proposed"}`.
        x: The horizontal axis: "snr_db", "ebn0_db" or a setting such as "system.users".
            None keeps the run's, but draws a sweep over names along its SNRs if it has
            several.
        xlim: The low and the high limit of that axis.
        ylim: The limits of the vertical axis.
        size: "screen"; or "ieee" and "ieee_wide", for one and two columns of an IEEE
            paper.
        metric: "ber", or the block error rate "bler".
        ax: Axes to draw into, in place of a new figure's.
        colours: Matplotlib's colours for some curves, as in `{"sic": "black"}`.
        markers: Matplotlib's markers for some curves, as in `{"sic": "s"}`.
        legend: The legend's place: "below", "none", or one inside such as "lower left".
            "auto" takes a place inside that hides no data. If there is none, it goes
            below, or in a given `ax` where it hides the least.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> rake = {"rake": uwb.MrcRake()}
        >>> stop = uwb.Stop(precision=0, max_bits=2000)
        >>> results = uwb.evaluate(uwb.Scenario(), rake, "0:4:8", stop=stop)
        >>> figure = plot_ber(results, labels={"rake": "MRC"}, x="ebn0_db", size="ieee")
        >>> figure.get_figwidth().item()
        3.5
    """
    import matplotlib

    look = _SIZES[require_choice("size", size, tuple(_SIZES))]
    require_choice("metric", metric, METRICS)
    require_choice("legend", legend, LEGEND_PLACES)
    limits = _limits(xlim=xlim, ylim=ylim)
    earlier = None
    if iterations is not None:
        earlier = [require_integer("iterations", one) for one in _as_list(iterations)]
    wanted = None if curves is None else list(map(str, _as_list(curves)))

    named = named_runs(runs, x)
    described = next(iter(named.values())) if len(named) == 1 else None
    if x is None and all(map(_has_a_curve_for_each_name, named.values())):
        x = next(iter(named.values())).config["axis"]
        named = named_runs(named, x)
        earlier = earlier or []
    if metric == "bler":
        named = {name: as_block_rates(run) for name, run in named.items()}
    axis = x or _common_axis(list(named.values()))

    texts = _by_label("labels", labels, "{sic:Proposed}")
    colours = _by_label("colours", colours, "{sic:black}")
    markers = _by_label("markers", markers, "{sic:s}")
    require_labels(named, [*colours, *markers])
    choose = partial(choose_curves, named, axis, wanted, labels=texts)
    exported = drawn = choose(earlier)
    if earlier is None and (size != "screen" or _is_crowded(exported)):
        drawn = choose([])
    styles = styles_of(drawn, colours, markers)
    if title is None:
        title = _title(described, drawn, metric) if size == "screen" else ""

    with matplotlib.rc_context(look.fonts):  # type: ignore[arg-type]
        along = _axis_label(axis, list(named.values()))
        figure, axes = new_axes(along, _RATES[metric], str(title), look.inches, ax)
        axes.xaxis.label.set_parse_math(axis in SNR_AXES)
        values = sorted({value for curve in drawn for value in curve.x})
        entries = draw_curves(axes, _on_numbers(drawn, values), styles, look.scale)
        if axis not in SNR_AXES:
            _mark_values(axes, values)
        axes.set(**limits)
        place_legend(axes, entries, legend, may_grow=ax is None, **look.legend)
        for file in map(Path, [] if path is None else _as_list(path)):
            if export := _EXPORTS.get(file.suffix.lower()):
                export(exported, axis, file)
            else:
                save_figure(figure, file, dpi=look.dpi)
    return figure


def _has_a_curve_for_each_name(run: Results) -> bool:
    """Return whether a sweep over names has several SNRs, which are the better axis."""
    return varies_by_name(run) and len({row.snr_db for row in run.rows}) > 1


def _common_axis(runs: list[Results]) -> str:
    if len({run.varied for run in runs}) > 1:
        raise InputError(
            "these runs lie along different axes; choose one with x, as in x=snr_db"
        )
    return runs[0].varied or runs[0].config.get("axis", "snr_db")


def _by_label(name: str, given: Any, example: str) -> dict[str, str]:
    """Return a setting that gives some curves a text each."""
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must name its curves, as in {name}={example}")
    return {str(label): str(text) for label, text in (given or {}).items()}


def _is_crowded(curves: list[Curve]) -> bool:
    iterating = {curve.detector for curve in curves if curve.before_last}
    return len(iterating) > _MOST_WITH_EARLIER_ITERATIONS


def _title(described: Results | None, curves: list[Curve], metric: str) -> str:
    if described is None:
        return ""
    sights = {curve.sight for curve in curves if curve.sight}
    title = scenario_title(described, has_rake=sights != {ALL_TAPS})
    return title.replace("BER", metric.upper())


def _axis_label(axis: str, runs: list[Results]) -> str:
    is_coded = any(run.config["resolved"].get("fec") for run in runs)
    label = (
        _CODED_SNR_LABEL
        if is_coded and axis == "snr_db"
        else _AXIS_LABELS.get(axis, axis)
    )
    if not any(map(has_several_antennas, runs)):
        return label
    if axis not in SNR_AXES:
        return f"{label} (the SNR is the {OVER_ALL_ANTENNAS})"
    # The reminder of Eb/N0 gives way, as a column of a paper has no room for both.
    return f"{label.partition('   [')[0]}, {OVER_ALL_ANTENNAS}"


def _on_numbers(curves: list[Curve], values: list[Any]) -> list[Curve]:
    """Return the curves with each name on their axis replaced by its place there."""
    if not isinstance(values[0], str):
        return curves
    return [replace(curve, x=list(map(values.index, curve.x))) for curve in curves]


def _mark_values(axes: "Axes", values: list[Any]) -> None:
    """Tick a setting's values. Numbers that double get a logarithmic axis."""
    if isinstance(values[0], str):
        axes.set_xticks(range(len(values)), values)
        axes.set_xlim(-0.5, len(values) - 0.5)
        return
    if len(values) > 3 and values[0] > 0:
        first_step = values[1] - values[0]
        last_step = values[-1] - values[-2]
        if last_step > 3.5 * first_step:
            axes.set_xscale("log")
            axes.xaxis.minorticks_off()
    if len(values) <= 12:
        axes.set_xticks(values, [f"{value:g}" for value in values])


def _limits(**by_name: Any) -> dict[str, tuple[float, ...]]:
    """Return the checked limits of the axes that were given any."""
    limits: dict[str, tuple[float, ...]] = {}
    for name, given in by_name.items():
        if given is None:
            continue
        lowest = 1e-300 if name == "ylim" else -1e18
        ends = require_numbers(name, given, lowest, 1e18)
        if len(ends) != 2 or ends[0] == ends[1]:
            raise InputError(
                f"{name} must be the two ends of the axis, as in {name}=[1e-5,0.5]"
            )
        limits[name] = ends
    return limits


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]
