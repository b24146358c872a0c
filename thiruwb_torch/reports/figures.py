"""What all plots share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from thiruwb_torch.files.storage import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SNR_LABEL = r"SNR = $E_0/\sigma^2$ (dB)   [$E_b/N_0$ = SNR $-$ 3.01 dB]"
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666")
MARKERS = ("o", "s", "^", "D", "v", "P", "X", "*")


def new_axes(
    xlabel: str, ylabel: str, title: str = "", size: tuple[float, float] = (6.4, 4.6)
) -> tuple["Figure", "Axes"]:
    """A figure of its own, which leaves pyplot's state and backend alone."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout="constrained")
    axes = figure.add_subplot()
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.grid(alpha=0.3, linewidth=0.6)
    return figure, axes


def series_style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)], "markersize": 4.5}


def add_legend(axes: "Axes", entries: list[tuple[Any, str]], **placement: Any) -> None:
    """A legend whose labels are shown as typed, with any $ or leading underscore."""
    legend = axes.legend([handle for handle, _ in entries], ["label"] * len(entries), fontsize=8, **placement)
    for text, (_, label) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)


def save_figure(figure: "Figure", *paths: Path) -> None:
    import matplotlib

    # Publishers reject the default Type 3 fonts.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for path in paths:
            with atomic_write(path) as file:
                figure.savefig(file, format=path.suffix[1:].lower() or "png", dpi=170)
