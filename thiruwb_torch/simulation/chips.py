"""The chips behind simulated packets.

Their noise is drawn conditionally on the noise in the Rake's samples. The two therefore
agree, and asking for the chips changes no sample.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch._kernels.linear_algebra import Cholesky
from thiruwb_torch._kernels.windows import chips_under, close_gaps, combine, spread
from thiruwb_torch._support.trees import CachingTree, cached
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.crowded import is_crowded, signature_matrix
from thiruwb_torch.frontend.sources import CutAxis, Origin, Recorded, restored
from thiruwb_torch.simulation.noise import (
    by_groups,
    is_per_chip,
    most_touched_chips,
    starts_in_white_noise,
)


class ChipParts(NamedTuple):
    """The chips at any SNR, which are signal + σ·noise, [batch, chips]."""

    signal: Tensor
    noise: Tensor
    cut: CutAxis | None  # their time axis, if it leaves out the idle chips


@dataclass(frozen=True, eq=False)
class SimulatedChips(CachingTree, Origin):
    """Makes the chips of simulated packets when they are first read.

    Attributes:
        taps: The true responses, [batch, users, taps].
        bits: The symbols that were sent, [batch, users, symbols].
        keys: For each packet, the key of its counter-based random numbers.
        white_noise: The numbers behind the Rake's noise, if that was drawn first.
        length: The chips in a packet, with the idle ones.
    """

    taps: Tensor
    bits: Tensor
    keys: Tensor
    white_noise: Tensor | None
    length: int

    @property
    def chips(self) -> int:
        return self.length

    def read(self, collisions: Collisions, noise_variance: Tensor) -> Recorded:
        signal, noise, cut = self.parts(collisions)
        received = torch.addcmul(signal, noise_variance.sqrt()[:, None], noise)
        if cut is None:
            return Recorded(received)
        return Recorded(received, cut, idle_variance=noise_variance)

    @cached
    def parts(self, collisions: Collisions) -> ChipParts:
        """Return the signal and the noise, without the idle chips if most are idle."""
        pulses = collisions.pulses
        starts = pulses.starts()
        users, _, _, symbols = starts.shape
        tap_count = self.taps.shape[2]
        chips_reached = users * symbols * pulses.width(tap_count)
        is_mostly_idle = self.length > 2 * chips_reached

        cut = None
        length = self.length
        if is_mostly_idle:
            starts = close_gaps(starts, tap_count)
            length = chips_reached
            cut = CutAxis(starts, self.length, self.keys)
        is_told_the_truth = self.taps is collisions.taps
        if cut is None and is_told_the_truth and is_crowded(pulses, tap_count):
            signal = collisions.once(signature_matrix).signal(self.bits, length)
        else:
            signal = spread(pulses.sent(self.bits), starts, self.taps, length)
        noise = self._noise(collisions, starts, length)
        return ChipParts(signal, noise, cut)

    def on_the_true_axis(self, collisions: Collisions) -> tuple[Tensor, Tensor]:
        """Return the signal and the noise for σ = 1, with the idle chips."""
        signal, noise, cut = self.parts(collisions)
        if cut is None:
            return signal, noise
        place, idle_noise = cut.idle_chips(collisions, noise.dtype)
        return restored(signal, place, 0), restored(noise, place, idle_noise)

    def _noise(self, collisions: Collisions, starts: Tensor, length: int) -> Tensor:
        """Return chip noise [batch, length] for σ = 1 that agrees with the Rake's."""
        white = self.white_noise
        if white is None:
            return self._fresh_noise(length)
        if not is_per_chip(white):
            return _conditioned(self._fresh_noise(length), white, collisions, starts)

        has_every_chip = white.shape[1] == length <= most_touched_chips(collisions)
        if has_every_chip:
            return white
        # The chips under the fingers are known already, and the others are fresh.
        span = collisions.fingers.shape[2]
        white_starts = starts_in_white_noise(collisions, white)
        known = white.gather(1, chips_under(white_starts, span))
        return self._fresh_noise(length).scatter(1, chips_under(starts, span), known)

    def _fresh_noise(self, length: int) -> Tensor:
        """Return white noise [batch, length] that is independent of the Rake's."""
        dtype = self.taps.dtype
        return counters.normal(self.keys, length, dtype=dtype, lane=Lane.CHIP_NOISE)


def _conditioned(
    fresh: Tensor, white: Tensor, collisions: Collisions, starts: Tensor
) -> Tensor:
    """Change fresh chip noise in place, so that it combines into the Rake's noise.

    With F the fingers and FᵀF = LLᵀ, the Rake's noise is L·white, whereas the fingers
    would see Fᵀ·fresh. Adding F·L⁻ᵀ·(white − L⁻¹·Fᵀ·fresh) turns that into the Rake's.
    """
    fingers = collisions.fingers
    columns = torch.stack([white.permute(1, 2, 0, 3), combine(fresh, starts, fingers)])
    weights = by_groups(collisions, columns, _weights_of_fingers)
    return spread(weights, starts, fingers, fresh.shape[1], onto=fresh)


def _weights_of_fingers(factor: Cholesky, columns: Tensor) -> Tensor:
    """Return L⁻ᵀ·(white − L⁻¹·combined), from those two columns."""
    white = columns[:, :1]
    combined = columns[:, 1:]
    return factor.solve(white - factor.solve(combined), transposed=True)[:, 0]
