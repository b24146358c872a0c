"""The Rake front end."""

import torch
from torch import Tensor, nn

from thiruwb_torch._kernels.arithmetic import widest
from thiruwb_torch._kernels.tables import overlap_table
from thiruwb_torch._support.checks import (
    InputError,
    require_choice,
    require_integer,
    require_number,
)
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.tensor_checks import require_finite, require_tensor
from thiruwb_torch.channels.layout import CHIP_RATE, Sampling
from thiruwb_torch.frontend.collisions import find_collisions, find_pairs
from thiruwb_torch.frontend.observation import Observation, observe
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.link.link import Link, pulses_of, require_variance
from thiruwb_torch.link.pulses import Pulses, in_time_order
from thiruwb_torch.shapes import InTimeOrder, PerPacket, Signal

# Within this factor of 1, the fourth power of a level stays in single precision.
_SAFE_LEVEL = 1e6


class Rake(Part, nn.Module):
    """The front end that turns chips into an `Observation`.

    It combines each pulse's echoes by maximal ratio:

        y = Σₘ Re(h[m]* · received[start + m]),    over the fingers m

    Args:
        fingers: How many taps to combine. None takes every tap. A finger is a chip,
            with all its samples at all antennas.
        select: Which they are: the "first", the "strongest" or "all".

    Examples:
        >>> import thiruwb_torch as uwb
        >>> generator = torch.Generator().manual_seed(0)
        >>> link = uwb.System(symbols=20).draw_link(uwb.Ieee3a(), 2, generator)
        >>> signal = link.transmit(link.random_bits(generator))
        >>> received = signal + link.random_noise(0.1, generator)
        >>> Rake(fingers=10)(received, link, noise_variance=0.1).samples.shape
        torch.Size([5, 5, 2, 20])
    """

    def __init__(self, fingers: int | None = None, select: str = "first") -> None:
        super().__init__()
        self.select = require_choice("select", select, ("first", "strongest", "all"))
        if fingers is not None:
            fingers = require_integer("fingers", fingers)
        self.fingers = None if select == "all" else fingers

    def forward(
        self, received: Signal, link: Link, noise_variance: float | PerPacket
    ) -> Observation:
        """Return the observation of some received chips.

        Args:
            received: The chips, [batch, chips].
            link: The packets' hops, polarities, delays and taps.
            noise_variance: The noise variance per chip and real dimension.
        """
        axes = {"batch": link.batch, "chips": None}
        require_tensor("received", received, axes, link.device)
        dtype = working_type(received, link.taps)
        pulses = pulses_of(link, dtype.to_real())
        last_start = int(pulses.starts().max())
        span = finger_span(self, link.taps.shape[2], link.sampling)
        chip_count = received.shape[1]
        if chip_count < last_start + span:
            raise InputError(
                f"received has {chip_count} {link.sampling._unit}, but this link "
                f"fills {link.chips}"
            )
        require_finite("received", received)
        variance = require_variance(link, noise_variance, dtype.to_real())

        # Copies, since the views are made later and the caller may reuse its tensors.
        chips = Recorded(received.to(dtype, copy=True))
        taps = link.taps.to(dtype, copy=True)
        return observe_pulses(self, chips, pulses, taps, variance)

    def extra_repr(self) -> str:
        return f"fingers={self.fingers}, select={self.select!r}"


def working_type(received: Tensor, taps: Tensor) -> torch.dtype:
    """Return the dtype to work in: that of the inputs, and at least single precision.

    Taps whose level is very far from 1 get the widest dtype that the device has.
    """
    given = torch.promote_types(received.dtype, taps.dtype)
    dtype = torch.promote_types(given, torch.float32)
    level = float(taps.detach().abs().max())
    is_safe = level == 0 or 1 / _SAFE_LEVEL < level < _SAFE_LEVEL
    return dtype if is_safe else widest(dtype, taps.device)


def observe_pulses(
    rake: Rake, chips: Recorded, pulses: Pulses, taps: Tensor, variance: Tensor
) -> Observation:
    """Return the Rake's observation of these pulses. The inputs are not checked."""
    fingers = select_fingers(rake, taps, pulses.sampling)
    collisions = find_collisions(pulses, fingers, taps)
    return observe(chips, collisions, variance)


def finger_span(rake: Rake, taps: int, sampling: Sampling = CHIP_RATE) -> int:
    """Return how many samples from a pulse's start the fingers may cover."""
    if _takes_all(rake, taps, sampling) or rake.select != "first":
        return taps
    assert rake.fingers is not None
    # Fingers count from the first arrival, and take its leading flank too.
    return (sampling.margin + rake.fingers) * sampling.stride


def select_fingers(rake: Rake, taps: Tensor, sampling: Sampling = CHIP_RATE) -> Tensor:
    """Return the combining weights [..., span]: the taps that are fingers, and zeros.

    If all taps are fingers it returns `taps` itself, by which the joint model knows
    its shortcut.
    """
    tap_count = taps.shape[-1]
    if _takes_all(rake, tap_count, sampling):
        return taps
    if rake.select != "strongest":
        return taps[..., : finger_span(rake, tap_count, sampling)]
    by_chip = taps.unflatten(-1, (-1, sampling.stride))
    strength = by_chip.detach().norm(dim=-1)
    by_strength = strength.argsort(dim=-1, descending=True, stable=True)
    rank = by_strength.argsort(dim=-1)  # of each chip, with 0 for the strongest
    is_finger = rank < rake.fingers
    return by_chip.where(is_finger[..., None], 0).flatten(-2)


def _takes_all(rake: Rake, taps: int, sampling: Sampling) -> bool:
    """Return whether each chip of the channel has a finger. More are refused."""
    chips = taps // sampling.stride - 2 * sampling.margin
    if rake.fingers is not None and rake.fingers > chips:
        raise InputError(
            f"rake.fingers={rake.fingers} exceeds the channel's {chips} taps; "
            "lower it, or set rake.select=all"
        )
    return rake.fingers in (None, chips)


def count_collisions(
    link: Link, rake: Rake, threshold_db: float | None = None
) -> InTimeOrder:
    """Count the pulses that collide with each pulse.

    A pulse collides if one of its non-zero taps lands on a non-zero finger. Nothing is
    enumerated, so any load will do.

    Args:
        link: The packets.
        rake: The fingers.
        threshold_db: Count only the pulses that `GaussianApproximation` would enumerate
            at this threshold.

    Returns:
        A count for each pulse, [batch, users, symbols * frames].

    Examples:
        >>> import thiruwb_torch as uwb
        >>> generator = torch.Generator().manual_seed(0)
        >>> link = uwb.System(symbols=20).draw_link(uwb.Ieee3a(), 2, generator)
        >>> count_collisions(link, Rake(25)).shape
        torch.Size([2, 5, 100])
    """
    if threshold_db is not None:
        require_number("threshold_db", threshold_db, -200, 200)
    fingers = select_fingers(rake, link.taps, link.sampling)
    pulses = pulses_of(link, torch.float32)
    pairs = find_pairs(pulses, span=fingers.shape[2], taps=link.taps.shape[2])
    stride = link.sampling.stride
    table = overlap_table(fingers, link.taps, pairs.lags, threshold_db, stride)
    overlaps = pairs.lookup(table)
    collides = overlaps > 0
    return in_time_order(pairs.total(collides.long()))
