"""A distribution of scenarios, given by ranges of their settings.

A setting's value is chosen by a *share* from 0 to 1, which says how far along its range
or its list the value lies.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_numbers, unknown_key
from thiruwb_torch._support.description.building import rebuilt
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.settings import flattened
from thiruwb_torch._support.snr import SNR_RANGE_DB
from thiruwb_torch.channels.pulse_shapes import as_pulse_shape
from thiruwb_torch.simulation.scenario import Scenario, idle_settings

_MOST_CACHED_PARTS = 512
# Of a longer list, `extremes` tries only the ends.
_MOST_TRIED_VALUES = 16
_MOST_TRIED_COMBINATIONS = 64
# A share whose value in a continuous range is unlikely to be a round number.
_UNEVEN_SHARE = 1 / math.e
_LARGEST_NUMBER = 1e18


class _Between(NamedTuple):
    """A continuous range."""

    low: float
    high: float


class Mix(Part):
    """Scenarios that differ in some settings, which are drawn anew for each batch.

    It is a function of a generator, which returns a scenario, or a scenario with its
    SNRs. The settings are drawn independently. The ends of all ranges are checked at
    once.

    Args:
        scenario: The scenario to start from.
        settings: For each config key, one value, a list to choose from, or a range.
            "32:144" is every whole number, "0:2:12" has a step, and "0.0:20.0" is
            continuous. "channel" takes a list of channels, and "pulse" one of pulses or
            their names. "snr_db" is as in `train`: each packet's SNR is uniform from
            the lowest to the highest.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> mix = Mix(uwb.Scenario(), {"system.users": "2:8", "channel.model": [1, 2]})
        >>> 2 <= mix(torch.Generator().manual_seed(0)).system.users <= 8
        True
    """

    _derived = ("_parts",)

    def __init__(self, scenario: Scenario, settings: Mapping[str, Any]) -> None:
        if not isinstance(scenario, Scenario) or not isinstance(settings, Mapping):
            raise InputError(
                "a Mix takes a Scenario and a dict of settings, such as "
                "{'system.users': '32:144'}"
            )
        self.scenario = scenario
        given = dict(flattened(settings))
        self._snr_db: tuple[float, ...] | None = None
        if "snr_db" in given:
            self._snr_db = require_numbers("snr_db", given.pop("snr_db"), *SNR_RANGE_DB)

        known = [field.name for field in fields(scenario)]
        for key in given:
            if _part_name(key) not in known:
                raise unknown_key(key, key, [*known, "snr_db"])
        # Sorted, so that a whole part is chosen before its settings, and the order of
        # the keys decides nothing.
        self._choices = {key: _choices(key, given[key]) for key in sorted(given)}
        # The parts that have been rebuilt, by the original and the changes to it.
        self._parts: dict[tuple[Any, ...], Any] = {}
        self._require_an_effect_of_each_key()

    def __call__(
        self, generator: torch.Generator
    ) -> Scenario | tuple[Scenario, tuple[float, ...]]:
        shares = sampling.uniform(generator, len(self._choices)).tolist()
        scenario = self._scenario_at(shares)
        return scenario if self._snr_db is None else (scenario, self._snr_db)

    def extremes(self) -> Iterator[Scenario]:
        """Yield the scenarios that a detector is checked against.

        They have the ends of the ranges, and the listed values.
        """
        tried = [_shares_to_try(len(choices)) for choices in self._choices.values()]
        combinations = itertools.product(*tried)
        points = list(itertools.islice(combinations, _MOST_TRIED_COMBINATIONS))
        # Each value is also tried by itself, with all other settings at their lowest.
        for place, shares in enumerate(tried):
            for share in shares:
                point = [0.0] * len(tried)
                point[place] = share
                points.append(tuple(point))
        points.append((1.0,) * len(tried))
        points.append((_UNEVEN_SHARE,) * len(tried))
        for distinct_point in dict.fromkeys(points):
            yield self._scenario_at(distinct_point)

    def _require_an_effect_of_each_key(self) -> None:
        """Refuse a key that has no effect in any of the extreme scenarios."""
        idle = [idle_settings(scenario) for scenario in self.extremes()]
        for key in self._choices:
            if all(key in reasons for reasons in idle):
                raise InputError(
                    f"{key} has no effect here, as {idle[0][key]}; change that, or "
                    "leave it out"
                )

    def _scenario_at(self, shares: Sequence[float]) -> Scenario:
        """Return the scenario for a share of each setting, in the order of the keys."""
        values = {
            key: _value_at(self._choices[key], share)
            for key, share in zip(self._choices, shares, strict=True)
        }
        names = sorted({_part_name(key) for key in values})
        try:
            parts = {name: self._part(name, values) for name in names}
            return replace(self.scenario, **parts) if parts else self.scenario
        except InputError as error:
            settings = ", ".join(
                f"{key}={getattr(value, 'name', value)}"
                for key, value in values.items()
            )
            raise InputError(f"at {settings}: {error}") from None

    def _part(self, name: str, values: Mapping[str, Any]) -> Any:
        """Return one part of the scenario, such as its system, with these values."""
        part = values.get(name, getattr(self.scenario, name))
        prefix = f"{name}."
        changes = [
            (key.removeprefix(prefix), value)
            for key, value in values.items()
            if key.startswith(prefix)
        ]
        if not changes:
            return part
        cache_key = (id(part), repr(changes))
        if cache_key not in self._parts:
            if len(self._parts) >= _MOST_CACHED_PARTS:
                self._parts.clear()
            for path, value in changes:
                part = rebuilt(part, path, value, name)
            self._parts[cache_key] = part
        return self._parts[cache_key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_parts": {}}


def _part_name(key: str) -> str:
    """Return the field of a scenario that a dotted key belongs to."""
    return key.partition(".")[0]


def _choices(key: str, given: Any) -> Sequence[Any]:
    """Return the values that a setting may take, as a list or a continuous range."""
    if isinstance(given, str) and ":" in given:
        return _range(key, given)
    is_listed = isinstance(given, list | tuple | range)
    choices: list[Any] = list(given) if is_listed else [given]
    if not choices:
        raise InputError(f"{key} is empty; give at least one value")
    # As objects, so that settings such as "pulse.tau" can be changed in them.
    return list(map(as_pulse_shape, choices)) if key == "pulse" else choices


def _range(key: str, text: str) -> Sequence[Any]:
    """Return the values of a range such as "32:144", "0:2:12" or "0.0:20.0"."""
    has_a_step = text.count(":") > 1
    has_whole_ends = text.replace(":", "").replace("-", "").isdigit()
    if has_a_step or has_whole_ends:
        values = _numbers(key, text)
        return [int(value) if value.is_integer() else value for value in values]
    # Each end is read as a range of one value, for the same checks and messages.
    low, high = (_numbers(key, f"{end}:{end}")[0] for end in text.split(":"))
    if low > high:
        raise InputError(f"{key}={text} is no range; write its lower end first")
    return _Between(low, high)


def _numbers(key: str, text: str) -> tuple[float, ...]:
    return require_numbers(key, text, -_LARGEST_NUMBER, _LARGEST_NUMBER)


def _value_at(choices: Sequence[Any], share: float) -> Any:
    if isinstance(choices, _Between):
        return choices.low + share * (choices.high - choices.low)
    place = int(share * len(choices))
    return choices[min(place, len(choices) - 1)]


def _shares_to_try(count: int) -> list[float]:
    """Return a share for each of a few values, or for the two ends of many.

    A continuous range counts as its two ends.
    """
    if count == 1:
        return [0.0]
    if count == 2 or count > _MOST_TRIED_VALUES:
        return [0.0, 1.0]
    return [(place + 0.5) / count for place in range(count)]
