"""Drawing error rates with their intervals, their references and their doubts."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from thiruwb_torch.evaluation.notes import percent, unsettled_share
from thiruwb_torch.evaluation.results import BOUND, Row
from thiruwb_torch.reports.curve_styles import Style
from thiruwb_torch.reports.curves import Curve
from thiruwb_torch.reports.legends import Entries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARROW = r"$\downarrow$"
_CROSS = "x"
_STAR = "*"
_SHARE_LABEL: dict[str, Any] = {
    "textcoords": "offset points",
    "va": "top",
    "fontsize": 7,
    "zorder": 3.5,
    "bbox": {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 0.5},
}


def draw_curves(
    axes: "Axes", curves: Sequence[Curve], styles: Sequence[Style], scale: float
) -> Entries:
    """Draw some curves, and return their legend. `scale` sizes lines and markers."""
    axes.set_yscale("log")
    styled = list(zip(curves, styles, strict=True))
    entries = []
    for curve, style in styled:
        if curve.is_bound:
            handle = _draw_bound(axes, curve, style, scale)
        elif curve.is_optimum:
            handle = _draw_optimum(axes, curve, style, scale)
        else:
            handle = _draw_detector(axes, curve, style, scale)
        entries.append((handle, curve.legend))

    marks = [
        (_ARROW, "no errors: upper bound", _mark_upper_bounds(axes, styled, scale)),
        (_CROSS, "not to be trusted", _mark_untrusted(axes, styled)),
        (
            _STAR,
            "out of budget in this share: raise width",
            _mark_unsettled(axes, styled, scale),
        ),
    ]
    for marker, meaning, is_used in marks:
        if is_used:
            (handle,) = axes.plot([], [], "k", linestyle="", marker=marker)
            entries.append((handle, meaning))
    _set_range(axes, curves)
    return entries


def _on_the_line(row: Row) -> float:
    """Return a row's BER, or NaN if the point gets a mark of its own instead."""
    return row.ber if row.trusted and row.ber > 0 else math.nan


def _level(row: Row) -> float:
    """Return a row's BER, or its upper bound if it has no errors."""
    return row.ber or row.ber_high


def _draw_detector(axes: "Axes", curve: Curve, style: Style, scale: float) -> Any:
    below = [max(row.ber - row.ber_low, 0) for row in curve.rows]
    above = [max(row.ber_high - row.ber, 0) for row in curve.rows]
    bars = axes.errorbar(
        curve.x,
        list(map(_on_the_line, curve.rows)),
        [below, above],
        color=style.colour,
        linestyle=style.dashes,
        linewidth=1.1 * scale,
        elinewidth=0.8 * scale,
        capsize=2 * scale,
        **_marker(style, scale),
    )
    return bars.lines[0]


def _marker(style: Style, scale: float) -> dict[str, Any]:
    return {
        "marker": style.marker,
        "markersize": 5.5 * scale,
        "markeredgewidth": scale,
        "markerfacecolor": style.colour if style.is_filled else "none",
    }


def _draw_optimum(axes: "Axes", curve: Curve, style: Style, scale: float) -> Any:
    """Draw a dotted line in the band of its interval."""
    ber = list(map(_on_the_line, curve.rows))
    is_drawn = [not math.isnan(one) for one in ber]
    low = [row.ber_low for row in curve.rows]
    high = [row.ber_high for row in curve.rows]
    dotted: dict[str, Any] = {"linewidth": 2.2 * scale, "linestyle": (0, (1, 1))}
    shade: dict[str, Any] = {"color": style.colour, "alpha": 0.15}
    (line,) = axes.plot(
        curve.x, ber, color=style.colour, marker=style.marker, zorder=2.5, **dotted
    )
    band = axes.fill_between(curve.x, low, high, is_drawn, linewidth=0, **shade)

    # A point without a neighbour has neither a line nor a band.
    for at, x in enumerate(curve.x):
        with_neighbours = is_drawn[max(at - 1, 0) : at + 2]
        if is_drawn[at] and sum(with_neighbours) == 1:
            ends = [low[at], high[at]]
            axes.plot([x, x], ends, linewidth=10, solid_capstyle="butt", **shade)
            axes.plot(x, ber[at], color=style.colour, marker=".")
    return band, line


