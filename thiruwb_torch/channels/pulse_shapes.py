"""The shapes of a received pulse, as functions of the time in chips."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_choice, require_number
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch.channels.rays import pulse_shape

PulseShape = Callable[[Tensor], Tensor]

# A pulse is examined this many chips to either side, at this many times in a chip.
_LONGEST_REACH = 32
_FINE = 256
# The shares of a pulse's energy that may be cut off in time, and that may alias.
_MOST_CUT = 1e-4
_MOST_ALIASED = 0.01
_HOW_TO_WRITE = (
    "pulse must take one tensor of times, and return a real tensor of the same shape; write it with torch's functions"
)
CONVENTION = "a pulse takes its time in chips, and is centred on time 0"


@dataclass(frozen=True)
class Sinc(Part):
    """The sinc pulse, under a Kaiser window of ±10 chips. One sample a chip will do.

    Examples:
        >>> Sinc()(torch.tensor([0.0, 1.0])).round(decimals=4).abs().tolist()
        [1.0, 0.0]
    """

    def __call__(self, time: Tensor) -> Tensor:
        return pulse_shape(time)


@dataclass(frozen=True)
class RootRaisedCosine(Part):
    """The root raised cosine pulse, which as a rule needs two samples a chip.

    Args:
        roll_off: The share by which its band exceeds the sinc's, from 0.05 to 1.

    Examples:
        >>> round(float(RootRaisedCosine(0.5)(torch.zeros(1))), 4)
        1.1366
    """

    roll_off: float = 0.5

    def __post_init__(self) -> None:
        roll_off = require_number("roll_off", self.roll_off, 0.05, 1)
        object.__setattr__(self, "roll_off", roll_off)

    def __call__(self, time: Tensor) -> Tensor:
        # The transform of the flat part of the spectrum, plus those of its two cosine
        # flanks. Unlike the usual quotient, this never divides zero by zero.
        r = self.roll_off
        flat = (1 - r) * torch.sinc((1 - r) * time)
        early = torch.sinc(r * time + 0.25) * torch.cos(math.pi * (time + 0.25))
        late = torch.sinc(r * time - 0.25) * torch.cos(math.pi * (time - 0.25))
        return flat + r * (early + late)


@dataclass(frozen=True)
class Doublet(Part):
    """The Gaussian doublet (1 − 4π·u)·exp(−2π·u), with u = (t/τ)².

    It is a baseband pulse without a carrier, and so suits real channels. The default
    one needs eight samples a chip.

    Args:
        tau: τ, in chips.

    Examples:
        >>> Doublet()(torch.tensor([0.0, 0.2])).round(decimals=2)
        tensor([ 1.0000, -0.4500])
    """

    tau: float = 0.4

    def __post_init__(self) -> None:
        object.__setattr__(self, "tau", require_number("tau", self.tau, 0.05, 10))

    def __call__(self, time: Tensor) -> Tensor:
        u = (time / self.tau) ** 2
        return (1 - 4 * math.pi * u) * torch.exp(-2 * math.pi * u)


BY_NAME: dict[str, Callable[[], PulseShape]] = {
    "sinc": Sinc,
    "rrc": RootRaisedCosine,
    "doublet": Doublet,
}


def as_pulse_shape(pulse: str | PulseShape) -> PulseShape:
    """Return the pulse of this name, or a function of time as it is."""
    if isinstance(pulse, str):
        return BY_NAME[require_choice("pulse", pulse, tuple(BY_NAME))]()
    if isinstance(pulse, type) or not callable(pulse):
        raise InputError(
            f"pulse must be one of {', '.join(BY_NAME)}, or a function of the time in chips, not {pulse!r:.60}"
        )
    return pulse


def is_own_pulse(pulse: str | PulseShape) -> bool:
    """Whether a pulse is a user's code, whose shape may change from call to call."""
    return not isinstance(pulse, str) and type(pulse) not in BY_NAME.values()


def values_of(pulse: PulseShape, time: Tensor) -> Tensor:
    """Call a pulse, and check that it returns a real value for each time."""
    return _checked(pulse, time, pulse(time))


def _checked(pulse: PulseShape, time: Tensor, values: object) -> Tensor:
    if not isinstance(values, Tensor) or values.is_complex() or values.shape != time.shape:
        raise InputError(_HOW_TO_WRITE)
    if is_own_pulse(pulse) and not bool(values.isfinite().all()):
        bad_time = float(time.detach()[~values.isfinite()][0])
        raise InputError(
            f"pulse is not finite at time {bad_time:g}; if it divides 0 by 0 there, use torch.sinc or torch.where"
        )
    return values.to(time.dtype)


class Extent(NamedTuple):
    """What it takes to hold a pulse."""

    reach: float  # the chips to either side of time 0
    samples_per_chip: int
    centre: float  # of its energy, in chips


@torch.no_grad()
def extent_of(pulse: PulseShape, device: torch.device | str = "cpu") -> Extent:
    """Return how long a pulse lasts, and how finely it must be sampled."""
    steps = _LONGEST_REACH * _FINE
    edges = torch.arange(-steps, steps, device="cpu", dtype=torch.float32) / _FINE
    # A quotient fails at round times such as 0, which the midpoints would miss.
    _tried(pulse, edges.to(device))
    time = edges + 0.5 / _FINE
    values = _tried(pulse, time.to(device)).cpu().double()
    total = values.square().sum()
    if not 0 < float(total) < math.inf:
        raise InputError(f"pulse must be finite, and not 0 at all times; {CONVENTION}")

    centre = float((time * values.square()).sum() / total)
    reach = _holding(time.abs(), values.square(), 1 - _MOST_CUT)
    if reach > 0.9 * _LONGEST_REACH:
        raise InputError(
            f"pulse has not died away {reach:.0f} chips from time 0; multiply it by a "
            f"window, and mind that {CONVENTION}"
        )
    if type(pulse) is Sinc:
        # Its window spills a little past half the chip rate, which is accepted.
        return Extent(reach, samples_per_chip=1, centre=centre)
    frequency = torch.fft.fftfreq(len(time), 1 / _FINE, device="cpu").abs()
    power = torch.fft.fft(values).abs().square()
    bandwidth = _holding(frequency, power, 1 - _MOST_ALIASED)
    samples_per_chip = max(1, math.ceil(2 * bandwidth))
    return Extent(reach, samples_per_chip, centre)


def _tried(pulse: PulseShape, time: Tensor) -> Tensor:
    """Return `values_of` a pulse, or say how to write one if the call fails."""
    try:
        values = pulse(time)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{_HOW_TO_WRITE}. It raised {error!r:.200}") from error
    return _checked(pulse, time, values)


def _holding(distance: Tensor, power: Tensor, share: float) -> float:
    """Return the least distance within which this share of the power lies."""
    distance, order = distance.sort()
    within = power[order].cumsum(0)
    return float(distance[torch.searchsorted(within, share * within[-1])])
