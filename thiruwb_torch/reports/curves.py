"""Which curves a BER plot shows, along which axis and under which names.

Plots and exported tables share them.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.evaluation.notes import advantages_of_optima
from thiruwb_torch.evaluation.results import BOUND, Results, Row
from thiruwb_torch.evaluation.sights import sights_in
from thiruwb_torch.reports.runs import SNR_AXES

# Of a detector with more iterations, a plot usually has only the first and the last.
_MOST_ITERATIONS_DRAWN = 3
_MOST_NAMES_IN_A_LEGEND = 2


@dataclass(frozen=True)
class Curve:
    """One line of a plot."""

    detector: str
    text: str  # its name in files of data
    legend: str  # that name, and what it sees if the curves differ in that
    sight: str | None  # None for a reference, and in the results of earlier releases
    x: list[Any]  # numbers, or the names of a setting
    rows: list[Row]
    family: int  # numbers the runs, and the SNRs of a varied sweep
    before_last: int  # how many of the detector's drawn iterations follow this one
    is_bound: bool
    is_optimum: bool


def as_block_rates(run: Results) -> Results:
    """Return a run with its block error rates in the place of its BERs."""
    rows = []
    for row in run.rows:
        if row.bler is None or row.bler_low is None or row.bler_high is None:
            continue
        of_blocks = replace(
            row,
            bits=row.blocks,
            errors=row.block_errors,
            ber=row.bler,
            ber_low=row.bler_low,
            ber_high=row.bler_high,
        )
        rows.append(of_blocks)
    if not rows:
        raise InputError(
            "metric=bler needs counted blocks, which importance sampling and release "
            "1.0 do not give"
        )
    return replace(run, rows=tuple(rows))


def require_labels(
    runs: Mapping[str, Results], names: Iterable[str], *, or_iterations: bool = False
) -> None:
    """Refuse a name that is no detector or bound of the runs, nor one like "sic:1"."""
    rows = [row for run in runs.values() for row in run.rows]
    labels = sorted({row.detector for row in rows})
    known = set(labels)
    if or_iterations:
        known |= {f"{row.detector}:{row.iteration}" for row in rows}
    for name in names:
        if name not in known:
            other_form = ", or as sic:1" if or_iterations else ""
            raise InputError(
                f"there is no curve {name!r}; choose from "
                f"{', '.join(labels)}{other_form}"
            )


def choose_curves(
    runs: Mapping[str, Results],
    axis: str,
    wanted: Sequence[str] | None,
    iterations: Sequence[int] | None,
    labels: Mapping[str, str],
) -> list[Curve]:
    """Return the curves of some runs. The arguments are those of `plot_ber`."""
    require_labels(runs, [*(wanted or ()), *labels], or_iterations=True)
    x_field = axis if axis in SNR_AXES else "value"
    curves = []
    for family, (prefix, run, rows) in enumerate(_families(runs, axis)):
        sights = sights_in(run.config)
        for detector in dict.fromkeys(row.detector for row in rows):
            own = [row for row in rows if row.detector == detector]
            last = max(row.iteration for row in own)
            shown = _shown_iterations(
                detector, last, wanted, iterations, usual=not run.varied
            )
            for position, iteration in enumerate(shown):
                whole = run.curve(detector, None if iteration == last else iteration)
                points = [row for row in whole if row in own]
                if axis not in SNR_AXES:
                    points.sort(key=lambda row: row.value or 0)

                # The last iteration has no one number if `iterations` was varied.
                has_a_number = last > 1 and len({row.iteration for row in points}) == 1
                is_numbered = len(shown) > 1 if detector in labels else has_a_number
                text = labels.get(detector, _text_of(detector, run))
                if is_numbered:
                    text += f", iteration {iteration}"
                text = prefix + labels.get(f"{detector}:{iteration}", text)
                curve = Curve(
                    detector=detector,
                    text=text,
                    legend=text,
                    sight=sights.get(detector),
                    x=[getattr(row, x_field) for row in points],
                    rows=points,
                    family=family,
                    before_last=len(shown) - 1 - position,
                    is_bound=run.is_bound(detector),
                    is_optimum=detector in run.optima,
                )
                curves.append(curve)
    if not curves:
        raise InputError("curves names none; leave it out to draw them all")
    return _saying_what_they_see(curves)


def _saying_what_they_see(curves: list[Curve]) -> list[Curve]:
    """Add to the legend how much of the signal each curve sees, if they differ."""
    if len({curve.sight for curve in curves if curve.sight}) < 2:
        return curves
    return [
        replace(curve, legend=f"{curve.text} [{curve.sight}]") if curve.sight else curve
        for curve in curves
    ]


def _shown_iterations(
    detector: str,
    last: int,
    wanted: Sequence[str] | None,
    iterations: Sequence[int] | None,
    usual: bool,
) -> list[int]:
    """Return the iterations of a detector that are drawn, in rising order."""
    earlier = {number for number in iterations or () if number < last}
    if wanted is not None:
        named = {n for n in range(1, last + 1) if f"{detector}:{n}" in wanted}
        if detector in wanted:
            named.add(last)
        return sorted(named | earlier) if named else []
    if iterations is None and usual:
        earlier = set(range(1, last)) if last <= _MOST_ITERATIONS_DRAWN else {1}
    return [*sorted(earlier), last]


def _families(
    runs: Mapping[str, Results], axis: str
) -> Iterator[tuple[str, Results, list[Row]]]:
    """Yield the rows of each run, with the start of their names in the legend.

    Along a setting, each of a run's SNRs has curves of its own.
    """
    for name, run in runs.items():
        snr_axis = run.config.get("axis", "snr_db")
        snrs = sorted({getattr(row, snr_axis) for row in run.rows})
        if axis in SNR_AXES or len(snrs) == 1:
            yield _prefix(name), run, list(run.rows)
            continue
        for snr in snrs:
            rows = [row for row in run.rows if getattr(row, snr_axis) == snr]
            yield _prefix(name, f"{snr:g} dB"), run, rows


def _prefix(*phrases: str) -> str:
    text = ", ".join(filter(None, phrases))
    return f"{text}: " if text else ""


def _text_of(label: str, run: Results) -> str:
    """Return the name of a detector's curve, or of a reference's with what it is."""
    if label in run.optima:
        remarks = ["estimated optimum", *advantages_of_optima(run)]
        return f"{label} ({', '.join(remarks)})"
    if not run.is_bound(label):
        return label

    text = "matched-filter bound (for all)"
    if label == BOUND:
        text = _single_user_text(run)
    if run.config["resolved"].get("impairments"):
        text += ", Gaussian noise alone"
    return text


def _single_user_text(run: Results) -> str:
    """Name the single-user bound, and the detectors for which it does not hold."""
    bounds = run.config.get("bounds", {})
    beyond = [detector for detector, bound in bounds.items() if bound != BOUND]
    if not beyond:
        return "single-user bound"
    names = ", ".join(beyond)
    if len(beyond) > _MOST_NAMES_IN_A_LEGEND:
        names = "joint or chip detectors"
    return f"single-user bound (not for {names})"
