"""The files that report a sweep, all made from its results."""

import bisect
import math
from dataclasses import fields
from pathlib import Path
from typing import Any

from thiruwb_torch.evaluation.notes import unsettled_share, varies_by_name
from thiruwb_torch.evaluation.results import Results, Row
from thiruwb_torch.reports.ber_plot import plot_ber
from thiruwb_torch.reports.events import add_png, event_writer, folder_names
from thiruwb_torch.reports.figures import save_figure
from thiruwb_torch.reports.prediction_plot import plot_predictions
from thiruwb_torch.reports.tables import write_csv


def write_sweep_reports(results: Results, folder: Path, target_ber: float) -> None:
    write_csv(folder / "results.csv", result_rows(results))
    write_csv(folder / "loss.csv", loss_rows(results, target_ber))
    plot_ber(results, [folder / "ber.png", folder / "ber.pdf"])
    if results.counts_blocks and any(row.blocks for row in results.rows):
        plot_ber(results, [folder / "bler.png", folder / "bler.pdf"], metric="bler")
    if results.config.get("predicted") and not results.varied:
        save_figure(
            plot_predictions(results),
            folder / "by_iteration.png",
            folder / "by_iteration.pdf",
        )
    with event_writer(folder / "tensorboard") as writer:
        add_png(writer, "ber_plot", (folder / "ber.png").read_bytes(), 0)
    if varies_by_name(results):
        # A name is no step, so each gets its own curves along the SNR.
        for name in results.values:
            _write_curves(results.at(name), folder / "tensorboard" / name)
    else:
        _write_curves(results, folder / "tensorboard")


def result_rows(results: Results) -> list[dict[str, Any]]:
    """Each share has a column. A varied setting comes last, under its own key."""
    names = [
        name.name
        for name in fields(Row)
        if name.name not in ("replicates", "value", "shares")
    ]
    if all(row.tap_mse is None for row in results.rows):
        names = [name for name in names if not name.startswith("tap_mse")]
    share_names = dict.fromkeys(
        name for row in results.rows for name in row.shares or ()
    )
    lines = []
    for row in results.rows:
        line = {name: getattr(row, name) for name in names}
        line |= {f"share_{name}": (row.shares or {}).get(name) for name in share_names}
        lines.append(line | ({results.varied: row.value} if results.varied else {}))
    return lines


def loss_rows(results: Results, target_ber: float) -> list[dict[str, Any]]:
    """Return each curve's SNR at the target BER, and the dB that it loses to its bound.

    If the sweep has any estimated optima, the dB lost to the first of them follow, and
    its unsettled share.
    """
    optimum = next(iter(results.optima), None)
    if not results.varied:
        return _losses(results, target_ber, optimum)
    return [
        row | {results.varied: v}
        for v in results.values
        for row in _losses(results.at(v), target_ber, optimum)
    ]


def _losses(
    results: Results, target_ber: float, optimum: str | None
) -> list[dict[str, Any]]:
    curves = results.curves()
    unsettled = math.nan
    if optimum is not None and (optimum, 1) in curves:
        unsettled = _unsettled_at(target_ber, optimum, results)
    rows = []
    for (label, iteration), curve in curves.items():
        if results.is_bound(label):
            continue
        snr, loss = (
            results.snr_at(target_ber, label, iteration),
            results.loss_db(target_ber, label, iteration),
        )
        row: dict[str, Any] = {
            "detector": label,
            "iteration": iteration,
            "target_ber": target_ber,
        }
        row |= (
            snr.columns("snr_db")
            | loss.columns("loss_db")
            | {"bound": results.bound_of(label)}
        )
        row["ebn0_db"] = snr.value + curve[0].ebn0_db - curve[0].snr_db
        if optimum is not None:
            columns = dict.fromkeys(loss.columns("loss_to_optimum_db"), math.nan)
            # An interrupted or a grown sweep may lack the optimum at some values.
            if label != optimum and (optimum, 1) in curves:
                columns = results.loss_db(
                    target_ber, label, iteration, bound=optimum
                ).columns("loss_to_optimum_db")
            row |= columns | {"optimum": optimum, "optimum_unsettled": unsettled}
        rows.append(row)
    return rows


def _unsettled_at(target_ber: float, label: str, results: Results) -> float:
    """Return the larger unsettled share of the points around a crossing, or NaN."""
    snr_db = results.snr_at(target_ber, label).value
    if math.isnan(snr_db):
        return math.nan
    curve = results.curve(label)
    after = bisect.bisect_left(curve, snr_db, lo=1, key=lambda row: row.snr_db)
    return max(unsettled_share(curve[after - 1]), unsettled_share(curve[after]))


def _write_curves(results: Results, folder: Path) -> None:
    """Write a run for each curve, so that TensorBoard overlays them.

    Its steps must be whole numbers.
    """
    axis = "value" if results.varied else results.config.get("axis", "snr_db")
    whole = all(getattr(row, axis) == round(getattr(row, axis)) for row in results.rows)
    name = folder_names([results.varied]).popitem()[1] if results.varied else axis
    fine = f"{name.removesuffix('_db')}_in_hundredths{'_of_db' * name.endswith('_db')}"
    names = folder_names(dict.fromkeys(row.detector for row in results.rows))
    runs = {
        curve: f"{names[curve[0]]}_iteration_{curve[1]}" for curve in results.curves()
    }
    # A detector may have had another label in an earlier run.
    for stale in folder.glob("*_iteration_*/events.out.tfevents.*"):
        if stale.parent.name not in runs.values():
            stale.unlink()
    for curve, rows in results.curves().items():
        with event_writer(folder / runs[curve]) as writer:
            for row in rows:
                tag = (name if whole else fine) + (
                    f"/at_snr_{row.snr_db:.4g}_db" if results.varied else ""
                )
                step = round(getattr(row, axis) * (1 if whole else 100))
                if row.tap_mse is not None:
                    writer.add_scalar(f"tap_mse/by_{tag}", row.tap_mse, step)
                if row.ber > 0 and row.trusted:
                    writer.add_scalar(f"ber/by_{tag}", row.ber, step)
                    writer.add_scalar(f"ber/log10_by_{tag}", math.log10(row.ber), step)
                    if row.bler:
                        writer.add_scalar(f"bler/by_{tag}", row.bler, step)
