"""The parameters of a time-hopping system, and random links that follow them."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_flag,
    require_integer,
    require_number,
    require_numbers,
)
from thiruwb_torch._support.description.compare import PAPERS_RECEIVER
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.settings import overrides
from thiruwb_torch.channels.base import Channel, checked_draw
from thiruwb_torch.channels.layout import MAX_ANTENNAS, MAX_SAMPLES_PER_CHIP
from thiruwb_torch.channels.pulse_shapes import PulseShape, as_pulse_shape
from thiruwb_torch.channels.sampled import as_sampled, sampling_of
from thiruwb_torch.link.codes import RANDOM_CODES, FixedCode, fixed_code
from thiruwb_torch.link.link import Link, delays_or_zeros, is_even, link_of
from thiruwb_torch.link.pulses import Pulses, per_user
from thiruwb_torch.shapes import PerUser

_RANGES = {
    "users": (1, 1024),
    "frames_per_symbol": (1, 4096),
    "chips_per_frame": (1, 10**6),
    "symbols": (1, 10**7),
    "max_delay": (0, 10**7),
    "pilots": (0, 10**7),
    "antennas": (1, MAX_ANTENNAS),
    "samples_per_chip": (1, MAX_SAMPLES_PER_CHIP),
}
MAX_POWER_DB = 100
TIMINGS = ("chip", "continuous")


@dataclass(frozen=True, kw_only=True)
class System(Part):
    """How the users transmit. The defaults are those of the paper's BER figures.

    Args:
        users: K, the number of users.
        frames_per_symbol: Nf, the pulses that carry a bit.
        chips_per_frame: Nc, the length of a frame.
        symbols: Each user's symbols in a packet, which keeps its channels and delays
            throughout.
        guard: Keep the hops short of the frame's end by the channel's length, so that
            frames do not interfere.
        max_delay: Each user's delay is uniform from 0 to this many chips.
        code: "long" for random hops and polarities, "short" for one symbol's repeated,
            or a file or dict with `hops` and `polarity`, or real `signatures`, as
            [users, frames].
        interferer_db: The power of each other user over that of user 0.
        powers_db: Each user's power, in place of `interferer_db`. A tensor passes
            gradients through `simulate`.
        pilots: How many of each user's symbols come first and are known to the
            receiver.
        antennas: The receiver's antennas. The SNR is the total over all of them.
        samples_per_chip: The samples that each antenna takes of a chip.
        timing: With "chip", every pulse starts on the receiver's chip clock. With
            "continuous", each user is also off it by up to half a chip either way.

    Examples:
        >>> from thiruwb_torch import Ieee3a
        >>> system = System(users=3, symbols=10)
        >>> link = system.draw_link(Ieee3a(1), 4, torch.Generator().manual_seed(0))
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
    antennas: int = 1
    samples_per_chip: int = 1
    timing: str = "chip"

    _derived = ("_code", *PAPERS_RECEIVER)

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = require_integer(name, getattr(self, name), low, high)
            object.__setattr__(self, name, value)
        require_flag("guard", self.guard)
        require_choice("timing", self.timing, TIMINGS)
        if self.pilots >= self.symbols:
            raise InputError(
                f"pilots={self.pilots} leaves none of the {self.symbols} symbols for "
                "data; send fewer"
            )
        is_random = isinstance(self.code, str) and self.code in RANDOM_CODES
        if not is_random:
            code = fixed_code(
                self.code,
                users=self.users,
                frames=self.frames_per_symbol,
                symbols=self.symbols,
                chips_per_frame=self.chips_per_frame,
            )
            object.__setattr__(self, "_code", code)
        _require_no_scattered_tensors(self)
        require_number("interferer_db", self.interferer_db, -MAX_POWER_DB, MAX_POWER_DB)
        if self.powers_db is not None:
            object.__setattr__(self, "powers_db", _checked_powers(self))

    def draw_link(
        self,
        channel: Channel,
        batch: int,
        generator: torch.Generator,
        *,
        pulse: str | PulseShape = "sinc",
    ) -> Link:
        """Draw the link of `batch` packets on the generator's device.

        `pulse` is as in `Scenario`. If a subclass overrides this, sweeps and training
        use its version.
        """
        batch = require_integer("batch", batch)
        channel = as_received_by(self, channel, as_pulse_shape(pulse))
        layout = sampling_of(channel)
        chips = channel.taps // layout.stride
        require_room_for_code(self, chips)
        taps = draw_taps(self, channel, batch, generator)
        users, frames, symbols = code_shape(self)
        choices = 2 * hop_positions(self, chips)  # a hop and a polarity
        codes = sampling.integers(generator, choices, users, frames, batch, symbols)
        delays = sampling.integers(generator, self.max_delay + 1, batch, users)
        pulses = coded_pulses(self, chips, codes, delays)._sampled(layout)
        return replace(link_of(pulses, taps))  # `replace` runs the checks of a Link

    def _stated(self) -> dict[str, Any]:
        code = given_code(self)
        receiver = {
            name: getattr(self, name)
            for name, usual in PAPERS_RECEIVER.items()
            if getattr(self, name) != usual
        }
        return {
            "code": code.name if code else self.code,
            "powers_db": listed_powers(self),
            "draw_link": type(self).__name__ if draws_own_links(self) else None,
            **receiver,
        }


