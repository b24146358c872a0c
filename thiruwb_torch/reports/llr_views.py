"""An inspection's files and TensorBoard events."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from thiruwb_torch.evaluation.error_split import HEADER, table_rows
from thiruwb_torch.evaluation.inspection import Inspection
from thiruwb_torch.reports.events import (
    add_figure,
    as_plain_text,
    event_writer,
    folder_names,
)
from thiruwb_torch.reports.figures import save_figure
from thiruwb_torch.reports.llr_plots import (
    COMPARISONS,
    plot_llrs,
    real_values,
    views_of,
)
from thiruwb_torch.reports.symlog import (
    counts_in,
    signed_log,
    small_value,
    symlog_edges,
)
from thiruwb_torch.reports.tables import write_csv

if TYPE_CHECKING:
    from thiruwb_torch._support.files.events import DirectWriter

_GUIDE = """Every LLR is multiplied by its true bit, so negative means wrong.

- **Scalars:** the BER, mutual information and mean |LLR| of the bits. Set Smoothing
  to 0.
- **Histograms** `llr_times_bit`: `bit` is Λ, `pulse` is λ₁, and `feedback` is λ₂.
  TensorBoard draws even bins, so look at `signed_log_llr` for the sign: it is
  ±log₁₀(1 + |LLR|). `shown` holds the detector's own tensors.
- **Images** `views`: the EXIT chart (is there a gap between the curves?), the
  calibration, the worst packet, and its wrong bits with their colliders.
"""
# In training these would only repeat the scalars and the histograms.
_NOT_IN_TRAINING = (
    "information",
    "mean_abs_llr",
    "pulse_histograms",
    "feedback_histograms",
    "decoder_exit_curve",
)


def write_inspection(
    inspection: Inspection | Mapping[str, Inspection],
    folder: str | os.PathLike[str],
    title: str = "",
) -> None:
    """Write an inspection for TensorBoard, and as PNG and CSV files.

    Args:
        inspection: What `inspect_llrs` returned. Several by label get a subfolder each,
            and pictures that compare them.
        folder: Where to write. The step of the events is the iteration.
        title: A heading for the pictures.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> rake = uwb.MrcRake()
        >>> inspection = uwb.inspect_llrs(uwb.Scenario(), rake, snr_db=8, bits=1000)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     write_inspection(inspection, folder)
        ...     (Path(folder) / "by_iteration.csv").exists()
        True
    """
    folder, views = Path(folder), views_of(inspection)
    if isinstance(inspection, Mapping):
        for label, name in folder_names(inspection).items():
            write_inspection(
                inspection[label],
                folder / name,
                ", ".join(filter(None, [label, title])),
            )
        write_comparison(inspection, folder, title)
        return
    summary, iterations = inspection.summary(), range(1, len(inspection.llr) + 1)
    if inspection.split is not None:
        summary |= inspection.split.summary()
    with event_writer(folder) as writer:
        writer.add_text(
            "how_to_read",
            f"{as_plain_text(title)}\n\nThe step is the iteration. {_GUIDE}",
            1,
        )
        _log_series(writer, inspection, None)
        _log_split(writer, inspection)
        for view, name in folder_names(views).items():
            save_figure(
                figure := plot_llrs(inspection, view, title=title),
                folder / f"{name}.png",
            )
            add_figure(writer, f"views/{name}", figure, iterations[-1])
    rows = [
        {"iteration": n, **{name: values[n - 1] for name, values in summary.items()}}
        for n in iterations
    ]
    write_csv(folder / "by_iteration.csv", rows)


def write_comparison(
    inspections: Mapping[str, Inspection], folder: Path, title: str
) -> None:
    with event_writer(folder) as writer:
        for view in COMPARISONS:
            save_figure(
                figure := plot_llrs(inspections, view, title=title),
                folder / f"{view}.png",
            )
            add_figure(writer, f"all_detectors/{view}", figure, 0)


def log_training_views(
    writer: "DirectWriter", inspection: Inspection, step: int
) -> None:
    """Log the views at one training step, under tags that start with `by_step`."""
    writer.add_text(
        "by_step_how_to_read", f"The step is the training step. {_GUIDE}", 0
    )
    _log_series(writer, inspection, step)
    for view, name in folder_names(
        view for view in views_of(inspection) if view not in _NOT_IN_TRAINING
    ).items():
        figure = plot_llrs(
            inspection, view, title=f"training step {step}, {inspection.snr_db:g} dB"
        )
        add_figure(writer, f"by_step_views/{name}", figure, step)


def _log_split(writer: "DirectWriter", inspection: Inspection) -> None:
    """Log the split of the errors with its notes, and the detector's own shares."""
    split, last = inspection.split, len(inspection.llr)
    paragraphs = [as_plain_text(line) for line in inspection._remarks()]
    if split is not None:
        for name, values in split.summary().items():
            for iteration, value in enumerate(values, 1):
                writer.add_scalar(f"error_split/{name}", value, iteration)
        writer.add_scalar("error_split/unsettled_symbols", split.unsettled, last)
        rows = [
            (str(iteration), *cells)
            for iteration, cells in enumerate(table_rows(split), 1)
        ]
        lines = [("iteration", *HEADER), ("---",) * 3, *rows]
        paragraphs.insert(0, "\n".join(" | ".join(cells) for cells in lines))
    writer.add_text("why_it_erred", "\n\n".join(paragraphs), 1)

    shares = inspection.shares or {}
    for own_name, name in folder_names(shares).items():
        writer.add_scalar(f"shares/{name}", shares[own_name], last)


