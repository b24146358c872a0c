"""The error rate of a fixed amount of data, which may be a few long packets."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.evaluation.intervals import ber_interval
from thiruwb_torch.evaluation.paired import GROUPS
from thiruwb_torch.evaluation.tally import Estimate


class Units(NamedTuple):
    """What is taken as independent: packets, or if they are few, stretches of their symbols. A codeword stays whole."""

    packets: int
    is_coded: bool

    @property
    def in_a_packet(self) -> int:
        return 1 if self.is_coded else -(-GROUPS // self.packets)

    def sums(self, values: Tensor, packets: Tensor, progress: Tensor) -> np.ndarray:
        """Sum values [..., batch, bits] into [..., units], given each packet's number and each bit's place in it."""
        unit = packets[:, None] * self.in_a_packet + (progress * self.in_a_packet).long().clamp(0, self.in_a_packet - 1)
        sums = torch.zeros(*values.shape[:-2], self.packets * self.in_a_packet, dtype=torch.float64)
        return sums.index_add(-1, unit.flatten(), values.cpu().double().flatten(-2)).numpy()


def rate_of(errors: np.ndarray, bits: np.ndarray) -> Estimate:
    return ber_interval(errors[bits > 0], bits[bits > 0])


def replicates_of(errors: np.ndarray, bits: np.ndarray) -> tuple[float, ...]:
    """Return the rate with each group of units left out in turn."""
    group = np.arange(int((bits > 0).sum())) % GROUPS
    wrong, sent = (values.sum() - np.bincount(group, values[bits > 0], GROUPS) for values in (errors, bits))
    return tuple((wrong / np.maximum(sent, 1)).tolist())
