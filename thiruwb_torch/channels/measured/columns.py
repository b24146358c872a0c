"""Which columns of a table hold responses."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.text_table import TextTable
from thiruwb_torch.channels.measured.fields import AXES, Field, best_form
from thiruwb_torch.channels.measured.names import (
    Meaning,
    meanings,
    of_forward_transmission,
    says_phase,
    with_samples_spelt_out,
)
from thiruwb_torch.channels.measured.response import Reading, listed

_LEAST_SERIES = 4
_SUMMARY = re.compile(r"(?i)((grand )?total|sum|mean|average):?")
# The last number in a name, unless it is that of an S-parameter.
_NUMBER = re.compile(r"(?<!^[sS])(?<![\W_][sS])(?<![\d.])\d+(?:\.\d+)?(?!.*\d)")


@dataclass(frozen=True)
class Choice:
    groups: list[tuple[Meaning, list[int]]]  # the columns of each part of a form
    is_series: bool  # whether they are numbered, as CIR0, CIR1, … are

    @property
    def used(self) -> list[int]:
        return [column for _, members in self.groups for column in members]


class Columns:
    """A table's columns with their meanings. `open` are those that may hold responses."""

    def __init__(self, table: TextTable, path: Path, reading: Reading) -> None:
        self.table, self._is_picked, self._path, self._reading = table, bool(reading.columns), path, reading
        self._names = with_samples_spelt_out(table.header)
        # Letters in their order are labels: this f is no frequency.
        lettered = ",a,b,c," in f",{','.join(table.header).lower()},"
        # The upper line of a header may only group the columns.
        both = zip(table.header, meanings(table.header), meanings(table.lower_header), strict=True)
        self.meanings = [
            Meaning() if lettered and len(name) == 1 else whole if whole.role or lower.role == "index" else lower
            for name, whole, lower in both
        ]
        self.are_named = bool(table.header) and not (lettered and max(map(len, table.header)) <= 2)
        self.meanings = self.meanings or [Meaning()] * len(table.columns)
        self.index = self._counting_columns(reading.layout == "rays")
        rest = [column for column in range(len(table.columns)) if column not in self.index]
        self.open = self._pick(reading.columns, path) if reading.columns else rest

    def first(self, *roles: str) -> int | None:
        return next((column for column, kind in enumerate(self.meanings) if kind.role in roles), None)

    def field(self, kind: Meaning, columns: list[int]) -> Field:
        name = self.table.header[columns[0]] if self.table.header else f"column {self.table.columns[columns[0]]}"
        return Field(name, self.table.values[:, columns], kind)

    def require_numbers(self, used: list[int]) -> None:
        """Refuse a fault in the columns that are used. The others may hold anything."""
        self.table.require_numbers(used, "channel")
        for *others, last in self.table.labels.values():
            if len(others) > 1 and _SUMMARY.fullmatch(last) and last not in others:
                self._reading.doubts.append(
                    f"{self._path}, line {self.table.lines[-1]} is labelled {last}, and "
                    "was read like the others. Remove it if it sums them up, and "
                    "otherwise rename it"
                )
        if cell := self.table.point_that_may_group(used):
            self._reading.doubts.append(
                f"{self._path}: the point in {cell} was taken for a decimal mark. Set "
                "channel.decimal=comma if it groups thousands, and otherwise "
                "channel.decimal=point"
            )

    def require_whole_series(self, used: list[int]) -> None:
        """Doubt a gap in a series, and refuse a member that was taken for labels."""
        stems = set(map(self._stem, used))
        numbers = [self.number(column) or 0 for column in used]
        steps = np.diff(np.unique(numbers))
        if len(steps) and steps.max() > 1.5 * steps.min() and not self._is_picked:
            self._reading.doubts.append(
                f"{self._path}: the numbers of {self.listed(used)} have a gap, which "
                "was closed. Add the missing columns, or name all that are samples in "
                "channel.columns"
            )
        labels = self.table.labels
        spelt = with_samples_spelt_out([*labels, *self.table.header])
        for (name, cells), full_name in zip(labels.items(), spelt, strict=False):
            number = _NUMBER.search(full_name)
            if not number or _NUMBER.sub("*", full_name.lower()) not in stems:
                continue
            is_between = min(numbers) < float(number[0]) < max(numbers)
            if is_between or (any(cells) and not self._is_picked):
                remedy = "" if is_between else ", or leave it out of channel.columns"
                raise InputError(
                    f"{self._path}, line {self.table.lines[0]}: {cells[0][:40]!r} in "
                    f"{name} is not a number; correct that column{remedy}"
                )

    def number(self, column: int) -> float | None:
        found = _NUMBER.search(self._names[column])
        return float(found[0]) if found else None

    def listed(self, columns: list[int]) -> str:
        return listed([self.table.header[column] for column in columns])

    def choose(self, taken: Collection[int] = ()) -> Choice:
        """A numbered series if there is one, and of its columns or of all the fullest form. `taken` have other uses."""
        pool = [column for column in self.open if self.meanings[column].role not in (*AXES, "first_path")]
        pool = [column for column in pool if column not in taken]
        series = self._series([column for column in self.open if self.meanings[column].role != "frequency"])
        pool = series or pool
        if not self._is_picked:
            pool = self._preferred(pool)
        groups: dict[str | None, tuple[Meaning, list[int]]] = {}
        for column in pool:
            kind = Meaning() if self.meanings[column].role in ("index", *AXES) else self.meanings[column]
            first, members = groups.setdefault(kind.role, (kind, []))
            # The same quantity may be there twice, in two units.
            if first.unit == kind.unit or kind.role is None:
                members.append(column)
        chosen = [groups[role] for role in best_form(list(groups))]
        if (self._is_picked or (self._reading.joins_parts and not series)) and len(chosen) < 2 and pool:
            chosen = [(chosen[0][0] if chosen and len(groups) == 1 else Meaning(), pool)]
        return Choice(self._one_series_each(chosen) if series else chosen, bool(series))

    def _preferred(self, pool: list[int]) -> list[int]:
        """Without other S-parameters than S21, and without a mere angle beside a phase."""
        names = [self.table.header[column] for column in pool]
        has_a_phase = any(map(says_phase, names))
        return [
            column
            for column, name, is_forward in zip(pool, names, of_forward_transmission(names), strict=True)
            if is_forward and not (has_a_phase and self.meanings[column].role == "phase" and not says_phase(name))
        ]

    def _one_series_each(self, groups: list[tuple[Meaning, list[int]]]) -> list[tuple[Meaning, list[int]]]:
        """Two series are never one longer response."""
        stems = [self._stem(column) for column in groups[0][1]] if groups else []
        if len(distinct := list(dict.fromkeys(stems))) < 2:
            return groups
        if len(distinct) == 2 and len(groups) == 1 and self._reading.layout == "real_imag":
            halves = np.split(np.array(groups[0][1]), 2)
            return [(Meaning(role), half.tolist()) for role, half in zip(("real", "imag"), halves, strict=True)]
        raise InputError(
            f"{self._path} has several series of columns, {listed(distinct)}; choose with channel.columns, or set "
            "channel.layout=real_imag if two are the real and the imaginary part"
        )

    def _stem(self, column: int) -> str:
        return _NUMBER.sub("*", self._names[column].lower())

    def _series(self, columns: list[int]) -> list[int]:
        """The longest series, and any as long, each in the order of its numbers."""
        members = defaultdict(list)
        for column in columns:
            if (number := self.number(column)) is not None:
                members[self._stem(column)].append((number, column))
        longest = max(map(len, members.values()), default=0)
        if longest < min(_LEAST_SERIES, max(2, len(columns))):
            return []
        return [column for series in members.values() if len(series) == longest for _, column in sorted(series)]

    def _counting_columns(self, in_pairs: bool) -> list[int]:
        found: list[int] = []
        for column, values in enumerate(self.table.values.T[:-1]):
            role = self.meanings[column].role
            counts = role == "index" or (len(values) > 1 and (np.diff(values) == 1).all())
            is_needed = role in (*AXES, "first_path") or (in_pairs and (len(self.meanings) - column) % 2 == 0)
            if is_needed or not counts or (values.real % 1).any():
                break
            found.append(column)
        return found

    def _pick(self, wanted: tuple[str, ...], path: Path) -> list[int]:
        """By name, by pattern, or by the file's own numbers from 1, such as 3 or 4-27."""
        names, numbers, picked = [name.lower() for name in self.table.header], self.table.columns, []
        for entry in map(str.lower, wanted):
            found = [at for at, name in enumerate(names) if name == entry or fnmatch.fnmatchcase(name, entry)]
            if span := re.fullmatch(r"(\d+)(?:-(\d+))?", entry):
                found = [at for at, number in enumerate(numbers) if int(span[1]) <= number <= int(span[2] or span[1])]
            if not found:
                known = self.listed(list(range(len(names)))) or f"{numbers[0]} to {numbers[-1]}"
                raise InputError(f"columns has {entry!r}, but the columns of numbers in {path} are {known}")
            picked += found
        return list(dict.fromkeys(picked))