def _log_series(
    writer: "DirectWriter", inspection: Inspection, training_step: int | None
) -> None:
    def place(group: str, name: str, iteration: int) -> tuple[str, int]:
        """Return a tag and a step."""
        if training_step is None:
            return f"{group or 'by_iteration'}/{name}", iteration
        return (
            f"by_step{group and '_'}{group}/{name}/iteration_{iteration}",
            training_step,
        )

    for name, values in inspection.summary().items():
        for iteration, value in enumerate(values, 1):
            tag, step = place("", name, iteration)
            writer.add_scalar(tag, value, step)
    for name, margins in (
        ("pulse", inspection.pulse_llr),
        ("feedback", inspection.feedback),
        ("bit", inspection.llr),
    ):
        if margins is None:
            continue
        edges = symlog_edges(margins, 1.0)
        for iteration, values in enumerate(margins, 1):
            _add_histogram(
                writer, *place("llr_times_bit", name, iteration), values, edges
            )
            _add_histogram(
                writer,
                *place("signed_log_llr", name, iteration),
                signed_log(values),
                signed_log(edges),
            )
    for own_name, name in folder_names(inspection.shown).items():
        for iteration, values in real_values(inspection, own_name).items():
            if values.size:
                tag, step = place("shown_mean", name, iteration)
                writer.add_scalar(tag, values.mean(), step)
                _add_histogram(
                    writer,
                    *place("shown", name, iteration),
                    values,
                    symlog_edges(values, small_value(values)),
                )


def _add_histogram(
    writer: "DirectWriter", tag: str, step: int, values: np.ndarray, edges: np.ndarray
) -> None:
    values = values.astype(float).clip(edges[0], edges[-1])
    counts = counts_in(values, edges)
    # TensorBoard takes the least and the greatest value for the outer edges, so no
    # empty bin may lie beyond them.
    first, last = np.flatnonzero(counts)[[0, -1]]
    moments = (values.min(), values.max(), values.size, values.sum(), values @ values)
    writer.add_histogram_raw(
        tag,
        *moments,
        edges[first + 1 : last + 2].tolist(),
        counts[first : last + 1].tolist(),
        step,
    )
