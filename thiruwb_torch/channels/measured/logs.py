"""Logs of radios: DecaRanging's, which are read, and others, which are recognised so as to say what to export."""

import itertools
import re
from collections import Counter
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.response import Reading, Response, Unusable

_PERIOD_NS = 1000 / 998.4
_SAMPLE = re.compile(r"([-+]?\d+)\s*,\s*([-+]?\d+)")
_HEAD = 200_000


def is_decaranging(text: str) -> bool:
    return "RX OK" in text or "Accum Len" in text


def read_decaranging(text: str, path: Path, reading: Reading) -> list[Response]:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    responses: list[Response] = []
    records = 0
    for index, (number, line) in enumerate(lines):
        length = re.fullmatch(r"Accum Len\s+(\d+)", lines[index + 1][1]) if index + 1 < len(lines) else None
        records += bool(length or re.match(r"RX (OK|E)\b", line))
        if not line.startswith("RX OK") or not length:
            continue
        place = f"{path}, record {len(responses) + 1} (line {number})"
        if not (first_path := re.search(r"HLP\(\s*(\d+(?:[.,]\d*)?)\)", line)):
            raise InputError(f"{place} lacks its HLP(…); it may be cut off, so remove it")
        samples = []
        for _, sample in lines[index + 2 : index + 2 + int(length[1])]:
            if not (match := _SAMPLE.fullmatch(sample)):
                break
            samples.append(complex(int(match[1]), int(match[2])))
        if len(samples) < int(length[1]):
            stop = lines[index + 1 + len(samples)][0]
            raise InputError(
                f"{place} is cut off after {len(samples)} of {length[1]} samples, at line {stop}; remove it"
            )
        responses.append(Response(np.array(samples), place, _PERIOD_NS, float(first_path[1].replace(",", "."))))
    if not responses:
        raise Unusable(f"{path} has no `RX OK` record with samples; log with the accumulator turned on")
    if skipped := records - len(responses):
        reading.notes.append(f"skipped {skipped} of the {records} records in {path.name}: not `RX OK`, or no samples")
    return responses


def refuse_other_logs(text: str, path: Path) -> None:
    words = re.split(r"[\s,;]+", text[:_HEAD].strip())
    hexadecimal = [word for word in words if re.fullmatch(r"(?i)(0x)?([0-9a-f]{2})+", word)]
    width, count = next(iter(Counter(map(len, hexadecimal)).most_common(1)), (0, 0))
    # 12e3 is a number too.
    has_letters = any(re.search(r"(?i)[a-dfx]|^e|e$", word) for word in hexadecimal)
    if has_letters and count >= 0.6 * len(words) and count * width >= 32:
        raise Unusable(
            f"{path} looks like a hex dump, whose bytes only its radio's manual can explain; export the samples as "
            "decimal numbers, in columns named real,imag or in a .npy file"
        )
    if _has_counted_blocks(text):
        raise Unusable(
            f"{path} looks like blocks of rays, each under their count, whose lines do not say what they are"
        )
    # A kind of record has its name in the first or second cell, and a length of its own.
    kinds: dict[str, int] = {}
    for line in text[:_HEAD].split("\n")[:-1]:
        if match := re.match(r"\s*[-+\d.:]+\s*[,;\t]\s*([A-Za-z]\w+)\s*[,;\t]\s*[-+]?\d", line):
            kinds[match[1]] = len(re.split(r"[,;\t]", line.strip(" ,;\t")))
    if len(kinds) > 1 and max(kinds.values()) >= max(16, 2 * min(kinds.values())):
        raise Unusable(
            f"{path} looks like a radar log that mixes kinds of record ({', '.join(list(kinds)[:4])}); export the "
            f"samples of {max(kinds, key=lambda kind: kinds[kind])} alone, a scan to a row, and set "
            "channel.sample_period_ns"
        )


def _has_counted_blocks(text: str) -> bool:
    """Whether several lines hold nothing but the number of values in the next."""
    rows = [re.split(r"[\s,;]+", line.strip(" ,;\t")) for line in text[:_HEAD].split("\n") if line.strip()]
    # In a single column with decimal commas, a 2 stands above two "values".
    is_count = [len(below) > 2 and above == [str(len(below))] for above, below in itertools.pairwise(rows)]
    return sum(is_count) > 1
