"""A scenario as JSON values, by which a stored run or checkpoint knows it again."""

from typing import Any

from thiruwb_torch.detectors.base import describe
from thiruwb_torch.link.system import draws_own_links, given_code, listed_powers
from thiruwb_torch.settings import as_json, plain_settings
from thiruwb_torch.simulation.scenario import Scenario


def describe_scenario(scenario: Scenario) -> dict[str, Any]:
    parts = {"system": plain_settings(scenario.system), "rake": plain_settings(scenario.rake)}
    parts["system"]["draw_link"] = type(scenario.system).__name__ if draws_own_links(scenario.system) else None
    if code := given_code(scenario.system):
        parts["system"]["code"] = code.name
    parts["system"]["powers_db"] = as_json(listed_powers(scenario.system))
    fec = None if scenario.fec is None else describe(scenario.fec)
    if scenario.modulation is not None:
        parts["modulation"] = {"kind": type(scenario.modulation).__name__, **plain_settings(scenario.modulation)}
    return {**parts, "channel": scenario.channel.describe(), **plain_settings(scenario), "fec": fec}


def with_later_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored description, with the values that an earlier release had for settings that it lacked."""
    later = {"fec": None, "modulation": None, "estimation": "known"}
    return {**later, **stored, "system": {"pilots": 0, "draw_link": None, **stored["system"]}}
