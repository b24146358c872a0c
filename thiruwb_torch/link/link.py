"""A batch of packets as the receiver knows them, and the chip-rate signal that they make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.windows import spread
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.tensor_checks import require_finite, require_signs, require_tensor
from thiruwb_torch._support.trees import Tree, assembled
from thiruwb_torch.link.pulses import Pulses, in_pulse_layout, in_time_order, per_bit, per_user
from thiruwb_torch.shapes import Delays, InTimeOrder, PerBit, PerPacket, Signal, Taps

_MAX_OFFSET = 2**30
_TAP_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


@dataclass(frozen=True, eq=False)
class Link(Tree):
    """A batch of time-hopping packets as a receiver knows them: everything but their bits and their noise.

    Pulse j of user k starts on chip delay + j·chips_per_frame + hop, carries bit·polarity/√frames_per_symbol, and
    passes through that user's taps. A link can be indexed along its batch, and `Link.cat` joins several. To torch it is
    a tree of tensors.

    Args:
        taps: Each user's impulse response, real or complex, [batch, users, taps].
        hops: Each pulse's chip in its frame, from 0 to `chips_per_frame` − 1, [batch, users, symbols * frames].
        polarity: Each pulse's sign, in the same shape. Real values with a mean square of 1 in each symbol will do.
        frames_per_symbol: The number of pulses that carry a bit.
        chips_per_frame: The length of a frame.
        delays: Each user's delay in chips, [batch, users].

    Examples:
        >>> link = Link(torch.tensor([[[1.0, 0.5]]]), torch.tensor([[[1, 0]]]), torch.tensor([[[1, 1]]]), 1, 3)
        >>> link.transmit(torch.tensor([[[1, -1]]])).tolist()
        [[0.0, 1.0, 0.5, -1.0, -0.5, 0.0, 0.0]]
        >>> Link.cat([link, link, link])[1:].batch
        2
    """

    taps: Taps
    hops: InTimeOrder
    polarity: InTimeOrder
    frames_per_symbol: int
    chips_per_frame: int
    delays: Delays | None = None

    def __post_init__(self) -> None:
        for name in ("frames_per_symbol", "chips_per_frame"):
            object.__setattr__(self, name, require_integer(name, getattr(self, name), maximum=_MAX_OFFSET))
        require_tensor("taps", self.taps, {"batch": None, "users": None, "taps": None})
        if self.taps.dtype not in _TAP_TYPES:
            raise InputError(f"taps must be float32, float64 or complex, not {self.taps.dtype}; use taps.float()")
        require_finite("taps", self.taps)
        axes: dict[str, int | None] = {"batch": self.batch, "users": self.users}
        pulses = require_tensor("hops", self.hops, {**axes, "symbols * frames": None}, self.device).shape[2]
        if pulses % self.frames_per_symbol:
            raise InputError(f"hops has {pulses} frames, not a multiple of frames_per_symbol={self.frames_per_symbol}")
        _require_chips("hops", self.hops, self.chips_per_frame - 1)
        require_tensor("polarity", self.polarity, {**axes, "symbols * frames": pulses}, self.device)
        if not _has_unit_power(self.polarity, self.frames_per_symbol):
            require_signs("polarity", self.polarity)
        if self.delays is not None:
            _require_chips("delays", require_tensor("delays", self.delays, axes, self.device), _MAX_OFFSET)

    @property
    def batch(self) -> int:
        """The number of packets."""
        return self.taps.shape[0]

    @property
    def users(self) -> int:
        """The number of users."""
        return self.taps.shape[1]

    @property
    def symbols(self) -> int:
        """The number of symbols that each user sends in a packet."""
        return self.hops.shape[2] // self.frames_per_symbol

    @property
    def device(self) -> torch.device:
        return self.taps.device

    @property
    def chips(self) -> int:
        """The length of the received signal, in chips."""
        without_delays = self.hops.shape[2] * self.chips_per_frame + self.taps.shape[2] - 1
        return without_delays + self._room_for_delays()

    def _room_for_delays(self) -> int:
        return 0 if self.delays is None else int(self.delays.max())

    def __len__(self) -> int:
        return self.batch

    def __getitem__(self, packets: int | slice | Sequence[int] | Tensor) -> Self:
        """Return some packets. An integer gives a batch of one."""
        if isinstance(packets, tuple):
            raise InputError("a Link is indexed along its batch alone; give one integer, slice, list or tensor")
        index = packets if isinstance(packets, slice) else torch.as_tensor(packets, device=self.device).flatten()
        return tree_map(lambda values: values[index], self)

    @classmethod
    def cat(cls, links: Sequence["Link"]) -> "Link":
        """Join links along the batch. Shorter responses are padded with zeros, and missing delays are 0."""
        sizes = {(one.users, one.symbols, one.frames_per_symbol, one.chips_per_frame) for one in links}
        if len(sizes) != 1:
            raise InputError(f"links must be one or more of the same (users, symbols, Nf, Nc), not {sorted(sizes)}")
        length = max(one.taps.shape[2] for one in links)
        taps = torch.cat([torch.nn.functional.pad(one.taps, (0, length - one.taps.shape[2])) for one in links])
        hops, polarity = torch.cat([one.hops for one in links]), torch.cat([one.polarity for one in links])
        delays = [torch.zeros_like(one.hops[..., 0]) if one.delays is None else one.delays for one in links]
        roomiest = max(links, key=lambda one: one._room_for_delays())
        return replace(roomiest, taps=taps, hops=hops, polarity=polarity, delays=torch.cat(delays))

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Return the link on another device or in another precision, as `torch.Tensor.to` takes them."""
        return replace(super().to(*args, **kwargs))

    def random_bits(self, generator: torch.Generator) -> PerBit:
        """Return equally likely bits of ±1, as [batch, users, symbols]."""
        return sampling.signs(generator, self.batch, self.users, self.symbols).to(self.taps.dtype.to_real())

    def random_noise(self, noise_variance: float | PerPacket, generator: torch.Generator) -> Signal:
        """Return white noise [batch, chips] of that variance in each real dimension; complex if the taps are."""
        deviation = require_variance(self, noise_variance, self.taps.dtype.to_real()).sqrt()[:, None]
        return deviation * counters.normal(counters.draw_keys(generator, self.batch), self.chips, dtype=self.taps.dtype)

    def transmit(self, bits: PerBit) -> Signal:
        """Return the noiseless received signal [batch, chips] for bits [batch, users, symbols] of ±1."""
        return superpose(self, require_bits(self, bits))


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkWithRoom(Link):
    """A link on a longer time axis. A simulation's has room for any delay it may draw."""

    _room: int

    def _room_for_delays(self) -> int:
        return max(self._room, super()._room_for_delays())


