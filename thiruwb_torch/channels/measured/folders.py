"""The files of one channel together: which of them to skip, and which of their doubts to warn of."""

import re
from dataclasses import replace
from pathlib import Path

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.advice import with_a_way_on
from thiruwb_torch.channels.measured.files import read_file
from thiruwb_torch.channels.measured.joining import doubt_about_parts, joined_files
from thiruwb_torch.channels.measured.response import NoChannel, Reading, Response, Unusable, listed, warn
from thiruwb_torch.channels.measured.review import misgiving


def read_all(files: list[Path], join_files: bool | None, reading: Reading) -> dict[Path, list[Response]]:
    """Return each file's responses. Beside files that hold channels, one that holds none is skipped and named."""
    groups = joined_files(files) if join_files else {file: [file] for file in files}
    readings = {file: replace(reading, notes=[], doubts=[]) for file in groups}
    apart = doubt_about_parts(files) if join_files is None else None
    try:
        found, refusals = _read_each(groups, readings)
    except InputError as error:
        refusal = InputError(f"{apart}. As it is, {error}") if apart else with_a_way_on(error)
        raise refusal from error.__cause__
    doubts = [apart] if apart else []
    doubts += _skip_unlike(found)
    unusable = {file: [f"skipped a file: {error}"] for file, error in refusals.items() if isinstance(error, Unusable)}
    doubts += _one_of_each_kind(unusable | {file: readings[file].doubts for file in found})
    reading.notes.extend(f"skipped {file.name}, which holds no channel: {error}" for file, error in refusals.items())
    reading.notes.extend(note for file in found for note in readings[file].notes)
    for doubt in doubts:
        reading.notes.append(warn(doubt))
    return found


def _read_each(
    groups: dict[Path, list[Path]], readings: dict[Path, Reading]
) -> tuple[dict[Path, list[Response]], dict[Path, NoChannel]]:
    found = {}
    refusals = {}
    for file, reading in readings.items():
        try:
            found[file] = read_file(file, groups[file], reading)
        except NoChannel as error:
            refusals[file] = error
    if not found:
        raise next(iter(refusals.values()))
    return found, refusals


def _skip_unlike(found: dict[Path, list[Response]]) -> list[str]:
    """Remove the files that are not like impulse responses, unless none is, and return the doubts about them."""
    unlike = {file: doubt for file, responses in found.items() if (doubt := misgiving(responses))}
    if len(unlike) == len(found):
        file, doubt = next(iter(unlike.items()))
        return [f"{file} is not like an impulse response: {doubt}"]
    for file in unlike:
        del found[file]
    return [f"skipped {file.name}, which is not like an impulse response: {doubt}" for file, doubt in unlike.items()]


def _one_of_each_kind(doubts: dict[Path, list[str]]) -> list[str]:
    """Files, and the cells of one, raise doubts that differ only in their place and their numbers."""
    kinds: dict[str, dict[Path, str]] = {}
    for file, texts in doubts.items():
        for text in texts:
            kind = re.sub(r"[\d.]+", "", text.replace(str(file), ""))
            kinds.setdefault(kind, {}).setdefault(file, text)
    lines = []
    for by_file in kinds.values():
        first, *others = by_file
        also = f". The like holds for {listed([file.name for file in others])}" if others else ""
        lines.append(by_file[first] + also)
    return lines
