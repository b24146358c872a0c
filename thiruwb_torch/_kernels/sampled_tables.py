"""The tables of the paper's terms, where a chip has several samples.

Fingers and taps are [batch, users, chips, real values of a chip]. A term is the dot
product of one finger's values with those of the tap that lands on it, so a chip gives
one term however finely it is sampled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels.arithmetic import matmul


class _Terms(NamedTuple):
    """One finger's terms, at the lags where a tap lands on it."""

    first_lag: int  # as a place in the table
    values: Tensor  # [batch, user, other user, lags]
    is_strong: Tensor  # 1 or 0, in the same shape


def term_tables(
    fingers: Tensor, taps: Tensor, lags: range, threshold_db: float | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the tables of the strong terms' gain and number, and the weak ones' power.

    Without a threshold, every term is weak.
    """
    batch, users, _, _ = fingers.shape
    gain, count, power = (fingers.new_zeros(batch, users, users, len(lags)) for _ in range(3))
    for first_lag, values, is_strong in _terms(fingers, taps, lags, threshold_db):
        places = slice(first_lag, first_lag + values.shape[3])
        strong = values * is_strong
        gain[..., places] += strong
        count[..., places] += is_strong
        power[..., places] += (values - strong).square()
    return gain, count, power


def _terms(fingers: Tensor, taps: Tensor, lags: range, threshold_db: float | None) -> Iterator[_Terms]:
    users, span = fingers.shape[1:3]
    tap_size = taps.detach().norm(dim=3)
    least_size = torch.full_like(fingers[..., 0], torch.inf)
    if threshold_db is not None:
        # The paper's threshold is 10·log₁₀ of a ratio of amplitudes, not of powers.
        bar = fingers.detach().norm(dim=3) * 10 ** (-threshold_db / 10)
        least_size = bar.where(bar > 0, torch.inf)

    for finger in range(span):
        first_tap = max(0, finger + lags.start)
        landing = slice(first_tap, min(taps.shape[2], finger + lags.stop))
        values = matmul(fingers[:, :, finger], taps[:, :, landing].flatten(1, 2).mT)
        is_strong = tap_size[:, None, :, landing] >= least_size[:, :, finger, None, None]
        first_lag = first_tap - finger - lags.start
        yield _Terms(first_lag, values.unflatten(2, (users, -1)), is_strong.to(values))
