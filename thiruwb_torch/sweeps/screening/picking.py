"""Laying some symbols of a block side by side as one packet, so that the usual code can simulate and detect them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch._kernels.indexing import take
from thiruwb_torch.frontend.collisions import collisions_among
from thiruwb_torch.frontend.grid import pair_grid
from thiruwb_torch.frontend.tables import Tables
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.simulation.draw import Draw
from thiruwb_torch.simulation.packets import Packets, sampled


@dataclass(frozen=True, kw_only=True, eq=False)
class _PickedPulses(Pulses):
    packet: Tensor  # that each symbol came from

    def _packets(self) -> Tensor:
        return self.packet

    def _per_user(self, values: Tensor) -> Tensor:
        return values.T.gather(1, self.packet.expand(values.shape[1], -1))[:, None, None]


def everyone(draw: Draw, tables: Tables, places: Tensor) -> Packets:
    """Return all users' samples of symbols that touch no others, given their places in [batch * symbols]."""
    symbols = draw.bits.shape[2]
    packet = materialise(places // symbols)

    def pick(values: Tensor, batch_axis: int) -> Tensor:
        shape, flat = values.shape, values.contiguous()
        starts = torch.arange(0, flat.numel(), symbols, device=places.device).view(*shape[:-1], 1)
        within = materialise(places + packet * (math.prod(shape[batch_axis + 1 :]) - symbols))
        return take(flat, starts.narrow(batch_axis, 0, 1) + within)

    assert draw.white_noise is not None
    whole, bits = draw.pulses, pick(draw.bits, 0)
    timing = (whole.chips_per_frame, whole.reach, whole.is_even)
    pulses = _PickedPulses(pick(whole.offset, 2), pick(whole.spreading, 2), *timing, packet=packet)
    picked = replace(draw, pulses=pulses, bits=bits, message=bits, white_noise=pick(draw.white_noise, 0))
    pairs = pair_grid(pulses, tables.fingers.shape[2], tables.taps.shape[2])
    return sampled(picked, collisions_among(pairs, pulses, tables))
