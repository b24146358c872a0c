"""BER against SNR, or against any other setting."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thiruwb_torch._support.checks import InputError, require_choice, require_integer, require_numbers
from thiruwb_torch.evaluation.notes import (
    OVER_ALL_ANTENNAS,
    has_several_antennas,
    percent,
    unsettled_share,
    varies_by_name,
)
from thiruwb_torch.evaluation.results import BOUND, METRICS, Results
from thiruwb_torch.reports.curves import SNR_AXES, Curve, Runs, as_block_rates, choose_curves, named_runs, pulse_name
from thiruwb_torch.reports.exports import write_mat, write_pgfplots
from thiruwb_torch.reports.figures import MARKERS, SNR_LABEL, add_legend, detector_style, new_axes, save_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DASHES = ("-", "--", ":", "-.")
_MOST_LEGEND_ROWS_INSIDE = 10
_ARROW = r"$\downarrow$"
_OUT_OF_BUDGET: dict[str, Any] = {"marker": "*", "linestyle": ""}
_SHARE_LABEL: dict[str, Any] = {
    "textcoords": "offset points",
    "va": "top",
    "fontsize": 7,
    "zorder": 3.5,
    "bbox": {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 0.5},
}
# For the estimated optima of a plot, in turn. No detector has these.
_OPTIMUM_COLOURS = ("#1A1A40", "#7A5C00", "#006060")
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
# An IEEE column is 3.5 inches wide, and its figures are set in Times at 8 points.
_IEEE = {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "font.size": 8, "axes.linewidth": 0.6}
_SIZES: dict[str, tuple[tuple[float, float], dict[str, Any]]] = {
    "screen": ((6.4, 4.6), {}),
    "ieee": ((3.5, 2.8), _IEEE),
    "ieee_wide": ((7.16, 3.4), _IEEE),
}
_EXPORTS = {".mat": write_mat, ".dat": write_pgfplots}
PathLike = str | os.PathLike[str]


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
) -> "Figure":
    """Plot error rates with their intervals. This is `thiruwb-plot`.

    Args:
        runs: Results or their folders: one, a list, a multirun's folder, or a dict by name.
        path: One file or several to save. One that ends in `.mat` or `.dat` gets the curves as data, for MATLAB or
            pgfplots.
        iterations: The earlier iterations to draw beside each detector's last. The default is all of up to three
            iterations, and otherwise the first.
        title: None describes the scenario, and "" leaves it out.
        curves: Which detectors and bounds to draw, as in `["sic", "sic:1", "single_user"]`. None draws all.
        labels: Other names for curves, as in `{"sic": "Proposed"}`.
        x: The horizontal axis: "snr_db", "ebn0_db" or a setting such as "system.users". None keeps the run's,
            but draws a sweep over names along its SNRs if it has several.
        xlim: Its low and its high limit.
        ylim: Those of the vertical axis.
        size: "screen"; or "ieee" and "ieee_wide", for one and two columns of an IEEE paper.
        metric: "ber", or the block error rate "bler".
        ax: Axes to draw into, in place of a new figure's.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> results = uwb.evaluate(uwb.Scenario(), {"rake": uwb.MrcRake()}, "0:4:8", stop=uwb.Stop(0, 2000))
        >>> plot_ber(results, labels={"rake": "MRC"}, x="ebn0_db", size="ieee").get_figwidth().item()
        3.5
    """
    import matplotlib

    named = named_runs(runs, x)
    described = next(iter(named.values())) if len(named) == 1 else None
    if x is None and all(map(_has_a_curve_for_each_name, named.values())):
        x = next(iter(named.values())).config["axis"]
        named = named_runs(named, x)
        iterations = () if iterations is None else iterations
    if require_choice("metric", metric, METRICS) == "bler":
        named = {name: as_block_rates(run) for name, run in named.items()}
    first = next(iter(named.values()))
    if x is None and len({run.varied for run in named.values()}) > 1:
        raise InputError("these runs lie along different axes; choose one with x, as in x=snr_db")
    axis = x or first.varied or first.config.get("axis", "snr_db")
    if not isinstance(labels, Mapping | None):
        raise InputError("labels must give curves their text, as in labels={sic:Proposed}")
    earlier = None if iterations is None else [require_integer("iterations", n) for n in _as_list(iterations)]
    wanted = None if curves is None else list(map(str, _as_list(curves)))
    chosen = choose_curves(named, axis, wanted, earlier, {str(k): str(v) for k, v in (labels or {}).items()})
    inches, fonts = _SIZES[require_choice("size", size, tuple(_SIZES))]
    if title is None:
        title = scenario_title(described).replace("BER", metric.upper()) if described and size == "screen" else ""
    limits = {name: _limits(name, given) for name, given in (("xlim", xlim), ("ylim", ylim)) if given is not None}
    along = _axis_label(axis, list(named.values()))
    with matplotlib.rc_context(fonts):  # type: ignore[arg-type]
        figure, axes = new_axes(
            along, "bit error rate" if metric == "ber" else "block error rate", str(title), inches, ax
        )
        axes.xaxis.label.set_parse_math(axis in SNR_AXES)
        names = sorted({value for curve in chosen for value in curve.x if isinstance(value, str)})
        placed = [replace(curve, x=list(map(names.index, curve.x))) for curve in chosen] if names else chosen
        _draw(axes, placed, is_small=bool(fonts), may_widen=ax is None)
        if names:
            axes.set_xticks(range(len(names)), names)
            axes.set_xlim(-0.5, len(names) - 0.5)
        elif axis not in SNR_AXES:
            _mark_values(axes, sorted({value for curve in chosen for value in curve.x}))
        axes.set(**limits)
        for file in map(Path, [] if path is None else _as_list(path)):
            if export := _EXPORTS.get(file.suffix.lower()):
                export(chosen, axis, file)
            else:
                save_figure(figure, file, dpi=600 if fonts else 170)
    return figure


def _has_a_curve_for_each_name(run: Results) -> bool:
    """Whether a sweep over names has several SNRs, which then make the better axis."""
    return varies_by_name(run) and len({row.snr_db for row in run.rows}) > 1


def _axis_label(axis: str, runs: list[Results]) -> str:
    is_coded = any(run.config["resolved"].get("fec") for run in runs)
    label = _CODED_SNR_LABEL if is_coded and axis == "snr_db" else _AXIS_LABELS.get(axis, axis)
    if not any(map(has_several_antennas, runs)):
        return label
    if axis not in SNR_AXES:
        return f"{label} (the SNR is the {OVER_ALL_ANTENNAS})"
    # The reminder of Eb/N0 gives way, as a column of a paper has no room for both.
    return f"{label.partition('   [')[0]}, {OVER_ALL_ANTENNAS}"


def scenario_title(results: Results) -> str:
    """It leaves out a setting that was varied, and those that changed with it."""
    if "system" not in results.config["resolved"]:
        return "BER on fixed data, with 95 % intervals"
    configs = results.config.get("by_value") or [results.config]
    at_each_value = [_title_lines(config["resolved"], results) for config in configs]
    texts = []
    for line, *others in zip(*at_each_value, strict=True):
        fixed = [key for key in line if key != results.varied and all(other[key] == line[key] for other in others)]
        texts.append(", ".join(line[key] for key in fixed if line[key]))
    return "\n".join(filter(None, texts))


def _title_lines(sweep: dict[str, Any], results: Results) -> tuple[dict[str, Any], ...]:
    """Return what each line of a title says of each setting, which may be nothing."""
    varied = results.varied
    system, channel, rake = sweep["system"], sweep["channel"], sweep["rake"]
    points = {row.snr_db: row for row in results.rows}
    row = next(iter(points.values()))
    level = f"Eb/N0 = {row.ebn0_db:g}" if results.config.get("axis") == "ebn0_db" else f"SNR = {row.snr_db:g}"
    return (
        {
            "system.users": f"K = {system['users']}",
            "system.frames_per_symbol": f"Nf = {system['frames_per_symbol']}",
            "system.chips_per_frame": f"Nc = {system['chips_per_frame']}",
            "channel.model": channel["name"],
            "rake.fingers": _fingers(rake),
        },
        _receiver(sweep),
        {
            "score": f"BER of {'user 0' if sweep['score'] == 'first' else 'all users'} with 95 % intervals",
            "system.interferer_db": (system["users"] > 1 or varied == "system.users") and _powers(system),
            "snr_db": varied and len(points) == 1 and f"{level} dB",
        },
        {
            "modulation.order": _modulation(sweep.get("modulation"), varied),
            "fec": sweep.get("fec") and _code(sweep["fec"], sweep["decoder_in_loop"], varied is None),
            "impairments": sweep.get("impairments")
            and "with " + ", ".join(name for name in sweep["impairments"] if name[0] != "_"),
            "seed": "averaged" in results.config and f"mean of {len(results.config['averaged'])} seeds",
            "system.code": system["code"] != "long" and f"{system['code'].split()[0]} code",
            "system.guard": not system["guard"] and "no guard",
            "system.max_delay": system["max_delay"] and f"delays of up to {system['max_delay']} chips",
            "estimation_error_db": (error := sweep["estimation_error_db"]) is not None
            and f"estimation error {error} dB",
            "system.pilots": system.get("pilots") and f"{system['pilots']} pilots",
            "estimation": {"pilots": "taps from pilots", "turbo": "turbo estimation"}.get(sweep.get("estimation", "")),
        },
    )


def _fingers(rake: dict[str, Any]) -> str:
    if rake["fingers"] is None:
        return "all taps"
    return f"{rake['select']} tap" if rake["fingers"] == 1 else f"{rake['select']} {rake['fingers']} taps"


def _receiver(sweep: dict[str, Any]) -> dict[str, Any]:
    """Return what sets a receiver apart from the paper's."""
    system, name = sweep["system"], pulse_name(sweep)
    antennas, samples = system.get("antennas"), system.get("samples_per_chip")
    spacing = antennas and sweep["channel"].get("array_spacing")
    return {
        "system.antennas": antennas and f"{antennas} antennas",
        "channel.array_spacing": spacing is not None and f"{spacing:g} λ apart",
        "pulse": name != "sinc" and f"{name} pulses",
        "pulse.roll_off": name == "rrc" and f"roll-off {sweep['pulse']['roll_off']:g}",
        "pulse.tau": name == "doublet" and f"τ = {sweep['pulse']['tau']:g}",
        "system.samples_per_chip": samples and f"{samples} samples a chip",
        "system.timing": system.get("timing") and "continuous timing",
    }


