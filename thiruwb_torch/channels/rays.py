"""Continuous-time rays, and the pulse shape that turns them into taps."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from thiruwb_torch._kernels import repeatable
from thiruwb_torch._kernels.arithmetic import single_matmul
from thiruwb_torch._kernels.windows import overlap_add
from thiruwb_torch._support.checks import require_integer, require_number
from thiruwb_torch._support.description.parts import Call
from thiruwb_torch._support.devices import by_device
from thiruwb_torch.channels.base import MAX_TAPS, Channel, is_own, unit_energy
from thiruwb_torch.shapes import Taps

CHIP_NS = 2.0
PULSE_REACH = 10
_KAISER_BETA = 5.0
# Rays are spread linearly onto a grid this much finer than a tap, which errs by at most 1e-4 of a ray's amplitude.
_PHASES = 64


def require_chip_ns(chip_ns: float) -> float:
    return require_number("chip_ns", chip_ns, 0.01, 1000)


def pulse_shape(offset: Tensor) -> Tensor:
    """sinc under a Kaiser window that ends `PULSE_REACH` samples out."""
    inside = (1 - (offset / PULSE_REACH) ** 2).clamp(min=0)
    window = torch.special.i0(_KAISER_BETA * inside.sqrt()) / torch.special.i0(offset.new_full((), _KAISER_BETA))
    return torch.sinc(offset) * window * (inside > 0)


@functools.cache
def _polyphase_filter(device: torch.device) -> Tensor:
    offsets = torch.arange(1 - PULSE_REACH, PULSE_REACH + 1, device=device, dtype=torch.float32)
    return pulse_shape(offsets - torch.arange(_PHASES, device=device)[:, None] / _PHASES)


@dataclass(frozen=True)
class Rays:
    """The continuous-time rays of some draws of an IEEE model, with one cluster to a row.

    Attributes:
        draws: The number of responses.
        owner: The draw that each cluster belongs to, [clusters].
        delay_ns: Each ray's delay from its draw's first arrival, [clusters, rays].
        amplitude: Each ray's amplitude, in the same shape. Rows are padded with zeros.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> uwb.Ieee3a().rays(3, torch.Generator().manual_seed(0)).to_taps(taps=20, period_ns=2.0).shape
        torch.Size([3, 20])
    """

    draws: int
    owner: Tensor
    delay_ns: Tensor
    amplitude: Tensor

    def to_taps(self, taps: int, period_ns: float) -> Tensor:
        """Sample the rays into taps [draws, taps]: h[n] = Σ amplitude · pulse_shape(n − delay/period)."""
        if self.amplitude.is_complex():
            parts = (self.amplitude.real, self.amplitude.imag)
            real, imag = (Rays(self.draws, self.owner, self.delay_ns, part).to_taps(taps, period_ns) for part in parts)
            return torch.complex(real, imag)
        # The last row of the grid is out of every tap's reach, and takes all later rays.
        rows = taps + PULSE_REACH
        grid = self._on_grid(rows, _PHASES, period_ns)
        spread = single_matmul(grid, _polyphase_filter(grid.device))
        first_tap = PULSE_REACH - 1
        return overlap_add(spread)[:, first_tap : first_tap + taps].contiguous()

    def _on_grid(self, rows: int, phases: int, period_ns: float) -> Tensor:
        """Spread real rays linearly onto [draws, rows, phases], where a row is a period. Late ones go to the last."""
        position = (self.delay_ns * (phases / period_ns)).clamp_(max=(rows - 1) * phases)
        cell = (position.int() + (self.owner * (rows * phases)).int()[:, None]).flatten().long()
        later = position.frac_().mul_(self.amplitude)
        grid = self.amplitude.new_zeros(self.draws * rows * phases + 1)
        grid[:-1].scatter_add_(0, cell, (self.amplitude - later).flatten())
        grid[1:].scatter_add_(0, cell, later.flatten())
        return grid[:-1].view(self.draws, rows, phases)


def arrivals(draw_gaps: Callable[[int], Tensor], limit: Tensor, mean_gap: float) -> Tensor:
    """Times [rows, arrivals] that start at 0 and reach each row's `limit`; `draw_gaps(n)` gives [rows, n]."""
    step = math.ceil(float(limit.max()) / mean_gap / 2) + 4
    times = [limit.new_zeros(len(limit), 1)]
    while bool((times[-1][:, -1] < limit).any()):
        times.append(times[-1][:, -1:] + repeatable.running_sum(draw_gaps(step), 1))
    return torch.cat(times, 1)


class RayChannel(Channel):
    """A statistical model of rays, sampled at the chip rate, cut to `taps` and scaled to unit energy."""

    _derived = ("_values_per_draw", "_model", "_mean_gap")

    def __init__(self, taps: int, chip_ns: float, mean_rays: float) -> None:
        self.taps = require_integer("taps", taps, maximum=MAX_TAPS)
        self.chip_ns = require_chip_ns(chip_ns)
        self._values_per_draw = mean_rays + _PHASES * (self.taps + PULSE_REACH) / 4

    @abstractmethod
    def rays(self, draws: int, generator: torch.Generator, horizon_ns: float = math.inf) -> Rays:
        """Draw the rays of responses, at any scale. Those later than `horizon_ns` may be left out."""

    def draw(self, batch: int, users: int, generator: torch.Generator) -> Taps:
        chunk = math.ceil(by_device(generator.device, 2**18, 2**25) / self._values_per_draw)
        horizon_ns = (self.taps + PULSE_REACH) * self.chip_ns
        chunks = [
            self.rays(min(chunk, batch * users - done), generator, horizon_ns).to_taps(self.taps, self.chip_ns)
            for done in range(0, batch * users, chunk)
        ]
        return self._shadowed(unit_energy(torch.cat(chunks)).view(batch, users, self.taps), generator)

    def _shadowed(self, responses: Tensor, generator: torch.Generator) -> Tensor:
        """Return responses [batch, users, taps] of unit energy, each at its own level if the model has shadowing."""
        return responses

    @property
    def _shares_rays(self) -> bool:
        """Whether a user reaches all antennas by the same rays."""
        return False

    def _rays_at_antennas(self, draws: int, antennas: int, generator: torch.Generator, horizon_ns: float) -> list[Rays]:
        """Draw the rays that reach each antenna."""
        return [self.rays(draws, generator, horizon_ns) for _ in range(antennas)]

    def _treats_alike(self, users: int) -> bool:
        return not is_own(self)


def ray_model_of(channel: Channel) -> RayChannel | None:
    """Return the ray model that a channel is, or that its fixed set was drawn from."""
    call = Call(*vars(channel)["_call"])
    if call.function is Channel.fixed:
        channel = call.args[0] if call.args else call.kwargs["self"]
    return channel if isinstance(channel, RayChannel) else None
