"""Where an observation's chips come from."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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
class SealedSource(CachingTree, ChipSource):
    """The detector's side of a source, with the true collisions and noise variance.

    The chips are therefore the same whatever a detector comes to believe of those.
    """

    _origin: Origin
    _collisions: Collisions
    _noise_variance: Tensor

    def _read(self) -> "Recorded":
        return self._origin.read(self._collisions, self._noise_variance)

    @cached
    def _once(
        self, function: Callable[["Recorded", Collisions], Tensor], known: Collisions
    ) -> Tensor:
        """Return function(chips, collisions), which is run only once."""
        return function(self._read(), known)


class IdleChips(NamedTuple):
    """What it takes to restore a cut axis. Both are [batch, chips of the true axis]."""

    place: Tensor  # each chip's place among those that were kept, or −1 if it is idle
    noise: Tensor  # for σ = 1


@dataclass(frozen=True, eq=False)
class CutAxis(CachingTree):
    """A time axis without the idle chips, which are those that no pulse reaches."""

    starts: Tensor  # of the pulses, on the cut axis
    length: int  # of the true axis
    keys: Tensor  # for the noise of the idle chips
    skipped: int = 0  # the chips of the packet that come before the true axis

    @cached
    def idle_chips(self, collisions: Collisions, dtype: torch.dtype) -> IdleChips:
        """Return which chips of the true axis are idle, and draw their noise."""
        if self.length > MAX_PACKET_CHIPS:
            raise InputError(
                f"one packet has {self.length:.2g} chips with the idle ones, past the "
                f"limit of {MAX_PACKET_CHIPS:.2g}; lower system.symbols or "
                "system.chips_per_frame, or use chips(idle=False)"
            )
        whole_packet = self.skipped + self.length
        lane = counters.Lane.IDLE_NOISE
        noise = counters.normal(self.keys, whole_packet, dtype=dtype, lane=lane)
        noise = noise[:, self.skipped :]

        tap_count = collisions.taps.shape[2]
        on_cut_axis = chips_under(self.starts, tap_count)
        on_true_axis = chips_under(collisions.pulses.starts(), tap_count)
        place = on_cut_axis.new_full(noise.shape, -1)
        place.scatter_(1, on_true_axis, on_cut_axis)
        return IdleChips(place, noise)


@dataclass(frozen=True, eq=False)
class Recorded(Origin):
    """Chips that already hold their noise, from a recording or from a simulation."""

    received: Tensor  # [batch, chips]
    cut: CutAxis | None = None
    idle_variance: Tensor | None = None  # the true σ², [batch], if the axis is cut

    @property
    def chips(self) -> int:
        return self.received.shape[1] if self.cut is None else self.cut.length

    def read(self, collisions: Collisions, noise_variance: Tensor) -> "Recorded":
        # A graph cannot branch on the starts. `with_received` checks a user's chips.
        if not torch.compiler.is_compiling():
            self.require_all_taps(collisions)
        return self

    def require_all_taps(self, collisions: Collisions) -> None:
        """Refuse chips that end before the last tap of the last pulse."""
        # A recording may stop where the last fingers do, which is before the last taps.
        last_start = int(self.starts(collisions.pulses).max())
        tap_count = collisions.taps.shape[2]
        missing = last_start + tap_count - self.received.shape[1]
        if missing > 0:
            layout = collisions.pulses.sampling
            remedy = "pad it with zeros"
            if layout.antennas > 1:
                remedy = f"give it all {layout.antennas} antennas, or else {remedy}"
            raise InputError(
                f"received stops {missing} {layout._unit} before the last pulse's last "
                f"tap; {remedy}"
            )

    def starts(self, pulses: Pulses) -> Tensor:
        """Return the chip of `received` on which each pulse starts."""
        return pulses.starts() if self.cut is None else self.cut.starts

    def on_the_true_axis(self, collisions: Collisions) -> "Recorded":
        """Return these chips with the idle ones put back."""
        if self.cut is None or self.idle_variance is None:
            return self
        idle = self.cut.idle_chips(collisions, self.received.dtype)
        idle_noise = self.idle_variance.sqrt()[:, None] * idle.noise
        return Recorded(restored(self.received, idle.place, idle_noise))


def restored(kept: Tensor, place: Tensor, idle: Tensor | float) -> Tensor:
    """Return chips on the true axis: kept[place], and `idle` where the place is −1."""
    # A scatter of the chips that were kept would repeat their gradients.
    gathered = kept.gather(1, place.clamp(min=0))
    return gathered.where(place >= 0, idle)
