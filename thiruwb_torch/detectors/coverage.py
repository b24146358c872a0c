"""What a detector was trained on, and whether a sweep lies far outside that."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from thiruwb_torch._support.settings import flattened
from thiruwb_torch.detectors.setup import Setup

# For each setting, the lowest and the highest number that was met, or all the names.
Coverage = dict[str, Any]
_SIZES = ("system.users", "system.frames_per_symbol", "system.chips_per_frame", "channel.taps", "rake.fingers")
_KINDS = ("fec", "modulation")
_FAR_FACTOR, _FAR_DB = 1.5, 6.0


def coverage_of(scenario: Setup, snr_db: Iterable[float]) -> Coverage:
    system, channel = scenario.system, scenario.channel
    settings: dict[str, Any] = {
        "system": {**vars(system), **system._stated()},
        "channel": {"taps": channel.taps, "name": channel.name},
        "rake": {"fingers": scenario.rake.fingers},
        **{key: {"kind": type(part).__name__} for key in _KINDS if (part := getattr(scenario, key)) is not None},
    }
    named = scenario.impairments if isinstance(scenario.impairments, Mapping) else {}
    settings["impairments"] = {name: {"kind": type(one).__name__, **vars(one)} for name, one in named.items()}
    return coverage_in(settings | {"snr_db": list(snr_db), "estimation": scenario.estimation})


def coverage_in(description: Mapping[str, Any]) -> Coverage:
    """Return the coverage of one described scenario with its SNRs, as a checkpoint of any version holds it."""
    settings = dict(flattened(description))
    powers = settings.get("system.powers_db") or [0, settings.get("system.interferer_db", 0)]
    settings["rake.fingers"] = settings.get("rake.fingers") or settings.get("channel.taps")
    numbers = {key: [settings[key]] for key in _SIZES if settings.get(key)}
    numbers |= {
        "system.interferer_db": [power - powers[0] for power in powers[1:]] or [0],
        "snr_db": settings["snr_db"],
    }
    names = {"channel": settings.get("channel.name"), "estimation": settings.get("estimation", "known")}
    names |= {key: settings.get(f"{key}.kind") for key in _KINDS}
    impairments = [one for one in (description.get("impairments") or {}).values() if isinstance(one, Mapping)]
    for one in (one for one in impairments if isinstance(one.get("power_db"), float)):
        numbers.setdefault(f"{one['kind']}.power_db", []).append(one["power_db"])
    return {
        **{key: [min(values), max(values)] for key, values in numbers.items()},
        **{key: [str(name or "none")] for key, name in names.items()},
        "impairments": sorted({str(one.get("kind")) for one in impairments}),
    }


def joined(one: Coverage, other: Coverage) -> Coverage:
    both = {key: sorted({*one.get(key, ()), *other.get(key, ())}) for key in {**one, **other}}
    return {key: [met[0], met[-1]] if _is_a_range(key) else met for key, met in both.items()}


def far_outside(trained: Coverage, asked: Coverage, uses_fingers: bool) -> Iterator[str]:
    """Name each setting that is over 1.5 times or 6 dB outside what was met in training, or of another kind."""
    trained = trained and {"impairments": []} | trained
    for key in (key for key in asked if key in trained and (_is_a_range(key) or key in (*_KINDS, "impairments"))):
        met, now = trained[key], asked[key]
        if key in _SIZES:
            is_far = (now[0] * _FAR_FACTOR < met[0] or now[1] > _FAR_FACTOR * met[1]) and (
                uses_fingers or key != "rake.fingers"
            )
        elif _is_a_range(key):
            is_far = now[0] < met[0] - _FAR_DB or now[1] > met[1] + _FAR_DB
        else:
            is_far = not set(now) <= set(met)
        if is_far:
            yield f"{key} {_as_text(now)} (trained on {_as_text(met)})"


def coverage_text(coverage: Coverage) -> str:
    listed = {
        key: met for key, met in coverage.items() if isinstance(met, list) and met not in ([], ["none"], ["known"])
    }
    return "; ".join(f"{key} {_as_text(met)}" for key, met in listed.items())


def checked_coverage(stored: Mapping[str, Any]) -> Coverage:
    """Return a file's coverage, or raise a `ValueError` or a `TypeError` if it is damaged."""
    for key in filter(_is_a_range, stored):
        low, high = stored[key]
        if not high - low >= 0:
            raise ValueError(f"{key} is no range")
    coverage_text(stored := dict(stored))
    return stored


def _is_a_range(key: str) -> bool:
    return key in _SIZES or key.endswith("_db")


def _as_text(met: list[Any]) -> str:
    if all(isinstance(value, str) for value in met):
        return ", ".join(met) or "none"
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in met))
