"""Which named arrays of a file make up its responses, and what that leaves out."""

import fnmatch
from pathlib import Path

import numpy as np

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.files.arrays import Variable
from thiruwb_torch.channels.measured.delays import placements
from thiruwb_torch.channels.measured.fields import AXES, best_form
from thiruwb_torch.channels.measured.names import Meaning, meanings, of_forward_transmission, says_delay, says_phase
from thiruwb_torch.channels.measured.response import NoChannel, Reading, listed
from thiruwb_torch.channels.measured.shape import could_hold_responses, decays, lines_along
from thiruwb_torch.channels.measured.units import gives_another_period


def cells_of(value: Variable, leader: Variable) -> list[np.ndarray]:
    """Return a variable's cells. One without any serves each of the leader's."""
    if isinstance(value, list):
        return value
    return [value] * len(leader) if isinstance(leader, list) else [value]


def last_name(name: str) -> str:
    return name.rpartition(".")[2]


class Arrays:
    """A file's variables with their meanings."""

    def __init__(self, variables: dict[str, Variable], path: Path, reading: Reading) -> None:
        self._variables, self._path, self._reading = variables, path, reading
        # A .npy file's one array has no name of its own.
        self.are_named = path.suffix.lower() != ".npy"
        names = list(dict.fromkeys(map(last_name, variables)))
        by_name = dict(zip(names, meanings(names), strict=True))
        self.meanings = {name: by_name[last_name(name)] if self.are_named else Meaning() for name in variables}
        arrays = [name for name, value in variables.items() if (value if isinstance(value, list) else value.size > 1)]
        self._arrays = arrays or [name for name, value in variables.items() if np.size(value)]

    def readings(self) -> list[tuple[list[str], str | None]]:
        """Return each set of arrays that is read together: its one or two parts, and its times or frequencies."""
        if not self._arrays:
            raise NoChannel(f"{self._path} holds no numeric array; save the responses as [responses, taps]")
        wanted = self._reading.variable or ()
        sets = [self._named_parts(wanted)] if len(wanted) > 1 else list(map(self._parts, self._leaders(*wanted)))
        found = [(parts, self._axis(parts[0])) for parts in sets]
        used = [name for parts, axis in found for name in (*parts, axis) if name is not None]
        unused = [name for name in self._arrays if name not in used]
        if len(used) > 1 or unused:
            left = f", and not {listed(unused)}" * bool(unused)
            self._reading.notes.append(f"used {listed(used)}{left} (channel.variable)")
        for parts, axis in found:
            self._doubt_a_lone_part(parts)
            for name in self._siblings(parts[0]):
                if name not in used and (doubt := self._doubt(name, parts, axis)):
                    self._reading.doubts.append(f"{self._path}: {name} was not used, but {doubt}")
        return found

    def _doubt_a_lone_part(self, parts: list[str]) -> None:
        name = last_name(parts[0])
        role = self.meanings[parts[0]].role
        is_part = role in ("phase", "imag") or (role == "time" and says_delay(name))
        if is_part and not self._reading.variable:
            self._reading.doubts.append(
                f"{self._path}: {name} was read as responses, but its name says that it is only a part of them. "
                f"Give the folder of all the parts and channel.join_files=true, or else set channel.variable={parts[0]}"
            )

    def _doubt(self, name: str, parts: list[str], axis: str | None) -> str | None:
        role, values = self.meanings[name].role, self._first(name)
        chip_ns = self._reading.chip_ns
        is_untimed = not (axis or self._reading.sample_period_ns or self._reading.frequency_step_mhz)
        if is_untimed and values.size == 1 and gives_another_period(last_name(name), values.item(), chip_ns):
            return f"is {values.item():g}, and may say how far apart the samples are. Set channel.sample_period_ns"
        if name not in self._arrays:
            return None
        is_as_long = values.size == max(self._first(parts[0]).shape, default=1)
        if is_untimed and role == "time" and (says_delay(last_name(name)) or is_as_long):
            return (
                f"may hold the delays of {parts[0]}. If so save the two in one shape and set channel.delay_unit_ns, "
                "and if those are samples set channel.sample_period_ns"
            )
        if len(parts) == 2 or self._reading.joins_parts or np.iscomplexobj(self._first(parts[0])):
            return None
        is_like_it = self._is_alike(name, parts[0]) and could_hold_responses(values) and (values.real < 0).any()
        is_named_part = role in ("real", "imag", "phase") and values.size > 1
        if not self._reading.variable and (is_named_part or (role is None and is_like_it)):
            return f"may be part of {parts[0]}. Set channel.variable=[{parts[0]},{name}], or to the one array to use"
        return None

    def _named_parts(self, wanted: tuple[str, ...]) -> list[str]:
        if len(wanted) != 2 or not set(wanted) <= set(self._arrays) or not self._is_alike(*wanted):
            raise InputError(
                f"a list in variable must name two arrays of one shape, the real and the imaginary part; {self._path} "
                f"has {listed(self._arrays)}"
            )
        if self.meanings[wanted[1]].role != "phase":
            self.meanings |= dict(zip(wanted, (Meaning("real"), Meaning("imag")), strict=True))
        return list(wanted)

    def _leaders(self, wanted: str | None = None) -> list[str]:
        """Those asked for, or the one that names and sizes leave. A struct stands for the best of its fields."""
        arrays = self._arrays
        if wanted in arrays or (wanted is None and len(arrays) == 1):
            return [wanted or arrays[0]]
        patterns = ["*"] if wanted is None else [wanted, wanted + ".*"]
        pool = [name for name in arrays if any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns)]
        pool = [name for name, belongs in zip(pool, of_forward_transmission(pool), strict=True) if belongs]
        form = best_form([self.meanings[name].role for name in pool])
        found = [name for name in pool if form and self.meanings[name].role == form[0]]
        found = [name for name in found if "s21" in name.lower()] or found
        if len(found) == 1 or (found and wanted and "*" in wanted):
            return found
        problem = "holds several arrays" if wanted is None or found else f"has no array {wanted!r}"
        kind = InputError if any(could_hold_responses(self._first(name)) for name in arrays) else NoChannel
        raise kind(
            f"{self._path} {problem}; set channel.variable to one of {', '.join((found or arrays)[:20])}, to a pattern "
            "with *, or to a list of the real and the imaginary part"
        )

    def _parts(self, name: str) -> list[str]:
        """An array with the one in the same struct that completes it."""
        role, alike = self.meanings[name].role, [one for one in self._siblings(name) if self._is_alike(one, name)]
        is_complex = any(map(np.iscomplexobj, cells_of(self._variables[name], self._variables[name])))
        wanted = {"real": "imag", "imag": "real"}.get(role or "", None if is_complex else "phase")
        peers = [other for other in self._variables if other in (name, *alike) and self.meanings[other].role == role]
        partners = [other for other in alike if wanted and self.meanings[other].role == wanted]
        partners = [other for other in partners if says_phase(last_name(other))] or partners
        if not partners:
            return [name]
        partner = partners[peers.index(name) if len(partners) == len(peers) else 0]
        return [partner, name] if role == "imag" else [name, partner]

    def _axis(self, name: str) -> str | None:
        return next((other for other in self._siblings(name) if self._is_axis(other, name)), None)

    def _is_axis(self, other: str, name: str) -> bool:
        kind, unit = self.meanings[other]
        if kind not in AXES or (kind == "time" and self._reading.sample_period_ns is not None):
            return False
        axis, values = self._first(other), self._first(name)
        if len(_shapes(self._variables[other])) not in (1, len(_shapes(self._variables[name]))):
            return False
        is_alike = self._is_alike(other, name)
        fits = is_alike or (axis.size > 1 and bool(placements(axis.shape, values.shape)))
        if not fits or kind == "frequency":
            return fits
        has_no_unit = unit is None and self._reading.delay_unit_ns is None
        if has_no_unit and (np.diff(axis.ravel()) == 1).all() and axis.size > 1:
            return False  # These only number the samples.
        longest = int(np.argmax(values.shape or (1,)))
        if is_alike or values.shape[longest] in axis.shape:
            return True
        # Beside samples that die away along another axis, these times stamp the responses.
        return says_delay(last_name(other)) and not decays(np.abs(np.nan_to_num(lines_along(values, longest))).mean(0))

    def _siblings(self, name: str) -> list[str]:
        return [
            other for other in self._variables if other != name and other.rpartition(".")[0] == name.rpartition(".")[0]
        ]

    def _first(self, name: str) -> np.ndarray:
        value = self._variables[name]
        return next((cell for cell in cells_of(value, value) if cell.size), np.zeros(0))

    def _is_alike(self, one: str, other: str) -> bool:
        return _shapes(self._variables[one]) == _shapes(self._variables[other])


def _shapes(value: Variable) -> list[tuple[int, ...]]:
    return [cell.squeeze().shape for cell in cells_of(value, value)]