def as_received_by(system: System, channel: Channel, pulse: PulseShape) -> Channel:
    """Return the channel whose taps are the samples of this system's receiver."""
    is_off_the_clock = system.timing == "continuous"
    return as_sampled(
        channel, pulse, system.antennas, system.samples_per_chip, is_off_the_clock
    )


def _require_no_scattered_tensors(system: System) -> None:
    """Refuse tensors of single powers: gradients pass only to one tensor of all."""
    if isinstance(system.interferer_db, Tensor):
        raise InputError(
            "interferer_db must be a number, not a tensor; to pass gradients, stack "
            "all users' powers into one tensor, as in powers_db=torch.stack([...])"
        )
    listed = system.powers_db if isinstance(system.powers_db, Sequence) else ()
    if any(isinstance(power, Tensor) for power in listed):
        raise InputError(
            "powers_db must be numbers or one tensor, not a list of tensors; stack "
            "them, as in powers_db=torch.stack([...])"
        )


def _checked_powers(system: System) -> Sequence[float] | Tensor:
    """Return `powers_db` as it is to be kept: as numbers, unless it is learned."""
    powers = require_numbers(
        "powers_db", listed_powers(system), -MAX_POWER_DB, MAX_POWER_DB
    )
    if len(powers) != system.users:
        raise InputError(
            f"powers_db has {len(powers)} values for {system.users} users; give one "
            "for each user"
        )
    if isinstance(system.powers_db, Tensor) and system.powers_db.requires_grad:
        return system.powers_db
    return powers


def listed_powers(system: System) -> Sequence[float] | None:
    """Return the present values of `powers_db`, which may be a tensor, as numbers."""
    if isinstance(system.powers_db, Tensor):
        return system.powers_db.flatten().tolist()
    return system.powers_db


def user_energies(system: System) -> list[float]:
    """Return each user's energy per bit. User 0 has 1, which fixes the SNR axis."""
    powers_db = listed_powers(system)
    if not powers_db:
        powers_db = [0.0] + (system.users - 1) * [system.interferer_db]
    return [10 ** ((power - powers_db[0]) / 10) for power in powers_db]


def user_amplitudes(system: System, device: torch.device) -> Tensor:
    """Return the root of each user's energy, with gradients if `powers_db` has them."""
    if isinstance(system.powers_db, Tensor):
        powers_db = system.powers_db.flatten().cpu().double()
        energies = 10 ** ((powers_db - powers_db[0]) / 10)
        return energies.float().to(device).sqrt()
    energies = torch.tensor(user_energies(system), device=device, dtype=torch.float32)
    return energies.sqrt()


def draw_taps(
    system: System, channel: Channel, batch: int, generator: torch.Generator
) -> Tensor:
    """Draw impulse responses [batch, users, taps], scaled to each user's energy."""
    taps = checked_draw(channel, batch, system.users, generator)
    return taps * user_amplitudes(system, generator.device)[:, None]


def hop_positions(system: System, taps: int) -> int:
    """Return the number of chips in a frame on which a pulse may start."""
    if not system.guard:
        return system.chips_per_frame
    if system.chips_per_frame <= taps:
        raise InputError(
            f"a guard needs system.chips_per_frame ({system.chips_per_frame}) above "
            f"the channel's {taps} taps; raise it, lower channel.taps, or set "
            "system.guard=false"
        )
    return system.chips_per_frame - taps


def offset_reach(system: System, taps: int) -> int:
    """Return the largest possible difference between the offsets of two pulses."""
    last_hop = hop_positions(system, taps) - 1
    return last_hop + system.max_delay


def packet_chips(system: System, taps: int) -> int:
    """Return the most chips that a received packet can fill."""
    frames = system.symbols * system.frames_per_symbol
    return frames * system.chips_per_frame + system.max_delay + taps - 1


def given_code(system: System) -> FixedCode | None:
    """Return the spreading code that the user gave, or None if codes are random."""
    return getattr(system, "_code", None)


def require_room_for_code(system: System, taps: int) -> None:
    """Refuse a given code that hops into the guard interval."""
    code = given_code(system)
    if code is None:
        return
    last_hop = int(code.hops.max())
    if last_hop >= hop_positions(system, taps):
        raise InputError(
            f"system.code has a hop of {last_hop}, inside the guard for {taps} taps; "
            f"raise system.chips_per_frame to {last_hop + taps + 1}, or set "
            "system.guard=false"
        )


