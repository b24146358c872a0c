"""The colours, markers and dashes that tell a plot's curves apart, in greyscale too."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation.results import BOUND
from thiruwb_torch.reports.curves import Curve
from thiruwb_torch.reports.figures import PALETTE, detector_style

Key = TypeVar("Key", bound=Hashable)
Look = TypeVar("Look", bound=Hashable)

_DASHES = ("-", "--", ":", "-.")
_SHAPES = ("o", "s", "^", "D", "v", "P", "<", ">", "p", "h", "d", "X")
# Each is a shape, and whether it is filled.
_MARKERS = [(shape, is_filled) for is_filled in (False, True) for shape in _SHAPES]
# For the estimated optima of a plot, in turn. No detector has these.
_OPTIMUM_COLOURS = ("#1A1A40", "#7A5C00", "#006060")


class Style(NamedTuple):
    """How a curve is drawn. A reference has no marker, unless the user gives it one."""

    colour: str
    dashes: str
    marker: str = ""
    is_filled: bool = False


def styles_of(
    curves: Sequence[Curve], colours: Mapping[str, str], markers: Mapping[str, str]
) -> list[Style]:
    """Return the style of each curve, with the user's choices by label.

    Each detector has a colour of its own, and in each run a marker of its own. Dashes
    stand for earlier iterations, or for the runs if there are none.
    """
    _require_known_looks(colours, markers)
    measured = [one for one in curves if not (one.is_bound or one.is_optimum)]
    colour_of = _reference_colours(curves) | _detector_colours(measured, colours)
    marker_of = _detector_markers(measured, markers)
    has_earlier = any(curve.before_last for curve in curves)

    styles = []
    for curve in curves:
        dashes = _DASHES[curve.family % len(_DASHES)]
        if has_earlier and not curve.is_bound:
            dashes = _DASHES[min(curve.before_last, len(_DASHES) - 1)]
        of_a_reference = (markers.get(curve.detector, ""), False)
        marker = marker_of.get((curve.family, curve.detector), of_a_reference)
        styles.append(Style(colour_of[curve.detector], dashes, *marker))
    return styles


def _reference_colours(curves: Sequence[Curve]) -> dict[str, str]:
    bounds = [curve.detector for curve in curves if curve.is_bound]
    optima = dict.fromkeys(curve.detector for curve in curves if curve.is_optimum)
    colours = {label: "black" if label == BOUND else "0.6" for label in bounds}
    return colours | dict(zip(optima, itertools.cycle(_OPTIMUM_COLOURS)))


def _detector_colours(
    curves: Sequence[Curve], chosen: Mapping[str, str]
) -> dict[str, str]:
    usual = {one.detector: detector_style(one.detector)["color"] for one in curves}
    return _distinct(usual, dict(chosen), PALETTE)


def _detector_markers(
    curves: Sequence[Curve], chosen: Mapping[str, str]
) -> dict[tuple[int, str], tuple[str, bool]]:
    """Return the marker of each detector in each run."""
    usual = {}
    fixed = {}
    for curve in curves:
        series = (curve.family, curve.detector)
        usual[series] = (detector_style(curve.detector)["marker"], False)
        if curve.detector in chosen:
            fixed[series] = (chosen[curve.detector], curve.family % 2 == 1)
    return _distinct(usual, fixed, _MARKERS)


def _distinct(
    usual: dict[Key, Look], fixed: dict[Key, Look], spare: Sequence[Look]
) -> dict[Key, Look]:
    """Give each key its fixed or its usual look, or a spare one if that is taken."""
    given = dict(fixed)
    for key, look in usual.items():
        if key not in given and look not in given.values():
            given[key] = look
    unused = [look for look in spare if look not in given.values()]
    supply = itertools.chain(unused, itertools.cycle(spare))
    return given | {key: next(supply) for key in usual if key not in given}


def _require_known_looks(
    colours: Mapping[str, str], markers: Mapping[str, str]
) -> None:
    from matplotlib.colors import is_color_like
    from matplotlib.markers import MarkerStyle

    for label, colour in colours.items():
        if not is_color_like(colour):
            raise InputError(
                f"colours gives {label} {colour!r}, which is no colour; use a name "
                "such as red, a grey such as 0.5, or a code such as '#0072B2'"
            )
    known: Any = MarkerStyle.markers
    for label, marker in markers.items():
        if marker not in known:
            raise InputError(
                f"markers gives {label} {marker!r}, which is no marker; use one of "
                f"Matplotlib's, such as {' '.join(_SHAPES)}"
            )
