"""Pictures of an inspection's worst packet."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from thiruwb_torch.evaluation.inspection import Inspection
from thiruwb_torch.reports.figures import BESIDE, COLOURS
from thiruwb_torch.reports.split_plots import add_key, mark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS = 60
_MOST_ITERATIONS = 6
_MOST_TICKS = 6
_FEW_USERS = 24
_WRONG_BIT: dict[str, Any] = {"linewidth": 2, "markersize": 4, "zorder": 3}


def draw_heat_map(inspection: Inspection, axes: "Axes") -> None:
    """Draw Λ of all users by iteration, for the bits around the worst one."""
    from matplotlib.colors import SymLogNorm

    iterations, users, bits = inspection.packet.shape
    evenly_spaced = np.linspace(0, iterations - 1, _MOST_ITERATIONS)
    drawn = np.unique(evenly_spaced.round().astype(int))
    width = min(bits, _MOST_COLUMNS // len(drawn))
    _, worst_bit = next(iter(inspection.wrong_bits), (0, 0))
    first = int(np.clip(worst_bit - width // 2, 0, bits - width))

    def side_by_side(values: np.ndarray) -> np.ndarray:
        return np.hstack(list(values[drawn, :, first : first + width]))

    packet = side_by_side(inspection.packet)
    extreme = float(np.abs(packet[np.isfinite(packet)]).max(initial=10))
    image = axes.imshow(
        packet.clip(-extreme, extreme),
        cmap="RdBu",
        norm=SymLogNorm(1, vmin=-extreme, vmax=extreme),
        aspect="auto",
        interpolation="nearest",
        extent=(0.5, len(drawn) + 0.5, users - 0.5, -0.5),
    )
    axes.vlines(np.arange(1, len(drawn)) + 0.5, -0.5, users - 0.5, "white", linewidth=2)
    axes.grid(False)
    decade = 10 ** np.floor(np.log10(extreme))
    ticks = [-decade, 0, decade]
    axes.figure.colorbar(image, ax=axes, label="Λ × true bit", ticks=ticks)

    axes.set_ylabel("user")
    axes.locator_params("y", integer=True, min_n_ticks=1)
    if iterations == 1:
        columns = np.arange(0, width, math.ceil(width / _MOST_TICKS))
        axes.set_xticks(0.5 + (columns + 0.5) / width, list(map(str, first + columns)))
        axes.set_xlabel("symbol (worst packet)")
    else:
        last = first + width - 1
        axes.set_xticks(np.arange(len(drawn)) + 1, list(map(str, drawn + 1)))
        axes.set_xlabel(f"iteration (worst packet, bits {first} to {last})")

    size = 5 if users <= _FEW_USERS else 3.5
    for kind, is_error in _errors_by_kind(inspection).items():
        user, column = side_by_side(is_error).nonzero()
        mark(axes, kind, 0.5 + (column + 0.5) / width, user, size=size)
    if inspection.split is not None:
        add_key(axes)


def draw_wrong_bits(inspection: Inspection, axes: "Axes") -> None:
    """Draw the worst packet's wrong bits by iteration, with their colliders."""
    packet = inspection.packet
    iterations = np.arange(len(packet)) + 1
    for (user, bit), colour in zip(inspection.wrong_bits, COLOURS, strict=False):
        colliders = inspection.wrong_bits[user, bit]
        label = f"user {user}, bit {bit}"
        if colliders:
            label += f"\n- - users {', '.join(str(other) for other, _ in colliders)}"
        margins = packet[:, user, bit]
        axes.plot(iterations, margins, "o-", color=colour, label=label, **_WRONG_BIT)
        for other, place in colliders:
            others = packet[:, other, place]
            axes.plot(iterations, others, ".--", color=colour, linewidth=0.9)
        for kind, is_error in _errors_by_kind(inspection).items():
            marked = is_error[:, user, bit]
            mark(axes, kind, iterations[marked], margins[marked], size=8, ink=colour)
    axes.axhline(0, color="black", linewidth=0.7)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set(xlabel="iteration (worst packet)", ylabel="Λ × true bit")
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.legend(borderaxespad=0, **BESIDE)
    if inspection.split is not None:
        add_key(axes)


def _errors_by_kind(inspection: Inspection) -> dict[str, np.ndarray]:
    """Return where the worst packet has each kind of error, if its errors are split."""
    split = inspection.split
    if split is None:
        return {}
    return {"shared": split.is_shared, "search": split.is_search}
