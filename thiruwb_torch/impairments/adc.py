"""The receiver's converter."""

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch.impairments.base import Impairment
from thiruwb_torch.shapes import PerPacket, Signal


class Adc(Impairment):
    """A uniform mid-rise quantiser for each real dimension of each sample.

    Its range follows each packet's rms, over all antennas. Gradients pass straight
    through it. List it last, so that it sees the other impairments.

    Args:
        bits: It has 2^bits levels.
        clip: Its range is this many times the rms, on either side of 0.

    Examples:
        >>> chips = torch.tensor([[-1.4, 0.2]])
        >>> Adc(bits=1, clip=2).apply(chips, None, torch.ones(1)).round(decimals=3)
        tensor([[-1.,  1.]])
    """

    handles_samples = True

    def __init__(self, bits: int = 3, clip: float = 4.0) -> None:
        self.bits = require_integer("bits", bits, maximum=24)
        self.clip = require_number("clip", clip, 1e-3, 1e6)

    def apply(
        self, received: Signal, drawn: Tensor | None, noise_variance: PerPacket
    ) -> Signal:
        samples = received.detach()
        if samples.is_complex():
            parts = torch.view_as_real(samples.resolve_conj())
            quantised = torch.view_as_complex(self._quantised(parts))
        else:
            quantised = self._quantised(samples[..., None])[..., 0]
        # The difference is 0, and carries the gradient.
        return quantised + (received - samples)

    def _quantised(self, parts: Tensor) -> Tensor:
        """Return the nearest level to each of the values [batch, samples, parts]."""
        levels_a_side = 2 ** (self.bits - 1)
        rms = parts.square().mean((1, 2), keepdim=True).sqrt()
        step = self.clip / levels_a_side * rms
        step = step.clamp(min=torch.finfo(parts.dtype).tiny)
        level = (parts / step).floor().clamp(-levels_a_side, levels_a_side - 1)
        return (level + 0.5) * step
