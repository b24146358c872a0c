"""Pictures of what a cleaner did to one packet's residual, in the last iteration."""

from typing import TYPE_CHECKING

import numpy as np

from thiruwb_torch.detectors.chip_cancellation import SHOWN_RESIDUALS
from thiruwb_torch.evaluation.inspection import Inspection
from thiruwb_torch.reports.figures import BESIDE, COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHIPS_DRAWN = 300
_BINS_DRAWN = 256


def has_residuals(inspection: Inspection) -> bool:
    """Return whether an inspection holds a cleaner's residuals that can be drawn.

    Groups of users that take turns each have a residual, which an inspection joins.
    """
    return all(
        name in inspection.shown and _last(inspection, name).ndim == 3
        for name in SHOWN_RESIDUALS
    )


def draw_residual(inspection: Inspection, axes: "Axes") -> None:
    """Draw the samples around the largest one."""
    before, after = _before_and_after(inspection)
    count = min(_CHIPS_DRAWN, len(before))
    peak = int(np.abs(before).argmax())
    first = np.clip(peak - count // 2, 0, len(before) - count)
    chips = first + np.arange(count)
    _draw_both(axes, chips, before.real[chips], after.real[chips])
    axes.set(xlabel="sample", ylabel="residual")


def draw_residual_spectrum(inspection: Inspection, axes: "Axes") -> None:
    """Draw the periodogram, averaged over a few hundred bands."""
    both = np.array(_before_and_after(inspection))
    chips = both.shape[1]
    if np.iscomplexobj(both):
        frequency = np.fft.fftshift(np.fft.fftfreq(chips))
        spectra = np.fft.fftshift(np.fft.fft(both), 1)
    else:
        frequency = np.fft.rfftfreq(chips)
        spectra = np.fft.rfft(both)
    table = np.vstack([frequency, np.abs(spectra) ** 2 / chips])
    bands = np.array_split(table, min(_BINS_DRAWN, len(frequency)), 1)
    frequency, *powers = np.array([band.mean(1) for band in bands]).T
    before_db, after_db = 10 * np.log10(np.maximum(powers, 1e-30))
    _draw_both(axes, frequency, before_db, after_db)
    axes.set(xlabel="frequency, in cycles a sample", ylabel="residual's power (dB)")


def _draw_both(
    axes: "Axes", places: np.ndarray, before: np.ndarray, after: np.ndarray
) -> None:
    axes.plot(places, before, color=COLOURS[0], linewidth=0.9, label="before")
    axes.plot(places, after, color=COLOURS[1], linewidth=0.9, label="cleaned")
    axes.legend(**BESIDE)


def _before_and_after(inspection: Inspection) -> tuple[np.ndarray, np.ndarray]:
    """Return the largest residual of any packet, before and after its cleaning.

    A chip that the cleaner distrusts is drawn that much smaller.
    """
    before, after, weight = (_last(inspection, name) for name in SHOWN_RESIDUALS)
    packet = int(np.square(before).sum((1, 2)).argmax())
    parts = np.array([1, 1j]) if before.shape[2] == 2 else np.ones(1)
    return before[packet] @ parts, (after * np.sqrt(weight.clip(0)))[packet] @ parts


def _last(inspection: Inspection, name: str) -> np.ndarray:
    return inspection.shown[name][max(inspection.shown[name])]
