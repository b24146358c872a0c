"""Whether two descriptions are of the same thing."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from thiruwb_torch._support.description.arrays import Fingerprint, read_fingerprint
from thiruwb_torch._support.description.objects import (
    BYTECODE,
    CLASS_CODE,
    IMPORTED,
    MODULE,
    UNKNOWN,
    UNSEEN,
    items_within,
    module_by_name,
)
from thiruwb_torch._support.description.parts import is_plain


class Differences(NamedTuple):
    changes: list[str]  # what is known to differ, or can never be compared
    doubts: list[str]  # what may differ


class _Finding(NamedTuple):
    is_certain: bool
    text: str


class _Absent:
    def __repr__(self) -> str:
        return "not set"


_ABSENT = _Absent()
# The paper's receiver. A description leaves these settings out, as stored ones do.
PAPERS_RECEIVER = {"antennas": 1, "samples_per_chip": 1, "timing": "chip"}


def compare_descriptions(stored: Any, current: Any, name: str = "", *, partial: bool = False) -> Differences:
    """Compare a stored description with a present one.

    A `partial` one, as formats up to state 3 and checkpoint 1 hold, has only plain settings and the hashes of modules'
    tensors. A plain setting that it lacks came with a later release.
    """
    found = list(_findings(stored, current, name, partial))
    return Differences(*([one.text for one in found if one.is_certain is certain] for certain in (True, False)))


def unknown_values(description: Any, name: str = "") -> Iterator[str]:
    """The places that hold something which has no description."""
    if isinstance(description, dict) and UNKNOWN in description:
        yield f"{name} is a {description[UNKNOWN]}, which cannot be compared (leave it out in __getstate__)"
    elif isinstance(description, dict | list):
        for key, item in description.items() if isinstance(description, dict) else enumerate(description):
            yield from unknown_values(item, _within(name, key))


def unseen_values(description: Any, name: str = "") -> Iterator[str]:
    """Say of what a user's code reads, and no description holds, that it may have changed."""
    for key, kinds in items_within(description):
        if key == UNSEEN:
            yield f"the code of {name or 'the scenario'} reads a {kinds[0]}, in which a change cannot be seen"


def _findings(stored: Any, current: Any, name: str, partial: bool) -> Iterator[_Finding]:
    owner, _, key = name.rpartition(".")
    if stored == current:
        return
    if key == UNSEEN:
        return
    if key == IMPORTED and _ABSENT in (stored, current):
        yield _Finding(False, f"what {owner} reads from other modules has changed, or was not recorded")
    elif _only_names_the_module(stored, current):
        yield _Finding(False, f"the members of {stored} ({name}) were not recorded")
    elif partial and stored is _ABSENT:
        if key[:1] == "_" or not is_plain(current) or read_fingerprint(current):
            what = f"the code of {owner}" if key == CLASS_CODE else name
            yield _Finding(False, f"{what} was not recorded")
    elif isinstance(stored, dict) and isinstance(current, dict):
        for inner in {**stored, **current}:
            yield from _findings(stored.get(inner, _ABSENT), current.get(inner, _ABSENT), _within(name, inner), partial)
    elif isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        for place, pair in enumerate(zip(stored, current, strict=True)):
            yield from _findings(*pair, _within(name, place), partial)
    elif key == CLASS_CODE and _ABSENT not in (stored, current):
        yield _Finding(False, f"the code of {current.split()[0]} ({owner}) has changed, or Python's version has")
    elif key == BYTECODE and _ABSENT not in (stored, current):
        is_same_python = stored.split()[0] == current.split()[0]
        yield _Finding(is_same_python, f"{owner} {'is' if is_same_python else 'may be'} another function")
    elif array := read_fingerprint(current):
        yield from _array_findings(stored, array, name)
    elif not (partial and stored is None and current is _ABSENT):
        yield _Finding(True, f"{name} was {_shown(stored, name)} and is now {_shown(current, name)}")


def _shown(value: Any, name: str) -> str:
    """Return a value for a message. A system's setting that was left out is shown as its default."""
    owner, _, key = name.rpartition(".")
    if value is _ABSENT and owner.endswith("system"):
        value = PAPERS_RECEIVER.get(key, _ABSENT)
    return f"{value!r:.60}"


def _only_names_the_module(stored: Any, current: Any) -> bool:
    """Return whether a user's module is described now, and was stored by name alone."""
    is_a_module = isinstance(current, dict) and MODULE in current
    return is_a_module and stored == module_by_name(current[MODULE])


def _array_findings(stored: Any, current: Fingerprint, name: str) -> Iterator[_Finding]:
    earlier = read_fingerprint(stored)
    if stored == current.digest or (earlier and earlier[:2] == current[:2]):
        return
    is_close = earlier is not None and earlier.is_close_to(current)
    if current.is_drawn and (earlier is None or earlier.is_drawn):
        if not is_close:
            yield _Finding(False, f"{name} are not the very numbers that began the run, as on another kind of CPU")
    elif is_close:
        yield _Finding(False, f"{name} differs, though only as much as another kind of CPU would round it")
    else:
        before = " ".join(earlier[:2]) if earlier else f"{stored!r:.60}"
        yield _Finding(True, f"{name} was {before} and is now {current.digest} {current.layout}")


def _within(name: str, key: object) -> str:
    return f"{name}.{key}" if name else str(key)
