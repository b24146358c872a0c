"""What the descriptions of earlier releases' scenarios left unsaid."""

from typing import Any


def with_later_settings(stored: dict[str, Any]) -> dict[str, Any]:
    """A stored description, with the values that an earlier release had for settings that it lacked."""
    later = {"fec": None, "modulation": None, "estimation": "known", "impairments": None}
    system = {"system": {"pilots": 0, "draw_link": None, **stored["system"]}}
    # The system comes first, as a refusal names only the first few settings that differ.
    return system | later | stored | system
