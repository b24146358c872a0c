"""Which files a path means, and which reader each goes to."""

import glob
import os
import re
from dataclasses import replace
from pathlib import Path

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import ARRAY_SUFFIXES, Variable, json_variables, read_variables
from thiruwb_torch._support.files.encoding import read_text
from thiruwb_torch._support.files.storage import require_size
from thiruwb_torch._support.files.text import NoNumbers, parse_table
from thiruwb_torch.channels.measured import touchstone
from thiruwb_torch.channels.measured.containers import read_container
from thiruwb_torch.channels.measured.envelope import at_baseband
from thiruwb_torch.channels.measured.joining import joined_variables
from thiruwb_torch.channels.measured.lists import list_variables
from thiruwb_torch.channels.measured.logs import is_decaranging, read_decaranging, refuse_other_logs
from thiruwb_torch.channels.measured.names import meaning, says_delay
from thiruwb_torch.channels.measured.response import NoChannel, Reading, Response, Unusable
from thiruwb_torch.channels.measured.tables import read_table
from thiruwb_torch.channels.measured.variables import last_name

_SUFFIXES = (*ARRAY_SUFFIXES, ".csv", ".tsv", ".txt", ".dat", ".log", ".json", ".jsonl")
_MAX_TOTAL_BYTES = 2**30


def find_files(path: str | os.PathLike[str]) -> list[Path]:
    if not isinstance(path, str | os.PathLike) or not str(path):
        raise InputError("path must name a file, a folder or a glob, as in channel.path=taps.npy")
    given = Path(path).expanduser()
    if given.is_file():
        return [given]
    # Path.glob cannot take a pattern that is absolute.
    found = given.iterdir() if given.is_dir() else map(Path, glob.glob(str(given), recursive=True))  # noqa: PTH207
    notes = ("readme", "licence", "license", ".", "~$")
    files = sorted(
        file
        for file in found
        if file.is_file()
        and (file.suffix.lower() in _SUFFIXES or touchstone.SUFFIX.fullmatch(file.suffix.lower()))
        and not file.name.lower().startswith(notes)
    )
    if not files:
        raise InputError(f"path {path} matches no file of the kinds {' '.join(_SUFFIXES)} .s2p; check it")
    require_size(given, sum(file.stat().st_size for file in files), _MAX_TOTAL_BYTES)
    return files


def read_file(file: Path, parts: list[Path], reading: Reading) -> list[Response]:
    """Return the responses in a file, or in the several `parts` that it stands for."""
    records = read_container(joined_variables(parts), file, reading) if parts[1:] else _responses(file, reading)
    responses = _without_empty(records, file, reading)
    if reading.antenna_axis is not None and responses[0].antenna is None:
        raise InputError(f"antenna_axis is for arrays, and {file} is a table or a log; save it as .npy or .mat")
    return at_baseband(responses, reading)


def _without_empty(responses: list[Response], file: Path, reading: Reading) -> list[Response]:
    """Skip and count the empty records. One antenna may be silent, as long as another of its draw is not."""
    heard = [one for one in responses if not one.is_empty]
    if not heard:
        raise Unusable(f"{file} holds only empty records, of zeros or of no numbers; record or export it again")
    draws = {one.antenna.draw for one in heard if one.antenna}
    empty = [one for one in responses if one.is_empty and not (one.antenna and one.antenna.draw in draws)]
    if empty:
        reading.doubts.append(
            f"skipped {len(empty)} of the {len(responses)} records as empty, the first at {empty[0].place}. If "
            "none should be empty, check channel.layout"
        )
    return heard


def _responses(file: Path, reading: Reading) -> list[Response]:
    suffix = file.suffix.lower()
    if suffix in ARRAY_SUFFIXES:
        return read_container(read_variables(file), file, reading)
    text = read_text(file)
    if touchstone.SUFFIX.fullmatch(suffix):
        return read_container(touchstone.touchstone_variables(text, file), file, reading)
    if suffix == ".json" or re.match(r'\s*(\[\s*[-\d\[{]|\{\s*")', text):
        return _from_json(text, file, reading)
    if is_decaranging(text):
        return read_decaranging(text, file, reading)
    if (cells := list_variables(text, file)) is not None:
        return read_container(cells, file, replace(reading, variable=reading.variable or reading.columns, columns=None))
    refuse_other_logs(text, file)
    try:
        table = parse_table(text, file, reading.decimal)
    except NoNumbers as error:
        raise NoChannel(str(error)) from None
    return read_table(table, file, replace(reading, antenna_axis=None))


def _from_json(text: str, file: Path, reading: Reading) -> list[Response]:
    variables = json_variables(text, file)
    _doubt_lists_of_text(text, variables, file, reading)
    lost = list(reading.doubts)
    try:
        return read_container(variables, file, reading)
    except InputError as error:
        if not lost:
            raise
        # The refusal alone would advise reading what is left, such as the phases.
        raise type(error)(f"{lost[0]}. As it is, {error}") from None


def _doubt_lists_of_text(text: str, variables: dict[str, Variable], file: Path, reading: Reading) -> None:
    """A list in JSON is no variable if it holds any text, though its name may say that it is part of the responses."""
    lists_of_values = set(re.findall(r'"([^"\n]{1,80})"\s*:\s*\[\s*["\d-]', text))
    for name in sorted(lists_of_values - set(map(last_name, variables))):
        is_a_part = meaning(name).role not in (None, "index", "direction", "time")
        if (is_a_part or says_delay(name)) and not reading.variable:
            reading.doubts.append(
                f"{file}: {name} was not used, as it is not numbers throughout. Correct it, or name the array to use "
                "without it in channel.variable"
            )
