"""`state.json`: the file that lets a sweep resume, and gain points and detectors.

Stored counts are added to only if the stored descriptions match the present ones. A
*change* is a known difference, and is refused. A *doubt* is a possible one, and warns.
What is doubted keeps its stored description, which is that of what made the counts.
"""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from thiruwb_torch._released.evaluation.states import migrate_state
from thiruwb_torch._support.checks import require_integer
from thiruwb_torch._support.description.compare import (
    Differences,
    compare_descriptions,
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
from thiruwb_torch.evaluation.shares import ShareSums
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
    shares = [_entry(point, asdict(sums)) for point, sums in state.shares.items()]
    content = {
        **header("state", STATE_VERSION),
        "sweep": state.describe(sweep),
        "generators": state.generators,
        "sees_more": state.sees_more,
        "optima": state.optima,
        "seconds": state.seconds,
        "cautions": state.cautions,
        "partial": state.partial,
        "mixed": sorted(state.mixed),
        "tallies": _tally_entries(state.tallies),
        "lost": _tally_entries(state.lost),
        "tap_errors": _tally_entries(state.tap_errors),
        "shares": shares,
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
        # Counts move to another label only in what is certainly the same scenario.
        may_rename = not settings.doubts
        labels = _match_labels(content, state.detectors, folder, may_rename)
        if not migrated.accept():
            return sweep, state

        _restore_progress(state, content, labels)
        _keep_unlisted_detectors(state, content, labels, sweep)
        if settings.doubts:
            _doubt_scenario(state, content, migrated.is_partial)
        doubts = list(settings.doubts)
        for label in sweep.detectors:
            if labels.get(label) == label:
                doubts += _check_detector(state, content, label)
    if doubts:
        _warn_of_doubts(state, doubts, folder)
    return sweep, state


def _compare(stored: Any, current: Any, name: str, is_partial: bool) -> Differences:
    """Compare two descriptions, allowing for what a description cannot hold."""
    changes, doubts = compare_descriptions(stored, current, name, partial=is_partial)
    # A run with a partial description never required that everything has one.
    if not is_partial:
        changes = [*unknown_values(current, name), *changes]
    return Differences(changes, [*doubts, *unseen_values(current, name)])


def _compare_settings(content: Content, sweep: Sweep, is_partial: bool) -> Differences:
    """Compare the stored settings with those of a sweep."""
    stored = _settings_in(content["sweep"])
    return _compare(stored, _settings_in(sweep.describe()), "", is_partial)


def _settings_in(description: dict[str, Any]) -> dict[str, Any]:
    """Return what all detectors share: the scenario, the seed and the like."""
    return {key: item for key, item in description.items() if key not in _MAY_GROW}


def _compare_detector(content: Content, label: str, current: Any) -> Differences:
    """Compare the detector that is stored under a label with a present description."""
    stored = content["sweep"]["detectors"][label]
    is_partial = label in content["partial"]
    return _compare(stored, current, f"detectors.{label}", is_partial)


def _match_labels(
    content: Content, listed: dict[str, Any], folder: Path, may_rename: bool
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
    unchanged = [label for label in changes if not changes[label]]
    renames = _find_renames(content, listed, unchanged) if may_rename else {}

    # A changed detector may take a label only if the earlier counts have left it.
    for label in changes:
        if label not in renames:
            require_same_run(folder, changes[label], ", or another label")
    return {label: renames.get(label, label) for label in stored}


def _find_renames(
    content: Content, listed: dict[str, Any], unchanged: list[str]
) -> dict[str, str]:
    """Return the new label of each stored detector that is listed under another."""
    stored = content["sweep"]["detectors"]
    old_labels = [label for label in stored if label not in unchanged]
    free_labels = [label for label in listed if label not in unchanged]
    renames = {}
    for old in old_labels:
        for new in free_labels:
            if _is_certainly_the_same(content, old, listed[new]):
                renames[old] = new
                free_labels.remove(new)
                break
    return renames


def _is_certainly_the_same(content: Content, label: str, current: Any) -> bool:
    """Return whether a stored detector is certainly the one that `current` describes.

    A user's code never is: it may read a file, or anything that no description holds.
    """
    if has_a_users_code(current) or label in content["mixed"]:
        return False
    changes, doubts = _compare_detector(content, label, current)
    return not changes and not doubts


def _keep_unlisted_detectors(
    state: State, content: Content, labels: dict[str, str], sweep: Sweep
) -> None:
    """Add to a state the stored detectors that this run does not list."""
    for label, description in content["sweep"]["detectors"].items():
        if labels[label] in sweep.detectors:
            continue
        state.detectors[label] = description
        if label in content["sees_more"]:
            state.sees_more.append(label)
        if label in content["optima"]:
            state.optima.append(label)
        if label in content["partial"]:
            state.partial.append(label)


def _doubt_scenario(state: State, content: Content, is_partial: bool) -> None:
    """Mark the counts of all labels as in doubt, since they share the scenario."""
    state.doubted.update(state.detectors)
    if is_partial:
        # The present description is stored, so that later changes can be refused.
        # But the scenario that it describes may not have made the counts.
        state.mixed.update(content["sweep"]["detectors"])
    else:
        state.stored_settings = _settings_in(content["sweep"])


def _check_detector(state: State, content: Content, label: str) -> list[str]:
    """Return why a label's stored counts may not be its detector's, and mark it so."""
    doubts = _compare_detector(content, label, state.detectors[label]).doubts
    if doubts:
        _doubt_detector(state, content, label)
        return doubts
    if label in content["mixed"]:
        state.doubted.add(label)
        return [f"some counts of detectors.{label} may be those of other code"]
    return []


def _doubt_detector(state: State, content: Content, label: str) -> None:
    """Mark the counts of one label as in doubt, as `_doubt_scenario` does for all."""
    state.doubted.add(label)
    if label in content["partial"]:
        state.mixed.add(label)
    else:
        state.detectors[label] = content["sweep"]["detectors"][label]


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
    for point, sums in by_point("shares").items():
        state.shares[point] = ShareSums.from_json(sums)
    state.stops = {point: Stop(**rule) for point, rule in by_point("stops").items()}
    state.seconds = float(content["seconds"])
    state.generators = list(content["generators"])
    state.cautions = list(content["cautions"])
    state.mixed = set(content["mixed"])


def _warn_of_doubts(state: State, doubts: list[str], folder: Path) -> None:
    """Warn that the counts cannot be verified, and keep a caution for the results."""
    reasons = "; ".join(doubts[:_MOST_DOUBTS_NAMED])
    caution = f"the run was resumed although {reasons}"
    if caution not in state.cautions:
        state.cautions.append(caution)
    warnings.warn(
        f"the counts in {folder} cannot be verified: {reasons}. They are kept, and "
        "the present code adds to them; if anything has changed that affects them, "
        "use a new output_dir",
        stacklevel=3,
    )
