"""The detectors whose counts may have changed with `believing` in release 1.3.

Before, `Observation.believing` reached only the Rake's samples, and a second
`Chips.believing` replaced the first one's factor on a bit's own amplitude. No built-in
detector can tell the difference. A user's code can, if it gets a believed observation.
"""

from types import FunctionType
from typing import Any

from thiruwb_torch._support.description.code import library_of, names_in
from thiruwb_torch._support.description.objects import has_a_users_code, items_within
from thiruwb_torch.detectors.base import Detector

_BELIEFS = ("noise", "interference")


def learns_beliefs_for_a_users_code(description: Any) -> bool:
    """Return whether a described detector hands learned beliefs to a user's code."""
    parts = [description, *(item for _, item in items_within(description))]
    return any(
        _learns_beliefs(part) and has_a_users_code(_without_cleaners(part))
        for part in parts
    )


def _learns_beliefs(part: Any) -> bool:
    learned = part.get("learn") if isinstance(part, dict) else None
    return isinstance(learned, list) and any(name in learned for name in _BELIEFS)


def _without_cleaners(part: Any) -> Any:
    """Leave out the cleaners, which get only chips, under the same belief as before."""
    if not isinstance(part, dict):
        return part
    if part.get("kind") == "ChipCancellation":
        return {key: item for key, item in part.items() if key != "cleaner"}
    return {key: _without_cleaners(item) for key, item in part.items()}


def calls_believing(detector: Detector) -> bool:
    """Return whether a method that a user wrote for a detector calls `believing`."""
    classes = {base for module in detector.modules() for base in type(module).__mro__}
    own_classes = [kind for kind in classes if not library_of(kind)]
    members = [member for kind in own_classes for member in vars(kind).values()]
    methods = [member for member in members if isinstance(member, FunctionType)]
    return any("believing" in names_in(method.__code__) for method in methods)
