"""The file that lets a sweep resume, and grow by more points and detectors."""

import shutil
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from thiruwb_torch.checks import require_integer
from thiruwb_torch.detectors.base import describe
from thiruwb_torch.detectors.checkpoint import load_detector
from thiruwb_torch.evaluation.state import State, fresh_state
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.evaluation.tally import Tally
from thiruwb_torch.files.storage import header, read_json, reading, require_absent, require_same_run, write_json
from thiruwb_torch.settings import differences
from thiruwb_torch.simulation.description import with_later_settings

STATE_FILE = "state.json"
_VERSION = 3
_SUMS = ("tallies", "lost", "tap_errors")
_MAY_GROW = ("labels", "detectors", "snr_db")


def save_state(folder: Path, sweep: Sweep, state: State) -> None:
    sums = {
        name: [
            {"detector": label, "snr_db": snr, **one.to_json()} for (label, snr), one in getattr(state, name).items()
        ]
        for name in _SUMS
    }
    progress = {"generators": state.generators, "sees_more": state.sees_more, "seconds": state.seconds}
    write_json(folder / STATE_FILE, {**header("state", _VERSION), "sweep": state.describe(sweep), **progress, **sums})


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
        stored, is_version_1 = with_later_settings(content["sweep"]), content["format_version"] == 1
        if any_block:
            sweep = replace(sweep, block_packets=require_integer(f"{path}: block_packets", stored["block_packets"]))
        shared = {key: value for key, value in stored.items() if key not in _MAY_GROW}
        require_same_run(folder, differences(shared, sweep.describe()))
        sweep = _with_the_values_of_release_1(sweep, stored["detectors"])
        state = fresh_state(sweep)
        labels = _present_labels(stored["detectors"], state.detectors, folder)
        if is_version_1 and not _counts_still_hold(path, sweep):
            return sweep, state
        for old, new in labels.items():
            if new not in state.detectors:
                state.detectors[new] = stored["detectors"][old]
                state.sees_more += [new] * (old in content.get("sees_more", _joint_in_release_1(stored)))
        for name in _SUMS:
            listed = content[name] if name == "tallies" else content.get(name, [])
            getattr(state, name).update({(labels[t["detector"]], t["snr_db"]): Tally.from_json(t) for t in listed})
        # Release 1.0 drew from torch's own generator. New packets are independent of those, so the counts add.
        generators = ["torch"] if is_version_1 else list(content["generators"])
        return sweep, replace(state, seconds=float(content["seconds"]), generators=generators)


def _present_labels(stored: dict[str, Any], listed: dict[str, Any], folder: Path) -> dict[str, str]:
    """Each stored detector's label in this run. A detector is known by its settings, so its label may change."""

    def is_same(old: str, new: str) -> bool:
        return not any(differences(stored[old], listed[new]))

    labels = {label: label for label in stored if label in listed and is_same(label, label)}
    for old in (label for label in stored if label not in labels):
        if new := next((new for new in listed if new not in labels.values() and is_same(old, new)), None):
            labels[old] = new
    for old in (label for label in stored if label not in labels):
        if old in listed:
            require_same_run(folder, differences(stored[old], listed[old], f"detectors.{old}"), ", or another label")
        labels[old] = old
    return labels


def _with_the_values_of_release_1(sweep: Sweep, stored: dict[str, Any]) -> Sweep:
    """A run that began with the values that release 1.0 shipped goes on with them."""
    detectors = dict(sweep.detectors)
    for label in detectors.keys() & stored.keys():
        if any(differences(stored[label], current := describe(detectors[label]))) and current == describe(
            load_detector()
        ):
            earlier = load_detector("crowded_1.0")
            if not any(differences(stored[label], describe(earlier))):
                detectors[label] = earlier.to(sweep.device).eval()
                warnings.warn(
                    f"{label} goes on with the values of release 1.0 (crowded_1.0), which began this run", stacklevel=2
                )
    return replace(sweep, detectors=detectors)


def _joint_in_release_1(stored: dict[str, Any]) -> list[str]:
    few_fingers = stored["rake"]["fingers"] not in (None, stored["channel"].get("taps", 1))
    own_fingers = ("TurboDetector", "MrcRake")
    return [label for label, kind in stored["detectors"].items() if few_fingers and kind["kind"] not in own_fingers]


def _counts_still_hold(path: Path, sweep: Sweep) -> bool:
    """Those of release 1.0."""
    if sweep.estimator == "importance":
        kept = shutil.copyfile(path, path.with_suffix(".v1.json"))
        warnings.warn(
            f"release 1.0 tilted only the noise, and could miss most errors. Its sums are kept in {kept}, and the "
            "points are estimated anew",
            stacklevel=2,
        )
        return False
    channel = sweep.scenario.channel
    # LLRs are exactly 0 only where users have the very same response.
    if channel.taps == 1 or getattr(channel, "allow_repeats", False):
        warnings.warn(
            f"release 1.0 counted an LLR of 0 as a whole error, which this channel can give. The counts in {path} "
            "may be too high; a new output_dir counts afresh",
            stacklevel=2,
        )
    return True
