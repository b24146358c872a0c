"""A distribution of scenarios, given by ranges of their settings."""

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
from thiruwb_torch.simulation.scenario import Scenario, idle_settings

_MOST_KEPT_PARTS, _MOST_TRIED_VALUES, _MOST_COMBINATIONS = 512, 16, 64


class _Between(NamedTuple):
    low: float
    high: float


class Mix(Part):
    """Scenarios that differ from one in some settings, which are drawn anew and independently for each batch.

    It is a function of a generator, which returns a scenario, or a scenario with its SNRs. The ends of all ranges are
    checked at once.

    Args:
        scenario: The scenario to start from.
        settings: For each config key, one value, a list to choose from, or a range. "32:144" is every whole number,
            "0:2:12" has a step, and "0.0:20.0" is continuous. "channel" takes a list of channels. "snr_db" is as in
            `train`: each packet's SNR is uniform from the lowest to the highest.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> mix = Mix(uwb.Scenario(), {"system.users": "2:8", "channel.model": [1, 2]})
        >>> 2 <= mix(torch.Generator().manual_seed(0)).system.users <= 8
        True
    """

    _derived = ("_parts",)

    def __init__(self, scenario: Scenario, settings: Mapping[str, Any]) -> None:
        if not isinstance(scenario, Scenario) or not isinstance(settings, Mapping):
            raise InputError("a Mix takes a Scenario and a dict of settings, such as {'system.users': '32:144'}")
        self.scenario, given = scenario, dict(flattened(settings))
        self._snr_db = require_numbers("snr_db", given.pop("snr_db"), *SNR_RANGE_DB) if "snr_db" in given else None
        known = [field.name for field in fields(scenario)]
        for key in (key for key in given if key.partition(".")[0] not in known):
            raise unknown_key(key, key, [*known, "snr_db"])
        # Sorted, so that a whole part is chosen before its settings, and the order of the keys decides nothing.
        self._choices = {key: _choices(key, given[key]) for key in sorted(given)}
        self._parts: dict[tuple[Any, ...], Any] = {}
        idle = [idle_settings(one) for one in self.extremes()]
        for key in (key for key in self._choices if all(key in reasons for reasons in idle)):
            raise InputError(f"{key} has no effect here, as {idle[0][key]}; change that, or leave it out")

    def __call__(self, generator: torch.Generator) -> Scenario | tuple[Scenario, tuple[float, ...]]:
        shares = dict(zip(self._choices, sampling.uniform(generator, len(self._choices)).tolist(), strict=True))
        scenario = self._at(shares)
        return scenario if self._snr_db is None else (scenario, self._snr_db)

    def extremes(self) -> Iterator[Scenario]:
        """Yield the scenarios that a detector is checked against: the ends of the ranges, and the listed values."""
        counts = {key: len(choices) for key, choices in self._choices.items()}
        tried = {
            key: [(place + 0.5) / count for place in range(count)]
            if 2 < count <= _MOST_TRIED_VALUES
            else [0.0, 1.0][:count]
            for key, count in counts.items()
        }
        together = itertools.islice(itertools.product(*tried.values()), _MOST_COMBINATIONS)
        alone = ({**dict.fromkeys(tried, 0.0), key: share}.values() for key in tried for share in tried[key])
        for shares in dict.fromkeys(map(tuple, [*together, *alone, [1.0] * len(tried), [1 / math.e] * len(tried)])):
            yield self._at(dict(zip(tried, shares, strict=True)))

    def _at(self, shares: Mapping[str, float]) -> Scenario:
        """Return the scenario that lies so far, from 0 to 1, along each setting's values."""
        values = {key: _chosen(self._choices[key], share) for key, share in shares.items()}
        try:
            heads = {key.partition(".")[0] for key in values}
            parts = {head: self._part(head, values) for head in sorted(heads)}
            return replace(self.scenario, **parts) if parts else self.scenario
        except InputError as error:
            at = ", ".join(f"{key}={getattr(value, 'name', value)}" for key, value in values.items())
            raise InputError(f"at {at}: {error}") from None

    def _part(self, head: str, values: Mapping[str, Any]) -> Any:
        part = values.get(head, getattr(self.scenario, head))
        changes = [(key.partition(".")[2], value) for key, value in values.items() if key.startswith(f"{head}.")]
        if changes and (known := (id(part), repr(changes))) not in self._parts:
            if len(self._parts) >= _MOST_KEPT_PARTS:
                self._parts.clear()
            for path, value in changes:
                part = rebuilt(part, path, value, head)
            self._parts[known] = part
        return self._parts[known] if changes else part

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_parts": {}}


def _choices(key: str, given: Any) -> Sequence[Any]:
    if isinstance(given, str) and ":" in given:
        if given.count(":") == 1 and not given.replace(":", "").replace("-", "").isdigit():
            low, high = (require_numbers(key, f"{end}:{end}", -1e18, 1e18)[0] for end in given.split(":"))
            if low > high:
                raise InputError(f"{key}={given} is no range; write its lower end first")
            return _Between(low, high)
        return [int(value) if value.is_integer() else value for value in require_numbers(key, given, -1e18, 1e18)]
    if not (choices := list(given) if isinstance(given, list | tuple | range) else [given]):
        raise InputError(f"{key} is empty; give at least one value")
    return choices


def _chosen(choices: Sequence[Any], share: float) -> Any:
    if isinstance(choices, _Between):
        return choices.low + share * (choices.high - choices.low)
    return choices[min(int(share * len(choices)), len(choices) - 1)]
