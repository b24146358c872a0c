"""Which curves a BER plot shows, along which axis and under which names.

Plots and exported tables share them.
"""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.settings import flattened
from thiruwb_torch.evaluation.notes import advantages_of_optima
from thiruwb_torch.evaluation.results import (
    BOUND,
    Results,
    Row,
    RunLike,
    join_values,
    opened,
)
from thiruwb_torch.evaluation.sights import sights_in

Runs = RunLike | Sequence[RunLike] | Mapping[str, RunLike]
SNR_AXES = ("snr_db", "ebn0_db")
# These follow from other settings, or do not tell one curve from another.
_NO_SETTINGS = (
    "labels",
    "snr_db",
    "block_packets",
    "device",
    "channel.responses",
    "channel.sources",
    "fec._",
)
# A description leaves out the settings that have these values.
_UNSTATED = {
    "fec.kind": None,
    "modulation.kind": None,
    "estimation": "known",
    "system.pilots": 0,
    "system.antennas": 1,
    "system.samples_per_chip": 1,
    "system.timing": "chip",
    "channel.array_spacing": None,
}
_NAMED_AXES = ("system.timing", "pulse")
_PULSE_NAMES = {"RootRaisedCosine": "rrc", "Doublet": "doublet"}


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


def named_runs(runs: Runs, x: str | None) -> dict[str, Results]:
    """Open some runs, multiruns too, and name each by the settings in which it differs.

    With a setting as `x`, runs that differ only in that become one.
    """
    given: list[tuple[str, Any]]
    if isinstance(runs, Mapping):
        given = list(runs.items())
    else:
        given = [
            ("", run) for run in (runs if isinstance(runs, list | tuple) else [runs])
        ]
    if not given or not all(
        isinstance(run, Results | str | os.PathLike) for _, run in given
    ):
        raise InputError(
            "runs must be Results or folders: one, a list, or a dict of them by name"
        )
    found = [
        (str(name), place, results)
        for name, run in given
        for place, results in opened(run)
    ]
    along = None if x in (None, *SNR_AXES) else x
    pieces, settings = [], []
    for name, place, results in found:
        if results.varied and x not in (None, results.varied):
            for value in results.values:
                pieces.append((name, place, piece := results.at(value)))
                settings.append({results.varied: value} | _settings(piece))
        else:
            pieces.append((name, place, results))
            settings.append(_settings(results))
    groups: dict[str, list[int]] = {}
    for at, (name, place, _) in enumerate(pieces):
        peers = [
            other
            for other, piece in zip(settings, pieces, strict=True)
            if piece[0] == name
        ]
        text = ", ".join(
            filter(None, [name, *_differences(settings[at], peers, along)])
        )
        groups.setdefault(
            text if along or text not in groups else f"{text} ({place or at})".strip(),
            [],
        ).append(at)
    return {
        text: _along(along, [pieces[at][2] for at in group])
        for text, group in groups.items()
    }


def as_block_rates(run: Results) -> Results:
    """Return a run with its block error rates in the place of its BERs."""
    rows = tuple(
        replace(
            row,
            bits=row.blocks,
            errors=row.block_errors,
            ber=row.bler,
            ber_low=low,
            ber_high=high,
        )
        for row in run.rows
        if row.bler is not None
        and (low := row.bler_low) is not None
        and (high := row.bler_high) is not None
    )
    if not rows:
        raise InputError(
            "metric=bler needs counted blocks, which importance sampling and release "
            "1.0 do not give"
        )
    return replace(run, rows=rows)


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
                chosen = [row for row in whole if row in own]
                if axis not in SNR_AXES:
                    chosen.sort(key=lambda row: row.value or 0)

                # The last iteration has no one number if `iterations` was varied.
                has_a_number = last > 1 and len({row.iteration for row in chosen}) == 1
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
                    x=[
                        getattr(row, axis if axis in SNR_AXES else "value")
                        for row in chosen
                    ],
                    rows=chosen,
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
        earlier = set(range(1, last)) if last <= 3 else {1}
    return [*sorted(earlier), last]


