"""Pictures of the tensors that a detector handed to `show`."""

from typing import TYPE_CHECKING

import numpy as np

from thiruwb_torch.evaluation.inspection import Inspection
from thiruwb_torch.reports.figures import BESIDE, COLOURS
from thiruwb_torch.reports.histograms import (
    Sample,
    draw_by_iteration,
    draw_histograms,
)
from thiruwb_torch.reports.symlog import small_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_shown(inspection: Inspection, name: str, axes: "Axes") -> None:
    """Draw a shown tensor in the way that the detector asked for."""
    view = inspection.shown_as.get(name)
    if view == "matrix":
        _draw_matrix(inspection, name, axes)
    elif view == "by_error":
        _draw_by_error(inspection, name, axes)
    else:
        _draw_values(real_values(inspection, name), name, axes)


def real_values(inspection: Inspection, name: str) -> dict[int, np.ndarray]:
    """Return a shown tensor by iteration: flat, real and without NaN."""
    shown = inspection.shown[name]
    return {iteration: _numbers(values) for iteration, values in shown.items()}


def right_and_wrong(
    inspection: Inspection, name: str, iteration: int
) -> dict[str, np.ndarray]:
    """Return the values that were shown for the right bits, and for the wrong ones."""
    values = inspection.shown[name][iteration]
    is_right = inspection.llr[iteration - 1] > 0
    return {"right": _numbers(values[is_right]), "wrong": _numbers(values[~is_right])}


def _real(values: np.ndarray) -> np.ndarray:
    """Return real values as floats, and the magnitudes of complex ones."""
    return (np.abs(values) if np.iscomplexobj(values) else values).astype(float)


def _numbers(values: np.ndarray) -> np.ndarray:
    flat = _real(values).ravel()
    return flat[~np.isnan(flat)]


def _draw_values(by_iteration: dict[int, np.ndarray], name: str, axes: "Axes") -> None:
    """Draw histograms, or a curve if there is one number in each iteration."""
    arrays = list(by_iteration.values())
    if any(values.size > 1 for values in arrays):
        draw_by_iteration(by_iteration, name, small_value(np.concatenate(arrays)), axes)
        return
    numbers = [values[0] if values.size else np.nan for values in arrays]
    axes.plot(list(by_iteration), numbers, "o-", color=COLOURS[1])
    axes.set_xlabel("iteration")
    axes.set_ylabel(name, parse_math=False)
    axes.locator_params("x", integer=True, min_n_ticks=1)


def _draw_by_error(inspection: Inspection, name: str, axes: "Axes") -> None:
    """Draw the last iteration's values at the right bits, and at the wrong ones."""
    last = max(inspection.shown[name])
    colours = {"right": COLOURS[1], "wrong": COLOURS[0]}
    samples = [
        Sample(values, f"{len(values):,}\n{kind}", colours[kind])
        for kind, values in right_and_wrong(inspection, name, last).items()
    ]
    smallest = small_value(real_values(inspection, name)[last])
    draw_histograms(samples, f"{name}, iteration {last}", smallest, axes)
    axes.legend(title="bits", **BESIDE)


def _draw_matrix(inspection: Inspection, name: str, axes: "Axes") -> None:
    """Draw the last iteration's first matrix. One with both signs is white at 0."""
    last = max(inspection.shown[name])
    matrices = inspection.shown[name][last]
    matrix = _real(matrices[(0,) * (matrices.ndim - 2)])
    finite = matrix[np.isfinite(matrix)]
    image = axes.imshow(matrix, aspect="auto", interpolation="nearest")
    if (finite < 0).any() and (finite > 0).any():
        extreme = np.abs(finite).max()
        image.set(cmap="RdBu", clim=(-extreme, extreme))
    axes.figure.colorbar(image, ax=axes)
    axes.grid(False)
    axes.locator_params(integer=True, min_n_ticks=1)
    axes.set_xlabel(f"{name}, iteration {last}", parse_math=False)
