"""The files that report a sweep, all made from its results."""

import bisect
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from thiruwb_torch.evaluation.notes import unsettled_share
from thiruwb_torch.evaluation.results import Results, Row
from thiruwb_torch.reports.ber_plot import plot_ber
from thiruwb_torch.reports.figures import save_figure
from thiruwb_torch.reports.prediction_plot import plot_predictions
from thiruwb_torch.reports.sweep_events import write_sweep_events
from thiruwb_torch.reports.tables import write_csv

# These fields of a row have no column under their own names.
_NO_COLUMNS = ("replicates", "value", "shares")
_LOSS_TO_OPTIMUM = "loss_to_optimum_db"
_LOSS_TO_OPTIMUM_COLUMNS = [_LOSS_TO_OPTIMUM + end for end in ("", "_low", "_high")]


def write_sweep_reports(results: Results, folder: Path, target_ber: float) -> None:
    """Write a sweep's tables, plots and TensorBoard events."""

    def pictures(name: str) -> list[Path]:
        return [folder / f"{name}.png", folder / f"{name}.pdf"]

    write_csv(folder / "results.csv", result_rows(results))
    write_csv(folder / "loss.csv", loss_rows(results, target_ber))
    plot_ber(results, pictures("ber"))
    if results.counts_blocks and any(row.blocks for row in results.rows):
        plot_ber(results, pictures("bler"), metric="bler")
    if results.config.get("predicted") and not results.varied:
        save_figure(plot_predictions(results), *pictures("by_iteration"))
    write_sweep_events(results, folder / "ber.png", folder / "tensorboard")


def result_rows(results: Results) -> list[dict[str, Any]]:
    """Return the rows of results.csv.

    Each share has a column. A varied setting comes last, under its own key.
    """
    names = [field.name for field in fields(Row) if field.name not in _NO_COLUMNS]
    if all(row.tap_mse is None for row in results.rows):
        names = [name for name in names if not name.startswith("tap_mse")]
    listed_shares = [name for row in results.rows for name in row.shares or ()]
    share_names = dict.fromkeys(listed_shares)

    lines = []
    for row in results.rows:
        line = {name: getattr(row, name) for name in names}
        shares = row.shares or {}
        line |= {f"share_{name}": shares.get(name) for name in share_names}
        if results.varied:
            line[results.varied] = row.value
        lines.append(line)
    return lines


def loss_rows(results: Results, target_ber: float) -> list[dict[str, Any]]:
    """Return each curve's SNR at the target BER, and the dB that it loses to its bound.

    If the sweep has any estimated optima, the dB lost to the first of them follow, and
    its unsettled share.
    """
    optimum = next(iter(results.optima), None)
    if not results.varied:
        return _losses(results, target_ber, optimum)
    rows = []
    for value in results.values:
        for row in _losses(results.at(value), target_ber, optimum):
            rows.append(row | {results.varied: value})
    return rows


def _losses(
    results: Results, target_ber: float, optimum: str | None
) -> list[dict[str, Any]]:
    """Return the rows of loss.csv for a sweep in which nothing was varied."""
    rows = []
    for (label, iteration), curve in results.curves().items():
        if results.is_bound(label):
            continue
        snr = results.snr_at(target_ber, label, iteration)
        loss = results.loss_db(target_ber, label, iteration)
        row = {
            "detector": label,
            "iteration": iteration,
            "target_ber": target_ber,
            **snr.columns("snr_db"),
            **loss.columns("loss_db"),
            "bound": results.bound_of(label),
            "ebn0_db": snr.value + curve[0].ebn0_db - curve[0].snr_db,
        }
        if optimum is not None:
            row |= _optimum_columns(results, target_ber, label, iteration, optimum)
        rows.append(row)
    return rows


def _optimum_columns(
    results: Results, target_ber: float, label: str, iteration: int, optimum: str
) -> dict[str, Any]:
    """Return the dB that a curve loses to an optimum, and how unsettled that is."""
    columns = dict.fromkeys(_LOSS_TO_OPTIMUM_COLUMNS, math.nan)
    unsettled = math.nan
    # An interrupted or a grown sweep may lack the optimum at some values.
    if (optimum, 1) in results.curves():
        unsettled = _unsettled_at(target_ber, optimum, results)
        if label != optimum:
            loss = results.loss_db(target_ber, label, iteration, bound=optimum)
            columns = loss.columns(_LOSS_TO_OPTIMUM)
    return columns | {"optimum": optimum, "optimum_unsettled": unsettled}


def _unsettled_at(target_ber: float, label: str, results: Results) -> float:
    """Return the larger unsettled share of the points around a crossing, or NaN."""
    snr_db = results.snr_at(target_ber, label).value
    if math.isnan(snr_db):
        return math.nan
    curve = results.curve(label)
    after = bisect.bisect_left(curve, snr_db, lo=1, key=lambda row: row.snr_db)
    return max(unsettled_share(curve[after - 1]), unsettled_share(curve[after]))
