"""The file that lets a sweep resume, and grow by more points and detectors."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from thiruwb_torch._released.descriptions import with_later_settings
from thiruwb_torch._support.checks import require_integer
from thiruwb_torch._support.description.compare import Comparison, compare, unknown_values, unseen_values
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
from thiruwb_torch.evaluation import earlier_states
from thiruwb_torch.evaluation.state import State, fresh_state
from thiruwb_torch.evaluation.sweep import Stop, Sweep
from thiruwb_torch.evaluation.tally import Tally

STATE_FILE = "state.json"
STATE_VERSION = 5
# Before this version, descriptions were partial.
_FIRST_WITH_WHOLE_STATE = 4
_SUMS = ("tallies", "lost", "tap_errors")
_MAY_GROW = ("labels", "detectors", "snr_db")


def save_state(folder: Path, sweep: Sweep, state: State) -> None:
    by_point = {name: {point: one.to_json() for point, one in getattr(state, name).items()} for name in _SUMS}
    by_point["stops"] = {point: as_json(asdict(stop)) for point, stop in state.stops.items()}
    lists = {
        name: [{"detector": label, "snr_db": snr, **one} for (label, snr), one in values.items()]
        for name, values in by_point.items()
    }
    progress = {name: getattr(state, name) for name in ("generators", "sees_more", "seconds", "cautions", "partial")}
    progress["mixed"] = sorted(state.mixed)
    write_json(
        folder / STATE_FILE, {**header("state", STATE_VERSION), "sweep": state.describe(sweep), **progress, **lists}
    )


def load_state(folder: Path, sweep: Sweep, any_block: bool) -> tuple[Sweep, State]:
    """The state of this sweep in a folder, which must hold no other run.

    With `any_block`, the sweep takes the size of block that the folder began with.
    """
    path = folder / STATE_FILE
    if not path.exists():
        require_absent(folder, "results.csv", "results.json", "ber.png", "tensorboard")
        return sweep, fresh_state(sweep)
    content = read_json(path, "state", STATE_VERSION)
    with reading(path, "the state of a sweep"):
        version = content["format_version"]
        is_partial = version < _FIRST_WITH_WHOLE_STATE
        if is_partial:
            content = earlier_states.migrated(content, folder, sweep)
        if version < STATE_VERSION:
            content = earlier_states.as_version_5(content)
        stored = with_later_settings(content["sweep"])
        if any_block:
            sweep = replace(sweep, block_packets=require_integer(f"{path}: block_packets", stored["block_packets"]))
        shared = [{key: one[key] for key in one if key not in _MAY_GROW} for one in (stored, sweep.describe())]
        changes, doubts = _compare(shared[0], shared[1], "", is_partial)
        require_same_run(folder, changes)
        sweep = earlier_states.with_the_values_of_release_1(sweep, stored["detectors"])
        state = fresh_state(sweep)
        labels = _present_labels(content, state.detectors, folder)
        if is_partial and not earlier_states.counts_still_hold(path, version, sweep):
            return sweep, state
        state.mixed = set(content["mixed"])
        for old, new in labels.items():
            if new not in state.detectors:
                state.detectors[new] = stored["detectors"][old]
                state.sees_more += [new] * (old in content["sees_more"])
                state.partial += [new] * (old in content["partial"])
            elif old == new:
                doubts += _note_doubts(new, content, state)
        for name in _SUMS:
            getattr(state, name).update(
                {(labels[t["detector"]], t["snr_db"]): Tally.from_json(t) for t in content[name]}
            )
        state.stops = {(labels[one.pop("detector")], one.pop("snr_db")): Stop(**one) for one in content["stops"]}
        state.seconds, state.generators = float(content["seconds"]), list(content["generators"])
        state.cautions = list(content["cautions"])
    if doubts:
        caution = f"the run was resumed although {'; '.join(doubts[:4])}"
        state.cautions = list(dict.fromkeys([*state.cautions, caution]))
        warnings.warn(
            f"the counts in {folder} cannot be verified: {'; '.join(doubts[:4])}. They are kept; if anything has "
            "changed that affects them, use a new output_dir",
            stacklevel=2,
        )
    return sweep, state


def _compare(stored: Any, current: Any, name: str, partial: bool) -> Comparison:
    changes, doubts = compare(stored, current, name, partial=partial)
    # An earlier release resumed without looking at what has no description, and its folders go on opening.
    changes = changes if partial else [*unknown_values(current, name), *changes]
    return Comparison(changes, [*doubts, *unseen_values(current, name)])


def _compare_detector(content: dict[str, Any], label: str, current: Any) -> Comparison:
    """Compare the detector that is stored under a label with a present description."""
    stored = content["sweep"]["detectors"][label]
    return _compare(stored, current, f"detectors.{label}", label in content["partial"])


def _present_labels(content: dict[str, Any], listed: dict[str, Any], folder: Path) -> dict[str, str]:
    """Return the label that each stored detector has in this run."""
    stored = content["sweep"]["detectors"]
    changes = {label: _compare_detector(content, label, listed[label]).changes for label in stored if label in listed}
    labels = {label: label for label in changes if not changes[label]}
    for old in stored:
        free = [new for new in listed if new not in labels.values()]
        if old not in labels and (same := [new for new in free if _is_a_rename(content, old, listed[new])]):
            labels[old] = same[0]
    for old in stored:
        if old not in labels:
            require_same_run(folder, changes.get(old, ()), ", or another label")
            labels[old] = old
    return labels


def _is_a_rename(content: dict[str, Any], label: str, current: Any) -> bool:
    """Return whether a stored detector is certainly this one.

    A user's code never is: it may read a file, or anything else that no description holds.
    """
    if has_a_users_code(current) or label in content["mixed"]:
        return False
    return not any(_compare_detector(content, label, current))


def _note_doubts(label: str, content: dict[str, Any], state: State) -> list[str]:
    """Return why a detector's stored counts may not be its own, and keep their maker's name."""
    doubts = _compare_detector(content, label, state.detectors[label]).doubts
    if doubts:
        state.doubted.add(label)
        if label in content["partial"]:
            # A whole description lets later changes be refused, but did not make the counts.
            state.mixed.add(label)
        else:
            state.detectors[label] = content["sweep"]["detectors"][label]
    elif label in state.mixed:
        state.doubted.add(label)
        return [f"some counts of detectors.{label} may be those of other code"]
    return doubts