def _modulation(modulation: dict[str, Any] | None, varied: str | None) -> str | None:
    if modulation is None or modulation["kind"] != "Ppm":
        return modulation and "BPM-BPSK"  # type: ignore[return-value]
    shift = modulation["shift"] if varied != "modulation.shift" else None
    return f"{modulation['order']}-PPM" + f" with a shift of {shift}" * (shift is not None)


def _code(fec: dict[str, Any], in_loop: bool, has_one_size: bool) -> str:
    size = f" ({fec['length']}, {fec['message_bits']})" * has_one_size
    return f"{fec['kind']}{size} decoded {'in' if in_loop else 'after'} the loop"


def _powers(system: dict[str, Any]) -> str:
    powers = system["powers_db"] or [0, system["interferer_db"]]
    others = [power - powers[0] for power in powers[1:]] or [0]
    if len(set(others)) == 1:
        return f"interferers {others[0]:+g} dB" if others[0] else "equal powers"
    listed = ", ".join(f"{power:+.3g}" for power in others)
    return f"interferers {listed if len(others) <= 4 else f'{min(others):+.3g} to {max(others):+.3g}'} dB"


def _draw(axes: "Axes", curves: list[Curve], is_small: bool, may_widen: bool) -> None:
    axes.set_yscale("log")
    measured, shrink = [curve for curve in curves if not curve.is_bound], 0.7 if is_small else 1.0
    families = len({curve.family for curve in curves})
    styles = [detector_style(curve.detector) | {"markersize": 4.5 * shrink} for curve in measured]
    for curve, style in zip(measured, styles, strict=True):
        style["linestyle"] = _DASHES[min(curve.before_last, 3)]
        style["marker"] = MARKERS[curve.family % len(MARKERS)] if families > 1 else style["marker"]
    optima = [curve for curve in measured if curve.is_optimum]
    colours = itertools.cycle(_OPTIMUM_COLOURS)
    lines = {}
    for curve, style in zip(measured, styles, strict=True):
        if curve.is_optimum:
            style["color"] = colour = next(colours)
            lines[id(curve)] = _draw_optimum(axes, curve, colour, shrink)
        else:
            lines[id(curve)] = _draw_curve(axes, curve, style, shrink)
    entries = [(lines.get(id(curve)) or _draw_bound(axes, curve), curve.text) for curve in curves]
    entries += _mark_doubtful_points(axes, measured, styles, shrink)
    if any(unsettled_share(row) for curve in optima for row in curve.rows):
        entries.append((axes.plot([], [], "k", **_OUT_OF_BUDGET)[0], "out of budget in this share: raise width"))
    _set_range(axes, curves)
    if len(entries) > _MOST_LEGEND_ROWS_INSIDE and may_widen and not is_small:
        axes.figure.set_figwidth(9.4)  # type: ignore[union-attr]
        add_legend(axes, entries, loc="upper left", bbox_to_anchor=(1.01, 1))
    else:
        add_legend(axes, entries, loc="best", fontsize=7 if is_small else 8, labelspacing=0.3 if is_small else 0.5)


