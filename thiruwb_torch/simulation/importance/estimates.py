"""Tilting the estimation error in the scored user's taps.

With f the true taps on that user's fingers, the error's mean is moved to −α·f. At α = 1
the fingers are as likely to get the wrong sign as the right one, and a packet's bits
then fail together however weak the noise is.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels import counters
from thiruwb_torch._kernels.counters import Lane
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.setup import Setup
from thiruwb_torch.frontend.rake import select_fingers
from thiruwb_torch.simulation.draw import Seeds, error_variance

# The values of α, of which each packet picks one.
_SHIFTS = (0.0, 0.0, 0.0, 0.0, 0.25, 0.5, 0.75, 1.0)
MAX_WEIGHT = len(_SHIFTS) / _SHIFTS.count(0)


def tilt_estimate(scenario: Setup, seeds: Seeds, user: Tensor) -> tuple[Seeds, Tensor]:
    """Return the seeds with that user's estimate tilted, and its log weight [batch]."""
    batch = len(user)
    if seeds.estimate is None:
        return seeds, seeds.keys.new_zeros(batch, dtype=torch.float32)
    packet = torch.arange(batch, device=user.device)
    taps = seeds.taps[packet, user]
    fingers = select_fingers(scenario.rake, taps)
    fingers = pad(fingers, (0, taps.shape[1] - fingers.shape[1]))

    shifts = torch.tensor(_SHIFTS, device=user.device)
    chosen = counters.integers(seeds.keys, Lane.ESTIMATE_MIXTURE, len(_SHIFTS), 1)
    estimate = seeds.estimate[packet, user] - shifts[chosen.long()] * fingers
    tilted = replace(seeds, estimate=seeds.estimate.index_put((packet, user), estimate))

    # Against the true distribution, an error e has the log-likelihood ratio
    # −α·(fᵀe + α·fᵀf/2)/variance under each shift.
    error_along_fingers = (fingers.conj() * (estimate - taps)).real.sum(1, keepdim=True)
    captured = energy(fingers)[:, None]
    tiny = torch.finfo(error_along_fingers.dtype).tiny
    variance = error_variance(scenario, taps).clamp(min=tiny)[:, None]
    log_ratios = -shifts * (error_along_fingers + shifts * captured / 2) / variance
    log_weight = math.log(len(_SHIFTS)) - log_ratios.logsumexp(1)
    return tilted, log_weight
