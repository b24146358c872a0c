"""Touchstone files, through scikit-rf, after rewriting the lines that it misreads."""

import io
import re
from pathlib import Path

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import Variable
from thiruwb_torch._support.files.storage import reading
from thiruwb_torch.channels.measured.response import NoChannel

SUFFIX = re.compile(r"\.(s\d+p|ts)")
# The options, in the order that scikit-rf needs, each with its default first.
_OPTIONS = (("ghz", "hz", "khz", "mhz"), ("s", "y", "z", "g", "h"), ("ma", "db", "ri"))


def touchstone_variables(text: str, file: Path) -> dict[str, Variable]:
    # Not skrf.Network, which first tries to unpickle its file.
    from skrf.io.touchstone import Touchstone

    # Some analysers follow their locale's decimal mark.
    text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    text = re.sub(r"(?m)^[ \t]*#([^!\n]*)", lambda line: _in_order(line[1], file), text, count=1)
    # Half a matrix has no order, and scikit-rf would transpose it before it fills in the other half.
    if re.search(r"(?im)^\s*\[matrix format\]\s*(lower|upper)", text):
        text = re.sub(r"(?im)^\s*\[two-port data order\].*\n", "", text)
        text = re.sub(r"(?im)^(?=[ \t]*\[matrix format\])", "[Two-Port Data Order] 12_21\n", text)
    stream = io.StringIO(text)
    stream.name = file.name.lower()
    with reading(file, "a Touchstone file"):
        hertz, parameters = Touchstone(stream).get_sparameter_arrays()
        ports = range(parameters.shape[1])
    if not len(hertz):
        raise NoChannel(f"{file} holds no frequencies; export the sweep again")
    return {"frequency_hz": hertz, **{f"S{to + 1}{of + 1}": parameters[:, to, of] for to in ports for of in ports}}


def _in_order(line: str, file: Path) -> str:
    """An option line may leave any option out, and have the others in any order."""
    words = re.sub(r"\br(?=\d)", "r ", line.lower()).split()
    chosen = [[word for word in words if word in options] for options in _OPTIONS]
    ohms = [word for word in words if word != "r" and not any(word in options for options in _OPTIONS)]
    if any(len(given) > 1 for given in chosen) or not all(re.match(r"[-+(]?[\d.]", word) for word in ohms):
        raise InputError(f"{file} has the option line '#{line.rstrip()}'; write it as in '# GHz S RI R 50'")
    options = [(given or known)[0] for given, known in zip(chosen, _OPTIONS, strict=True)]
    return " ".join(["#", *options, "r", *(ohms or ["50"])])
