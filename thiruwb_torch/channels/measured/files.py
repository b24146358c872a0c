"""Which files a path means, and which reader each goes to."""

import glob
import io
import os
import re
from pathlib import Path

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import ARRAY_SUFFIXES, Variable, json_variables, read_variables
from thiruwb_torch._support.files.encoding import read_text
from thiruwb_torch._support.files.storage import reading as reading_as, require_size
from thiruwb_torch._support.files.text import NoNumbers, parse_table
from thiruwb_torch.channels.measured.containers import read_container
from thiruwb_torch.channels.measured.logs import is_decaranging, read_decaranging, refuse_other_logs
from thiruwb_torch.channels.measured.response import NoChannel, Reading, Response
from thiruwb_torch.channels.measured.tables import read_table

_SUFFIXES = (*ARRAY_SUFFIXES, ".csv", ".tsv", ".txt", ".dat", ".log", ".json")
_TOUCHSTONE = re.compile(r"\.(s\d+p|ts)")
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
        and (file.suffix.lower() in _SUFFIXES or _TOUCHSTONE.fullmatch(file.suffix.lower()))
        and not file.name.lower().startswith(notes)
    )
    if not files:
        raise InputError(f"path {path} matches no file of the kinds {' '.join(_SUFFIXES)} .s2p; check it")
    require_size(given, sum(file.stat().st_size for file in files), _MAX_TOTAL_BYTES)
    return files


def read_file(file: Path, reading: Reading) -> list[Response]:
    suffix = file.suffix.lower()
    if suffix in ARRAY_SUFFIXES:
        return read_container(read_variables(file), file, reading)
    text = read_text(file)
    if _TOUCHSTONE.fullmatch(suffix):
        return read_container(_touchstone_variables(text, file), file, reading)
    if suffix == ".json" or re.match(r'\s*(\[\s*[-\d\[{]|\{\s*")', text):
        return read_container(json_variables(text, file), file, reading)
    if is_decaranging(text):
        return read_decaranging(text, file, reading)
    refuse_other_logs(text, file)
    try:
        table = parse_table(text, file, reading.decimal)
    except NoNumbers as error:
        raise NoChannel(str(error)) from None
    return read_table(table, file, reading)


def _touchstone_variables(text: str, file: Path) -> dict[str, Variable]:
    # Not skrf.Network, which first tries to unpickle its file.
    from skrf.io.touchstone import Touchstone

    # Some analysers follow their locale's decimal mark.
    stream = io.StringIO(re.sub(r"(?<=\d),(?=\d)", ".", text))
    stream.name = file.name.lower()
    with reading_as(file, "a Touchstone file"):
        hertz, parameters = Touchstone(stream).get_sparameter_arrays()
        ports = range(parameters.shape[1])
    if not len(hertz):
        raise NoChannel(f"{file} holds no frequencies; export the sweep again")
    return {"frequency_hz": hertz, **{f"S{to + 1}{of + 1}": parameters[:, to, of] for to in ports for of in ports}}