def superpose(link: Link, amplitudes: Tensor) -> Tensor:
    """The signal [batch, chips] made by any real amplitudes [batch, users, symbols], such as soft bits."""
    pulses = pulses_of(link, link.taps.dtype.to_real())
    return spread(
        pulses.spreading * per_bit(amplitudes).to(pulses.spreading.dtype), pulses.starts(), link.taps, link.chips
    )


def pulses_of(link: Link, dtype: torch.dtype) -> Pulses:
    offset = in_pulse_layout(link.hops, link.frames_per_symbol).int()
    if link.delays is not None:
        offset = offset + per_user(link.delays).int()
    polarity = in_pulse_layout(link.polarity, link.frames_per_symbol).to(dtype)
    reach = int(offset.max() - offset.min())
    return Pulses(
        offset,
        polarity / math.sqrt(link.frames_per_symbol),
        link.chips_per_frame,
        reach,
        is_even(link),
        delays=link.delays,
    )


def is_even(link: Link) -> bool:
    """Whether all of a symbol's frames get the same energy, and will go on doing so."""
    return not link.polarity.requires_grad and bool((link.polarity.abs() == 1).all())


def link_of(pulses: Pulses, taps: Tensor, chips: int = 0) -> Link:
    """Return the link of antipodal pulses, on a time axis of at least that many chips.

    It is not checked, as a window of a recording may hold silent symbols.
    """
    if pulses.values > 1:
        raise InputError("a Link describes antipodal symbols only; with this modulation use collisions.pulses")
    frames, delays = pulses.offset.shape[1], pulses.delays
    hops = in_time_order(pulses.offset if delays is None else pulses.offset - per_user(delays)).long()
    polarity = in_time_order(pulses.spreading.sign() if pulses.is_even else pulses.spreading * math.sqrt(frames))
    parts = {
        "taps": taps,
        "hops": hops,
        "polarity": polarity,
        "frames_per_symbol": frames,
        "chips_per_frame": pulses.chips_per_frame,
        "delays": None if delays is None else delays.long(),
    }
    without_delays = hops.shape[2] * pulses.chips_per_frame + taps.shape[2] - 1
    if chips > without_delays:
        return assembled(LinkWithRoom, **parts, _room=chips - without_delays)
    return assembled(Link, **parts)


