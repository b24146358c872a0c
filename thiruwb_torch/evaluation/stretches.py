"""The error rate of a fixed amount of data, which may be a few long packets.

An interval needs independent samples. Where the packets are too few, each is cut into
stretches of symbols, as in the method of batch means.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.evaluation.intervals import ber_interval
from thiruwb_torch.evaluation.paired import GROUPS
from thiruwb_torch.evaluation.tally import Estimate


class Units(NamedTuple):
    """The parts of some data that count as independent: packets, or their stretches."""

    packets: int
    is_coded: bool

    @property
    def in_a_packet(self) -> int:
        """Enough units for each jackknife group to have one. A codeword stays whole."""
        return 1 if self.is_coded else math.ceil(GROUPS / self.packets)

    def sums(self, values: Tensor, packets: Tensor, progress: Tensor) -> np.ndarray:
        """Sum values [..., batch, bits] into [..., units].

        `packets` has the number of each packet in the batch, and `progress` how far
        through its packet each bit lies, from 0 to 1.
        """
        stretches = self.in_a_packet
        stretch = (progress * stretches).long().clamp(0, stretches - 1)
        unit = packets[:, None] * stretches + stretch
        shape = (*values.shape[:-2], self.packets * stretches)
        sums = torch.zeros(shape, dtype=torch.float64)
        by_bit = values.cpu().double().flatten(-2)
        return sums.index_add(-1, unit.flatten(), by_bit).numpy()


def rate_of(errors: np.ndarray, bits: np.ndarray) -> Estimate:
    """Return the error rate with its interval, from each unit's errors and bits."""
    has_bits = bits > 0
    return ber_interval(errors[has_bits], bits[has_bits])


def replicates_of(errors: np.ndarray, bits: np.ndarray) -> tuple[float, ...]:
    """Return jackknife replicates of the error rate: one for each group of units."""
    has_bits = bits > 0
    groups = np.arange(has_bits.sum()) % GROUPS
    group_errors = np.bincount(groups, weights=errors[has_bits], minlength=GROUPS)
    group_bits = np.bincount(groups, weights=bits[has_bits], minlength=GROUPS)
    other_errors = errors.sum() - group_errors
    other_bits = bits.sum() - group_bits
    return tuple((other_errors / np.maximum(other_bits, 1)).tolist())
