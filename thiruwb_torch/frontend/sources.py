"""Where an observation's chips come from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.windows import chips_under
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.trees import CachingTree, Tree, cached
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.link.pulses import Pulses

MAX_PACKET_CHIPS = 2**26


class ChipSource(Tree):
    """What an `Observation` reads its chips from. A simulation makes them on demand.

    An observation's source has no public members but `to`, so nothing in it leads to
    what was sent. Use `observation.received()` and `observation.with_received()`.

    Examples:
        >>> import torch, thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 2, torch.Generator().manual_seed(0))
        >>> isinstance(packets.observe(snr_db=10).source, ChipSource)
        True
    """


class Origin(ChipSource, ABC):
    """The simulator's side of a source, which gives the chips at any noise variance."""

    @property
    @abstractmethod
    def chips(self) -> int:
        """The length of the time axis, with its idle chips."""

    @abstractmethod
    def read(self, collisions: Collisions, noise_variance: Tensor) -> "Recorded":
        """Return the chips of these pulses, with noise of this variance [batch]."""


@dataclass(frozen=True, eq=False, repr=False)
class SealedSource(ChipSource):
    """The detector's side of a source. It keeps the true collisions and noise variance.

    The chips are therefore the same whatever a detector comes to believe of those.
    """

    _origin: Origin
    _collisions: Collisions
    _noise_variance: Tensor

    def _read(self) -> "Recorded":
        return self._origin.read(self._collisions, self._noise_variance)


@dataclass(frozen=True, eq=False)
class CutAxis(CachingTree):
    """A time axis from which a simulation has cut the idle chips, which no pulse reaches."""

    starts: Tensor  # of the pulses
    length: int  # of the true axis
    keys: Tensor  # for the noise of the idle chips
    skipped: int = 0  # the chips of the packet that come before that axis

    @cached
    def idle_chips(self, collisions: Collisions, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return each true chip's place among those that were kept, or −1; and the noise for σ = 1 on the others."""
        if self.length > MAX_PACKET_CHIPS:
            raise InputError(
                f"one packet has {self.length:.2g} chips with the idle ones, past the limit of {MAX_PACKET_CHIPS:.2g}; "
                "lower system.symbols or system.chips_per_frame, or use chips(idle=False)"
            )
        noise = counters.normal(self.keys, self.skipped + self.length, dtype=dtype, lane=counters.Lane.IDLE_NOISE)
        noise = noise[:, self.skipped :]
        here, there = (
            chips_under(starts, collisions.taps.shape[2]) for starts in (self.starts, collisions.pulses.starts())
        )
        return here.new_full(noise.shape, -1).scatter_(1, there, here), noise


@dataclass(frozen=True, eq=False)
class Recorded(Origin):
    received: Tensor  # [batch, chips]
    cut: CutAxis | None = None
    idle_variance: Tensor | None = None  # the true σ², [batch], if the axis is cut

    @property
    def chips(self) -> int:
        return self.received.shape[1] if self.cut is None else self.cut.length

    def read(self, collisions: Collisions, noise_variance: Tensor) -> "Recorded":
        # A recording may stop where the last fingers do, which is before the last taps.
        missing = int(self.starts(collisions.pulses).max()) + collisions.taps.shape[2] - self.received.shape[1]
        if missing > 0:
            raise InputError(f"received stops {missing} chips before the last pulse's last tap; pad it with zeros")
        return self

    def starts(self, pulses: Pulses) -> Tensor:
        """Return the chip of `received` on which each pulse starts."""
        return pulses.starts() if self.cut is None else self.cut.starts

    def on_the_true_axis(self, collisions: Collisions) -> "Recorded":
        """Return these chips with the idle ones put back."""
        if (cut := self.cut) is None or self.idle_variance is None:
            return self
        place, noise = cut.idle_chips(collisions, self.received.dtype)
        return Recorded(restored(self.received, place, self.idle_variance.sqrt()[:, None] * noise))


def restored(kept: Tensor, place: Tensor, idle: Tensor | float) -> Tensor:
    """Return chips on the true axis. A scatter of those that were kept would repeat their gradients."""
    return kept.gather(1, place.clamp(min=0)).where(place >= 0, idle)