def _draw_curve(axes: "Axes", curve: Curve, style: dict[str, Any], shrink: float) -> Any:
    rows = curve.rows
    ber = [row.ber if row.trusted and row.ber > 0 else math.nan for row in rows]
    spread = [[max(row.ber - row.ber_low, 0) for row in rows], [max(row.ber_high - row.ber, 0) for row in rows]]
    widths = {"capsize": 2 * shrink, "linewidth": 1.1 * shrink, "elinewidth": 0.8 * shrink, "markeredgewidth": shrink}
    return axes.errorbar(curve.x, ber, spread, markerfacecolor="none", **widths, **style).lines[0]  # type: ignore[arg-type]


def _draw_optimum(axes: "Axes", curve: Curve, colour: str, shrink: float) -> Any:
    """Draw a dotted line in the band of its interval, and star the points where the search ran out of budget."""
    points = [(row.ber, row.ber_low, row.ber_high) if row.trusted and row.ber else [math.nan] * 3 for row in curve.rows]
    ber, low, high = zip(*points, strict=True)
    (line,) = axes.plot(curve.x, ber, color=colour, linewidth=2.2 * shrink, linestyle=(0, (1, 1)), zorder=2.5)
    band = axes.fill_between(curve.x, low, high, color=colour, alpha=0.15, linewidth=0)
    # A point without a neighbour has neither a line nor a band.
    has_ber = [False, *(not math.isnan(one) for one in ber), False]
    for at, x in enumerate(curve.x):
        if has_ber[at + 1] and not (has_ber[at] or has_ber[at + 2]):
            axes.plot([x, x], [low[at], high[at]], color=colour, alpha=0.15, linewidth=10, solid_capstyle="butt")
            axes.plot(x, ber[at], color=colour, marker=".")
    for x, row in zip(curve.x, curve.rows, strict=True):
        if share := unsettled_share(row):
            place = (x, row.ber or row.ber_high)
            axes.plot(*place, color=colour, markersize=9 * shrink, zorder=4, gid="unsettled", **_OUT_OF_BUDGET)
            # Error bars run through x, and curves fall to the right. The first point has no room on its left.
            offset, edge = ((4, -7), "left") if x == curve.x[0] else ((-4, -4), "right")
            axes.annotate(percent(share), place, offset, color=colour, ha=edge, **_SHARE_LABEL)
    return band, line


