"""Spreading codes that the user gives, as arrays or in a file."""

import hashlib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch.link.code_files import ARRAY_NAMES, read_code

RANDOM_CODES = ("long", "short")
_COMPLETE_CODES = ({"hops", "polarity"}, {"signatures"}, {"hops", "signatures"})


@dataclass(frozen=True, eq=False)
class FixedCode:
    """A spreading code that is the same in every packet.

    Attributes:
        hops: Each pulse's chip in its frame, [users, frames, 1, symbols or 1].
        spreading: Each pulse's amplitude, in the same shape. A symbol has unit energy.
        is_even: Whether all frames get the same energy.
    """

    hops: Tensor
    spreading: Tensor
    is_even: bool

    @property
    def name(self) -> str:
        """A label that depends on the code's values, and not on where its file is."""
        content = self.hops.numpy().tobytes() + self.spreading.numpy().tobytes()
        return "fixed " + hashlib.sha256(content).hexdigest()[:12]


def fixed_code(
    code: Any, users: int, frames: int, symbols: int, chips_per_frame: int
) -> FixedCode:
    """Check and normalise the first `users` rows of a file or a mapping of arrays."""
    if isinstance(code, Mapping):
        source = "code"
        arrays = code
    else:
        source = f"code={code}"
        arrays = read_code(code, widths=(frames, symbols * frames))
    given = {
        name: _per_pulse(f"{source}: {name}", arrays[name], users, frames, symbols)
        for name in ARRAY_NAMES
        if name in arrays
    }
    if set(given) not in _COMPLETE_CODES:
        found = ", ".join(map(str, list(arrays)[:8])) or "nothing"
        raise InputError(
            f"{source} must hold hops and polarity, or signatures with or without "
            f"hops; it has {found}"
        )

    hops = given.get("hops", np.zeros(1))
    amplitudes = given["polarity"] if "polarity" in given else given["signatures"]
    hops, amplitudes = np.broadcast_arrays(hops, amplitudes)
    _require_hops(source, hops, chips_per_frame)
    if "polarity" in given and (abs(amplitudes) != 1).any():
        raise InputError(
            f"{source}: polarity must hold only -1 and +1; convert 0/1 values, or "
            "call them signatures"
        )
    amplitudes_of_peak_one = _scaled_to_peak_one(source, amplitudes)
    _warn_if_on_off(source, amplitudes)

    norm = np.linalg.norm(amplitudes_of_peak_one, axis=1, keepdims=True)
    spreading = amplitudes_of_peak_one / norm
    return FixedCode(
        hops=torch.from_numpy(hops.astype(np.int32)),
        spreading=torch.from_numpy(spreading.astype(np.float32)),
        is_even=bool((abs(amplitudes_of_peak_one) == 1).all()),
    )


def _per_pulse(
    name: str, given: Any, users: int, frames: int, symbols: int
) -> np.ndarray:
    """Check an array with a row for each user, and lay it out as in `FixedCode`."""
    if isinstance(given, Tensor):
        if given.requires_grad:
            raise InputError(
                f"{name} cannot be learned through a simulation; detach it, or use it "
                "as a Link's polarity"
            )
        given = given.cpu()
    try:
        values = np.atleast_2d(np.asarray(given))
    except ValueError:
        raise InputError(f"{name} must have rows of one length") from None
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"{name} must hold real, finite numbers")
    widths = (frames, symbols * frames)
    if values.ndim != 2 or len(values) < users or values.shape[1] not in widths:
        raise InputError(
            f"{name} has shape {list(values.shape)}, but needs a row for each of "
            f"system.users={users}, with system.frames_per_symbol={frames} values or "
            f"with {symbols * frames} for a whole packet"
        )
    by_symbol = values[:users].astype(float).reshape(users, 1, -1, frames)
    return by_symbol.transpose(0, 3, 1, 2).copy()


def _require_hops(source: str, hops: np.ndarray, chips_per_frame: int) -> None:
    are_whole = (hops == hops.round()).all()
    if not are_whole or hops.min() < 0 or hops.max() >= chips_per_frame:
        raise InputError(
            f"{source}: hops must be whole numbers from 0 to system.chips_per_frame "
            f"− 1 = {chips_per_frame - 1}, but run from {hops.min():g} to "
            f"{hops.max():g}"
        )


def _scaled_to_peak_one(source: str, amplitudes: np.ndarray) -> np.ndarray:
    """Divide each symbol's amplitudes by their peak, so their norm cannot overflow."""
    peak = abs(amplitudes).max(1, keepdims=True)
    if not peak.all():
        user = int(np.argwhere(peak == 0)[0, 0])
        raise InputError(
            f"{source}: the signature of user {user} is all zeros; remove it"
        )
    return amplitudes / peak


def _warn_if_on_off(source: str, amplitudes: np.ndarray) -> None:
    if np.isin(amplitudes, (0, 1)).all() and not amplitudes.all():
        warnings.warn(
            f"{source} holds only 0 and 1, which are taken as on-off amplitudes: a 0 "
            "sends no pulse. If they are bits that stand for ±1, give 2 * bits - 1",
            stacklevel=3,
        )
