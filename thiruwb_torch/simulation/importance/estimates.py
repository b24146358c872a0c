"""Tilting the error in the taps that the receiver believes the scored user to have.

With f the true taps on that user's fingers, the error's mean is moved to −α·f. At α = 1 the fingers are as likely to
get the wrong sign as the right one, and a packet's bits then fail together however weak the noise is.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch.channels.base import energy
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.simulation.draw import Seeds, error_variance
from thiruwb_torch.simulation.scenario import Scenario

_SHIFTS = (0.0, 0.0, 0.0, 0.0, 0.25, 0.5, 0.75, 1.0)
MAX_WEIGHT = len(_SHIFTS) / _SHIFTS.count(0)


def tilt_estimate(scenario: Scenario, seeds: Seeds, user: Tensor) -> tuple[Seeds, Tensor]:
    """The seeds with that estimate, and its log weight [batch]."""
    if seeds.estimate is None:
        return seeds, seeds.keys.new_zeros(len(user), dtype=torch.float32)
    packet, shifts = torch.arange(len(user), device=user.device), torch.tensor(_SHIFTS, device=user.device)
    taps, chosen = (
        seeds.taps[packet, user],
        counters.integers(seeds.keys, counters.Lane.ESTIMATE_MIXTURE, len(_SHIFTS), 1),
    )
    fingers = select_fingers(scenario.rake, taps)
    fingers = torch.nn.functional.pad(fingers, (0, taps.shape[1] - fingers.shape[1]))
    estimate = seeds.estimate[packet, user] - shifts[chosen.long()] * fingers
    along = (fingers.conj() * (estimate - taps)).real.sum(1, keepdim=True)
    variance = error_variance(scenario, taps).clamp(min=torch.finfo(along.dtype).tiny)[:, None]
    log_ratios = -shifts * (along + shifts * energy(fingers)[:, None] / 2) / variance
    tilted = replace(seeds, estimate=seeds.estimate.index_put((packet, user), estimate))
    return tilted, math.log(len(_SHIFTS)) - log_ratios.logsumexp(1)
