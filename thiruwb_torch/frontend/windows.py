"""Windows on a band: short stretches of slots, which are coupled with no other stretch.

If a slot is coupled with c on either side, a window takes 2c slots, then skips c.
Three windows, each shifted by c from the last, hold every run of c + 1 slots.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch.frontend.band import Band
from thiruwb_torch.frontend.linear import LinearModel


def windows_of(matched: Tensor, band: Band) -> list[LinearModel]:
    """Return the three windows on a band whose slots are coupled."""
    users, width = band.entries.shape[2:]
    coupled = (width // users - 1) // 2
    return [BandWindow(matched, band, coupled, step * coupled) for step in range(3)]


@dataclass(frozen=True, eq=False)
class BandWindow(LinearModel):
    """The model of the bits in one window. Each stretch is a group, slot after slot."""

    matched: Tensor
    band: Band
    coupled: int  # c
    lead: int  # the slots by which the first stretch starts before the packet

    def gram(self) -> Tensor:
        users = self.band.entries.shape[2]
        length = 2 * self.coupled
        stretches = self._stretches(self.band.entries)
        # A slot's rows start c slots before it. Shifted, all rows start at one slot.
        shifted = [
            pad(rows, (slot * users, (length - 1 - slot) * users))
            for slot, rows in enumerate(stretches.unbind(2))
        ]
        first_column = self.coupled * users
        return torch.cat(shifted, 2).narrow(3, first_column, length * users)

    def to_groups(self, values: Tensor) -> Tensor:
        return self._stretches(self.band.by_slot(values)).flatten(2)

    def from_groups(self, values: Tensor) -> Tensor:
        _, slots, users, _ = self.band.entries.shape
        stretches = values.unflatten(2, (-1, users))
        with_gaps = pad(stretches, (0, 0, 0, self.coupled)).flatten(1, 2)
        return self.band.of_bits(with_gaps.narrow(1, self.lead, slots))

    def _stretches(self, by_slot: Tensor) -> Tensor:
        """Return values [batch, slots, …] as [batch, stretches, 2c slots, …]."""
        period = 3 * self.coupled
        tail = -(self.lead + by_slot.shape[1]) % period
        later_axes = (0, 0) * (by_slot.ndim - 2)
        padded = pad(by_slot, (*later_axes, self.lead, tail))
        return padded.unflatten(1, (-1, period))[:, :, : 2 * self.coupled]
