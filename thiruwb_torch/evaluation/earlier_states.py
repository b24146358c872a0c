"""Resuming the folders of earlier releases: versions 1 to 4 of `state.json`."""

import contextlib
import json
import shutil
import warnings
from pathlib import Path
from typing import Any

from thiruwb_torch._released.descriptions import with_later_settings, without_recomputed_weights
from thiruwb_torch._support.description.compare import compare
from thiruwb_torch._support.description.objects import describe, has_a_users_code
from thiruwb_torch.channels.base import ChannelSet
from thiruwb_torch.detectors.checkpoint import load_detector
from thiruwb_torch.evaluation.results import RESULTS_FILE
from thiruwb_torch.evaluation.sweep import Sweep
from thiruwb_torch.simulation.scenario import power_spread_db

# Past this, the detectors on chips took rounding for noise.
_MOST_SPREAD_DB = 60


def migrated(content: dict[str, Any], folder: Path, sweep: Sweep) -> dict[str, Any]:
    """An earlier state in today's form. The results beside it tell what it does not."""
    stored, config = with_later_settings(content["sweep"]), {}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        config = dict(json.loads((folder / RESULTS_FILE).read_bytes())["config"])
    if (current := sweep.described["channel"]).get("draws"):
        recipe = {
            key: value for key, value in config.get("channel", {}).items() if key in current and value is not None
        }
        stored["channel"] = recipe | stored["channel"]
    points = [{key: tally[key] for key in ("detector", "snr_db")} for tally in content["tallies"]]
    defaults = {
        # Release 1.0 drew from torch's own generator. New packets are independent of those, so the counts add.
        "generators": ["torch"],
        "sees_more": _joint_in_release_1(stored),
        "stops": [point | config["stop"] for point in points if "stop" in config],
        "partial": list(stored["detectors"]),
    }
    return {"lost": [], "tap_errors": [], "cautions": [], **defaults, **content, "sweep": stored}


def as_version_5(content: dict[str, Any]) -> dict[str, Any]:
    """Return a state of version 4 in today's form."""
    sweep = without_recomputed_weights(content["sweep"])
    # After a warning, that version stored the present code beside the earlier code's counts.
    was_doubted = any("the code of" in caution for caution in content["cautions"])
    mixed = [label for label, one in sweep["detectors"].items() if was_doubted and has_a_users_code(one)]
    return content | {"sweep": sweep, "mixed": mixed}


def with_the_values_of_release_1(sweep: Sweep, stored: dict[str, Any]) -> Sweep:
    """A run that began with the values that release 1.0 shipped goes on with them."""

    def differ(one: Any, other: Any) -> bool:
        return bool(compare(one, other, partial=True).changes)

    for label, current in sweep.described["detectors"].items():
        if label in stored and differ(stored[label], current) and current == describe(load_detector()):
            earlier = load_detector("crowded_1.0")
            if not differ(stored[label], describe(earlier)):
                sweep = sweep.with_detectors({label: earlier.to(sweep.device).eval()})
                warnings.warn(
                    f"{label} goes on with the values of release 1.0 (crowded_1.0), which began this run", stacklevel=2
                )
    return sweep


def counts_still_hold(path: Path, version: int, sweep: Sweep) -> bool:
    """Whether the sums in an earlier state may be added to. If not, they are set aside, with a warning."""
    if fault := _fault(version, sweep):
        kept = shutil.copyfile(path, path.with_suffix(f".v{version}.json"))
        warnings.warn(f"{fault}. Its sums are kept in {kept}, and the points are estimated anew", stacklevel=2)
        return False
    channel = sweep.scenario.channel
    # LLRs are exactly 0 only where users have the very same response.
    if version == 1 and (channel.taps == 1 or getattr(channel, "allow_repeats", False)):
        warnings.warn(
            f"release 1.0 counted an LLR of 0 as a whole error, which this channel can give. The counts in {path} "
            "may be too high; a new output_dir counts afresh",
            stacklevel=2,
        )
    return True


def _fault(version: int, sweep: Sweep) -> str | None:
    scenario, is_weighted = sweep.scenario, sweep.estimator == "importance"
    channel, users = scenario.channel, scenario.system.users
    if is_weighted and version == 1:
        return "release 1.0 tilted only the noise, and could miss most errors"
    if is_weighted and scenario.estimation_error_db is not None:
        return "the release that began this run did not tilt the error of the taps, and could miss most errors"
    if isinstance(channel, ChannelSet) and users > len(channel._sizes) and not channel._has_equal_sources:
        return "the release that began this run gave user 0 the larger sources more often as the users grew"
    if power_spread_db(scenario) > _MOST_SPREAD_DB and not all(
        sweep.needs(label).own_fingers_only for label in sweep.detectors
    ):
        return "the release that began this run lost weak users to rounding, in the joint detectors and those on chips"
    return None


def _joint_in_release_1(stored: dict[str, Any]) -> list[str]:
    few_fingers = stored["rake"]["fingers"] not in (None, stored["channel"].get("taps", 1))
    own_fingers = ("TurboDetector", "MrcRake")
    return [label for label, kind in stored["detectors"].items() if few_fingers and kind["kind"] not in own_fingers]
