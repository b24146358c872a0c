"""Files that each hold one part of the same responses, such as their delays or their phases."""

import re
from pathlib import Path

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import ARRAY_SUFFIXES, Variable, read_variables
from thiruwb_torch.channels.measured.names import meaning, meanings
from thiruwb_torch.channels.measured.response import listed

_LEVELS = {"real", "magnitude", "power", "loss", "value", "coefficient"}
_COMPLEMENTS = {"imag", "phase", "time", "frequency"}
# As in delay_t001 or delay3.
_NUMBERING = re.compile(r"(?i)[ _.-][a-z]*\d+|\d+")


def doubt_about_parts(files: list[Path]) -> str | None:
    """Return what to do if the files' names say that they hold different parts of the same responses."""
    names = [_NUMBERING.sub("", file.stem) for file in files]
    # Letters in their order are labels: this f is no frequency.
    if {"a", "b", "c"} <= set(names):
        return None
    by_role = {kind.role: file.name for kind, file in zip(meanings(names), files, strict=True)}
    if not (_LEVELS & by_role.keys() and _COMPLEMENTS & by_role.keys()):
        return None
    examples = listed([name for role, name in by_role.items() if role in _LEVELS | _COMPLEMENTS])
    if all(file.suffix.lower() in ARRAY_SUFFIXES for file in files if file.name in examples):
        remedy = "set channel.join_files=true, or put them in one file"
    else:
        remedy = "put them in one table, under a header such as delay_ns,power_db,phase_deg"
    return (
        f"{examples} in {files[0].parent} seem to hold parts of the same responses, but each was read alone. If so "
        f"{remedy}, and otherwise set channel.join_files=false"
    )


def joined_files(files: list[Path]) -> dict[Path, list[Path]]:
    """Return the files to read as one, under a path for messages. Arrays go together if their numbers are the same."""
    groups: dict[object, list[Path]] = {}
    for file in files:
        numbers = re.findall(r"\d+", file.stem)
        key = (file.parent, *numbers) if file.suffix.lower() in ARRAY_SUFFIXES else file
        groups.setdefault(key, []).append(file)
    return {first.with_name(f"{first.stem}+…") if rest else first: [first, *rest] for first, *rest in groups.values()}


def joined_variables(files: list[Path]) -> dict[str, Variable]:
    """Return the arrays of several files. One whose own name says nothing takes that of its file."""
    variables: dict[str, Variable] = {}
    for file in files:
        own = read_variables(file)
        for name, value in own.items():
            if len(own) == 1 and (name == file.stem or meaning(name).role is None):
                name = _NUMBERING.sub("", file.stem)
            if name in variables:
                raise InputError(f"{file} holds {name}, as another file does; give the path only one of each part")
            variables[name] = value
    return variables
