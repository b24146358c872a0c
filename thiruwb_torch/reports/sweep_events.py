"""A sweep's plot and curves in TensorBoard."""

import math
from collections.abc import Collection
from pathlib import Path

from thiruwb_torch.evaluation.notes import varies_by_name
from thiruwb_torch.evaluation.results import Results, Row
from thiruwb_torch.reports.events import add_png, event_writer, folder_names


def write_sweep_events(results: Results, plot: Path, folder: Path) -> None:
    """Write the events of a sweep, and of the PNG file of its plot."""
    with event_writer(folder) as writer:
        add_png(writer, "ber_plot", plot.read_bytes(), 0)
    if varies_by_name(results):
        # A name is no step, so each gets its own curves along the SNR.
        for name in results.values:
            _write_curves(results.at(name), folder / name)
    else:
        _write_curves(results, folder)


def _write_curves(results: Results, folder: Path) -> None:
    """Write a run for each curve, so that TensorBoard overlays them."""
    names = folder_names(dict.fromkeys(row.detector for row in results.rows))
    rows_by_run = {
        f"{names[label]}_iteration_{iteration}": rows
        for (label, iteration), rows in results.curves().items()
    }
    _remove_other_runs(folder, rows_by_run)

    axis = "value" if results.varied else results.config.get("axis", "snr_db")
    step_name, steps_in_a_unit = _steps(results, axis)
    for run, rows in rows_by_run.items():
        with event_writer(folder / run) as writer:
            for row in rows:
                along = f"by_{step_name}"
                if results.varied:
                    along += f"/at_snr_{row.snr_db:.4g}_db"
                step = round(getattr(row, axis) * steps_in_a_unit)
                for tag, value in _scalars(row, along).items():
                    writer.add_scalar(tag, value, step)


def _remove_other_runs(folder: Path, kept: Collection[str]) -> None:
    """Remove stale curves, as a detector may have had another label before."""
    for events in folder.glob("*_iteration_*/events.out.tfevents.*"):
        if events.parent.name not in kept:
            events.unlink()


def _steps(results: Results, axis: str) -> tuple[str, int]:
    """Return the name of the steps, and how many of them make one unit of the axis.

    A step must be a whole number, so other values are counted in hundredths.
    """
    name = axis
    if results.varied:
        name = folder_names([results.varied])[results.varied]
    values = [getattr(row, axis) for row in results.rows]
    if all(value == round(value) for value in values):
        return name, 1
    if name.endswith("_db"):
        return f"{name.removesuffix('_db')}_in_hundredths_of_db", 100
    return f"{name}_in_hundredths", 100


def _scalars(row: Row, along: str) -> dict[str, float]:
    """Return a row's scalars by tag. Error rates need errors that can be trusted."""
    scalars = {}
    if row.tap_mse is not None:
        scalars[f"tap_mse/{along}"] = row.tap_mse
    if row.ber > 0 and row.trusted:
        scalars[f"ber/{along}"] = row.ber
        scalars[f"ber/log10_{along}"] = math.log10(row.ber)
        if row.bler:
            scalars[f"bler/{along}"] = row.bler
    return scalars
