"""An inspection's files and TensorBoard events."""

import os
from collections.abc import Callable, Mapping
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
    views_of,
)
from thiruwb_torch.reports.shown_plots import real_values, right_and_wrong
from thiruwb_torch.reports.symlog import (
    counts_in,
    signed_log,
    small_value,
    symlog_edges,
)
from thiruwb_torch.reports.tables import write_csv

if TYPE_CHECKING:
    from thiruwb_torch._support.files.events import DirectWriter

# From a group of tags, a name and an iteration, to a tag and a step.
Place = Callable[[str, str, int], tuple[str, int]]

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
    folder = Path(folder)
    views = views_of(inspection)
    if isinstance(inspection, Mapping):
        for label, name in folder_names(inspection).items():
            own_title = f"{label}, {title}" if title else label
            write_inspection(inspection[label], folder / name, own_title)
        write_comparison(inspection, folder, title)
        return

    last = len(inspection.llr)
    guide = f"{as_plain_text(title)}\n\nThe step is the iteration. {_GUIDE}"
    with event_writer(folder) as writer:
        writer.add_text("how_to_read", guide, 1)
        _log_series(writer, inspection, None)
        _log_counts(writer, inspection)
        _log_split(writer, inspection)
        for view, name in folder_names(views).items():
            figure = plot_llrs(inspection, view, title=title)
            save_figure(figure, folder / f"{name}.png")
            add_figure(writer, f"views/{name}", figure, last)

    columns = {"iteration": np.arange(last) + 1, **inspection.summary()}
    if inspection.split is not None:
        columns |= inspection.split.summary()
    columns |= inspection.counts()
    rows = [
        {name: values[at] for name, values in columns.items()} for at in range(last)
    ]
    write_csv(folder / "by_iteration.csv", rows)


def write_comparison(
    inspections: Mapping[str, Inspection], folder: Path, title: str
) -> None:
    """Write the pictures that hold several detectors."""
    with event_writer(folder) as writer:
        for view in COMPARISONS:
            figure = plot_llrs(inspections, view, title=title)
            save_figure(figure, folder / f"{view}.png")
            add_figure(writer, f"all_detectors/{view}", figure, 0)


def log_training_views(
    writer: "DirectWriter", inspection: Inspection, step: int
) -> None:
    """Log the views at one training step, under tags that start with `by_step`."""
    guide = f"The step is the training step. {_GUIDE}"
    writer.add_text("by_step_how_to_read", guide, 0)
    _log_series(writer, inspection, step)
    views = [view for view in views_of(inspection) if view not in _NOT_IN_TRAINING]
    title = f"training step {step}, {inspection.snr_db:g} dB"
    for view, name in folder_names(views).items():
        figure = plot_llrs(inspection, view, title=title)
        add_figure(writer, f"by_step_views/{name}", figure, step)


def _log_counts(writer: "DirectWriter", inspection: Inspection) -> None:
    counts = inspection.counts()
    for name in ("errors", "ber_low", "ber_high"):
        for iteration, value in enumerate(counts[name], 1):
            writer.add_scalar(f"by_iteration/{name}", value, iteration)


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
    """Log the scalars and the histograms of each iteration."""

    def place(group: str, name: str, iteration: int) -> tuple[str, int]:
        """Return a tag and a step."""
        if training_step is None:
            return f"{group or 'by_iteration'}/{name}", iteration
        group = f"by_step_{group}" if group else "by_step"
        return f"{group}/{name}/iteration_{iteration}", training_step

    for name, values in inspection.summary().items():
        for iteration, value in enumerate(values, 1):
            tag, step = place("", name, iteration)
            writer.add_scalar(tag, value, step)
    _log_margins(writer, inspection, place)
    _log_shown(writer, inspection, place)


def _log_margins(writer: "DirectWriter", inspection: Inspection, place: Place) -> None:
    messages = {
        "pulse": inspection.pulse_llr,
        "feedback": inspection.feedback,
        "bit": inspection.llr,
    }
    for name, margins in messages.items():
        if margins is None:
            continue
        edges = symlog_edges(margins, 1.0)
        for iteration, values in enumerate(margins, 1):
            tag, step = place("llr_times_bit", name, iteration)
            _add_histogram(writer, tag, step, values, edges)
            tag, step = place("signed_log_llr", name, iteration)
            _add_histogram(writer, tag, step, signed_log(values), signed_log(edges))


def _log_shown(writer: "DirectWriter", inspection: Inspection, place: Place) -> None:
    for own_name, name in folder_names(inspection.shown).items():
        for iteration, all_values in real_values(inspection, own_name).items():
            groups = {"shown": all_values}
            if inspection.shown_as.get(own_name) == "by_error":
                by_kind = right_and_wrong(inspection, own_name, iteration)
                groups |= {f"shown_{kind}": part for kind, part in by_kind.items()}
            for group, values in groups.items():
                if values.size == 0:
                    continue
                tag, step = place(f"{group}_mean", name, iteration)
                writer.add_scalar(tag, values.mean(), step)
                edges = symlog_edges(values, small_value(values))
                _add_histogram(writer, *place(group, name, iteration), values, edges)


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
