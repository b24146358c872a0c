"""Laying some symbols of a block side by side, as if they were one packet.

The usual code can then simulate and detect them.
"""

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
    """Pulses whose symbols each keep the channels of the packet that they came from."""

    packet: Tensor  # [symbols]

    def _packets(self) -> Tensor:
        return self.packet

    def _per_user(self, values: Tensor) -> Tensor:
        users = values.shape[1]
        by_symbol = values.T.gather(1, self.packet.expand(users, -1))
        return by_symbol[:, None, None]


def simulate_picked(draw: Draw, tables: Tables, places: Tensor) -> Packets:
    """Return one packet with all users' samples of some symbols of a block.

    Args:
        draw: The block's random numbers. Its symbols must not touch each other.
        tables: The block's tables of gains.
        places: The index of each wanted symbol in [batch * symbols].
    """
    symbols = draw.bits.shape[2]
    packet = materialise(places // symbols)

    def pick(values: Tensor, batch_axis: int) -> Tensor:
        """Turn [..., batch, ..., symbols] into [..., 1, ..., places] by one look-up."""
        row_starts = torch.arange(0, values.numel(), symbols, device=places.device)
        row_starts = row_starts.view(*values.shape[:-1], 1)
        in_first_packet = row_starts.narrow(batch_axis, 0, 1)
        # A place counts `symbols` for each earlier packet, which has more values.
        packet_stride = math.prod(values.shape[batch_axis + 1 :])
        shift = materialise(places + packet * (packet_stride - symbols))
        return take(values.contiguous(), in_first_packet + shift)

    assert draw.white_noise is not None
    bits = pick(draw.bits, batch_axis=0)
    pulses = _PickedPulses(
        offset=pick(draw.pulses.offset, batch_axis=2),
        spreading=pick(draw.pulses.spreading, batch_axis=2),
        chips_per_frame=draw.pulses.chips_per_frame,
        reach=draw.pulses.reach,
        is_even=draw.pulses.is_even,
        packet=packet,
    )
    noise = pick(draw.white_noise, batch_axis=0)
    picked = replace(draw, pulses=pulses, bits=bits, message=bits, white_noise=noise)
    pairs = pair_grid(pulses, tables.fingers.shape[2], tables.taps.shape[2])
    return sampled(picked, collisions_among(pairs, pulses, tables))
