"""The IEEE 802.15.3a indoor channels: real, clustered, log-normal rays."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import require_flag, require_integer
from thiruwb_torch.channels.rays import CHIP_NS, RayChannel, Rays, require_chip_ns


class _Model(NamedTuple):
    cluster_rate: float  # 1/ns
    ray_rate: float  # 1/ns
    cluster_decay: float  # ns
    ray_decay: float  # ns
    length_ns: float  # keeps over 99.99 % of the mean energy


_MODELS = {
    1: _Model(0.0233, 2.5, 7.1, 4.3, 80),
    2: _Model(0.4, 0.5, 5.5, 6.7, 80),
    3: _Model(0.0667, 2.1, 14, 7.9, 160),
    4: _Model(0.0667, 2.1, 24, 12, 240),
}
_NEPERS_PER_DB = math.log(10) / 20
_FADING = 4.8 / math.sqrt(2) * _NEPERS_PER_DB
_SHADOWING = 3 * _NEPERS_PER_DB


class Ieee3a(RayChannel):
    """The indoor channels of IEEE 802.15.3a, with real taps [batch, users, taps] of unit energy.

    Args:
        model: The number of the CM, from 1 to 4.
        taps: The length of a response in chips. None takes enough for the model.
        chip_ns: The duration of a chip.
        shadowing: Make each response's energy log-normal, with a spread of 3 dB.

    Examples:
        >>> Ieee3a(3).draw(2, 5, torch.Generator().manual_seed(0)).shape
        torch.Size([2, 5, 80])
    """

    def __init__(
        self, model: int = 1, *, taps: int | None = None, chip_ns: float = CHIP_NS, shadowing: bool = False
    ) -> None:
        self.model = require_integer("model", model, maximum=len(_MODELS))
        self.shadowing = require_flag("shadowing", shadowing)
        self._model = m = _MODELS[self.model]
        if taps is None:
            taps = math.ceil(m.length_ns / require_chip_ns(chip_ns))
        super().__init__(taps, chip_ns, (1 + 10 * m.cluster_decay * m.cluster_rate) * 10 * m.ray_decay * m.ray_rate)

    @property
    def name(self) -> str:
        return f"802.15.3a CM{self.model}"

    def _shadowed(self, responses: Tensor, generator: torch.Generator) -> Tensor:
        if not self.shadowing:
            return responses
        return responses * (_SHADOWING * sampling.normal(generator, *responses.shape[:2], 1)).exp()

    def rays(self, draws: int, generator: torch.Generator, horizon_ns: float = math.inf) -> Rays:
        m = self._model
        window = torch.full((draws,), 10 * m.cluster_decay, device=generator.device, dtype=torch.float32)
        if self.model > 1:
            # The wait for the first cluster, given that it comes within the window.
            within = -math.expm1(-10 * m.cluster_decay * m.cluster_rate)
            window = (window + torch.log1p(-within * sampling.uniform(generator, draws)) / m.cluster_rate).clamp(min=0)
        fraction, present = _poisson_process(window * m.cluster_rate, generator)
        owner, slot = present.nonzero(as_tuple=True)
        cluster_ns = (fraction[owner, slot].abs() * window[owner])[:, None]
        cluster_level = _FADING * sampling.normal(generator, len(owner), 1) - cluster_ns / (2 * m.cluster_decay)

        fraction, present = _poisson_process(window.new_full(owner.shape, 10 * m.ray_decay * m.ray_rate), generator)
        ray_ns = fraction.abs().mul_(10 * m.ray_decay)
        level = sampling.normal(generator, *ray_ns.shape).mul_(_FADING).add_(cluster_level)
        amplitude = level.sub_(ray_ns, alpha=1 / (2 * m.ray_decay)).exp_().copysign_(fraction).mul_(present)
        return Rays(draws, owner, ray_ns.add_(cluster_ns), amplitude)


def _poisson_process(mean_count: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """An arrival at 0 and a Poisson number at uniform times, which is what exponential gaps give, unsorted.

    Returns the times [rows, arrivals] as fractions of the window, each with a random sign, and which are present.
    """
    count = sampling.poisson(generator, mean_count)
    fraction = sampling.uniform(generator, len(count), int(count.max()) + 1).mul_(2).sub_(1)
    fraction[:, 0].mul_(0)  # a zero that keeps its sign
    return fraction, torch.arange(fraction.shape[1], device=count.device, dtype=count.dtype) <= count[:, None]
