"""A batch of packets as the receiver knows them, and the chip-rate signal that they make."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.windows import spread
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.devices import moved
from thiruwb_torch._support.tensor_checks import require_finite, require_signs, require_tensor
from thiruwb_torch.link.pulses import Pulses, in_pulse_layout, per_bit, per_user
from thiruwb_torch.shapes import Delays, InTimeOrder, PerBit, PerPacket, Signal, Taps

_MAX_OFFSET = 2**30
_TAP_TYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


@dataclass(frozen=True, eq=False)
class Link:
    """Time-hopping links, one packet to each batch entry.

    Pulse j of user k starts on chip delay + j·chips_per_frame + hop, carries bit·polarity/√frames_per_symbol,
    and passes through that user's taps.

    >>> link = Link(torch.tensor([[[1.0, 0.5]]]), torch.tensor([[[1, 0]]]), torch.tensor([[[1, 1]]]), 1, 3)
    >>> link.transmit(torch.tensor([[[1, -1]]])).tolist()
    [[0.0, 1.0, 0.5, -1.0, -0.5, 0.0, 0.0]]
    """

    taps: Taps  # real or complex
    hops: InTimeOrder  # from 0 to chips_per_frame − 1
    polarity: InTimeOrder  # ±1, or a real signature with a mean square of 1 in each symbol
    frames_per_symbol: int
    chips_per_frame: int
    delays: Delays | None = None  # in chips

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
        return self.taps.shape[0]

    @property
    def users(self) -> int:
        return self.taps.shape[1]

    @property
    def symbols(self) -> int:
        return self.hops.shape[2] // self.frames_per_symbol

    @property
    def device(self) -> torch.device:
        return self.taps.device

    @property
    def chips(self) -> int:
        """The length of the received signal."""
        longest_delay = 0 if self.delays is None else int(self.delays.max())
        return self.hops.shape[2] * self.chips_per_frame + longest_delay + self.taps.shape[2] - 1

    def to(self, *args: Any, **kwargs: Any) -> "Link":
        """On another device or in another precision, as `Tensor.to` takes them. Complex taps stay complex."""
        return moved(self, *args, **kwargs)

    def random_bits(self, generator: torch.Generator) -> PerBit:
        """Equally likely ±1, as [batch, users, symbols]."""
        return sampling.signs(generator, self.batch, self.users, self.symbols).to(self.taps.dtype.to_real())

    def random_noise(self, noise_variance: float | PerPacket, generator: torch.Generator) -> Signal:
        """White noise [batch, chips] of that variance in each real dimension; complex if the taps are."""
        deviation = require_variance(self, noise_variance, self.taps.dtype.to_real()).sqrt()[:, None]
        return deviation * counters.normal(counters.draw_keys(generator, self.batch), self.chips, dtype=self.taps.dtype)

    def transmit(self, bits: PerBit) -> Signal:
        """The noiseless received signal [batch, chips] for bits [batch, users, symbols] of ±1."""
        return superpose(self, require_bits(self, bits))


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
    return Pulses(offset, polarity / math.sqrt(link.frames_per_symbol), link.chips_per_frame, reach, is_even(link))


def is_even(link: Link) -> bool:
    """Whether all of a symbol's frames get the same energy, and will go on doing so."""
    return not link.polarity.requires_grad and bool((link.polarity.abs() == 1).all())


def packets_of(link: Link, part: slice) -> Link:
    delays = None if link.delays is None else link.delays[part]
    return replace(link, taps=link.taps[part], hops=link.hops[part], polarity=link.polarity[part], delays=delays)


def symbols_of(link: Link, first: int, last: int, skipped_chips: int = 0) -> Link:
    """The link of symbols first … last − 1 alone, on a time axis that starts `skipped_chips` into the first."""
    frames = slice(first * link.frames_per_symbol, last * link.frames_per_symbol)
    delays = None if link.delays is None else link.delays - skipped_chips
    return replace(link, hops=link.hops[..., frames], polarity=link.polarity[..., frames], delays=delays)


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
