"""Opening the runs of a plot, and naming them by the settings in which they differ."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.settings import flattened
from thiruwb_torch.evaluation.results import Results, RunLike, join_values, opened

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
# The pulse's name says its kind, and a function's state is no text for a legend.
_PULSE_DETAILS = ("pulse.kind", "pulse.state")
# An array is described by a hash, and then by its type and shape.
_FINGERPRINT = re.compile(r"^([0-9a-f]{16}) \w+\[.*")

Settings = dict[str, Any]  # by their config keys


class _Piece(NamedTuple):
    """A run, or its part at one value of a varied setting that is not the axis."""

    name: str  # what the user called it, if anything
    place: str  # where it lies in a multirun
    results: Results
    settings: Settings


def named_runs(runs: Runs, x: str | None) -> dict[str, Results]:
    """Open some runs, multiruns too, and name each by the settings in which it differs.

    With a setting as `x`, runs that differ only in that become one.
    """
    along = None if x in SNR_AXES else x
    pieces = list(_pieces(runs, x))
    groups: dict[str, list[Results]] = {}
    for number, piece in enumerate(pieces):
        peers = [other.settings for other in pieces if other.name == piece.name]
        phrases = [piece.name, *_differences(piece.settings, peers, along)]
        text = ", ".join(filter(None, phrases))
        if text in groups and not along:
            text = f"{text} ({piece.place or number})".strip()
        groups.setdefault(text, []).append(piece.results)
    return {text: _joined_along(along, group) for text, group in groups.items()}


def pulse_name(sweep: Mapping[str, Any]) -> str:
    """Return the name of a described sweep's pulse, which is "own" for a user's."""
    if "pulse" not in sweep:
        return "sinc"
    kind = sweep["pulse"].get("kind") if isinstance(sweep["pulse"], dict) else None
    return _PULSE_NAMES.get(str(kind), "own")


def _with_names(runs: Runs) -> list[tuple[str, RunLike]]:
    """Return each of the given runs with its name, which is empty if it has none."""
    named: list[tuple[str, Any]]
    if isinstance(runs, Mapping):
        named = [(str(name), run) for name, run in runs.items()]
    elif isinstance(runs, list | tuple):
        named = [("", run) for run in runs]
    else:
        named = [("", runs)]
    are_runs = all(isinstance(run, Results | str | os.PathLike) for _, run in named)
    if not named or not are_runs:
        raise InputError(
            "runs must be Results or folders: one, a list, or a dict of them by name"
        )
    return named


def _pieces(runs: Runs, x: str | None) -> Iterator[_Piece]:
    """Open the runs, and split those that are varied along another axis than `x`."""
    for name, run in _with_names(runs):
        for place, results in opened(run):
            key = results.varied
            if not key or x in (None, key):
                yield _Piece(name, place, results, _settings(results))
                continue
            for value in results.values:
                part = results.at(value)
                yield _Piece(name, place, part, {key: value} | _settings(part))


def _settings(results: Results) -> Settings:
    """Return the settings that can tell one run from another in a legend."""
    sweep = results.config["resolved"]
    settings: Settings = dict(_UNSTATED)
    for key, value in flattened(sweep):
        # In a config, a pulse detector's settings stand with its detector's.
        settings[key.replace(".pulse_detector.", ".")] = value
    settings["iterations"] = results.config.get("iterations")
    settings["pulse"] = pulse_name(sweep)
    return {
        key: _shortened(value)
        for key, value in settings.items()
        if _is_a_setting(key) and key != results.varied
    }


def _is_a_setting(key: str) -> bool:
    is_internal = key.endswith("__") or key in _PULSE_DETAILS
    return not is_internal and not key.startswith(_NO_SETTINGS)


def _shortened(value: Any) -> Any:
    """Cut an array's fingerprint to its hash, which is enough to tell it apart."""
    return _FINGERPRINT.sub(r"\1", value) if isinstance(value, str) else value


def _differences(own: Settings, peers: list[Settings], along: str | None) -> list[str]:
    """Return a phrase for each setting in which a run differs from any of its peers."""
    differing = [
        key
        for key, value in own.items()
        if any(peer.get(key, value) != value for peer in peers)
    ]
    phrases = []
    for key in differing:
        if key == along or _follows_from_another(key, differing):
            continue
        phrases.append(str(own[key]) if key == "channel.name" else f"{key}={own[key]}")
    return phrases


def _follows_from_another(key: str, differing: list[str]) -> bool:
    """Return whether a difference goes without saying beside one of the others."""
    if key.endswith(".iterations") and "iterations" in differing:
        return True
    is_channel_detail = key.startswith("channel.") and key != "channel.name"
    return is_channel_detail and "channel.name" in differing


def _joined_along(key: str | None, runs: list[Results]) -> Results:
    """Return runs that differ only in the setting `key` as one sweep along it."""
    is_along_it_already = len(runs) == 1 and runs[0].varied == key
    if key is None or is_along_it_already:
        return runs[0]

    parts = []
    for run in runs:
        parts += [run.at(value) for value in run.values] if run.varied else [run]
    by_value = {}
    for part in parts:
        value = _value_on_axis(key, part)
        if value in by_value:
            raise InputError(
                f"two runs have the same settings at {key}={value}; give them names, "
                "or leave one out"
            )
        by_value[value] = part
    return join_values(key, by_value)


def _value_on_axis(key: str, run: Results) -> Any:
    value = _settings(run).get(key)
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    if not is_number and key not in _NAMED_AXES:
        raise InputError(
            f"x={key} is no numeric setting of these runs; use snr_db, ebn0_db or "
            "one like system.users"
        )
    return value
