"""Signatures that are written out frame by frame, as a matrix for each symbol.

Where many users share a short frame, products with that matrix cost less than following
each pulse. The simulation makes its signal from it, and the graph of bits its G.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.arithmetic import matmul, signed_sum, single_matmul
from thiruwb_torch._kernels.compiling import materialise
from thiruwb_torch.frontend.collisions import Collisions
from thiruwb_torch.link.pulses import Pulses, frames_are_isolated

# Up to this length of a frame, a product of whole signatures costs less than looking
# up every pair of pulses.
_CHIPS_FOR_EACH_USER = 6


class SignatureMatrix(NamedTuple):
    """What each bit puts on the chips of its frames that any pulse can reach."""

    # [batch, symbols, users, frames, chips], with a last axis of 2 for complex taps
    amplitude: Tensor
    first_chip: Tensor  # of each packet's frames, [batch]
    chips_per_frame: int

    def gram(self) -> Tensor:
        """Return the correlations of the signatures, [batch, symbols, users, users]."""
        rows = self.amplitude.flatten(3)
        product = matmul if rows.requires_grad else single_matmul
        return product(rows, rows.mT)

    def signal(self, bits: Tensor, length: int) -> Tensor:
        """Return the chips [batch, length] of bits of ±1, [batch, users, symbols]."""
        batch, symbols, _, frames, width = self.amplitude.shape[:5]
        by_symbol = signed_sum(self.amplitude.flatten(3), bits.mT)
        if self.amplitude.ndim == 6:
            by_symbol = torch.view_as_complex(by_symbol.unflatten(2, (-1, 2)))

        frame = torch.arange(symbols * frames, device=bits.device)[:, None]
        chip = frame * self.chips_per_frame + torch.arange(width, device=bits.device)
        place = self.first_chip[:, None] + chip.flatten()
        # The chips of the last frame may pass the packet's end, where they are zero.
        padded = by_symbol.new_zeros(batch, length + width)
        return padded.scatter(1, place, by_symbol.flatten(1))[:, :length]


def is_crowded(pulses: Pulses, tap_count: int) -> bool:
    """Return whether `signature_matrix` can hold these pulses, and pays."""
    users = len(pulses.offset)
    chips_reached = (pulses.reach + tap_count) // pulses.sampling.stride
    return (
        chips_reached <= _CHIPS_FOR_EACH_USER * users
        and frames_are_isolated(pulses.reach, tap_count, pulses.chips_per_frame)
        and pulses.carrier is None
        and pulses.values == 1
    )


def signature_matrix(collisions: Collisions) -> SignatureMatrix:
    """Write out the signatures of crowded pulses, with the taps that they are told."""
    pulses = collisions.pulses
    taps = collisions.taps
    batch, users, tap_count = taps.shape
    reach = pulses.reach
    stride = pulses.sampling.stride
    last_hop = reach // stride
    # These two are [batch, symbols, users, frames].
    offset = pulses._in_chips().offset.permute(2, 3, 0, 1)
    spreading = pulses.spreading.permute(2, 3, 0, 1)
    earliest = offset.amin((1, 2, 3), keepdim=True)

    # Row n of a user is its response, starting `last_hop` − n chips into the frame.
    padded = pad(taps, (reach, reach))
    shifted = materialise(padded.unfold(2, reach + tap_count, stride).flatten(0, 2))
    response = torch.arange(batch * users, device=taps.device).view(batch, 1, users, 1)
    last_row = response * (last_hop + 1) + last_hop
    row = materialise(last_row - (offset - earliest))

    amplitude = shifted.index_select(0, row.flatten()).view(*row.shape, -1)
    amplitude = materialise(amplitude.mul_(materialise(spreading)[..., None]))
    if taps.is_complex():
        amplitude = torch.view_as_real(amplitude)
    first_chip = stride * earliest.flatten().long()
    return SignatureMatrix(amplitude, first_chip, pulses.chips_per_frame)
