"""DecaRanging logs of the DW1000's accumulator."""

import re
from pathlib import Path

import numpy as np

from thiruwb_torch.channels.measured.response import Response
from thiruwb_torch.checks import InputError

_PERIOD_NS = 1000 / 998.4
_SAMPLE = re.compile(r"([-+]?\d+)\s*,\s*([-+]?\d+)")


def is_decaranging(text: str) -> bool:
    return "RX OK" in text or "Accum Len" in text


def read_decaranging(text: str, path: Path) -> list[Response]:
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    responses: list[Response] = []
    for index, (number, line) in enumerate(lines):
        if not line.startswith("RX OK"):
            continue
        place = f"{path}, record {len(responses) + 1} (line {number})"
        first_path = re.search(r"HLP\(\s*(\d+(?:[.,]\d*)?)\)", line)
        length = re.fullmatch(r"Accum Len\s+(\d+)", lines[index + 1][1]) if index + 1 < len(lines) else None
        if not first_path or not length:
            raise InputError(f"{place} lacks its HLP(…) or its `Accum Len` line; it may be cut off, so remove it")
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
        raise InputError(f"{path} has no record that starts `RX OK`; log with the accumulator turned on")
    return responses
