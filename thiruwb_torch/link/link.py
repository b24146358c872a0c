"""A batch of packets as the receiver knows them, and their chip-rate signal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.windows import spread
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.tensor_checks import (
    require_finite,
    require_signs,
    require_tensor,
)
from thiruwb_torch._support.trees import Tree, assembled
from thiruwb_torch.channels.layout import CHIP_RATE, Sampling
from thiruwb_torch.link.pulses import (
    Pulses,
    in_pulse_layout,
    in_time_order,
    per_bit,
    per_user,
)
from thiruwb_torch.shapes import Delays, InTimeOrder, PerBit, PerPacket, Signal, Taps

_MAX_OFFSET = 2**30
_TAP_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


@dataclass(frozen=True, eq=False)
class Link(Tree):
    """A batch of time-hopping packets as a receiver knows them: all but bits and noise.

    Pulse j of user k starts on chip delay + j·chips_per_frame + hop, carries
    bit·polarity/√frames_per_symbol, and passes through that user's taps. A link can be
    indexed along its batch, and `Link.cat` joins several. To torch it is a tree of
    tensors.

    Args:
        taps: Each user's impulse response, real or complex, [batch, users, taps].
        hops: Each pulse's chip in its frame, from 0 to `chips_per_frame` − 1,
            [batch, users, symbols * frames].
        polarity: Each pulse's sign, in the same shape. Real values with a mean square
            of 1 in each symbol will do.
        frames_per_symbol: The number of pulses that carry a bit.
        chips_per_frame: The length of a frame.
        delays: Each user's delay in chips, [batch, users].
        sampling: The receiver's antennas and samples in a chip. The taps and the
            received signal then have `sampling.stride` values for each chip, while
            hops, frames and delays stay in chips.

    Examples:
        >>> link = Link(
        ...     taps=torch.tensor([[[1.0, 0.5]]]),
        ...     hops=torch.tensor([[[1, 0]]]),
        ...     polarity=torch.tensor([[[1, 1]]]),
        ...     frames_per_symbol=1,
        ...     chips_per_frame=3,
        ... )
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
    sampling: Sampling = field(default=CHIP_RATE, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("frames_per_symbol", "chips_per_frame"):
            value = require_integer(name, getattr(self, name), maximum=_MAX_OFFSET)
            object.__setattr__(self, name, value)
        _require_taps(self.taps)
        _require_sampling(self)
        _require_hops(self)
        _require_polarity(self)
        if self.delays is not None:
            require_tensor("delays", self.delays, _leading_axes(self), self.device)
            _require_chips("delays", self.delays, _MAX_OFFSET)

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
        """The length of the received signal, with all samples of each chip."""
        chips = self._undelayed_chips() + self._room_for_delays()
        return chips * self.sampling.stride

    def _undelayed_chips(self) -> int:
        """Return the chips that the received signal lasts when no user is delayed."""
        frames = self.hops.shape[2]
        channel_tail = self.taps.shape[2] // self.sampling.stride - 1
        return frames * self.chips_per_frame + channel_tail

    def _room_for_delays(self) -> int:
        """Return the number of chips by which delays lengthen the time axis."""
        return 0 if self.delays is None else int(self.delays.max())

    def __len__(self) -> int:
        return self.batch

    def __getitem__(self, packets: int | slice | Sequence[int] | Tensor) -> Self:
        """Return some packets. An integer gives a batch of one."""
        if isinstance(packets, tuple):
            raise InputError(
                "a Link is indexed along its batch alone; give one integer, slice, "
                "list or tensor"
            )
        if not isinstance(packets, slice):
            packets = torch.as_tensor(packets, device=self.device).flatten()
        return tree_map(lambda values: values[packets], self)

    @classmethod
    def cat(cls, links: Sequence["Link"]) -> "Link":
        """Join links along the batch.

        Shorter impulse responses are padded with zeros, and missing delays are 0.
        """
        sizes = {
            (link.users, link.symbols, link.frames_per_symbol, link.chips_per_frame)
            for link in links
        }
        if len(sizes) != 1:
            raise InputError(
                "links must be one or more of the same (users, symbols, Nf, Nc), "
                f"not {sorted(sizes)}"
            )
        if len({link.sampling for link in links}) > 1:
            raise InputError("links must have the same sampling")
        tap_count = max(link.taps.shape[2] for link in links)
        roomiest = max(links, key=lambda link: link._room_for_delays())
        return replace(
            roomiest,
            taps=torch.cat([_padded(link.taps, tap_count) for link in links]),
            hops=torch.cat([link.hops for link in links]),
            polarity=torch.cat([link.polarity for link in links]),
            delays=torch.cat([delays_or_zeros(link) for link in links]),
        )

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Return the link on another device or in another precision.

        The arguments are those of `torch.Tensor.to`.
        """
        moved = super().to(*args, **kwargs)
        return replace(moved)  # runs the constructor's checks

    def random_bits(self, generator: torch.Generator) -> PerBit:
        """Return equally likely bits of ±1, as [batch, users, symbols]."""
        bits = sampling.signs(generator, self.batch, self.users, self.symbols)
        return bits.to(self.taps.dtype.to_real())

    def random_noise(
        self, noise_variance: float | PerPacket, generator: torch.Generator
    ) -> Signal:
        """Return white Gaussian noise [batch, chips], complex if the taps are.

        `noise_variance` is the variance in each real dimension.
        """
        variance = require_variance(self, noise_variance, self.taps.dtype.to_real())
        keys = counters.draw_keys(generator, self.batch)
        unit_noise = counters.normal(keys, self.chips, dtype=self.taps.dtype)
        return variance.sqrt()[:, None] * unit_noise

    def transmit(self, bits: PerBit) -> Signal:
        """Return the noiseless received signal [batch, chips].

        `bits` holds ±1, as [batch, users, symbols].
        """
        return superpose(self, require_bits(self, bits))


@dataclass(frozen=True, eq=False, kw_only=True)
class LinkWithRoom(Link):
    """A link whose time axis has room for a delay of `_room` chips, used or not.

    A simulation's link has room for any delay that it may draw.
    """

    _room: int

    def _room_for_delays(self) -> int:
        return max(self._room, super()._room_for_delays())


def superpose(link: Link, amplitudes: Tensor) -> Tensor:
    """Return the signal [batch, chips] for real amplitudes [batch, users, symbols].

    Unlike the bits of `Link.transmit`, they may have any value, as soft bits do.
    """
    pulses = pulses_of(link, link.taps.dtype.to_real())
    sent = pulses.spreading * per_bit(amplitudes).to(pulses.spreading.dtype)
    return spread(sent, pulses.starts(), link.taps, link.chips)


def pulses_of(link: Link, dtype: torch.dtype) -> Pulses:
    """Return a link's pulses, with amplitudes of that type."""
    offset = in_pulse_layout(link.hops, link.frames_per_symbol).int()
    if link.delays is not None:
        offset = offset + per_user(link.delays).int()
    polarity = in_pulse_layout(link.polarity, link.frames_per_symbol).to(dtype)
    in_chips = Pulses(
        offset=offset,
        spreading=polarity / math.sqrt(link.frames_per_symbol),
        chips_per_frame=link.chips_per_frame,
        reach=int(offset.max() - offset.min()),
        is_even=is_even(link),
        # A copy, since the caller may reuse its link.
        delays=None if link.delays is None else link.delays.clone(),
    )
    return in_chips._sampled(link.sampling)


def link_of(pulses: Pulses, taps: Tensor, chips: int = 0) -> Link:
    """Return the link of antipodal pulses, on a time axis of at least that many chips.

    The link is not checked, as a window of a recording may hold silent symbols.
    """
    if pulses.values > 1:
        raise InputError(
            "a Link describes antipodal symbols only; with this modulation use "
            "collisions.pulses"
        )
    sampling = pulses.sampling
    pulses = pulses._in_chips()
    if pulses.delays is None:
        delays = None
        hops = in_time_order(pulses.offset).long()
    else:
        delays = pulses.delays.long()
        hops = in_time_order(pulses.offset - per_user(pulses.delays)).long()
    frames = pulses.offset.shape[1]
    if pulses.is_even:
        polarity = in_time_order(pulses.spreading.sign())
    else:
        polarity = in_time_order(pulses.spreading * math.sqrt(frames))
    fields = {
        "taps": taps,
        "hops": hops,
        "polarity": polarity,
        "frames_per_symbol": frames,
        "chips_per_frame": pulses.chips_per_frame,
        "delays": delays,
        "sampling": sampling,
    }
    link = assembled(Link, **fields)
    room = chips // sampling.stride - link._undelayed_chips()
    return assembled(LinkWithRoom, **fields, _room=room) if room > 0 else link


def symbols_of(link: Link, first: int, last: int, skipped_chips: int = 0) -> Link:
    """Return the link of symbols first … last − 1 alone.

    Its time axis starts `skipped_chips` into the first of them.
    """
    frames = slice(first * link.frames_per_symbol, last * link.frames_per_symbol)
    delays = None if link.delays is None else link.delays - skipped_chips
    return Link(
        taps=link.taps,
        hops=link.hops[..., frames],
        polarity=link.polarity[..., frames],
        frames_per_symbol=link.frames_per_symbol,
        chips_per_frame=link.chips_per_frame,
        delays=delays,
        sampling=link.sampling,
    )


def is_even(link: Link) -> bool:
    """Return whether every polarity is ±1, and is not being learned."""
    if link.polarity.requires_grad:
        return False
    return bool((link.polarity.abs() == 1).all())


def delays_or_zeros(link: Link) -> Tensor:
    """Return each user's delay [batch, users], which is 0 if the link has none."""
    if link.delays is None:
        return link.hops.new_zeros(link.batch, link.users)
    return link.delays


def _padded(taps: Tensor, tap_count: int) -> Tensor:
    return torch.nn.functional.pad(taps, (0, tap_count - taps.shape[2]))


def require_bits(link: Link, bits: Tensor) -> Tensor:
    """Return the bits, once they are known to be ±1 for each symbol of the link."""
    axes = {**_leading_axes(link), "symbols": link.symbols}
    require_tensor("bits", bits, axes, link.device)
    require_signs("bits", bits)
    return bits


def require_pilots(link: Link, pilots: Tensor) -> Tensor:
    """Return the pilots, once they are known to be ±1 and to leave room for data."""
    axes = {**_leading_axes(link), "pilots": None}
    require_tensor("pilots", pilots, axes, link.device)
    require_signs("pilots", pilots)
    if pilots.shape[2] >= link.symbols:
        raise InputError(
            f"pilots has {pilots.shape[2]} of the link's {link.symbols} symbols; give "
            "only the known ones"
        )
    return pilots


def require_variance(
    link: Link, noise_variance: float | Tensor, dtype: torch.dtype
) -> Tensor:
    """Return a positive, finite noise variance for each packet of the link, [batch]."""
    if isinstance(noise_variance, Tensor) and noise_variance.numel() > 1:
        axes: dict[str, int | None] = {"batch": link.batch}
        require_tensor("noise_variance", noise_variance, axes, link.device)
    try:
        variance = torch.as_tensor(noise_variance, dtype=dtype, device=link.device)
        variance = variance.expand(link.batch)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            "noise_variance must be a number, or one for each of the "
            f"{link.batch} packets"
        ) from None
    is_valid = (variance > 0) & variance.isfinite()
    if not bool(is_valid.all()):
        raise InputError(
            "noise_variance must be positive and finite; for a noiseless signal use "
            "1e-10"
        )
    return variance


