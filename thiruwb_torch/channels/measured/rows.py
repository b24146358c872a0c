"""Tables with a row for each tap or ray: which rows belong to one response, and in which order."""

import re
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.channels.measured.columns import Columns
from thiruwb_torch.channels.measured.fields import AXES
from thiruwb_torch.channels.measured.names import says_delay, tells_rays_apart, tells_responses_apart
from thiruwb_torch.channels.measured.response import Reading, listed

PADDING = -1
_LONGEST = 2**20
_TAP = re.compile("(?i)tap|bin|sample")


class Rows:
    """The columns that order a table's rows: `keys` tell responses apart, and `counter` numbers the rows of one."""

    def __init__(self, columns: Columns, path: Path, reading: Reading) -> None:
        self._columns, self._path, self._reading = columns, path, reading
        table = columns.table
        self._by_name = {name: np.array(cells) for name, cells in table.labels.items()}
        self._by_name |= dict(zip(table.header, table.values.real.T, strict=True))
        self.counter = self._counter()
        self.keys = list(filter(self._is_key, self._by_name)) if reading.group_by is None else self._named_keys()
        self.taken = [at for at, name in enumerate(table.header) if name in self.keys or at == self.counter]

    def by_response(self, axis: int | None, used: list[int]) -> np.ndarray:
        """Return the rows of each response, as [places, responses], with PADDING where it has none."""
        values = self._columns.table.values.real
        for key in self.keys:
            if self._by_name[key].dtype.kind == "f" and not np.isfinite(self._by_name[key]).all():
                line = self._columns.table.lines[int(np.isfinite(self._by_name[key]).argmin())]
                raise InputError(
                    f"{self._path}, line {line}: {key} is no number, so the row is no response's; correct it"
                )
            self._refuse_merged_cells(key)
        codes = [np.unique(self._by_name[key], return_inverse=True)[1] for key in self.keys]
        groups = _split(np.arange(len(values)), np.transpose(codes)) if codes else [np.arange(len(values))]
        if self.keys:
            self._reading.notes.append(f"told {len(groups)} responses apart by {listed(self.keys)} (channel.group_by)")
        for column in (axis, self.counter):
            if column is not None:
                groups = [part for rows in groups for part in _at_repeats(rows, values[rows, column])]
        if axis is None and self.counter is not None:
            groups = list(map(self._in_place, groups))
        if self._reading.group_by is None and (axis is not None or self.counter is None):
            self._doubt_other_keys(groups, axis, used)
        longest = max(map(len, groups))
        return np.transpose([np.pad(rows, (0, longest - len(rows)), constant_values=PADDING) for rows in groups])

    def _refuse_merged_cells(self, key: str) -> None:
        """A spreadsheet saves a merged cell in its first row, and blanks below it."""
        table = self._columns.table
        is_filled = np.array([cell != "" for cell in table.labels.get(key, [""])])
        stands_alone = not (is_filled[1:] & is_filled[:-1]).any()
        if is_filled[0] and stands_alone and not is_filled.all():
            raise InputError(
                f"{self._path}, line {table.lines[1]}: {key} is blank, as below a merged "
                "cell, so the row is no response's; repeat it in every row"
            )

    def _counter(self) -> int | None:
        columns, ranked = self._columns, []
        has_delays = any(kind.role in AXES and not self._may_stamp(at) for at, kind in enumerate(columns.meanings))
        for at, (name, values) in enumerate(zip(columns.table.header, columns.table.values.real.T, strict=True)):
            may_count = columns.meanings[at].role == "index" or at in columns.index
            if not may_count or (values % 1).any() or name in (self._reading.group_by or ()):
                continue
            counts_up = len(values) < 2 or (np.diff(values) == 1).mean() > 0.5
            rank = 0 if has_delays else 2 if re.search("(?i)tap|bin", name) else int("sample" in name.lower())
            if counts_up or (rank and values.min() >= 0 and len(columns.meanings) > 1):
                ranked.append((rank, _repeats(values), at))
        return max(ranked)[-1] if ranked else None

    def _is_key(self, name: str) -> bool:
        header, values = self._columns.table.header, self._by_name[name]
        at = header.index(name) if name in header else None
        role = None if at is None else self._columns.meanings[at].role
        if (at is not None and at == self.counter) or not _repeats(values) or re.search(r"\d", name):
            return False
        if at is not None and role == "time":
            others = sum(kind.role in AXES for kind in self._columns.meanings) - 1
            return self._may_stamp(at) and (others > 0 or self.counter is not None)
        return (role == "index" and not tells_rays_apart(name)) or (role is None and tells_responses_apart(name))

    def _may_stamp(self, column: int) -> bool:
        """Whether a time may be a measurement's: it repeats, and stays put or does not follow the taps' numbers."""
        columns, (role, unit) = self._columns, self._columns.meanings[column]
        values = columns.table.values.real
        if role != "time" or says_delay(columns.table.header[column]) or not _repeats(values[:, column]):
            return False
        taps = [
            at
            for at, name in enumerate(columns.table.header)
            if _TAP.search(name) and columns.meanings[at].role == "index"
        ]
        is_free = len(np.unique(values[:, [column, *taps]], axis=0)) > len(np.unique(values[:, column]))
        return _is_in_blocks(values[:, column]) or (unit in (None, "s", "ms") and is_free)

    def _named_keys(self) -> list[str]:
        known = {name.lower(): name for name in self._by_name}
        for name in self._reading.group_by or ():
            if name.lower() not in known:
                raise InputError(f"group_by has {name!r}, but the columns of {self._path} are {listed(list(known))}")
        return [known[name.lower()] for name in self._reading.group_by or ()]

    def _in_place(self, rows: np.ndarray) -> np.ndarray:
        """In the counter's order. Taps that it skips are zeros."""
        assert self.counter is not None
        name, numbers = self._columns.table.header[self.counter], self._columns.table.values.real[rows, self.counter]
        if len(np.unique(numbers)) < len(numbers):
            raise InputError(
                f"{self._path}: {name} repeats within what was taken for one response; set channel.group_by to the "
                "columns that tell the responses apart"
            )
        if not _TAP.search(name) or np.ptp(numbers) > _LONGEST:
            return rows
        places = (numbers - numbers.min()).astype(int)
        placed = np.full(places.max() + 1, PADDING)
        placed[places] = rows
        if len(placed) > len(rows):
            self._reading.notes.append(f"took the numbers that {name} skips as zeros")
        return placed

    def _doubt_other_keys(self, groups: list[np.ndarray], axis: int | None, used: list[int]) -> None:
        header, meanings = self._columns.table.header, self._columns.meanings
        known = [name for at, name in enumerate(header) if at in (*used, *self.taken) or meanings[at].role]
        rows = max(groups, key=len)
        steps = np.diff(self._columns.table.values.real[rows, axis]) if axis is not None else np.zeros(1)
        if len(steps) and (steps > 0).all():
            return
        for name, values in self._by_name.items():
            if (
                name not in known
                and not tells_rays_apart(name)
                and _repeats(values[rows])
                and (axis is not None or _is_in_blocks(values[rows]))
            ):
                self._reading.doubts.append(
                    f"{self._path}: rows that differ in {name} were taken as one response. If they are several set "
                    f"channel.group_by=[{','.join([*self.keys, name])}], and otherwise [{','.join(self.keys)}]"
                )