def code_shape(system: System) -> tuple[int, int, int]:
    """Return how many users, frames and symbols draw their own hop and polarity."""
    symbols = system.symbols if system.code == "long" else 1
    return system.users, system.frames_per_symbol, symbols


def coded_pulses(
    system: System,
    taps: int,
    codes: Tensor,
    delays: Tensor,
    drawn_by_subclass: bool = False,
) -> Pulses:
    """Return the pulses of packets, from their drawn codes and delays.

    Args:
        system: The system that sends them.
        taps: The length of the channel.
        codes: For each pulse, twice its hop, plus 1 if its polarity is positive,
            [users, frames, batch, symbols or 1]. A given `system.code` replaces them.
        delays: Each user's delay, [batch, users].
        drawn_by_subclass: Whether the codes come from a subclass's `draw_link`. A given
            `system.code` then does not replace them.
    """
    shape = (*codes.shape[:3], system.symbols)
    code = given_code(system)
    if code is not None and not drawn_by_subclass:
        offset = code.hops.to(delays.device) + per_user(delays)
        spreading = code.spreading.to(delays.device).expand(shape)
        # A copy, so that no detector is handed the system's own tensor.
        spreading = spreading.clone(memory_format=torch.contiguous_format)
        has_even_energy = code.is_even
    else:
        codes = materialise(codes.contiguous())
        amplitude = 1 / math.sqrt(system.frames_per_symbol)
        # The lowest bit, 0 or 1, becomes −amplitude or +amplitude.
        spreading = (codes & 1).float().mul_(2 * amplitude).sub_(amplitude)
        spreading = spreading.expand(shape).contiguous()
        offset = codes >> 1
        if system.max_delay:
            offset = offset.add_(materialise(per_user(delays)))
        has_even_energy = True
    return Pulses(
        offset=offset.expand(shape).contiguous(),
        spreading=spreading,
        chips_per_frame=system.chips_per_frame,
        reach=offset_reach(system, taps),
        is_even=has_even_energy,
        delays=delays,
        _is_within_reach=not drawn_by_subclass,
    )


class OwnLink(NamedTuple):
    """The link that a subclass of `System` drew, in the form that a simulation uses."""

    taps: Tensor  # [batch, users, taps]
    codes: Tensor  # as for `coded_pulses`, but [batch, users, frames, symbols]
    delays: Tensor  # [batch, users]


def draws_own_links(system: System) -> bool:
    """Return whether the system is of a subclass that overrides `draw_link`."""
    return overrides(system, System, "draw_link")


def draw_own_link(
    system: System, channel: Channel, batch: int, generator: torch.Generator
) -> OwnLink:
    """Call a subclass's `draw_link`, and check that it keeps to its settings."""
    link = system.draw_link(channel, batch, generator)
    _require_link_as_stated(link, system, batch, channel.taps)
    codes = 2 * link.hops + (link.polarity > 0).int()
    codes = codes.unflatten(2, (system.symbols, -1)).mT
    single_precision = torch.complex64 if link.taps.is_complex() else torch.float32
    return OwnLink(
        taps=link.taps.to(single_precision).to(generator.device),
        codes=codes.int().to(generator.device),
        delays=delays_or_zeros(link).int().to(generator.device),
    )


def _require_link_as_stated(link: Link, system: System, batch: int, taps: int) -> None:
    """Refuse a subclass's link that differs from what the system's settings promise."""
    name = f"{type(system).__name__}.draw_link"
    if (
        not isinstance(link, Link)
        or overrides(link, Link, "transmit")
        or overrides(link, Link, "random_noise")
    ):
        raise InputError(
            f"{name} must return a plain Link, since a simulation never makes its chips"
        )
    found = (link.batch, *_sizes(link), link.taps.shape[2])
    stated = (batch, *_sizes(system), taps)
    if found != stated:
        raise InputError(
            f"{name} gave (batch, users, symbols, Nf, Nc, taps) = {found}; its "
            f"settings say {stated}"
        )
    last_hop = int(link.hops.max())
    if last_hop >= hop_positions(system, taps):
        raise InputError(
            f"{name} gave a hop of {last_hop}, inside the guard; set system.guard=false"
        )
    longest_delay = int(delays_or_zeros(link).max())
    if longest_delay > system.max_delay:
        raise InputError(
            f"{name} gave a delay of {longest_delay}; raise system.max_delay to its "
            "longest"
        )
    if not is_even(link):
        raise InputError(
            f"{name} gave a polarity other than ±1; give real signatures as "
            "system.code instead"
        )


def _sizes(of: Link | System) -> tuple[int, int, int, int]:
    return of.users, of.symbols, of.frames_per_symbol, of.chips_per_frame
