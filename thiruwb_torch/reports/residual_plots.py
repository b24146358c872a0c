"""Pictures of what a cleaner did to one packet's residual, in the last iteration."""

from typing import TYPE_CHECKING

import numpy as np

from thiruwb_torch.detectors.chip_cancellation import SHOWN_RESIDUALS
from thiruwb_torch.evaluation.inspection import Inspection
from thiruwb_torch.reports.figures import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHIPS_DRAWN, _BINS_DRAWN = 300, 256


def has_residuals(inspection: Inspection) -> bool:
    """Return whether an inspection holds a cleaner's residuals that can be drawn.

    Groups of users that take turns each have a residual, which an inspection joins.
    """
    return all(
        name in inspection.shown and _last(inspection, name).ndim == 3
        for name in SHOWN_RESIDUALS
    )


def draw_residual(inspection: Inspection, axes: "Axes") -> None:
    before, after = _before_and_after(inspection)
    first = max(
        0,
        min(
            int(np.abs(before).argmax()) - _CHIPS_DRAWN // 2, len(before) - _CHIPS_DRAWN
        ),
    )
    chips = np.arange(first, min(first + _CHIPS_DRAWN, len(before)))
    _draw_both(axes, chips, before.real[chips], after.real[chips])
    axes.set(xlabel="sample", ylabel="residual")


def draw_residual_spectrum(inspection: Inspection, axes: "Axes") -> None:
    both = np.array(_before_and_after(inspection))
    is_complex, chips = np.iscomplexobj(both), both.shape[1]
    power = (
        np.abs(
            np.fft.fftshift(np.fft.fft(both), 1) if is_complex else np.fft.rfft(both)
        )
        ** 2
        / chips
    )
    frequency = (
        np.fft.fftshift(np.fft.fftfreq(chips)) if is_complex else np.fft.rfftfreq(chips)
    )
    bands = np.array_split(
        np.vstack([frequency, power]), min(_BINS_DRAWN, len(frequency)), 1
    )
    frequency, *powers = np.array([band.mean(1) for band in bands]).T
    _draw_both(axes, frequency, *10 * np.log10(np.maximum(powers, 1e-30)))
    axes.set(xlabel="frequency, in cycles a sample", ylabel="residual's power (dB)")


def _draw_both(
    axes: "Axes", places: np.ndarray, before: np.ndarray, after: np.ndarray
) -> None:
    axes.plot(places, before, color=COLOURS[0], linewidth=0.9, label="before")
    axes.plot(places, after, color=COLOURS[1], linewidth=0.9, label="cleaned")
    axes.legend(
        fontsize=9,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        handlelength=1,
        frameon=False,
    )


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
