"""A carrier's frequency and phase, from evenly spaced samples of it in noise."""

import math

import torch
from torch import Tensor

from thiruwb_torch._kernels import repeatable

_PADDING = 16


def turning_rate(samples: Tensor, most: float = math.pi) -> float:
    """In radians a sample: the peak of their spectrum, within ± `most`."""
    size = 1 << (_PADDING * len(samples)).bit_length()
    rates = 2 * math.pi * torch.fft.fftfreq(size, dtype=samples.real.dtype, device=samples.device)
    power = torch.fft.fft(samples, size).abs()
    peak = int(torch.where(rates.abs() <= most, power, -1).argmax())
    return float(rates[peak]) + 2 * math.pi * peak_offset(*power.roll(1 - peak)[:3].tolist()) / size


def peak_offset(before: float, at: float, after: float) -> float:
    """How far from the middle of three values the top of their parabola lies, or 0 if the middle is no peak."""
    return (after - before) / (2 * (2 * at - before - after)) if at > max(before, after) else 0.0


def track_phase(samples: Tensor, reach: int, most: float = math.pi) -> Tensor:
    """The phase at each sample, unwrapped: a line, and about it the mean within `reach`."""
    rate = turning_rate(samples, most)
    line = rate * torch.arange(len(samples), dtype=samples.real.dtype, device=samples.device)
    level = moving_sum(samples * turn(-line), reach)
    steps = (level[1:] * level[:-1].conj()).angle()
    return line + repeatable.running_sum(torch.cat([level[:1].angle(), steps]), 0)


def moving_sum(values: Tensor, reach: int) -> Tensor:
    """Of the values within `reach` of each, along the last axis."""
    totals = repeatable.running_sum(torch.nn.functional.pad(values, (reach + 1, reach)), -1)
    return totals[..., 2 * reach + 1 :] - totals[..., : values.shape[-1]]


def turn(phase: Tensor) -> Tensor:
    return torch.polar(torch.ones_like(phase), phase)
