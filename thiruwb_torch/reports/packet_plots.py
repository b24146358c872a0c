"""Pictures of an inspection's worst packet."""

import math
from typing import TYPE_CHECKING

import numpy as np

from thiruwb_torch.evaluation.inspection import Inspection
from thiruwb_torch.reports.figures import COLOURS
from thiruwb_torch.reports.split_plots import add_key, mark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COLUMNS, _MOST_ITERATIONS = 60, 6
_MOST_TICKS = 6
_FEW_USERS = 24


def draw_heat_map(inspection: Inspection, axes: "Axes") -> None:
    """Draw Λ of all users by iteration, for the bits around the worst one."""
    from matplotlib.colors import SymLogNorm

    iterations, users, bits = inspection.packet.shape
    drawn = np.unique(
        np.linspace(0, iterations - 1, _MOST_ITERATIONS).round().astype(int)
    )
    width = min(bits, _MOST_COLUMNS // len(drawn))
    first = min(
        max(next(iter(inspection.wrong_bits), (0, 0))[1] - width // 2, 0), bits - width
    )
    packet = np.hstack(list(inspection.packet[drawn, :, first : first + width]))
    extreme = float(np.abs(packet[np.isfinite(packet)]).max(initial=10))
    norm, extent = (
        SymLogNorm(1, vmin=-extreme, vmax=extreme),
        (0.5, len(drawn) + 0.5, users - 0.5, -0.5),
    )
    image = axes.imshow(
        packet.clip(-extreme, extreme),
        "RdBu",
        norm,
        aspect="auto",
        interpolation="nearest",
        extent=extent,
    )
    axes.vlines(np.arange(1, len(drawn)) + 0.5, -0.5, users - 0.5, "white", linewidth=2)
    axes.grid(False)
    axes.locator_params("y", integer=True, min_n_ticks=1)
    if iterations == 1:
        symbols = np.arange(first, first + width, math.ceil(width / _MOST_TICKS))
        axes.set_xticks(
            0.5 + (symbols - first + 0.5) / width, [str(symbol) for symbol in symbols]
        )
        axes.set_xlabel("symbol (worst packet)")
    else:
        axes.set_xticks(np.arange(len(drawn)) + 1, [str(index + 1) for index in drawn])
        axes.set_xlabel(
            f"iteration (worst packet, bits {first} to {first + width - 1})"
        )
    axes.set_ylabel("user")
    decade = 10 ** np.floor(np.log10(extreme))
    axes.figure.colorbar(
        image, ax=axes, label="Λ × true bit", ticks=[-decade, 0, decade]
    )

    for kind, is_error in _errors_by_kind(inspection).items():
        user, column = np.hstack(
            list(is_error[drawn, :, first : first + width])
        ).nonzero()
        mark(
            axes,
            kind,
            0.5 + (column + 0.5) / width,
            user,
            size=5 if users <= _FEW_USERS else 3.5,
        )
    if inspection.split is not None:
        add_key(axes)


def draw_wrong_bits(inspection: Inspection, axes: "Axes") -> None:
    """Draw the worst packet's wrong bits by iteration, with their colliders."""
    packet, iterations = inspection.packet, np.arange(len(inspection.packet)) + 1
    for ((user, bit), colliders), colour in zip(
        inspection.wrong_bits.items(), COLOURS, strict=False
    ):
        label = (
            f"user {user}, bit {bit}"
            + f"\n- - users {', '.join(str(one) for one, _ in colliders)}"
            * bool(colliders)
        )
        axes.plot(
            iterations,
            packet[:, user, bit],
            "o-",
            color=colour,
            linewidth=2,
            markersize=4,
            label=label,
            zorder=3,
        )
        for other, place in colliders:
            axes.plot(
                iterations, packet[:, other, place], ".--", color=colour, linewidth=0.9
            )
        for kind, is_error in _errors_by_kind(inspection).items():
            is_marked = is_error[:, user, bit]
            mark(
                axes,
                kind,
                iterations[is_marked],
                packet[is_marked, user, bit],
                size=8,
                ink=colour,
            )
    axes.axhline(0, color="black", linewidth=0.7)
    axes.set_yscale("symlog", linthresh=1, linscale=0.5)
    axes.set(xlabel="iteration (worst packet)", ylabel="Λ × true bit")
    axes.locator_params("x", integer=True, min_n_ticks=1)
    axes.legend(
        fontsize=9,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        handlelength=1,
        borderaxespad=0,
    )
    if inspection.split is not None:
        add_key(axes)


def _errors_by_kind(inspection: Inspection) -> dict[str, np.ndarray]:
    """Return where the worst packet has each kind of error, if its errors are split."""
    split = inspection.split
    return (
        {} if split is None else {"shared": split.is_shared, "search": split.is_search}
    )
