"""What a detector was trained on, and whether a sweep lies far outside that."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from thiruwb_torch._support.settings import flattened
from thiruwb_torch.channels.pulse_shapes import BY_NAME, PulseShape
from thiruwb_torch.detectors.setup import Setup

# For each setting, the lowest and the highest number that was met, or all the names.
Coverage = dict[str, Any]

_SIZES = (
    "system.users",
    "system.frames_per_symbol",
    "system.chips_per_frame",
    "channel.taps",
    "rake.fingers",
    "system.antennas",
    "system.samples_per_chip",
)
_OPTIONAL_PARTS = ("fec", "modulation")
_SHAPING: tuple[str, ...] = ("system.timing", "pulse")
# The settings of which a name that training never met is far outside it.
_KINDS = (*_OPTIONAL_PARTS, "impairments", "signal", *_SHAPING)
# The name of a kind that fixed data does not tell. It is far from no other.
UNKNOWN = "unknown"
_PAPERS_RECEIVER: Coverage = {
    "system.antennas": [1, 1],
    "system.samples_per_chip": [1, 1],
    "system.timing": ["chip"],
    "pulse": ["sinc"],
}
# What a stored coverage means by leaving a setting out.
_UNSTATED = {"impairments": [], "signal": ["pulses"], **_PAPERS_RECEIVER}
# The values that a summary does not mention.
_ORDINARY: tuple[list[str], ...] = ([], ["none"], ["known"], ["pulses"])
_FAR_FACTOR = 1.5
_FAR_DB = 6.0


def coverage_of(scenario: Setup, snr_db: Iterable[float]) -> Coverage:
    """Return the coverage of one scenario at some SNRs."""
    system = scenario.system
    description: dict[str, Any] = {
        "system": {**vars(system), **system._stated()},
        "channel": {"taps": scenario.channel.taps, "name": scenario.channel.name},
        "rake": {"fingers": scenario.rake.fingers},
        "estimation": scenario.estimation,
        "pulse": _kind_of(scenario.pulse),
        "snr_db": list(snr_db),
    }
    for key in _OPTIONAL_PARTS:
        part = getattr(scenario, key)
        if part is not None:
            description[key] = {"kind": type(part).__name__}
    if isinstance(scenario.impairments, Mapping):
        description["impairments"] = {
            name: {"kind": type(impairment).__name__, **vars(impairment)}
            for name, impairment in scenario.impairments.items()
        }
    return coverage_in(description)


def coverage_in(description: Mapping[str, Any]) -> Coverage:
    """Return the coverage of a described scenario with its SNRs."""
    settings = dict(flattened(description))
    by_name = description.get("impairments") or {}
    impairments = [one for one in by_name.values() if isinstance(one, Mapping)]

    numbers = _numbers_met(settings, impairments)
    names = {
        "channel": settings.get("channel.name"),
        "estimation": settings.get("estimation", "known"),
        **{key: settings.get(f"{key}.kind") for key in _OPTIONAL_PARTS},
        "signal": settings.get("signal") or "pulses",
        **{key: settings[key] for key in _SHAPING if key in settings},
    }
    return {
        **_PAPERS_RECEIVER,
        **{key: [min(values), max(values)] for key, values in numbers.items()},
        **{key: [str(name or "none")] for key, name in names.items()},
        "impairments": sorted({str(one.get("kind")) for one in impairments}),
    }


def joined_coverage(one: Coverage, other: Coverage) -> Coverage:
    """Return the coverage of two parts of a training together."""
    if one and other:
        one, other = _UNSTATED | one, _UNSTATED | other
    both = {}
    for key in one | other:
        met = sorted({*one.get(key, ()), *other.get(key, ())})
        both[key] = [met[0], met[-1]] if _is_a_range(key) else met
    return both


def far_outside(
    trained: Coverage, asked: Coverage, uses_fingers: bool
) -> Iterator[str]:
    """Name each setting that is far outside what was met in training.

    Far is more than a factor of 1.5 or 6 dB, or a part of another kind.
    """
    if not trained:
        return
    trained = _UNSTATED | trained
    for key, now in asked.items():
        is_irrelevant = key == "rake.fingers" and not uses_fingers
        if key in trained and not is_irrelevant and _is_far(key, now, trained[key]):
            yield f"{key} {_as_text(now)} (trained on {_as_text(trained[key])})"


def coverage_text(coverage: Coverage) -> str:
    """Return a summary in one line."""
    return "; ".join(
        f"{key} {_as_text(met)}"
        for key, met in coverage.items()
        if isinstance(met, list) and met not in (*_ORDINARY, _UNSTATED.get(key))
    )


def checked_coverage(stored: Mapping[str, Any]) -> Coverage:
    """Return a file's coverage. A damaged one raises `ValueError` or `TypeError`."""
    coverage = dict(stored)
    for key in filter(_is_a_range, coverage):
        low, high = coverage[key]
        if not high - low >= 0:
            raise ValueError(f"{key} is no range")
    coverage_text(coverage)
    return coverage


def _kind_of(pulse: str | PulseShape) -> str:
    """Return a pulse's name in the settings, or that of a user's function or class."""
    if isinstance(pulse, str):
        return pulse
    names = {kind: name for name, kind in BY_NAME.items()}
    own_name = getattr(pulse, "__name__", type(pulse).__name__)
    return names.get(type(pulse), own_name)


def _numbers_met(
    settings: dict[str, Any], impairments: list[Mapping[str, Any]]
) -> dict[str, list[float]]:
    """Return the values of each numerical setting."""
    # A Rake without a number of fingers has one for each tap.
    fingers = settings.get("rake.fingers") or settings.get("channel.taps")
    settings = settings | {"rake.fingers": fingers}
    numbers = {key: [settings[key]] for key in _SIZES if settings.get(key)}

    two_powers = [0, settings.get("system.interferer_db", 0)]
    own_power, *other_powers = settings.get("system.powers_db") or two_powers
    relative_powers = [power - own_power for power in other_powers]
    numbers["system.interferer_db"] = relative_powers or [0]
    numbers["snr_db"] = settings["snr_db"]
    for impairment in impairments:
        if isinstance(impairment.get("power_db"), float):
            key = f"{impairment['kind']}.power_db"
            numbers.setdefault(key, []).append(impairment["power_db"])
    return numbers


def _is_far(key: str, now: list[Any], met: list[Any]) -> bool:
    if key in _SIZES:
        return now[0] * _FAR_FACTOR < met[0] or now[1] > _FAR_FACTOR * met[1]
    if _is_a_range(key):
        return now[0] < met[0] - _FAR_DB or now[1] > met[1] + _FAR_DB
    if key not in _KINDS or UNKNOWN in met:
        return False
    never_met = set(now) - {*met, UNKNOWN}
    return bool(never_met)


def _is_a_range(key: str) -> bool:
    return key in _SIZES or key.endswith("_db")


def _as_text(met: list[Any]) -> str:
    if all(isinstance(value, str) for value in met):
        return ", ".join(met) or "none"
    distinct_ends = dict.fromkeys(f"{value:.4g}" for value in met)
    return " to ".join(distinct_ends)
