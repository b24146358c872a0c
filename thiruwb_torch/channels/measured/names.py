"""What the name of a column or a variable says: its role, and its unit."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

# Each role's words. A name that holds several takes the first role listed here.
_WORDS = {
    "direction": "aoa aod zoa zod eoa eod doa dod azimuth azim az elevation elev el zenith theta bearing",
    "real": "re real i inphase",
    "imag": "im imag imaginary q quadrature",
    "phase": "phase phases angle ang arg phi",
    "loss": "loss pathloss attenuation",
    "power": "power powers pwr pow pdp",
    "magnitude": "mag magnitude magnitudes abs amp ampl amplitude amplitudes gain gains",
    "value": "cir cirs h tap taps response responses impulse scan sample samples ctf cfr sparameter",
    "coefficient": "coeff coeffs coef coefs coefficient coefficients",
}
# These hold only if the word is the whole name, but for a unit: a delay spread is no delay.
_AXIS_WORDS = {
    "time": "t time times tau taus delay delays toa",
    "frequency": "f freq freqs frequency frequencies stimulus",
}
_FILLERS = "path paths ray tap excess relative rel propagation of arrival in axis vec vector ct"
_NUMBERED = r"[ _]?(id|idx|index|no|num|number)"
_INDEX = re.compile(
    rf"|#|n|no\.?|nr\.?|id|idx|index|row|draw|unnamed: 0|(bin|sample|tap|path|ray)({_NUMBERED})?|cir{_NUMBERED}"
)
# Names that tell one response from another, and names of what differs between the rays of one.
_OF_A_RESPONSE = (
    "rx tx receiver transmitter ue bs user link node anchor tag antenna ant channel frame packet pkt snapshot scan "
    "sweep record measurement run trial realization realisation point position pos location site seq timestamp"
)
_OF_A_RAY = "tap bin path ray cluster bounce bounces interactions reflections order type los doppler valid"
# What names a real part, and what stands in its place in the name of the imaginary one.
_PAIRS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
_PARAMETER = re.compile(r"(?<![a-z])s\d\d(?!\d)")
_NUMBERED_S = re.compile(r"(?i)(?<![a-z])s(\d+)")
_FIRST_PATH = re.compile(r"(fp|first[ _-]?path)[ _-]?(idx|index)\b.*")
DECIBELS = "db"
# Each unit's role, and its size in ns, Hz or radians.
UNITS = {
    **{unit: ("time", size) for unit, size in {"ps": 1e-3, "ns": 1.0, "us": 1e3, "ms": 1e6, "s": 1e9}.items()},
    **{unit: ("frequency", size) for unit, size in {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}.items()},
    "rad": ("phase", 1.0),
    "deg": ("phase", math.pi / 180),
    DECIBELS: ("magnitude", 1.0),
    "w": ("power", 1.0),
}
_SPELLINGS = {
    **dict.fromkeys(("µs", "μs"), "us"),
    **dict.fromkeys(("sec", "seconds"), "s"),
    **dict.fromkeys(("°", "degree", "degrees"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("dbm", "dbw", "dbv", "dbfs", "dbr", "decibels"), DECIBELS),
    **dict.fromkeys(("mw", "uw", "nw", "watt", "watts"), "w"),
    "nsec": "ns",
}
UNKNOWN_UNIT = "?"


class Meaning(NamedTuple):
    role: str | None = None  # a key of the two tables of words, "index" or "first_path"
    unit: str | None = None


def meaning(name: str) -> Meaning:
    """
    >>> meaning("Freq [GHz]"), meaning("pathPowers_dBm")
    (Meaning(role='frequency', unit='ghz'), Meaning(role='power', unit='db'))
    """
    if _INDEX.fullmatch(name.lower()):
        return Meaning("index")
    if _FIRST_PATH.fullmatch(name.lower()):
        return Meaning("first_path")
    if name.lower() in ("a", "value"):
        return Meaning("coefficient")
    words = _words(name)
    essential = [word for word in words if word not in _FILLERS.split()]
    for role, known in _AXIS_WORDS.items():
        if essential and essential[0] in known.split() and len(essential) <= 2:
            unit = essential[1] if essential[1:] else None
            return Meaning(role, unit if unit is None or UNITS.get(unit, ("",))[0] == role else UNKNOWN_UNIT)
    unit = next((word for word in words if word in UNITS and (word != "s" or len(words) > 1)), None)
    found = next((role for role, known in _WORDS.items() if set(words) & set(known.split())), None)
    if (
        unit is not None
        and (found in (None, "value") or unit == "w")
        and (found or UNITS[unit][0] != "time" or len(words) == 1)
    ):
        found = found if UNITS[unit][0] in _AXIS_WORDS and found else UNITS[unit][0]
    # An angle that is of anything but the response, such as of arrival, is a direction.
    if found == "phase" and not says_phase(name) and not _is_only_an_angle(words):
        found = "direction"
    return Meaning(found, unit)


def meanings(names: Sequence[str]) -> list[Meaning]:
    """Return each name's meaning beside the others: I is the real part beside Q, and the imaginary one beside R.

    >>> [one.role for one in meanings(["CIR_R", "CIR_I", "cirI", "cirQ"])]
    ['real', 'imag', 'real', 'imag']
    """
    names = with_samples_spelt_out(names)
    found = list(map(meaning, names))
    places = {name.lower(): place for place, name in enumerate(names)}
    for real, imag in _PAIRS:
        for name, place in places.items():
            for match in re.finditer(real, name):
                partner = places.get(name[: match.start()] + imag + name[match.end() :])
                if partner is not None:
                    found[place], found[partner] = Meaning("real"), Meaning("imag")
    return found


def with_samples_spelt_out(names: Sequence[str]) -> list[str]:
    """Return the names, with `sample` for an `s` whose numbers are not pairs of ports.

    >>> with_samples_spelt_out(["s9", "s10", "s11"]), with_samples_spelt_out(["s11"])
    (['sample9', 'sample10', 'sample11'], ['s11'])
    """
    numbers = {number for name in names for number in _NUMBERED_S.findall(name)}
    others = [number for number in numbers if not re.fullmatch("[1-9]{2}", number)]
    if len(others) < 2:
        return list(names)
    return [_NUMBERED_S.sub(r"sample\1", name) for name in names]


def of_forward_transmission(names: Sequence[str]) -> list[bool]:
    """Return which names belong to S21, if any does. One that names no parameter belongs to the one before it."""
    names = with_samples_spelt_out(names)
    belongs, parameter = [], "s21"
    for name in names:
        parameter = next(iter(_PARAMETER.findall(name.lower())), parameter)
        belongs.append("s21" in name.lower() or parameter == "s21")
    return belongs if any("s21" in name.lower() for name in names) else [True] * len(names)


def time_unit(kind: Meaning) -> str | None:
    """Return a name's unit if it is one of time, whatever its words are.

    >>> time_unit(meaning("Zeit [ns]")), time_unit(meaning("Pegel [dB]"))
    ('ns', None)
    """
    is_of_time = kind.unit in UNITS and UNITS[kind.unit][0] == "time"
    return kind.unit if is_of_time else None


def says_phase(name: str) -> bool:
    return "phase" in name.lower()


def says_delay(name: str) -> bool:
    """Whether a time is surely a path's, and not the moment at which a response was measured."""
    return bool({"tau", "taus", "delay", "delays", "toa", "arrival"} & set(_words(name)))


def tells_responses_apart(name: str) -> bool:
    return bool(set(_words(name)) & set(_OF_A_RESPONSE.split())) and not tells_rays_apart(name)


def tells_rays_apart(name: str) -> bool:
    return bool(set(_words(name)) & set(_OF_A_RAY.split()))


def _is_only_an_angle(words: list[str]) -> bool:
    own = (_WORDS["phase"], _WORDS["value"], _WORDS["coefficient"], "path ray in unwrapped trc trace ch", *UNITS)
    return set(words) <= set(" ".join(own).split())


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=[a-z])(?=[A-Z][a-z]{2})", " ", name).lower()
    words = re.findall(r"[^\W\d_]+|°", _PARAMETER.sub(" sparameter ", spaced))
    return [_SPELLINGS.get(word, word) for word in words]
