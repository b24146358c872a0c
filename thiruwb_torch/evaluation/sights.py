"""How much of the received signal each detector of a sweep sees.

A detector with all taps makes several times fewer errors than one with a Rake's few
fingers, so tables and plots say when they hold both kinds. It needs no torch.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from thiruwb_torch.detectors.needs import Needs
    from thiruwb_torch.simulation.scenario import Scenario

OWN_FINGERS = "own fingers"
ALL_FINGERS = "all users' fingers"
ALL_TAPS = "all taps"
# A detector whose needs name no view may read any.
UNSTATED = "up to all taps"

_BY_VIEW = {
    "joint": ALL_FINGERS,
    "graph": ALL_TAPS,
    "dense": ALL_TAPS,
    "chips": ALL_TAPS,
}


def rake_has_all_taps(scenario: "Scenario") -> bool:
    """Return whether the Rake has a finger on every tap of the channel."""
    return scenario.rake.fingers in (None, scenario.channel.taps)


def sight_of(needs: "Needs", scenario: "Scenario") -> str:
    """Return how much of a scenario's signal a detector with these needs sees."""
    if rake_has_all_taps(scenario):
        return ALL_TAPS
    if needs.own_fingers_only:
        return OWN_FINGERS
    return _BY_VIEW.get(needs.view, UNSTATED)


def sights_in(config: Mapping[str, Any]) -> dict[str, str]:
    """Return what each detector sees, from the `config` of a sweep's results."""
    sights: dict[str, str] = {}
    for at_one_value in config.get("by_value") or [config]:
        for label, sight in at_one_value.get("sees", {}).items():
            # A varied Rake may have all taps at some of its values only.
            if sights.get(label, ALL_TAPS) == ALL_TAPS:
                sights[label] = sight
    return sights


def note_on_sights(sights: Mapping[str, str]) -> str | None:
    """Return a warning that detectors see unequal parts of the signal, if they do."""
    labels_by_sight: dict[str, list[str]] = {}
    for label, sight in sights.items():
        labels_by_sight.setdefault(sight, []).append(label)
    if len(labels_by_sight) < 2:
        return None
    groups = [f"{one} ({', '.join(labels)})" for one, labels in labels_by_sight.items()]
    return (
        f"These detectors do not see the same signal: {'; '.join(groups)}. "
        "rake.fingers=null gives the Rake all taps."
    )
