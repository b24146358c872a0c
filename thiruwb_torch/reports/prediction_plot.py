"""The counted BER by iteration, under what a detector's theory predicts."""

import math
from typing import TYPE_CHECKING

from thiruwb_torch.evaluation.results import Results
from thiruwb_torch.evaluation.sights import ALL_TAPS, sights_in
from thiruwb_torch.reports.figures import COLOURS, add_legend, new_axes
from thiruwb_torch.reports.titles import scenario_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_predictions(results: Results) -> "Figure":
    sights = sights_in(results.config)
    has_rake = any(
        sights.get(one["detector"]) != ALL_TAPS for one in results.config["predicted"]
    )
    title = scenario_title(results, has_rake=has_rake)
    figure, axes = new_axes("iteration", "bit error rate", title)
    entries, lowest = [], 1.0
    for place, predicted in enumerate(results.config["predicted"]):
        label, snr_db, colour = (
            predicted["detector"],
            predicted["snr_db"],
            COLOURS[place % len(COLOURS)],
        )
        rows = [
            row for row in results.rows if (row.detector, row.snr_db) == (label, snr_db)
        ]
        spread = [
            [row.ber - row.ber_low for row in rows],
            [row.ber_high - row.ber for row in rows],
        ]
        counted = (
            [row.iteration for row in rows],
            [row.ber or math.nan for row in rows],
            spread,
        )
        dots = axes.errorbar(*counted, fmt="o", markersize=3.5, capsize=2, color=colour)
        axes.plot(
            range(1, len(predicted["ber"]) + 1),
            predicted["ber"],
            color=colour,
            linewidth=1,
        )
        entries.append((dots.lines[0], f"{label} at {snr_db:g} dB"))
        lowest = min([lowest, *(row.ber or row.ber_high for row in rows)])
    add_legend(
        axes, [*entries, (axes.plot([], [], "k", linewidth=1)[0], "theory")], loc="best"
    )
    axes.set(yscale="log", ylim=(lowest / 10, 0.5))
    axes.locator_params("x", integer=True, min_n_ticks=1)
    return figure
