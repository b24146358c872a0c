"""The file that lets a sweep resume, and grow by more points and detectors."""

import warnings
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from thiruwb_torch._support.checks import require_integer
from thiruwb_torch._support.description.compare import Comparison, compare, unknown_values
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
from thiruwb_torch.simulation.description import with_later_settings

STATE_FILE = "state.json"
_VERSION = 4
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
    write_json(folder / STATE_FILE, {**header("state", _VERSION), "sweep": state.describe(sweep), **progress, **lists})


def load_state(folder: Path, sweep: Sweep, any_block: bool) -> tuple[Sweep, State]:
    """The state of this sweep in a folder, which must hold no other run.

    With `any_block`, the sweep takes the size of block that the folder began with.
    """
    path = folder / STATE_FILE
    if not path.exists():
        require_absent(folder, "results.csv", "results.json", "ber.png", "tensorboard")
        return sweep, fresh_state(sweep)
    content = read_json(path, "state", _VERSION)
    with reading(path, "the state of a sweep"):
        version = content["format_version"]
        if version < _VERSION:
            content = earlier_states.migrated(content, folder, sweep)
        stored = with_later_settings(content["sweep"])
        if any_block:
            sweep = replace(sweep, block_packets=require_integer(f"{path}: block_packets", stored["block_packets"]))
        shared = [{key: one[key] for key in one if key not in _MAY_GROW} for one in (stored, sweep.describe())]
        changes, doubts = _compare(shared[0], shared[1], "", version < _VERSION)
        require_same_run(folder, changes)
        sweep = earlier_states.with_the_values_of_release_1(sweep, stored["detectors"])
        state = fresh_state(sweep)
        labels = _present_labels(content, state.detectors, folder, doubts)
        if version < _VERSION and not earlier_states.counts_still_hold(path, version, sweep):
            return sweep, state
        for old, new in labels.items():
            if new not in state.detectors:
                state.detectors[new] = stored["detectors"][old]
                state.sees_more += [new] * (old in content["sees_more"])
                state.partial += [new] * (old in content["partial"])
        for name in _SUMS:
            getattr(state, name).update(
                {(labels[t["detector"]], t["snr_db"]): Tally.from_json(t) for t in content[name]}
            )
        state.stops = {(labels[one.pop("detector")], one.pop("snr_db")): Stop(**one) for one in content["stops"]}
        state.seconds, state.generators = float(content["seconds"]), list(content["generators"])
        state.cautions = list(content["cautions"])
    if doubts:
        state.cautions.append(f"the run was resumed although {'; '.join(doubts[:4])}")
        warnings.warn(
            f"the counts in {folder} cannot be verified: {'; '.join(doubts[:4])}. They are kept; if anything has "
            "changed that affects them, use a new output_dir",
            stacklevel=2,
        )
    return sweep, state


def _compare(stored: Any, current: Any, name: str, partial: bool) -> Comparison:
    changes, doubts = compare(stored, current, name, partial=partial)
    # An earlier release resumed without looking at what has no description, and its folders go on opening.
    return Comparison(changes if partial else [*unknown_values(current, name), *changes], doubts)


def _present_labels(content: dict[str, Any], listed: dict[str, Any], folder: Path, doubts: list[str]) -> dict[str, str]:
    """Each stored detector's label in this run. It may have a new one, but only if it is surely the same detector."""
    stored = content["sweep"]["detectors"]

    def compared(old: str, new: str) -> Comparison:
        return _compare(stored[old], listed[new], f"detectors.{new}", old in content["partial"])

    labels = {label: label for label in stored if label in listed and not compared(label, label).changes}
    doubts += [doubt for label in labels for doubt in compared(label, label).doubts]
    for old in (label for label in stored if label not in labels):
        if new := next((new for new in listed if new not in labels.values() and not any(compared(old, new))), None):
            labels[old] = new
    for old in (label for label in stored if label not in labels):
        if old in listed:
            require_same_run(folder, compared(old, old).changes, ", or another label")
        labels[old] = old
    return labels
