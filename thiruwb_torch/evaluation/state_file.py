"""`state.json`: the file that lets a sweep resume, and gain points and detectors.

Stored counts are added to only if the stored descriptions match the present ones. A
*change* is a known difference, and is refused. A *doubt* is a possible one, and warns.
"""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from thiruwb_torch._released.evaluation.states import migrate_state
from thiruwb_torch._support.checks import require_integer
from thiruwb_torch._support.description.compare import (
    Comparison,
    compare,
    unknown_values,
    unseen_values,
)
from thiruwb_torch._support.description.objects import has_a_users_code
from thiruwb_torch._support.files.storage import (
    header,
    read_json,
    reading,
    require_absent,
    require_same_run,
    write_json,
)
from thiruwb_torch._support.settings import as_json
from thiruwb_torch.evaluation.state import State, fresh_state
from thiruwb_torch.evaluation.sweep import Point, Stop, Sweep
from thiruwb_torch.evaluation.tally import Tally

STATE_FILE = "state.json"
STATE_VERSION = 5
# The keys of a sweep's description that a later run may add to.
_MAY_GROW = ("labels", "detectors", "snr_db")
_MOST_DOUBTS_NAMED = 4

Content = dict[str, Any]  # that of a state file, in the present format


def save_state(folder: Path, sweep: Sweep, state: State) -> None:
    """Write a sweep's state to its folder."""
    stops = [
        _entry(point, as_json(asdict(stop))) for point, stop in state.stops.items()
    ]
    content = {
        **header("state", STATE_VERSION),
        "sweep": state.describe(sweep),
        "generators": state.generators,
        "sees_more": state.sees_more,
        "seconds": state.seconds,
        "cautions": state.cautions,
        "partial": state.partial,
        "mixed": sorted(state.mixed),
        "tallies": _tally_entries(state.tallies),
        "lost": _tally_entries(state.lost),
        "tap_errors": _tally_entries(state.tap_errors),
        "stops": stops,
    }
    write_json(folder / STATE_FILE, content)


def _entry(point: Point, values: dict[str, Any]) -> dict[str, Any]:
    label, snr_db = point
    return {"detector": label, "snr_db": snr_db, **values}


def _tally_entries(tallies: dict[Point, Tally]) -> list[dict[str, Any]]:
    return [_entry(point, tally.to_json()) for point, tally in tallies.items()]


def load_state(folder: Path, sweep: Sweep, any_block: bool) -> tuple[Sweep, State]:
    """Return the sweep to go on with, and its state in a folder.

    A folder that holds another run is refused. With `any_block`, the sweep takes the
    size of block that the folder began with.
    """
    path = folder / STATE_FILE
    if not path.exists():
        require_absent(folder, "results.csv", "results.json", "ber.png", "tensorboard")
        return sweep, fresh_state(sweep)

    content = read_json(path, "state", STATE_VERSION)
    with reading(path, "the state of a sweep"):
        migrated = migrate_state(content, path, sweep)
        content = migrated.content
        sweep = migrated.sweep
        if any_block:
            stored_size = content["sweep"]["block_packets"]
            size = require_integer(f"{path}: block_packets", stored_size)
            sweep = replace(sweep, block_packets=size)

        settings = _compare_settings(content, sweep, migrated.is_partial)
        require_same_run(folder, settings.changes)
        state = fresh_state(sweep)
        labels = _match_labels(content, state.detectors, folder)
        if not migrated.accept():
            return sweep, state

        doubts = settings.doubts + _restore_detectors(state, content, labels)
        _restore_progress(state, content, labels)
    if doubts:
        _warn_of_doubts(state, doubts, folder)
    return sweep, state


def _compare(stored: Any, current: Any, name: str, is_partial: bool) -> Comparison:
    """Compare two descriptions, allowing for what a description cannot hold."""
    changes, doubts = compare(stored, current, name, partial=is_partial)
    # A run with a partial description never required that everything has one.
    if not is_partial:
        changes = [*unknown_values(current, name), *changes]
    return Comparison(changes, [*doubts, *unseen_values(current, name)])


def _compare_settings(content: Content, sweep: Sweep, is_partial: bool) -> Comparison:
    """Compare what all detectors share: the scenario, the seed and the like."""

    def shared(description: dict[str, Any]) -> dict[str, Any]:
        return {key: item for key, item in description.items() if key not in _MAY_GROW}

    return _compare(shared(content["sweep"]), shared(sweep.describe()), "", is_partial)


