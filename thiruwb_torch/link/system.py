"""The parameters of a time-hopping system, and random links that follow them."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_flag, require_integer, require_number, require_numbers
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.settings import overrides
from thiruwb_torch.channels.base import Channel, checked_draw
from thiruwb_torch.link.codes import RANDOM_CODES, FixedCode, fixed_code
from thiruwb_torch.link.link import Link, is_even, link_of
from thiruwb_torch.link.pulses import Pulses, per_user
from thiruwb_torch.shapes import PerUser

_RANGES = {
    "users": (1, 1024),
    "frames_per_symbol": (1, 4096),
    "chips_per_frame": (1, 10**6),
    "symbols": (1, 10**7),
    "max_delay": (0, 10**7),
    "pilots": (0, 10**7),
}
MAX_POWER_DB = 100


@dataclass(frozen=True, kw_only=True)
class System(Part):
    """How the users transmit. The defaults are those of the paper's BER figures.

    Args:
        users: K, the number of users.
        frames_per_symbol: Nf, the pulses that carry a bit.
        chips_per_frame: Nc, the length of a frame.
        symbols: Each user's symbols in a packet, which keeps its channels and delays throughout.
        guard: Keep the hops short of the frame's end by the channel's length, so that frames do not interfere.
        max_delay: Each user's delay is uniform from 0 to this many chips.
        code: "long" for random hops and polarities, "short" for one symbol's repeated, or a file or dict with `hops`
            and `polarity`, or real `signatures`, as [users, frames].
        interferer_db: The power of each other user over that of user 0.
        powers_db: Each user's power, in place of `interferer_db`. A tensor passes gradients through `simulate`.
        pilots: How many of each user's symbols come first and are known to the receiver.

    Examples:
        >>> from thiruwb_torch import Ieee3a
        >>> link = System(users=3, symbols=10).draw_link(Ieee3a(1), 4, torch.Generator().manual_seed(0))
        >>> link.hops.shape
        torch.Size([4, 3, 50])
    """

    users: int = 5
    frames_per_symbol: int = 5
    chips_per_frame: int = 250
    symbols: int = 200
    guard: bool = True
    max_delay: int = 0
    code: str | os.PathLike[str] | Mapping[str, Any] = "long"
    interferer_db: float = 10.0
    powers_db: Sequence[float] | PerUser | None = None
    pilots: int = 0

    _derived = ("_code",)

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            object.__setattr__(self, name, require_integer(name, getattr(self, name), low, high))
        require_flag("guard", self.guard)
        if self.pilots >= self.symbols:
            raise InputError(f"pilots={self.pilots} leaves none of the {self.symbols} symbols for data; send fewer")
        if not (isinstance(self.code, str) and self.code in RANDOM_CODES):
            sizes = (self.users, self.frames_per_symbol, self.symbols, self.chips_per_frame)
            object.__setattr__(self, "_code", fixed_code(self.code, *sizes))
        require_number("interferer_db", self.interferer_db, -MAX_POWER_DB, MAX_POWER_DB)
        if self.powers_db is not None:
            powers = require_numbers("powers_db", listed_powers(self), -MAX_POWER_DB, MAX_POWER_DB)
            if len(powers) != self.users:
                raise InputError(f"powers_db has {len(powers)} values for {self.users} users; give one for each user")
            if not (isinstance(self.powers_db, Tensor) and self.powers_db.requires_grad):
                object.__setattr__(self, "powers_db", powers)

    def draw_link(self, channel: Channel, batch: int, generator: torch.Generator) -> Link:
        """Draw the link of `batch` packets on the generator's device. Sweeps and training use a subclass's version."""
        batch = require_integer("batch", batch)
        require_room_for_code(self, channel.taps)
        taps = draw_taps(self, channel, batch, generator)
        users, frames, symbols = code_shape(self)
        codes = sampling.integers(generator, 2 * hop_positions(self, channel.taps), users, frames, batch, symbols)
        delays = sampling.integers(generator, self.max_delay + 1, batch, users)
        return replace(link_of(coded_pulses(self, channel.taps, codes, delays), taps))

    def _stated(self) -> dict[str, Any]:
        code, own = given_code(self), type(self).__name__ if draws_own_links(self) else None
        return {"code": code.name if code else self.code, "powers_db": listed_powers(self), "draw_link": own}


def given_code(system: System) -> FixedCode | None:
    return getattr(system, "_code", None)


def listed_powers(system: System) -> Sequence[float] | None:
    """`powers_db` as numbers, as they are now."""
    return system.powers_db.flatten().tolist() if isinstance(system.powers_db, Tensor) else system.powers_db


def require_room_for_code(system: System, taps: int) -> None:
    if (code := given_code(system)) and (hop := int(code.hops.max())) >= hop_positions(system, taps):
        raise InputError(
            f"system.code has a hop of {hop}, inside the guard for {taps} taps; raise system.chips_per_frame to "
            f"{hop + taps + 1}, or set system.guard=false"
        )


def hop_positions(system: System, taps: int) -> int:
    if not system.guard:
        return system.chips_per_frame
    if system.chips_per_frame <= taps:
        raise InputError(
            f"a guard needs system.chips_per_frame ({system.chips_per_frame}) above the channel's {taps} taps; "
            "raise it, lower channel.taps, or set system.guard=false"
        )
    return system.chips_per_frame - taps


def offset_reach(system: System, taps: int) -> int:
    """The most by which two pulses' offsets in their frames can differ."""
    return hop_positions(system, taps) - 1 + system.max_delay


