"""The counted BER by iteration, under what a detector's theory predicts."""

import itertools
import math
from typing import TYPE_CHECKING, Any

from thiruwb_torch.evaluation.results import Results, Row
from thiruwb_torch.evaluation.sights import ALL_TAPS, sights_in
from thiruwb_torch.reports.figures import COLOURS, add_legend, new_axes
from thiruwb_torch.reports.titles import scenario_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D


def plot_predictions(results: Results) -> "Figure":
    """Draw each prediction as a line, and the BERs that were counted as dots."""
    predictions = results.config["predicted"]
    sights = sights_in(results.config)
    has_rake = any(sights.get(one["detector"]) != ALL_TAPS for one in predictions)
    title = scenario_title(results, has_rake=has_rake)
    figure, axes = new_axes("iteration", "bit error rate", title)

    entries = []
    levels = [1.0]
    for prediction, colour in zip(predictions, itertools.cycle(COLOURS)):
        label = prediction["detector"]
        snr_db = prediction["snr_db"]
        own_rows = [row for row in results.rows if row.detector == label]
        rows = [row for row in own_rows if row.snr_db == snr_db]
        dots = _draw_counted(axes, rows, colour)
        entries.append((dots, f"{label} at {snr_db:g} dB"))
        levels += [row.ber or row.ber_high for row in rows]

        iterations = range(1, len(prediction["ber"]) + 1)
        axes.plot(iterations, prediction["ber"], color=colour, linewidth=1)

    (theory,) = axes.plot([], [], "k", linewidth=1)
    add_legend(axes, [*entries, (theory, "theory")], loc="best")
    axes.set(yscale="log", ylim=(min(levels) / 10, 0.5))
    axes.locator_params("x", integer=True, min_n_ticks=1)
    return figure


def _draw_counted(axes: "Axes", rows: list[Row], colour: str) -> "Line2D":
    """Draw the BERs of the iterations that have errors, with their intervals."""
    iterations = [row.iteration for row in rows]
    ber = [row.ber or math.nan for row in rows]
    below = [row.ber - row.ber_low for row in rows]
    above = [row.ber_high - row.ber for row in rows]
    look: dict[str, Any] = {"fmt": "o", "markersize": 3.5, "capsize": 2}
    bars = axes.errorbar(iterations, ber, [below, above], color=colour, **look)
    return bars.lines[0]
