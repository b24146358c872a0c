"""Resuming the sweeps of earlier releases: versions 1 to 4 of `state.json`."""

import contextlib
import json
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thiruwb_torch._released.descriptions import (
    with_later_settings,
    without_recomputed_weights,
)
from thiruwb_torch._released.evaluation.beliefs import (
    calls_believing,
    learns_beliefs_for_a_users_code,
)
from thiruwb_torch._support.description.compare import compare_descriptions
from thiruwb_torch._support.description.objects import describe, has_a_users_code
from thiruwb_torch.channels.base import ChannelSet
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.checkpoint import load_detector
from thiruwb_torch.evaluation.results import RESULTS_FILE
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.simulation.scenario_checks import power_spread_db

# The default weights of release 1.0, and of releases 1.1 and 1.2.
_EARLIER_DEFAULT_WEIGHTS = ("crowded_1.0", "crowded")
# Up to this version, a description held only plain settings and hashes of tensors.
_LAST_PARTIAL_VERSION = 3
# Past this spread of powers, the detectors on chips took rounding for noise.
_MOST_SPREAD_DB = 60


@dataclass(frozen=True)
class MigratedState:
    """A stored state in the present format, and the sweep that can go on with it."""

    content: dict[str, Any]
    sweep: Sweep
    path: Path
    version: int  # that of the file
    reverted: dict[str, str]  # the earlier default weights that a label was given
    believers: tuple[str, ...]  # those whose counts may have changed with `believing`

    @property
    def is_partial(self) -> bool:
        """Whether the stored description of the scenario leaves some of it out."""
        return self.version <= _LAST_PARTIAL_VERSION

    def accept(self) -> bool:
        """Warn of what the migration found, and return whether the counts still hold.

        Counts that do not are copied aside, so call this only once the folder is known
        to hold the same run.
        """
        for label, name in self.reverted.items():
            warnings.warn(
                f"{label} goes on with the weights {name}, which were the default when "
                "this run began; a new label takes the present ones",
                stacklevel=2,
            )
        for label in self.believers:
            warnings.warn(
                f"{label} was counted before release 1.3, when believing acted only on "
                "the Rake's samples. If its code reads another view, its counts would "
                "now differ; a new label counts it afresh",
                stacklevel=2,
            )
        if not self.is_partial:
            return True

        fault = _fault_in_counts(self.version, self.sweep)
        if fault is not None:
            kept = self.path.with_suffix(f".v{self.version}.json")
            shutil.copyfile(self.path, kept)
            warnings.warn(
                f"{fault}. Its sums are kept in {kept}, and the points are estimated "
                "anew",
                stacklevel=2,
            )
            return False

        if self.version == 1 and _can_give_zero_llrs(self.sweep):
            warnings.warn(
                "release 1.0 counted an LLR of 0 as a whole error, which this channel "
                f"can give. The counts in {self.path} may be too high; a new "
                "output_dir counts afresh",
                stacklevel=2,
            )
        return True


def migrate_state(content: dict[str, Any], path: Path, sweep: Sweep) -> MigratedState:
    """Bring the content of a `state.json` of any version to the present format."""
    version = content["format_version"]
    content = {"shares": [], "optima": []} | content
    content["sweep"] = with_later_settings(content["sweep"])
    if version <= _LAST_PARTIAL_VERSION:
        content = _as_version_4(content, path.parent, sweep)
    believers = []
    if version <= 4:
        believers = _believers(content, sweep.detectors)
        content = _with_default_weights_noted(as_version_5(content, sweep.detectors))

    # A run keeps the weights that it began with, through all later versions.
    reverted = _earlier_default_weights(sweep, content["cautions"])
    if reverted:
        detectors = {
            label: load_detector(name).to(sweep.device).eval()
            for label, name in reverted.items()
        }
        sweep = sweep.with_detectors(detectors)
    return MigratedState(content, sweep, path, version, reverted, tuple(believers))


def _as_version_4(
    content: dict[str, Any], folder: Path, sweep: Sweep
) -> dict[str, Any]:
    """Fill in what versions 1 to 3 lack, partly from the results beside the state."""
    stored = dict(content["sweep"])
    config = _config_of_results(folder)

    channel = sweep.described["channel"]
    if channel.get("draws"):
        channel_settings = {
            key: value
            for key, value in config.get("channel", {}).items()
            if key in channel and value is not None
        }
        stored["channel"] = channel_settings | stored["channel"]

    stops = []
    if "stop" in config:
        for tally in content["tallies"]:
            point = {"detector": tally["detector"], "snr_db": tally["snr_db"]}
            stops.append(point | config["stop"])

    defaults = {
        "lost": [],
        "tap_errors": [],
        "cautions": [],
        # Release 1.0 drew from torch's own generator. New packets are independent of
        # those, so the counts add.
        "generators": ["torch"],
        "sees_more": _saw_more_than_their_fingers(stored),
        "stops": stops,
        "partial": list(stored["detectors"]),
    }
    return defaults | content | {"sweep": stored}


