"""The chips behind simulated packets. They are drawn given the Rake's noise, so they change nothing else."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.windows import chips_under, close_gaps, combine, spread
from thiruwb_torch._support.trees import CachingTree, cached
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.frontend.sources import CutAxis, Origin, Recorded, restored
from thiruwb_torch.simulation.noise import by_groups, starts_in_white_noise


@dataclass(frozen=True, eq=False)
class SimulatedChips(CachingTree, Origin):
    taps: Tensor  # the true ones
    bits: Tensor
    keys: Tensor
    white_noise: Tensor | None  # that of the Rake, if it was drawn first
    length: int  # of a packet, in chips

    @property
    def chips(self) -> int:
        return self.length

    def read(self, collisions: Collisions, noise_variance: Tensor) -> Recorded:
        signal, noise, cut = self.parts(collisions)
        return Recorded(
            torch.addcmul(signal, noise_variance.sqrt()[:, None], noise), cut, None if cut is None else noise_variance
        )

    @cached
    def parts(self, collisions: Collisions) -> tuple[Tensor, Tensor, CutAxis | None]:
        """Return the signal, the noise for σ = 1, and their time axis if it leaves out the idle chips."""
        pulses, length, taps, cut = collisions.pulses, self.length, self.taps.shape[2], None
        starts = pulses.starts()
        if length > 2 * (covered := starts[:, 0, 0].numel() * pulses.width(taps)):
            cut = CutAxis(close_gaps(starts, taps), length, self.keys)
            starts, length = cut.starts, covered
        return spread(pulses.sent(self.bits), starts, self.taps, length), self._noise(collisions, starts, length), cut

    def on_the_true_axis(self, collisions: Collisions) -> tuple[Tensor, Tensor]:
        """Return the signal and the noise for σ = 1, with the idle chips."""
        signal, noise, cut = self.parts(collisions)
        if cut is None:
            return signal, noise
        place, idle_noise = cut.idle_chips(collisions, noise.dtype)
        return restored(signal, place, 0), restored(noise, place, idle_noise)

    def _noise(self, collisions: Collisions, starts: Tensor, length: int) -> Tensor:
        white, fingers = self.white_noise, collisions.fingers
        sources = starts_in_white_noise(collisions, white) if white is not None and white.ndim == 2 else None
        if (
            white is not None
            and sources is not None
            and white.shape[1] == length <= starts[:, :, 0].numel() * fingers.shape[2]
        ):
            return white
        free = counters.normal(self.keys, length, dtype=self.taps.dtype, lane=counters.Lane.CHIP_NOISE)
        if white is None:
            return free
        if sources is not None:
            span = fingers.shape[2]
            return free.scatter(1, chips_under(starts, span), white.gather(1, chips_under(sources, span)))
        # With F the fingers and FᵀF = LLᵀ, the Rake saw L·white. So what it sees of free noise is replaced by that.
        both = torch.stack([white.permute(1, 2, 0, 3), combine(free, starts, fingers)])
        weights = by_groups(
            collisions, both, lambda factor, x: factor.solve(x[:, :1] - factor.solve(x[:, 1:]), True)[:, 0]
        )
        return spread(weights, starts, fingers, length, onto=free)