def _draw_bound(axes: "Axes", curve: Curve) -> Any:
    colour, width, layer = ("black", 1.0, 3) if curve.detector == BOUND else ("0.6", 2.0, 1.9)
    ber, dashes = [row.ber or math.nan for row in curve.rows], _DASHES[curve.family % 4]
    (line,) = axes.plot(curve.x, ber, color=colour, linewidth=width, linestyle=dashes, zorder=layer)
    if sum(bool(row.ber) for row in curve.rows) == 1:
        line.set(marker="_", markersize=20)
    return line


def _mark_doubtful_points(
    axes: "Axes", curves: list[Curve], styles: list[dict[str, Any]], shrink: float
) -> list[tuple[Any, str]]:
    from matplotlib.transforms import offset_copy

    arrows: dict[float, list[tuple[float, str]]] = {}
    crosses = 0
    for curve, style in zip(curves, styles, strict=True):
        for x, row in zip(curve.x, curve.rows, strict=True):
            if not row.trusted:
                crosses += len(axes.plot(x, row.ber or row.ber_high, marker="x", color=style["color"], gid="untrusted"))
            elif row.ber == 0:
                arrows.setdefault(x, []).append((row.ber_high, style["color"]))
    # Points without errors tend to share their bound, so their arrows stand side by side.
    for x, marks in arrows.items():
        axes.update_datalim([(x, marks[0][0])])
        for place, (high, colour) in enumerate(marks):
            points = 5 * shrink * (place - (len(marks) - 1) / 2)
            aside = offset_copy(axes.transData, axes.get_figure(root=True), points, units="points")
            axes.plot(x, high, marker=_ARROW, markersize=10 * shrink, color=colour, gid="bound", transform=aside)
    kinds = [(arrows, _ARROW, "no errors: upper bound"), (crosses, "x", "not to be trusted")]
    return [(axes.plot([], [], "k", linestyle="", marker=marker)[0], text) for used, marker, text in kinds if used]