def _draw_bound(axes: "Axes", curve: Curve, style: Style, scale: float) -> Any:
    # The two bounds often coincide, so the thin one lies over the thick one.
    is_thin = curve.detector == BOUND
    ber = list(map(_on_the_line, curve.rows))
    (line,) = axes.plot(
        curve.x,
        ber,
        color=style.colour,
        linestyle=style.dashes,
        marker=style.marker,
        linewidth=scale if is_thin else 2 * scale,
        zorder=3 if is_thin else 1.9,
    )
    if sum(not math.isnan(one) for one in ber) == 1:
        line.set(marker="_", markersize=20)
    return line


def _mark_untrusted(axes: "Axes", styled: Sequence[tuple[Curve, Style]]) -> bool:
    """Cross each untrusted point, a bound's too, and return whether there are any."""
    crosses = []
    for curve, style in styled:
        for x, row in zip(curve.x, curve.rows, strict=True):
            if not row.trusted:
                crosses += axes.plot(
                    x, _level(row), marker=_CROSS, color=style.colour, gid="untrusted"
                )
    return bool(crosses)


def _mark_upper_bounds(
    axes: "Axes", styled: Sequence[tuple[Curve, Style]], scale: float
) -> bool:
    """Mark each point without errors, and return whether there are any.

    The curve's own marker stands at the upper bound, so that it is known in greyscale,
    and an arrow hangs from it.
    """
    from matplotlib.transforms import offset_copy

    marks_by_x: dict[float, list[tuple[float, Style]]] = {}
    for curve, style in styled:
        for x, row in zip(curve.x, curve.rows, strict=True):
            if row.trusted and row.ber == 0 and not curve.is_bound:
                marks_by_x.setdefault(x, []).append((row.ber_high, style))

    # Points without errors tend to share their bound, so the marks stand side by side.
    figure = axes.get_figure(root=True)
    arrow: dict[str, Any] = {"marker": _ARROW, "markersize": 9 * scale, "gid": "bound"}
    for x, marks in marks_by_x.items():
        axes.update_datalim([(x, marks[0][0])])
        for place, (high, style) in enumerate(marks):
            shift = 6.5 * scale * (place - (len(marks) - 1) / 2)
            aside = offset_copy(axes.transData, figure, shift, units="points")
            under = offset_copy(aside, figure, y=-8 * scale, units="points")
            marker = _marker(style, scale)
            axes.plot(x, high, color=style.colour, transform=aside, **marker)
            axes.plot(x, high, color=style.colour, transform=under, **arrow)
    return bool(marks_by_x)


def _mark_unsettled(
    axes: "Axes", styled: Sequence[tuple[Curve, Style]], scale: float
) -> bool:
    """Star each point where an optimum ran out of budget. Return whether any did."""
    stars = []
    look: dict[str, Any] = {"marker": _STAR, "markersize": 9 * scale, "zorder": 4}
    for curve, style in styled:
        for x, row in zip(curve.x, curve.rows, strict=True):
            share = unsettled_share(row)
            if not (curve.is_optimum and share):
                continue
            place = (x, _level(row))
            stars += axes.plot(*place, color=style.colour, gid="unsettled", **look)
            # Error bars run through x, and curves fall to the right. The first point
            # has no room on its left.
            offset, edge = ((4, -7), "left") if x == curve.x[0] else ((-4, -4), "right")
            axes.annotate(
                percent(share),
                place,
                offset,
                color=style.colour,
                ha=edge,
                **_SHARE_LABEL,
            )
    return bool(stars)


def _set_range(axes: "Axes", curves: Sequence[Curve]) -> None:
    """Fit the measured points. A bound that is far below them runs off the bottom."""
    bounds = [row for one in curves if one.is_bound for row in one.rows if row.ber]
    rows = [row for one in curves if not one.is_bound for row in one.rows] or bounds
    levels = [_level(row) for row in rows] or [1.0]
    near_bounds = [row.ber for row in bounds if row.ber > min(levels) / 30]
    lowest = min(levels + near_bounds)
    highest = max(levels + [row.ber_high for row in rows])
    axes.set_ylim(lowest / 3, min(1.0, 2 * highest))
