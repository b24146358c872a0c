"""Pictures of inspections, each small enough for a card of TensorBoard."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation.information import calibration
from thiruwb_torch.evaluation.inspection import Inspection
from thiruwb_torch.reports.figures import COLOURS, add_legend, detector_style, new_axes
from thiruwb_torch.reports.packet_plots import draw_heat_map, draw_wrong_bits
from thiruwb_torch.reports.residual_plots import (
    draw_residual,
    draw_residual_spectrum,
    has_residuals,
)
from thiruwb_torch.reports.split_plots import draw_error_split
from thiruwb_torch.reports.symlog import counts_in, small_value, symlog_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SIZE = (3.9, 2.6)
_MOST_ITERATIONS_DRAWN = 4
_MOST_TICKS = 7
# The views that can hold several detectors, with the column that each draws and its
# label.
COMPARISONS = {
    "by_iteration": ("ber", "bit error rate"),
    "information": ("mutual_information", "information in Λ (bits)"),
    "mean_abs_llr": ("mean_abs_llr", "mean |Λ|"),
}
Draw = Callable[["Axes"], None]


def plot_llrs(
    inspections: Inspection | Mapping[str, Inspection],
    view: str = "by_iteration",
    *,
    title: str = "",
    ax: "Axes | None" = None,
) -> "Figure":
    """Draw one view of an inspection, or compare several detectors by iteration.

    Args:
        inspections: What `inspect_llrs` returned, or several by label.
        view: For one or several, the BER "by_iteration", the "information" or the
            "mean_abs_llr". For one, also "histograms", "pulse_histograms",
            "feedback_histograms", "calibration", "packet_heat_map", "wrong_bits",
            "error_split", "exit_chart", "decoder_exit_curve", a cleaner's "residual"
            and "residual_spectrum", or "shown/NAME" for what the detector handed to
            `show`.
        title: A heading.
        ax: Axes to draw into, in place of a new figure's.

    Returns:
        The Matplotlib figure.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> sic = uwb.TurboDetector(uwb.SoftCancellation())
        >>> ep = uwb.ExpectationPropagation()
        >>> found = {
        ...     "sic": uwb.inspect_llrs(uwb.Scenario(), sic, snr_db=4, bits=400),
        ...     "ep": uwb.inspect_llrs(uwb.Scenario(), ep, snr_db=4, bits=400),
        ... }
        >>> legend = plot_llrs(found).axes[0].get_legend()
        >>> [text.get_text() for text in legend.get_texts()]
        ['sic', 'ep']
    """
    views = views_of(inspections)
    if view not in views:
        raise InputError(
            f"view must be one of {', '.join(views)} for these inspections, not "
            f"{view!r}"
        )
    figure, axes = new_axes("", "", str(title), _SIZE, ax)
    views[view](axes)
    return figure


def views_of(inspections: Inspection | Mapping[str, Inspection]) -> dict[str, Draw]:
    """Return what draws each view that these inspections have."""
    named = inspections if isinstance(inspections, Mapping) else {"": inspections}
    if not named or not all(isinstance(one, Inspection) for one in named.values()):
        raise InputError(
            "inspections must be what inspect_llrs returned, or a dict of those by "
            "label"
        )
    views: dict[str, Draw] = {
        view: functools.partial(_by_iteration, named, *what)
        for view, what in COMPARISONS.items()
    }
    if len(named) > 1:
        return views
    (one,) = named.values()
    messages = {
        "histograms": (one.llr, "bit LLR Λ"),
        "pulse_histograms": (one.pulse_llr, "pulse LLR λ₁"),
    }
    for view, (values, label) in (
        messages | {"feedback_histograms": (one.feedback, "feedback λ₂")}
    ).items():
        if values is not None:
            views[view] = functools.partial(
                _histograms, dict(enumerate(values, 1)), f"{label} × true bit", 1.0
            )
    whole = {"calibration": _calibration, "packet_heat_map": draw_heat_map}
    whole |= {"wrong_bits": draw_wrong_bits} if one.wrong_bits else {}
    whole |= {} if one.trajectory is None else {"exit_chart": _exit_chart}
    whole |= (
        {} if one.decoder_transfer is None else {"decoder_exit_curve": _decoder_curve}
    )
    whole |= (
        {"residual": draw_residual, "residual_spectrum": draw_residual_spectrum}
        if has_residuals(one)
        else {}
    )
    views |= {view: functools.partial(draw, one) for view, draw in whole.items()}
    if one.split is not None:
        views["error_split"] = functools.partial(draw_error_split, one.split)
    return views | {
        f"shown/{name}": functools.partial(_shown, real_values(one, name), name)
        for name in one.shown
    }


def real_values(inspection: Inspection, name: str) -> dict[int, np.ndarray]:
    """Return a shown tensor by iteration: flat, real and without NaN."""
    flat = {
        n: (np.abs(x) if np.iscomplexobj(x) else x).astype(float).ravel()
        for n, x in inspection.shown[name].items()
    }
    return {iteration: values[~np.isnan(values)] for iteration, values in flat.items()}


def _drawn(iterations: list[int]) -> list[tuple[int, str]]:
    """The number and the colour of each iteration that overlaid plots show."""
    places = np.unique(
        np.linspace(0, len(iterations) - 1, _MOST_ITERATIONS_DRAWN).round().astype(int)
    )
    return [
        (iterations[place], colour)
        for place, colour in zip(places, COLOURS, strict=False)
    ]


def _legend_of_iterations(axes: "Axes") -> None:
    axes.legend(
        title="iter.",
        fontsize=9,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        handlelength=1,
        frameon=False,
    )


def _by_iteration(
    named: Mapping[str, Inspection], column: str, label: str, axes: "Axes"
) -> None:
    entries, curves = [], {name: one.summary()[column] for name, one in named.items()}
    is_log = column == "ber" and any(values.any() for values in curves.values())
    for name, values in curves.items():
        style = (
            detector_style(str(name))
            if len(named) > 1
            else {"color": COLOURS[1], "marker": "o"}
        )
        iterations, is_zero = np.arange(len(values)) + 1, is_log & (values == 0)
        entries.append(
            (
                axes.plot(
                    iterations, np.where(is_zero, np.nan, values), markersize=4, **style
                )[0],
                str(name),
            )
        )
        if is_zero.any():
            one_error = np.full(is_zero.sum(), 1 / named[name].llr.shape[1])
            axes.plot(
                iterations[is_zero],
                one_error,
                linestyle="",
                marker=r"$\downarrow$",
                markersize=10,
                color=style["color"],
            )
            label = "bit error rate (↓ no errors)"
    axes.set(xlabel="iteration", ylabel=label, yscale="log" if is_log else "linear")
    axes.locator_params("x", integer=True, min_n_ticks=1)
    if len(named) > 1:
        add_legend(
            axes,
            entries,
            fontsize=9,
            loc="upper left",
            bbox_to_anchor=(1, 1),
            handlelength=1,
            frameon=False,
        )


def _histograms(
    by_iteration: Mapping[int, np.ndarray], label: str, smallest: float, axes: "Axes"
) -> None:
    drawn = _drawn(list(by_iteration))
    edges = symlog_edges(
        np.concatenate([by_iteration[iteration] for iteration, _ in drawn]), smallest
    )
    for iteration, colour in drawn:
        share = counts_in(by_iteration[iteration], edges) / max(
            1, len(by_iteration[iteration])
        )
        axes.stairs(share, edges, color=colour, label=str(iteration))
    axes.axvline(0, color="black", linewidth=0.7)
    axes.set_xscale("symlog", linthresh=smallest, linscale=0.5)
    axes.set(ylabel="share in a bin", yscale="log", xlim=(edges[0], edges[-1]))
    # Counted from the outside, so that the ticks beside 0 never touch it.
    decades = smallest * 10.0 ** np.arange(
        np.floor(np.log10(edges[-1] / smallest) + 1e-9), -1, -1
    )
    ticks = decades[:-1][:: -(-(len(decades) - 1) // (_MOST_TICKS // 2))]
    axes.set_xticks(np.sort([*-ticks, 0, *ticks]))
    axes.set_xlabel(label, parse_math=False)
    _legend_of_iterations(axes)


def _shown(by_iteration: Mapping[int, np.ndarray], name: str, axes: "Axes") -> None:
    if any(values.size > 1 for values in by_iteration.values()):
        return _histograms(
            by_iteration,
            name,
            small_value(np.concatenate(list(by_iteration.values()))),
            axes,
        )
    numbers = [values[0] if values.size else np.nan for values in by_iteration.values()]
    axes.plot(list(by_iteration), numbers, "o-", color=COLOURS[1])
    axes.set_xlabel("iteration")
    axes.set_ylabel(name, parse_math=False)
    return axes.locator_params("x", integer=True, min_n_ticks=1)


def _calibration(inspection: Inspection, axes: "Axes") -> None:
    lowest = 1e-2
    for iteration, colour in _drawn(list(range(1, len(inspection.llr) + 1))):
        claimed, observed = calibration(inspection.llr[iteration - 1])
        axes.plot(
            claimed,
            observed,
            "o-",
            markersize=3,
            linewidth=1,
            color=colour,
            label=str(iteration),
        )
        lowest = claimed.min(initial=lowest)
    limits = (max(lowest / 2, 1e-9), 1)
    axes.plot(limits, limits, "k--", linewidth=0.8)
    axes.text(
        0.03,
        0.97,
        "overconfident",
        transform=axes.transAxes,
        va="top",
        fontsize=9,
        color="0.35",
    )
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    axes.set(xlabel="error rate that |Λ| claims", ylabel="observed")
    _legend_of_iterations(axes)


def _exit_chart(inspection: Inspection, axes: "Axes") -> None:
    curves: list[tuple[Any, str, dict[str, Any]]] = [
        (inspection.pulse_transfer, "pulse detector", {"color": COLOURS[1]}),
        (inspection.symbol_transfer, "symbol detector", {"color": COLOURS[0]}),
        (
            inspection.trajectory,
            "measured",
            {"color": "black", "marker": ".", "linewidth": 0.9},
        ),
    ]
    for points, label, style in curves:
        axes.plot(*np.transpose(points), label=label, **style)
    axes.set(
        xlim=(0, 1.01),
        ylim=(0, 1.01),
        xlabel="information in λ₂ (bits)",
        ylabel="information in λ₁ (bits)",
    )
    axes.legend(fontsize=9, loc="best")


def _decoder_curve(inspection: Inspection, axes: "Axes") -> None:
    axes.plot(*np.transpose(inspection.decoder_transfer), marker=".", color=COLOURS[0])  # type: ignore[arg-type]
    axes.set(xlim=(0, 1.01), ylim=(0, 1.01))
    axes.set(
        xlabel="information into the decoder (bits)",
        ylabel="extrinsic information (bits)",
    )
