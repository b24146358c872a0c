"""Rays that reach a line of antennas, each from a direction of its own."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch.channels.rays import Rays


def draw_azimuths(cluster_azimuth: Tensor, rays: int, spread_deg: float, generator: torch.Generator) -> Tensor:
    """Return azimuths [clusters, rays], Laplacian around their clusters' [clusters, 1].

    They are in radians from broadside, and `spread_deg` is their standard deviation.
    """
    # The difference of two exponential numbers is Laplacian, with a variance of 2.
    first, second = sampling.exponential(generator, 2, len(cluster_azimuth), rays)
    return cluster_azimuth + math.radians(spread_deg) / math.sqrt(2) * (first - second)


def across_a_line(rays: Rays, azimuth: Tensor, antennas: int, spacing: float) -> list[Rays]:
    """Return complex rays as each antenna gets them, at a spacing in wavelengths."""
    phase_step = 2 * math.pi * spacing * azimuth.sin()
    return [
        replace(rays, amplitude=rays.amplitude * torch.exp(1j * antenna * phase_step)) for antenna in range(antennas)
    ]
