"""Pictures of inspections, each small enough for a card of TensorBoard."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation.error_split import counted_errors
from thiruwb_torch.evaluation.information import calibration
from thiruwb_torch.evaluation.inspection import Inspection
from thiruwb_torch.reports.figures import (
    BESIDE,
    COLOURS,
    add_legend,
    detector_style,
    new_axes,
)
from thiruwb_torch.reports.histograms import draw_by_iteration, drawn_iterations
from thiruwb_torch.reports.packet_plots import draw_heat_map, draw_wrong_bits
from thiruwb_torch.reports.residual_plots import (
    draw_residual,
    draw_residual_spectrum,
    has_residuals,
)
from thiruwb_torch.reports.shown_plots import draw_shown
from thiruwb_torch.reports.split_plots import draw_error_split

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Draw = Callable[["Axes"], None]

_SIZE = (3.9, 2.6)
# The views that can hold several detectors.
COMPARISONS = ("by_iteration", "information", "mean_abs_llr")
_REMARK: dict[str, Any] = {"fontsize": 8, "color": "0.35"}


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
        >>> legend = plot_llrs(found, "information").axes[0].get_legend()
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
    information = "information in Λ (bits)"
    views: dict[str, Draw] = {
        "by_iteration": partial(_ber, named),
        "information": partial(_mean, named, "mutual_information", information),
        "mean_abs_llr": partial(_mean, named, "mean_abs_llr", "mean |Λ|"),
    }
    if len(named) == 1:
        views |= _views_of_one(*named.values())
    return views


def _views_of_one(one: Inspection) -> dict[str, Draw]:
    views: dict[str, Draw] = {}
    messages = [
        ("histograms", one.llr, "bit LLR Λ"),
        ("pulse_histograms", one.pulse_llr, "pulse LLR λ₁"),
        ("feedback_histograms", one.feedback, "feedback λ₂"),
    ]
    for view, margins, name in messages:
        if margins is not None:
            by_iteration = dict(enumerate(margins, 1))
            label = f"{name} × true bit"
            views[view] = partial(draw_by_iteration, by_iteration, label, 1.0)

    views["calibration"] = partial(_calibration, one)
    views["packet_heat_map"] = partial(draw_heat_map, one)
    if one.wrong_bits:
        views["wrong_bits"] = partial(draw_wrong_bits, one)
    if one.trajectory is not None:
        views["exit_chart"] = partial(_exit_chart, one)
    if one.decoder_transfer is not None:
        views["decoder_exit_curve"] = partial(_decoder_curve, one.decoder_transfer)
    if has_residuals(one):
        views["residual"] = partial(draw_residual, one)
        views["residual_spectrum"] = partial(draw_residual_spectrum, one)
    if one.split is not None:
        views["error_split"] = partial(draw_error_split, one.split)
    for name in one.shown:
        views[f"shown/{name}"] = partial(draw_shown, one, name)
    return views


def _style(name: str, named: Mapping[str, Inspection]) -> dict[str, Any]:
    if len(named) == 1:
        return {"color": COLOURS[1], "marker": "o", "markersize": 4}
    return detector_style(str(name)) | {"markersize": 4}


def _ber(named: Mapping[str, Inspection], axes: "Axes") -> None:
    """Draw the BERs with their intervals, and put the last counts in the legend."""
    entries = []
    label = "BER, 95 % interval"
    for name, one in named.items():
        style = _style(name, named)
        colour = style["color"]
        counts = one.counts()
        ber = one.summary()["ber"]
        low = counts["ber_low"]
        high = counts["ber_high"]
        iterations = np.arange(len(ber)) + 1
        has_errors = ber > 0
        on_the_line = np.where(has_errors, ber, np.nan)
        (line,) = axes.plot(iterations, on_the_line, **style)
        axes.errorbar(
            iterations,
            on_the_line,
            [(ber - low).clip(0), (high - ber).clip(0)],
            fmt="none",
            color=colour,
            elinewidth=0.8,
            capsize=2,
        )
        if not has_errors.all():
            arrow: dict[str, Any] = {
                "marker": r"$\downarrow$",
                "markersize": 10,
                "linestyle": "",
            }
            axes.plot(iterations[~has_errors], high[~has_errors], color=colour, **arrow)
            label = "BER, 95 % interval\n(↓ no errors)"
        last = counted_errors(counts["errors"][-1])
        entries.append((line, f"{name}\n{last}".strip()))
    axes.set(xlabel="iteration", ylabel=label, yscale="log")
    axes.locator_params("x", integer=True, min_n_ticks=1)
    add_legend(axes, entries, title="at the end", title_fontsize=9, **BESIDE)


def _mean(
    named: Mapping[str, Inspection], column: str, label: str, axes: "Axes"
) -> None:
    """Draw a column of the summaries by iteration."""
    entries = []
    for name, one in named.items():
        values = one.summary()[column]
        (line,) = axes.plot(np.arange(len(values)) + 1, values, **_style(name, named))
        entries.append((line, str(name)))
    axes.set(xlabel="iteration", ylabel=label)
    axes.locator_params("x", integer=True, min_n_ticks=1)
    if len(named) > 1:
        add_legend(axes, entries, **BESIDE)


def _calibration(inspection: Inspection, axes: "Axes") -> None:
    """Draw the observed error rates against the claimed, or say why there are none."""
    lowest = 1e-2
    errors = inspection.counts()["errors"]
    missing = []
    for iteration, colour in drawn_iterations(range(1, len(errors) + 1)):
        claimed, observed = calibration(inspection.llr[iteration - 1])
        if len(claimed) == 0:
            missing.append(
                f"iter. {iteration}: {counted_errors(errors[iteration - 1])}"
            )
            continue
        look: dict[str, Any] = {"markersize": 3, "linewidth": 1, "color": colour}
        axes.plot(claimed, observed, "o-", label=str(iteration), **look)
        lowest = claimed.min(initial=lowest)
    if axes.lines:
        axes.legend(title="iter.", **BESIDE)

    limits = (max(lowest / 2, 1e-9), 1)
    axes.plot(limits, limits, "k--", linewidth=0.8)
    in_axes: dict[str, Any] = {**_REMARK, "transform": axes.transAxes}
    axes.text(0.03, 0.97, "overconfident", va="top", **in_axes)
    if missing:
        remark = "\n".join([*missing, "too few to draw; raise bits"])
        axes.text(0.97, 0.03, remark, ha="right", va="bottom", **in_axes)
    axes.set(xscale="log", yscale="log", xlim=limits, ylim=limits)
    axes.set(xlabel="error rate that |Λ| claims", ylabel="observed")


def _exit_chart(inspection: Inspection, axes: "Axes") -> None:
    measured = {"color": "black", "marker": ".", "linewidth": 0.9}
    curves: list[tuple[Any, str, dict[str, Any]]] = [
        (inspection.pulse_transfer, "pulse detector", {"color": COLOURS[1]}),
        (inspection.symbol_transfer, "symbol detector", {"color": COLOURS[0]}),
        (inspection.trajectory, "measured", measured),
    ]
    for points, label, style in curves:
        axes.plot(*np.transpose(points), label=label, **style)
    axes.set(xlim=(0, 1.01), xlabel="information in λ₂ (bits)")
    axes.set(ylim=(0, 1.01), ylabel="information in λ₁ (bits)")
    axes.legend(fontsize=9, loc="best")


def _decoder_curve(points: np.ndarray, axes: "Axes") -> None:
    axes.plot(*points.T, marker=".", color=COLOURS[0])
    axes.set(xlim=(0, 1.01), xlabel="information into the decoder (bits)")
    axes.set(ylim=(0, 1.01), ylabel="extrinsic information (bits)")