def _families(
    runs: Mapping[str, Results], axis: str
) -> Iterator[tuple[str, Results, list[Row]]]:
    for name, run in runs.items():
        given = run.config.get("axis", "snr_db")
        points = (
            [None]
            if axis in SNR_AXES
            else sorted({getattr(row, given) for row in run.rows})
        )
        for point in points:
            parts = [name, f"{point:g} dB" if len(points) > 1 else ""]
            rows = [row for row in run.rows if point in (None, getattr(row, given))]
            yield ", ".join(filter(None, parts)) + ": " * any(parts), run, rows


def _text_of(label: str, run: Results) -> str:
    if label in run.optima:
        return (
            f"{label} ({', '.join(['estimated optimum', *advantages_of_optima(run)])})"
        )
    return _bound_text(label, run) if run.is_bound(label) else label


def _bound_text(label: str, run: Results) -> str:
    alone = ", Gaussian noise alone" * bool(run.config["resolved"].get("impairments"))
    if label != BOUND:
        return f"matched-filter bound (for all){alone}"
    beyond = [
        detector
        for detector, bound in run.config.get("bounds", {}).items()
        if bound != BOUND
    ]
    names = ", ".join(beyond) if len(beyond) <= 2 else "joint or chip detectors"
    return "single-user bound" + f" (not for {names})" * bool(beyond) + alone


def pulse_name(sweep: Mapping[str, Any]) -> str:
    """Return the name of a described sweep's pulse, which is "own" for a user's."""
    if "pulse" not in sweep:
        return "sinc"
    kind = sweep["pulse"].get("kind") if isinstance(sweep["pulse"], dict) else None
    return _PULSE_NAMES.get(str(kind), "own")


def _settings(results: Results) -> dict[str, Any]:
    """Under their config keys, where a pulse detector's stand with its detector's."""
    settings = {
        key.replace(".pulse_detector.", "."): value
        for key, value in flattened(results.config["resolved"])
    }
    settings["iterations"] = results.config.get("iterations")
    settings = _UNSTATED | settings | {"pulse": pulse_name(results.config["resolved"])}
    # The pulse's name says its kind, and a function's state is no text for a legend.
    settings = {
        key: value
        for key, value in settings.items()
        if key not in ("pulse.kind", "pulse.state")
    }
    return {
        # Of an array's fingerprint, the hash is enough to tell it from another.
        key: re.sub(r"^([0-9a-f]{16}) \w+\[.*", r"\1", value)
        if isinstance(value, str)
        else value
        for key, value in settings.items()
        if not key.startswith(_NO_SETTINGS)
        and not key.endswith("__")
        and key != results.varied
    }


def _differences(
    own: dict[str, Any], peers: list[dict[str, Any]], along: str | None
) -> list[str]:
    differing = [
        key
        for key, value in own.items()
        if any(peer.get(key, value) != value for peer in peers)
    ]
    if "iterations" in differing:
        differing = [key for key in differing if not key.endswith(".iterations")]
    if "channel.name" in differing:
        differing = [
            key
            for key in differing
            if key == "channel.name" or not key.startswith("channel.")
        ]
    return [
        str(own[key]) if key == "channel.name" else f"{key}={own[key]}"
        for key in differing
        if key != along
    ]


def _along(key: str | None, runs: list[Results]) -> Results:
    if key is None or [run.varied for run in runs] == [key]:
        return runs[0]
    pieces = [
        piece
        for run in runs
        for piece in (map(run.at, run.values) if run.varied else [run])
    ]
    by_value = {}
    for piece in pieces:
        value = _settings(piece).get(key)
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if not is_number and key not in _NAMED_AXES:
            raise InputError(
                f"x={key} is no numeric setting of these runs; use snr_db, ebn0_db or "
                "one like system.users"
            )
        if value in by_value:
            raise InputError(
                f"two runs have the same settings at {key}={value}; give them names, "
                "or leave one out"
            )
        by_value[value] = piece
    return join_values(key, by_value)