def _leading_axes(link: Link) -> dict[str, int | None]:
    return {"batch": link.batch, "users": link.users}


def _require_taps(taps: Tensor) -> None:
    require_tensor("taps", taps, {"batch": None, "users": None, "taps": None})
    if taps.dtype not in _TAP_TYPES:
        raise InputError(
            f"taps must be float32, float64 or complex, not {taps.dtype}; use "
            "taps.float()"
        )
    require_finite("taps", taps)


def _require_sampling(link: Link) -> None:
    sampling = link.sampling
    if not isinstance(sampling, Sampling):
        raise InputError(f"sampling must be a Sampling, not {sampling!r:.60}")
    chips, left_over = divmod(link.taps.shape[2], sampling.stride)
    if left_over or chips <= 2 * sampling.margin:
        raise InputError(
            f"taps must hold whole chips of {sampling.stride} samples, and more than "
            f"the {2 * sampling.margin} of both margins; pad them with zeros"
        )


def _require_hops(link: Link) -> None:
    axes = {**_leading_axes(link), "symbols * frames": None}
    require_tensor("hops", link.hops, axes, link.device)
    frames = link.hops.shape[2]
    if frames % link.frames_per_symbol:
        raise InputError(
            f"hops has {frames} frames, not a multiple of "
            f"frames_per_symbol={link.frames_per_symbol}"
        )
    _require_chips("hops", link.hops, link.chips_per_frame - 1)


def _require_polarity(link: Link) -> None:
    axes = {**_leading_axes(link), "symbols * frames": link.hops.shape[2]}
    require_tensor("polarity", link.polarity, axes, link.device)
    if not _has_unit_power(link.polarity, link.frames_per_symbol):
        require_signs("polarity", link.polarity)


def _has_unit_power(polarity: Tensor, frames_per_symbol: int) -> bool:
    """Return whether real polarities have a mean square of 1 in every symbol."""
    if not polarity.is_floating_point():
        return False
    by_symbol = polarity.detach().unflatten(2, (-1, frames_per_symbol))
    power = by_symbol.square().mean(3)
    return bool(((power - 1).abs() < 1e-4).all())


def _require_chips(name: str, values: Tensor, maximum: int) -> None:
    """Refuse values that are not whole numbers of chips from 0 to the maximum."""
    if values.is_floating_point() or values.is_complex() or values.dtype == torch.bool:
        raise InputError(
            f"{name} must hold integers, not {values.dtype}; use {name}.long()"
        )
    low = int(values.min())
    high = int(values.max())
    if low < 0 or high > maximum:
        raise InputError(
            f"{name} must lie from 0 to {maximum} chips, but run from {low} to {high}"
        )
