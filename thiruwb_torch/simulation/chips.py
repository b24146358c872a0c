"""The chips behind simulated packets. They are drawn given the Rake's noise, so they change nothing else."""

from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.windows import chips_under, close_gaps, combine, spread
from thiruwb_torch.frontend.chips import ChipSource
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.link.alphabet import Alphabet
from thiruwb_torch.simulation.noise import by_groups, starts_in_white_noise


@dataclass(frozen=True)
class SimulatedChips(ChipSource):
    taps: Tensor  # the true ones
    bits: Tensor
    keys: Tensor
    white_noise: Tensor | None  # that of the Rake, if it was drawn first
    length: int  # of a packet, in chips
    push: Tensor | None = None  # per pulse: under importance sampling the noise is moved by these times the fingers

    def read(self, collisions: Collisions, noise_variance: Tensor) -> tuple[Tensor, Tensor | None]:
        signal, noise, starts, is_cut = self.parts(collisions)
        if self.push is not None:
            signal = signal - spread(self.push, starts, collisions.fingers, signal.shape[1])
        return signal + noise_variance.sqrt()[:, None] * noise, starts if is_cut else None

    def parts(self, collisions: Collisions) -> tuple[Tensor, Tensor, Tensor, bool]:
        """The signal, the noise for σ = 1, the pulses' starts, and whether chips that none covers were left out."""
        return collisions.shared("chips", self._make)

    def _make(self, collisions: Collisions) -> tuple[Tensor, Tensor, Tensor, bool]:
        starts, length, taps = collisions.pulses.starts(), self.length, self.taps.shape[2]
        pulses = collisions.pulses
        covered = starts[:, 0, 0].numel() * (
            pulses.width(taps) if isinstance(pulses, Alphabet) else starts.shape[1] * taps
        )
        if is_cut := length > 2 * covered:
            starts, length = close_gaps(starts, taps), covered
        signal = spread(collisions.pulses.sent(self.bits), starts, self.taps, length)
        return signal, self._noise(collisions, starts, length), starts, is_cut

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
        return free + spread(weights, starts, fingers, length)
