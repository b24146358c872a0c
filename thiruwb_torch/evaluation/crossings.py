"""Why a curve has no point at a target BER, and what to add so that it has one."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from thiruwb_torch.evaluation.results import Row


def why_not_crossed(
    rows: Sequence["Row"], places: Sequence[float], axis: str, target_ber: float
) -> str:
    """Say why a curve gives no crossing of a BER, and which points would give one.

    The rows lie at these rising places along the setting `axis`.
    """
    curve = f"{rows[0].detector} has no point at a BER of {target_ber:g}"
    points = list(zip(places, rows, strict=True))
    for (left, on_left), (right, on_right) in itertools.pairwise(points):
        if (on_left.ber > target_ber) == (on_right.ber > target_ber):
            continue
        between = f"between {axis}={left:g} and {right:g}"
        if _cannot_tell(on_left, target_ber) or _cannot_tell(on_right, target_ber):
            return (
                f"{curve}. Its errors end {between}, with too few bits to show so low "
                "a rate; raise stop.max_bits"
            )
        return (
            f"{curve}. It passes that {between}, but "
            f"{_why_unusable(on_left, on_right)}; add a point between them, or raise "
            "stop.max_bits"
        )

    if all(_cannot_tell(row, target_ber) for row in rows):
        return (
            f"{curve}, as it has no errors, and too few bits to show so low a rate; "
            "raise stop.max_bits"
        )
    is_above = rows[0].ber > target_ber
    stays = f"{curve}, as it stays {'above' if is_above else 'below'} it"
    return f"{stays}; {_where_to_look(points, axis, is_above)}"


def _cannot_tell(row: "Row", target_ber: float) -> bool:
    """Return whether a point without errors may still lie above a BER."""
    return row.ber == 0 and row.ber_high > target_ber


def _why_unusable(*ends: "Row") -> str:
    """Say why the line between two points on either side of a BER is not used."""
    if not all(row.trusted for row in ends):
        return "one of those points is not trusted"
    if any(row.ber == 0 for row in ends):
        return "one of those points has no errors"
    if any(row.ber >= 0.5 for row in ends):
        return "one of those points is no better than guessing"
    return "rises there"


def _where_to_look(
    points: Sequence[tuple[float, "Row"]], axis: str, is_above: bool
) -> str:
    """Advise to go on from the end of a curve that is nearer to the target."""
    (first, at_first), (last, at_last) = points[0], points[-1]
    # Along an SNR, a curve that seems to rise is at its floor or has few errors.
    is_snr = axis in ("snr_db", "ebn0_db")
    if at_first.ber == at_last.ber and not is_snr:
        return f"add points with {axis} below {first:g} or above {last:g}"
    falls = is_snr or at_last.ber < at_first.ber
    if falls == is_above:
        return f"add points with {axis} above {last:g}"
    return f"add points with {axis} below {first:g}"