def _config_of_results(folder: Path) -> dict[str, Any]:
    """Return the settings in a folder's results, or none if they cannot be read."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        results = json.loads((folder / RESULTS_FILE).read_bytes())
        return dict(results["config"])
    return {}


def _saw_more_than_their_fingers(stored: dict[str, Any]) -> list[str]:
    """Return the detectors of release 1.0 for which only the all-taps bound holds."""
    taps = stored["channel"].get("taps", 1)
    if stored["rake"]["fingers"] in (None, taps):
        return []
    return [
        label
        for label, description in stored["detectors"].items()
        if description["kind"] not in ("TurboDetector", "MrcRake")
    ]


def as_version_5(
    content: dict[str, Any], present: Mapping[str, Detector]
) -> dict[str, Any]:
    """Add the `mixed` detectors to version 4, and drop its stale weights.

    `present` has those of the stored detectors that are at hand, by label.
    """
    stored = without_recomputed_weights(content["sweep"])
    mixed = {*_resumed_with_other_code(content), *_believers(content, present)}
    return content | {"sweep": stored, "mixed": sorted(mixed)}


def _believers(content: dict[str, Any], present: Mapping[str, Detector]) -> list[str]:
    """Return the labels whose code may now see a belief in more views than it did."""
    return [
        label
        for label, description in content["sweep"]["detectors"].items()
        if learns_beliefs_for_a_users_code(description)
        or (label in present and calls_believing(present[label]))
    ]


def _resumed_with_other_code(content: dict[str, Any]) -> list[str]:
    """Return the labels whose counts version 4 may have stored under later code.

    After a warning, it stored the present code with the earlier code's counts.
    """
    if not any("the code of" in caution for caution in content["cautions"]):
        return []
    detectors = content["sweep"]["detectors"]
    scenario = content["sweep"] | {"detectors": {}}
    if has_a_users_code(scenario):
        return list(detectors)
    return [label for label in detectors if has_a_users_code(detectors[label])]


def _weights_caution(label: str, name: str) -> str:
    return f"{label!r} has the weights {name}, the default when this run began"


def _with_default_weights_noted(content: dict[str, Any]) -> dict[str, Any]:
    """Add a caution for each detector that has an earlier release's default weights."""
    cautions = list(content["cautions"])
    for name in _EARLIER_DEFAULT_WEIGHTS:
        earlier = describe(load_detector(name))
        for label, stored in content["sweep"]["detectors"].items():
            if _matches(stored, earlier):
                cautions.append(_weights_caution(label, name))
    return content | {"cautions": cautions}


def earlier_weights_of(label: str, cautions: list[str]) -> str | None:
    """Return the earlier default weights that a label has, by a state's cautions."""
    for name in _EARLIER_DEFAULT_WEIGHTS:
        if _weights_caution(label, name) in cautions:
            return name
    return None


def _earlier_default_weights(sweep: Sweep, cautions: list[str]) -> dict[str, str]:
    """Return, by label, the earlier default weights that take the place of today's."""
    reverted = {}
    for label, current in sweep.described["detectors"].items():
        name = earlier_weights_of(label, cautions)
        if name and current == describe(load_detector()):
            reverted[label] = name
    return reverted


def _matches(stored: Any, current: Any) -> bool:
    return not compare_descriptions(stored, current, partial=True).changes


def _fault_in_counts(version: int, sweep: Sweep) -> str | None:
    """Return the fault of versions 1 to 3 that spoils this sweep's counts, if any."""
    scenario = sweep.scenario
    that_release = "the release that began this run"

    if sweep.estimator == "importance":
        if version == 1:
            return "release 1.0 tilted only the noise, and could miss most errors"
        if scenario.estimation_error_db is not None:
            return (
                f"{that_release} did not tilt the error of the taps, and could miss "
                "most errors"
            )

    channel = scenario.channel
    if isinstance(channel, ChannelSet):
        shares_sources = scenario.system.users > len(channel._sizes)
        if shares_sources and not channel._has_equal_sources:
            return (
                f"{that_release} gave user 0 the larger sources more often as the "
                "users grew"
            )

    if power_spread_db(scenario) > _MOST_SPREAD_DB:
        needs = [sweep.needs(label) for label in sweep.detectors]
        if not all(one.own_fingers_only for one in needs):
            return (
                f"{that_release} lost weak users to rounding, in the joint detectors "
                "and those on chips"
            )
    return None


def _can_give_zero_llrs(sweep: Sweep) -> bool:
    """Return whether two users can have the very same response, as a tie needs."""
    channel = sweep.scenario.channel
    return channel.taps == 1 or bool(getattr(channel, "allow_repeats", False))
