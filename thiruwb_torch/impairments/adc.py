"""The receiver's converter."""

import torch
from torch import Tensor

from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch.impairments.base import Impairment
from thiruwb_torch.shapes import PerPacket, Signal


class Adc(Impairment):
    """A uniform mid-rise quantiser for each real dimension, whose range follows each packet's rms.

    Gradients pass straight through it. List it last, so that it sees the other impairments.

    Args:
        bits: It has 2^bits levels.
        clip: Its range is this many times the rms, on either side of 0.

    Examples:
        >>> chips = torch.tensor([[-1.4, 0.2]])
        >>> Adc(bits=1, clip=2).apply(chips, None, torch.ones(1)).round(decimals=3)
        tensor([[-1.,  1.]])
    """

    def __init__(self, bits: int = 3, clip: float = 4.0) -> None:
        self.bits, self.clip = require_integer("bits", bits, maximum=24), require_number("clip", clip, 1e-3, 1e6)

    def apply(self, received: Signal, drawn: Tensor | None, noise_variance: PerPacket) -> Signal:
        parts = (torch.view_as_real(received.resolve_conj()) if received.is_complex() else received[..., None]).detach()
        half = 2 ** (self.bits - 1)
        step = (self.clip / half * parts.square().mean((1, 2), keepdim=True).sqrt()).clamp(
            min=torch.finfo(parts.dtype).tiny
        )
        levels = ((parts / step).floor().clamp(-half, half - 1) + 0.5) * step
        return (torch.view_as_complex(levels) if received.is_complex() else levels[..., 0]) + (
            received - received.detach()
        )