def _compare_detector(content: Content, label: str, current: Any) -> Comparison:
    """Compare the detector that is stored under a label with a present description."""
    stored = content["sweep"]["detectors"][label]
    is_partial = label in content["partial"]
    return _compare(stored, current, f"detectors.{label}", is_partial)


def _match_labels(
    content: Content, listed: dict[str, Any], folder: Path
) -> dict[str, str]:
    """Return the label that each stored detector has in this run, by its stored one.

    `listed` has the descriptions of this run's detectors.
    """
    stored = content["sweep"]["detectors"]
    changes = {
        label: _compare_detector(content, label, listed[label]).changes
        for label in stored
        if label in listed
    }
    # An unchanged detector keeps its label.
    labels = {label: label for label in changes if not changes[label]}

    # One that is listed under another label takes its counts there.
    for old in stored:
        if old in labels:
            continue
        for new, description in listed.items():
            if new not in labels.values() and _is_a_rename(content, old, description):
                labels[old] = new
                break

    # Any other is kept as it is, unless a different detector has taken its label.
    for old in stored:
        if old not in labels:
            require_same_run(folder, changes.get(old, ()), ", or another label")
            labels[old] = old
    return labels


def _is_a_rename(content: Content, label: str, current: Any) -> bool:
    """Return whether a stored detector is certainly the one that `current` describes.

    A user's code never is: it may read a file, or anything that no description holds.
    """
    if has_a_users_code(current) or label in content["mixed"]:
        return False
    changes, doubts = _compare_detector(content, label, current)
    return not changes and not doubts


def _restore_detectors(
    state: State, content: Content, labels: dict[str, str]
) -> list[str]:
    """Note the stored detectors in a fresh state, and return the doubts about them."""
    state.mixed = set(content["mixed"])
    doubts = []
    for old, new in labels.items():
        if new not in state.detectors:
            # This run does not list the detector, whose results are kept all the same.
            state.detectors[new] = content["sweep"]["detectors"][old]
            if old in content["sees_more"]:
                state.sees_more.append(new)
            if old in content["partial"]:
                state.partial.append(new)
        elif old == new:
            doubts += _note_doubts(state, content, new)
    return doubts


def _note_doubts(state: State, content: Content, label: str) -> list[str]:
    """Return why a detector's stored counts may not be its own, and mark it so."""
    doubts = _compare_detector(content, label, state.detectors[label]).doubts
    if doubts:
        state.doubted.add(label)
        if label in content["partial"]:
            # The present description is stored, so that later changes can be refused.
            # But the detector that it describes may not have made the counts.
            state.mixed.add(label)
        else:
            # The counts stay under the description of the detector that made them.
            state.detectors[label] = content["sweep"]["detectors"][label]
        return doubts
    if label in state.mixed:
        state.doubted.add(label)
        return [f"some counts of detectors.{label} may be those of other code"]
    return []


def _restore_progress(state: State, content: Content, labels: dict[str, str]) -> None:
    """Put the stored sums, stop rules and history into a fresh state."""

    def by_point(name: str) -> dict[Point, dict[str, Any]]:
        found = {}
        for entry in content[name]:
            values = dict(entry)
            label = labels[values.pop("detector")]
            snr_db = values.pop("snr_db")
            found[label, snr_db] = values
        return found

    def tallies(name: str) -> dict[Point, Tally]:
        return {point: Tally.from_json(sums) for point, sums in by_point(name).items()}

    state.tallies.update(tallies("tallies"))
    state.lost = tallies("lost")
    state.tap_errors = tallies("tap_errors")
    state.stops = {point: Stop(**rule) for point, rule in by_point("stops").items()}
    state.seconds = float(content["seconds"])
    state.generators = list(content["generators"])
    state.cautions = list(content["cautions"])


def _warn_of_doubts(state: State, doubts: list[str], folder: Path) -> None:
    """Warn that the counts cannot be verified, and keep a caution for the results."""
    reasons = "; ".join(doubts[:_MOST_DOUBTS_NAMED])
    caution = f"the run was resumed although {reasons}"
    if caution not in state.cautions:
        state.cautions.append(caution)
    warnings.warn(
        f"the counts in {folder} cannot be verified: {reasons}. They are kept; if "
        "anything has changed that affects them, use a new output_dir",
        stacklevel=3,
    )