def packet_chips(system: System, taps: int) -> int:
    """The most chips that a packet can fill."""
    return system.symbols * system.frames_per_symbol * system.chips_per_frame + system.max_delay + taps - 1


def user_energies(system: System) -> list[float]:
    """Each user's energy per bit. That of user 0 is 1, which fixes the SNR axis."""
    powers_db = listed_powers(system) or [0.0] + (system.users - 1) * [system.interferer_db]
    return [10 ** ((power - powers_db[0]) / 10) for power in powers_db]


def user_amplitudes(system: System, device: torch.device) -> Tensor:
    if isinstance(system.powers_db, Tensor):
        powers_db = system.powers_db.flatten().cpu().double()
        energies = (10 ** ((powers_db - powers_db[0]) / 10)).float().to(device)
    else:
        energies = torch.tensor(user_energies(system), device=device, dtype=torch.float32)
    return energies.sqrt()


def draw_taps(system: System, channel: Channel, batch: int, generator: torch.Generator) -> Tensor:
    return checked_draw(channel, batch, system.users, generator) * user_amplitudes(system, generator.device)[:, None]


def code_shape(system: System) -> tuple[int, int, int]:
    """Users, frames and symbols that have hops and polarities of their own."""
    return system.users, system.frames_per_symbol, system.symbols if system.code == "long" else 1


def coded_pulses(system: System, taps: int, codes: Tensor, delays: Tensor, drawn_by_subclass: bool = False) -> Pulses:
    """From delays [batch, users] and a code for each pulse: twice its hop, plus 1 for a positive polarity."""
    shape, timing = (*codes.shape[:3], system.symbols), (system.chips_per_frame, offset_reach(system, taps))
    if (code := given_code(system)) and not drawn_by_subclass:
        offset, spreading = code.hops.to(delays.device) + per_user(delays), code.spreading.to(delays.device)
        return Pulses(
            offset.expand(shape).contiguous(),
            # A copy, so that no detector is handed the system's own tensor.
            spreading.expand(shape).clone(memory_format=torch.contiguous_format),
            *timing,
            code.is_even,
            delays=delays,
        )
    codes, amplitude = materialise(codes.contiguous()), 1 / math.sqrt(system.frames_per_symbol)
    spreading = (codes & 1).float().mul_(2 * amplitude).sub_(amplitude).expand(shape).contiguous()
    offset = (codes >> 1).add_(materialise(per_user(delays))) if system.max_delay else codes >> 1
    return Pulses(offset.expand(shape).contiguous(), spreading, *timing, delays=delays)


def draws_own_links(system: System) -> bool:
    return overrides(system, System, "draw_link")


def draw_own_link(system: System, channel: Channel, batch: int, generator: torch.Generator) -> tuple[Tensor, ...]:
    """A subclass's link as taps, codes [batch, users, frames, symbols] and delays. It must keep to its settings."""
    link, name = system.draw_link(channel, batch, generator), f"{type(system).__name__}.draw_link"
    if not isinstance(link, Link) or overrides(link, Link, "transmit") or overrides(link, Link, "random_noise"):
        raise InputError(f"{name} must return a plain Link, since a simulation never makes its chips")
    found = (link.batch, link.users, link.symbols, link.frames_per_symbol, link.chips_per_frame, link.taps.shape[2])
    stated = (batch, system.users, system.symbols, system.frames_per_symbol, system.chips_per_frame, channel.taps)
    if found != stated:
        raise InputError(f"{name} gave (batch, users, symbols, Nf, Nc, taps) = {found}; its settings say {stated}")
    delays = link.hops.new_zeros(batch, system.users) if link.delays is None else link.delays
    if int(link.hops.max()) >= hop_positions(system, channel.taps):
        raise InputError(f"{name} gave a hop of {int(link.hops.max())}, inside the guard; set system.guard=false")
    if int(delays.max()) > system.max_delay:
        raise InputError(f"{name} gave a delay of {int(delays.max())}; raise system.max_delay to its longest")
    if not is_even(link):
        raise InputError(f"{name} gave a polarity other than ±1; give real signatures as system.code instead")
    codes = (2 * link.hops + (link.polarity > 0)).unflatten(2, (system.symbols, -1)).mT
    taps = link.taps.to(torch.complex64 if link.taps.is_complex() else torch.float32)
    return tuple(values.to(generator.device) for values in (taps, codes.int(), delays.int()))