def symbols_of(link: Link, first: int, last: int, skipped_chips: int = 0) -> Link:
    """The link of symbols first … last − 1 alone, on a time axis that starts `skipped_chips` into the first."""
    frames = slice(first * link.frames_per_symbol, last * link.frames_per_symbol)
    delays = None if link.delays is None else link.delays - skipped_chips
    timing = (link.frames_per_symbol, link.chips_per_frame)
    return Link(link.taps, link.hops[..., frames], link.polarity[..., frames], *timing, delays)


def require_bits(link: Link, bits: Tensor) -> Tensor:
    axes: dict[str, int | None] = {"batch": link.batch, "users": link.users, "symbols": link.symbols}
    require_signs("bits", require_tensor("bits", bits, axes, link.device))
    return bits


def require_pilots(link: Link, pilots: Tensor) -> Tensor:
    axes: dict[str, int | None] = {"batch": link.batch, "users": link.users, "pilots": None}
    require_signs("pilots", require_tensor("pilots", pilots, axes, link.device))
    if pilots.shape[2] >= link.symbols:
        raise InputError(f"pilots has {pilots.shape[2]} of the link's {link.symbols} symbols; give only the known ones")
    return pilots


def require_variance(link: Link, noise_variance: float | Tensor, dtype: torch.dtype) -> Tensor:
    """One noise variance for each packet."""
    if isinstance(noise_variance, Tensor) and noise_variance.numel() > 1:
        require_tensor("noise_variance", noise_variance, {"batch": link.batch}, link.device)
    try:
        variance = torch.as_tensor(noise_variance, dtype=dtype, device=link.device).expand(link.batch)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"noise_variance must be a number, or one for each of the {link.batch} packets") from None
    if not bool(((variance > 0) & variance.isfinite()).all()):
        raise InputError("noise_variance must be positive and finite; for a noiseless signal use 1e-10")
    return variance


def _has_unit_power(polarity: Tensor, frames: int) -> bool:
    if not polarity.is_floating_point():
        return False
    return bool(((polarity.detach().unflatten(2, (-1, frames)).square().mean(3) - 1).abs() < 1e-4).all())


def _require_chips(name: str, values: Tensor, maximum: int) -> None:
    if values.is_floating_point() or values.is_complex() or values.dtype == torch.bool:
        raise InputError(f"{name} must hold integers, not {values.dtype}; use {name}.long()")
    low, high = int(values.min()), int(values.max())
    if low < 0 or high > maximum:
        raise InputError(f"{name} must lie from 0 to {maximum} chips, but run from {low} to {high}")
