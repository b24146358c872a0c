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
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")
_PRESETS = (
    *(
        "rake",
        "gaussian",
        "sic",
        "learned",
        "lmmse",
        "chip_sic",
        "exact",
        "ep",
        "mmse_pic",
        "gaussian_0db",
    ),
    *(
        "gaussian_minus_10db",
        "chip_layered",
        "optimal",
        "hybrid",
        "decorrelator",
        "strongest",
        "sic_true_variance",
    ),
    *("subtract", "amp", "learned_amp", "oamp_net", "gepnet"),
    *(
        "chip_blanking",
        "chip_huber",
        "chip_local",
        "chip_notch",
        "chip_robust",
        "chip_told",
        "chip_learned",
    ),
    *("search", "k_best"),
)
# It goes on with Paul Tol's.
PALETTE = (
    *COLOURS,
    "#332288",
    "#882255",
    "#999933",
    "#AA4499",
    "#117733",
    "#661100",
    "#44AA99",
    "#EE3377",
    "#6699CC",
    "#CC6677",
    "#228833",
    "#004488",
    "#BB0000",
    "#997700",
    "#994455",
    *("#EE7733", "#0077BB", "#009988", "#AA3377", "#555555", "#CCBB44", "#CC3311"),
    *("#7B3FA0", "#00876C"),
)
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
    if not isinstance(axes, Axes) or (figure := axes.get_figure(root=True)) is None:
        raise InputError(f"ax must be one of Matplotlib's Axes, not {axes!r:.60}")
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_title(title, fontsize="medium", parse_math=False)
    axes.grid(alpha=0.3, linewidth=0.6)
    return figure, axes


def detector_style(label: str) -> dict[str, Any]:
    """Return a detector's usual colour and marker.

    Each preset has a pair of its own, and another label gets one from its text.
    """
    if label in _PRESETS:
        index = _PRESETS.index(label)
        return {"color": PALETTE[index], "marker": MARKERS[index % len(MARKERS)]}
    number = zlib.crc32(label.encode())
    return {
        "color": PALETTE[3 + number % (len(PALETTE) - 3)],
        "marker": MARKERS[(number >> 8) % len(MARKERS)],
    }


def add_legend(
    axes: "Axes", entries: list[tuple[Any, str]], **placement: Any
) -> "Legend":
    """A legend whose labels are shown as typed, with any $ or leading underscore."""
    legend = axes.legend(
        [handle for handle, _ in entries],
        ["label"] * len(entries),
        **{"fontsize": 8} | placement,
    )
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)
    return legend


def save_figure(figure: "Figure", *paths: Path, dpi: int = 170) -> None:
    import matplotlib

    # Publishers reject the default Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for path in paths:
            with atomic_write(path) as file:
                figure.savefig(file, format=path.suffix[1:].lower() or "png", dpi=dpi)
