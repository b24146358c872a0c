"""Pictures and TensorBoard events of an inspection."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from thiruwb_torch.evaluation.inspection import Inspection, calibration
from thiruwb_torch.reports.events import add_figure, add_png, as_plain_text, event_writer
from thiruwb_torch.reports.figures import COLOURS, new_axes, save_figure
from thiruwb_torch.reports.tables import write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

_MOST_ITERATIONS_DRAWN = 6
_MOST_SYMBOLS_DRAWN = 20
_GUIDE = """Every LLR is multiplied by its true bit, so negative means wrong.

- **Scalars** `by_iteration`: BER, mutual information and mean |LLR| of the bits. Set Smoothing to 0: the default
  blends the iterations.
- **Histograms** `llr_times_bit`: `bit` is Λ, `pulse` is λ₁, and `feedback` is λ₂. Iterating should move them right.
- **Images** `views` (click to enlarge): the EXIT chart (is there a gap between the curves?), the calibration (points
  above the diagonal are overconfident), one packet's LLRs (red is wrong), and the scalars and histograms as pictures.
"""


def write_inspection(inspection: Inspection, folder: str | os.PathLike[str], title: str = "") -> None:
    """Write an inspection for TensorBoard, with its pictures as PNG files and its scalars as a CSV file.

    Args:
        inspection: What `inspect_llrs` returned.
        folder: Where to write. The step of the events is the iteration.
        title: A heading for the pictures.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> inspection = uwb.inspect_llrs(uwb.Scenario(), uwb.MrcRake(), snr_db=8, bits=1000)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_inspection(inspection, folder)
        ...     (Path(folder) / "by_iteration.csv").exists()
        True
    """
    folder = Path(folder)
    summary, figures = inspection.summary(), draw_views(inspection, title)
    iterations = range(1, len(inspection.llr) + 1)
    with event_writer(folder) as writer:
        writer.add_text("how_to_read", f"{as_plain_text(title)}\n\nThe step is the iteration. {_GUIDE}", 1)
        for iteration in iterations:
            _log_iteration(writer, inspection, summary, iteration, "", iteration)
        for name, figure in figures.items():
            save_figure(figure, picture := folder / f"{name}.png")
            add_png(writer, f"views/{name}", picture.read_bytes(), iterations[-1])
    rows = [{"iteration": n, **{name: values[n - 1] for name, values in summary.items()}} for n in iterations]
    write_csv(folder / "by_iteration.csv", rows)


def log_training_views(writer: "SummaryWriter", inspection: Inspection, step: int) -> None:
    """The same views at one training step, with the iteration in each tag."""
    summary = inspection.summary()
    for iteration in range(1, len(inspection.llr) + 1):
        _log_iteration(writer, inspection, summary, iteration, f"/iteration_{iteration}", step)
    for name, figure in draw_views(inspection, f"step {step}, {inspection.snr_db:g} dB").items():
        add_figure(writer, f"views/{name}", figure, step)


def draw_views(inspection: Inspection, title: str) -> dict[str, "Figure"]:
    figures = {
        "by_iteration": _by_iteration(inspection),
        "histograms": _histograms(inspection),
        "calibration": _calibration(inspection),
        "packet_heat_map": _heat_map(inspection),
    }
    if inspection.trajectory is not None:
        figures["exit_chart"] = _exit_chart(inspection)
    if inspection.decoder_transfer is not None:
        figures["decoder_exit_curve"] = _decoder_curve(inspection.decoder_transfer)
    for figure in figures.values():
        figure.suptitle(title, fontsize=11, parse_math=False)
    return figures


def _messages(inspection: Inspection) -> dict[str, np.ndarray]:
    named = {"pulse": inspection.pulse_llr, "feedback": inspection.feedback, "bit": inspection.llr}
    return {name: values for name, values in named.items() if values is not None}


def _log_iteration(
    writer: "SummaryWriter",
    inspection: Inspection,
    summary: dict[str, np.ndarray],
    iteration: int,
    suffix: str,
    step: int,
) -> None:
    for name, values in summary.items():
        writer.add_scalar(f"by_iteration/{name}{suffix}", values[iteration - 1], step)
    for name, values in _messages(inspection).items():
        counts, edges = np.histogram(margins := values[iteration - 1].astype(float), 80)
        moments = (margins.min(), margins.max(), margins.size, margins.sum(), margins @ margins)
        writer.add_histogram_raw(f"llr_times_bit/{name}{suffix}", *moments, edges[1:].tolist(), counts.tolist(), step)


def _drawn_iterations(inspection: Inspection) -> list[tuple[int, str]]:
    """The index and colour of each iteration that overlaid plots show."""
    indices = np.unique(np.linspace(0, len(inspection.llr) - 1, _MOST_ITERATIONS_DRAWN).round().astype(int))
    return list(zip(indices.tolist(), COLOURS, strict=False))


def _panels(count: int) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3.3 * count, 5), 3.4), layout="constrained")
    figure.subplots(1, count)
    return figure


def _by_iteration(inspection: Inspection) -> "Figure":
    figure = _panels(3)
    labels = ("bit error rate", "mutual information of Λ (bits)", "mean |Λ|")
    for axes, label, values in zip(figure.axes, labels, inspection.summary().values(), strict=True):
        axes.plot(np.arange(len(values)) + 1, values, "o-", color=COLOURS[1])
        axes.set(xlabel="iteration", ylabel=label, xticks=[index + 1 for index, _ in _drawn_iterations(inspection)])
        axes.grid(alpha=0.3)
    if inspection.summary()["ber"].all():
        figure.axes[0].set_yscale("log")
    return figure


def _histograms(inspection: Inspection) -> "Figure":
    messages = _messages(inspection)
    labels = {"pulse": "pulse LLR λ₁", "feedback": "feedback λ₂", "bit": "bit LLR Λ"}
    figure = _panels(len(messages))
    for axes, (name, values) in zip(figure.axes, messages.items(), strict=True):
        edges = np.histogram_bin_edges(values, 70)
        for index, colour in _drawn_iterations(inspection):
            share = np.histogram(values[index], edges)[0] / values.shape[1]
            axes.stairs(share, edges, color=colour, label=f"iteration {index + 1}")
        axes.axvline(0, color="black", linewidth=0.7)
        axes.set(xlabel=f"{labels[name]} × true bit", ylabel="share", yscale="log")
    figure.axes[-1].legend(fontsize=7)
    return figure


def _calibration(inspection: Inspection) -> "Figure":
    hint = "Calibration: above the diagonal, the LLRs are overconfident"
    figure, axes = new_axes("error rate that |Λ| claims", "error rate observed", hint, (5.6, 4.6))
    lowest = 1e-2
    for index, colour in _drawn_iterations(inspection):
        claimed, observed = calibration(inspection.llr[index])
        axes.plot(claimed, observed, "o-", markersize=3, linewidth=1, color=colour, label=f"iteration {index + 1}")
        lowest = claimed.min(initial=lowest)
    lowest = max(lowest / 2, 1e-9)
    axes.plot([lowest, 1], [lowest, 1], "k--", linewidth=0.8, label="calibrated")
    axes.set(xscale="log", yscale="log", xlim=(lowest, 1), ylim=(lowest, 1))
    axes.legend(fontsize=8, loc="lower right")
    return figure


def _heat_map(inspection: Inspection) -> "Figure":
    from matplotlib.colors import SymLogNorm

    packet = inspection.packet[:, :, :_MOST_SYMBOLS_DRAWN]
    iterations, users, symbols = packet.shape
    figure, axes = new_axes(
        f"iteration (each shows {symbols} symbols)", "user", "One packet: red bits are wrong", (7.2, 4.6)
    )
    extreme = max(float(np.abs(packet).max()), 10)
    norm = SymLogNorm(1, vmin=-extreme, vmax=extreme)
    extent = (0.5, iterations + 0.5, users - 0.5, -0.5)
    image = axes.imshow(np.hstack(list(packet)), "RdBu", norm, aspect="auto", interpolation="nearest", extent=extent)
    axes.vlines(np.arange(1, iterations) + 0.5, -0.5, users - 0.5, "white", linewidth=2)
    axes.grid(False)
    axes.locator_params(integer=True, min_n_ticks=1)
    figure.colorbar(image, label="Λ × true bit")
    return figure


def _exit_chart(inspection: Inspection) -> "Figure":
    labels = ("information in the feedback λ₂ (bits)", "information in the pulse LLRs λ₁ (bits)")
    figure, axes = new_axes(*labels, "EXIT chart over all users", (5.6, 4.6))
    curves: list[tuple[Any, str, dict[str, Any]]] = [
        (inspection.pulse_transfer, "pulse detector", {"color": COLOURS[1]}),
        (inspection.symbol_transfer, "symbol detector", {"color": COLOURS[0]}),
        (inspection.trajectory, "measured trajectory", {"color": "black", "marker": ".", "linewidth": 0.9}),
    ]
    for points, label, style in curves:
        axes.plot(*np.transpose(points), label=label, **style)
    axes.set(xlim=(0, 1.01), ylim=(0, 1.01))
    axes.legend(fontsize=8, loc="best")
    return figure


def _decoder_curve(points: np.ndarray) -> "Figure":
    labels = ("information in a code bit's LLR (bits)", "information in its extrinsic LLR (bits)")
    figure, axes = new_axes(*labels, "EXIT curve of the decoder", (5.6, 4.6))
    axes.plot(*points.T, marker=".", color=COLOURS[0])
    axes.set(xlim=(0, 1.01), ylim=(0, 1.01))
    return figure