def _set_range(axes: "Axes", curves: list[Curve]) -> None:
    """Fit the measured points, and let a bound run off the bottom once it is far below them."""
    bounds = [row for curve in curves if curve.is_bound for row in curve.rows if row.ber]
    rows = [row for curve in curves if not curve.is_bound for row in curve.rows] or bounds
    levels = [row.ber or row.ber_high for row in rows] or [1.0]
    lowest = min([*levels, *(row.ber for row in bounds if row.ber > min(levels) / 30)])
    axes.set_ylim(lowest / 3, min(1.0, 2 * max([*levels, *(row.ber_high for row in rows)])))


def _mark_values(axes: "Axes", values: list[float]) -> None:
    """Values that double get a logarithmic axis."""
    if len(values) > 3 and values[0] > 0 and values[-1] - values[-2] > 3.5 * (values[1] - values[0]):
        axes.set_xscale("log")
        axes.xaxis.minorticks_off()
    if len(values) <= 12:
        axes.set_xticks(values, [f"{value:g}" for value in values])


def _limits(name: str, given: Any) -> tuple[float, ...]:
    limits = require_numbers(name, given, 1e-300 if name == "ylim" else -1e18, 1e18)
    if len(limits) != 2 or limits[0] == limits[1]:
        raise InputError(f"{name} must be the two ends of the axis, as in {name}=[1e-5,0.5]")
    return limits


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | range) else [value]
