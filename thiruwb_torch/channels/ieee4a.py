"""The IEEE 802.15.4a channels, with the values of the MATLAB edition of September 2004."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch._kernels import repeatable
from thiruwb_torch._support import sampling
from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch.channels.arrays import across_a_line, draw_azimuths
from thiruwb_torch.channels.rays import CHIP_NS, RayChannel, Rays, arrivals, require_chip_ns


class _Model(NamedTuple):
    mean_clusters: float
    cluster_rate: float  # 1/ns
    ray_gaps: tuple[float, float, float] | float  # rates λ₁ and λ₂ with the share of λ₁, or a fixed gap in ns
    cluster_decay: float  # ns
    ray_decay: float  # ns
    ray_decay_slope: float
    cluster_fading_db: float
    nakagami: tuple[float, float]  # mean and standard deviation of ln m
    length_ns: float  # keeps over 99 % of the mean energy
    soft_onset: tuple[float, float, float] | None = None  # χ, rise time and decay of the first cluster


_MODELS = {
    1: _Model(3, 0.047, (1.54, 0.15, 0.095), 22.61, 12.53, 0, 2.75, (0.67, 0.28), 160),
    2: _Model(3.5, 0.12, (1.77, 0.15, 0.045), 26.27, 17.5, 0, 2.93, (0.69, 0.32), 160),
    3: _Model(5.4, 0.016, (0.19, 2.97, 0.0184), 14.6, 6.4, 0, 3, (0.42, 0.31), 100),
    4: _Model(3.1, 0.19, (0.11, 2.09, 0.0096), 19.8, 11.2, 0, 3, (0.5, 0.25), 100, (0.78, 15.21, 11.84)),
    5: _Model(13.6, 0.0448, (0.13, 2.41, 0.0078), 31.7, 3.7, 0, 3, (0.77, 0.78), 200),
    6: _Model(10.5, 0.0243, (0.15, 1.13, 0.062), 104.7, 9.3, 0, 3, (0.56, 0.25), 420),
    7: _Model(4.75, 0.0709, 1 / 8, 3.1, 0.15, 0.21, 4.32, (0.36, 1.13), 80),
    # A mean of no clusters gives exactly one.
    8: _Model(0, 0.089, 1 / 6, 5.83, 0.3, 0.44, 2.88, (0.3, 1.15), 140, (0.99, 4, 19.7)),
    9: _Model(3.31, 0.0305, (0.0225, 0.0225, 1), 56, 0.92, 0, 3, (4.1, 2.5), 200),
}


class Ieee4a(RayChannel):
    """The channels of IEEE 802.15.4a, with complex taps [batch, users, taps] of unit energy and no frequency tilt.

    Args:
        model: The number of the CM, from 1 to 9.
        taps: The length of a response in chips. None takes enough for the model.
        chip_ns: The duration of a chip.
        array_spacing: Several antennas form a line with this spacing in wavelengths, and share each user's rays. With
            None, each has a draw of its own.
        angular_spread_deg: For an array, the standard deviation of a ray's Laplacian offset from its cluster's azimuth.

    Examples:
        >>> taps = Ieee4a(1).draw(4, 2, torch.Generator().manual_seed(0))
        >>> taps.shape, taps.dtype
        (torch.Size([4, 2, 80]), torch.complex64)
    """

    # The defaults, which a description leaves out.
    array_spacing: float | None = None
    angular_spread_deg: float = 25.5

    def __init__(
        self,
        model: int = 1,
        *,
        taps: int | None = None,
        chip_ns: float = CHIP_NS,
        array_spacing: float | None = None,
        angular_spread_deg: float = 25.5,
    ) -> None:
        spread_deg = require_number("angular_spread_deg", angular_spread_deg, 0, 360)
        if array_spacing is not None:
            self.array_spacing = require_number("array_spacing", array_spacing, 0, 1000)
            self.angular_spread_deg = spread_deg
        self.model = require_integer("model", model, maximum=len(_MODELS))
        self._model = m = _MODELS[self.model]
        if isinstance(m.ray_gaps, tuple):
            first_rate, second_rate, share = m.ray_gaps
            self._mean_gap = share / first_rate + (1 - share) / second_rate
        else:
            self._mean_gap = m.ray_gaps
        if taps is None:
            taps = math.ceil(m.length_ns / require_chip_ns(chip_ns))
        super().__init__(taps, chip_ns, max(1, m.mean_clusters) * m.length_ns / self._mean_gap)

    @property
    def name(self) -> str:
        return f"802.15.4a CM{self.model}"

    def rays(self, draws: int, generator: torch.Generator, horizon_ns: float = math.inf) -> Rays:
        m = self._model
        owner, cluster_ns, is_first = self._clusters(draws, generator, horizon_ns)
        # The wait before the first cluster is not drawn: where a model has one it only scales the whole response.
        fading = 10 ** (m.cluster_fading_db / 10 * sampling.normal(generator, *cluster_ns.shape))
        cluster_energy = (-cluster_ns / m.cluster_decay).exp() * fading
        decay = m.ray_decay + m.ray_decay_slope * cluster_ns
        if m.soft_onset:
            decay = torch.where(is_first, m.soft_onset[2], decay)
        limit = torch.minimum(10 * decay, horizon_ns - cluster_ns)
        ray_ns = self._ray_times(limit[:, 0], generator)
        power = cluster_energy / decay * (-ray_ns / decay).exp()
        if m.soft_onset:
            depth, rise, fall = m.soft_onset
            onset = (1 - depth * (-ray_ns / rise).exp()) * (fall + rise) / (fall + rise * (1 - depth))
            power = torch.where(is_first, power * onset, power)

        present = (ray_ns < limit).nonzero(as_tuple=True)
        count = len(present[0])
        shape = (m.nakagami[0] + m.nakagami[1] * sampling.normal(generator, count)).exp()
        magnitude = (power[present] * sampling.gamma(generator, shape) / shape).sqrt()
        values = torch.polar(magnitude, 2 * math.pi * sampling.uniform(generator, count))
        return Rays(draws, owner, cluster_ns + ray_ns, values.new_zeros(ray_ns.shape).index_put_(present, values))

    @property
    def _shares_rays(self) -> bool:
        return self.array_spacing is not None

    def _draw_a_set(self, draws: int, generator: torch.Generator) -> Tensor:
        if self._shares_rays:
            raise InputError(
                "a fixed set holds one antenna of each draw, and would lose the array's correlation; set "
                "channel.draws or channel.array_spacing to null"
            )
        return super()._draw_a_set(draws, generator)

    def _rays_at_antennas(self, draws: int, antennas: int, generator: torch.Generator, horizon_ns: float) -> list[Rays]:
        if self.array_spacing is None:
            return super()._rays_at_antennas(draws, antennas, generator, horizon_ns)
        rays = self.rays(draws, generator, horizon_ns)
        cluster_azimuth = 2 * math.pi * sampling.uniform(generator, len(rays.owner), 1)
        azimuth = draw_azimuths(cluster_azimuth, rays.delay_ns.shape[1], self.angular_spread_deg, generator)
        return across_a_line(rays, azimuth, antennas, self.array_spacing)

    def _clusters(self, draws: int, generator: torch.Generator, horizon_ns: float) -> tuple[Tensor, Tensor, Tensor]:
        """For each cluster: its draw, its delay [clusters, 1], and whether it is its draw's first."""
        mean = torch.full((draws, 1), self._model.mean_clusters, device=generator.device, dtype=torch.float32)
        count = sampling.poisson(generator, mean).clamp(min=1)
        gaps = sampling.exponential(generator, draws, int(count.max())) / self._model.cluster_rate
        times = repeatable.running_sum(gaps, 1) - gaps[:, :1]
        present = (torch.arange(times.shape[1], device=times.device) < count) & (times < horizon_ns)
        owner, slot = present.nonzero(as_tuple=True)
        return owner, times[owner, slot][:, None], (slot == 0)[:, None]

    def _ray_times(self, limit: Tensor, generator: torch.Generator) -> Tensor:
        gaps = self._model.ray_gaps
        if not isinstance(gaps, tuple):
            steps = torch.arange(math.ceil(float(limit.max()) / gaps), device=limit.device, dtype=limit.dtype)
            return (steps * gaps).expand(len(limit), -1)

        def draw_gaps(count: int) -> Tensor:
            rate = torch.where(sampling.uniform(generator, len(limit), count) < gaps[2], gaps[0], gaps[1])
            return sampling.exponential(generator, len(limit), count) / rate

        return arrivals(draw_gaps, limit, self._mean_gap)