def _repeats(values: np.ndarray) -> bool:
    """Whether a column has several values, and has them in more than one row."""
    return 1 < len(np.unique(values)) <= 0.75 * len(values)


def _is_in_blocks(values: np.ndarray) -> bool:
    return _repeats(values) and (values[1:] != values[:-1]).sum() + 1 == len(np.unique(values))


def _split(rows: np.ndarray, keys: np.ndarray) -> list[np.ndarray]:
    """The rows of each key, in the order in which the keys first appear."""
    _, first, code, counts = np.unique(keys, True, True, True, axis=0)
    parts = np.split(rows[code.ravel().argsort(kind="stable")], counts.cumsum()[:-1])
    return [parts[at] for at in first.argsort()]


def _at_repeats(rows: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """Split responses that no key tells apart, but whose times or numbers start again."""
    distinct, counts = np.unique(places, return_counts=True)
    if len(distinct) > 1 and counts.min() == counts.max() > 1:
        return [np.sort(one) for one in rows[places.argsort(kind="stable")].reshape(len(distinct), -1).T]
    restarts = np.flatnonzero(np.diff(places) <= 0) + 1
    if len(restarts) and (places[restarts] == places[0]).all() and (places[restarts - 1] > places[0]).any():
        return np.split(rows, restarts)
    return [rows]
