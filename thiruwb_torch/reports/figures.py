"""What all plots share."""

import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.storage import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend

SNR_LABEL = r"SNR = $E_0/\sigma^2$ (dB)   [$E_b/N_0$ = SNR $-$ 3.01 dB]"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
RED = "#D55E00"
BLUE = "#0072B2"
GREEN = "#009E73"
COLOURS = (RED, BLUE, GREEN, "#CC79A7", "#E69F00", "#56B4E9", "#666666")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
# After Okabe and Ito's colours come Paul Tol's. A new preset goes at the end, as each
# one's place decides its marker.
_PRESET_COLOURS = {
    "rake": COLOURS[0],
    "gaussian": COLOURS[1],
    "sic": COLOURS[2],
    "learned": COLOURS[3],
    "lmmse": COLOURS[4],
    "chip_sic": COLOURS[5],
    "exact": COLOURS[6],
    "ep": "#332288",
    "mmse_pic": "#882255",
    "gaussian_0db": "#999933",
    "gaussian_minus_10db": "#AA4499",
    "chip_layered": "#117733",
    "optimal": "#661100",
    "hybrid": "#44AA99",
    "decorrelator": "#EE3377",
    "strongest": "#6699CC",
    "sic_true_variance": "#CC6677",
    "subtract": "#228833",
    "amp": "#004488",
    "learned_amp": "#BB0000",
    "oamp_net": "#997700",
    "gepnet": "#994455",
    "chip_blanking": "#EE7733",
    "chip_huber": "#0077BB",
    "chip_local": "#009988",
    "chip_notch": "#AA3377",
    "chip_robust": "#555555",
    "chip_told": "#CCBB44",
    "chip_learned": "#CC3311",
    "search": "#7B3FA0",
    "k_best": "#00876C",
}
PALETTE = tuple(_PRESET_COLOURS.values())
# The colours of rake, gaussian and sic go to no other label, as most plots hold them.
_COLOURS_FOR_OTHERS = PALETTE[3:]
# For the small pictures of an inspection, which have no room for a legend inside.
BESIDE: dict[str, Any] = {
    "fontsize": 9,
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "handlelength": 1,
    "frameon": False,
}


def new_axes(
    xlabel: str,
    ylabel: str,
    title: str = "",
    size: tuple[float, float] = (6.4, 4.6),
    axes: "Axes | None" = None,
) -> tuple["Figure", "Axes"]:
    """Label the given axes, or those of a new figure that pyplot does not know of."""
    from matplotlib.axes import Axes

    from thiruwb_torch.reports.notebook_figure import NotebookFigure

    if axes is None:
        axes = NotebookFigure(figsize=size, layout="constrained").add_subplot()
    figure = axes.get_figure(root=True) if isinstance(axes, Axes) else None
    if figure is None:
        raise InputError(f"ax must be one of Matplotlib's Axes, not {axes!r:.60}")
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.grid(alpha=0.3, linewidth=0.6)
    return figure, axes


def detector_style(label: str) -> dict[str, Any]:
    """Return a detector's usual colour and marker.

    Each preset has a pair of its own, and another label gets one from its text.
    """
    if label in _PRESET_COLOURS:
        colour = _PRESET_COLOURS[label]
        marker_number = list(_PRESET_COLOURS).index(label)
    else:
        checksum = zlib.crc32(label.encode())
        colour = _COLOURS_FOR_OTHERS[checksum % len(_COLOURS_FOR_OTHERS)]
        marker_number = checksum >> 8
    return {"color": colour, "marker": MARKERS[marker_number % len(MARKERS)]}


def add_legend(
    axes: "Axes", entries: list[tuple[Any, str]], **placement: Any
) -> "Legend":
    """Add a legend from pairs of a handle and a label, which is shown as typed."""
    handles = [handle for handle, _ in entries]
    labels = [label for _, label in entries]
    options = {"fontsize": 8} | placement
    return legend_as_typed(axes, handles, labels, **options)


def legend_as_typed(
    parent: "Axes | Figure", handles: list[Any], labels: list[str], **options: Any
) -> "Legend":
    """Add a legend to axes or a figure, with any $ or leading underscore as typed."""
    # Matplotlib would drop a label that starts with an underscore.
    stand_ins = ["label"] * len(labels)
    legend = parent.legend(handles, stand_ins, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return legend


def save_figure(figure: "Figure", *paths: Path, dpi: int = 170) -> None:
    """Save a figure in the format that each path's suffix names, or else as a PNG."""
    import matplotlib

    # Publishers reject the default Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for path in paths:
            file_format = path.suffix[1:].lower() or "png"
            with atomic_write(path) as file:
                figure.savefig(file, format=file_format, dpi=dpi)
