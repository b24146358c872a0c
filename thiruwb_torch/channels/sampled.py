"""A channel as a receiver samples it: through a pulse, off the clock, at its antennas."""

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from thiruwb_torch._kernels.arithmetic import matmul
from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.devices import by_device
from thiruwb_torch._support.sampling import uniform
from thiruwb_torch.channels.base import Channel, draws_by_itself, energy
from thiruwb_torch.channels.layout import CHIP_RATE, MAX_SAMPLES_PER_CHIP, Sampling
from thiruwb_torch.channels.pulse_shapes import (
    CONVENTION,
    Extent,
    PulseShape,
    Sinc,
    extent_of,
    is_own_pulse,
    values_of,
)
from thiruwb_torch.channels.rays import PULSE_REACH, RayChannel, Rays

# Rays are spread linearly onto a grid this much finer than the pulse needs.
_PHASES = 32
# A ray is held in several arrays and a cell of the grid in one, so a cell counts less.
_CELLS_PER_RAY = 4


def as_sampled(
    channel: Channel,
    pulse: PulseShape,
    antennas: int,
    samples_per_chip: int,
    is_off_the_clock: bool,
) -> Channel:
    """Return the channel whose taps are a receiver's samples.

    For the paper's receiver, that is the channel itself.
    """
    channel._check_antennas(antennas)
    is_shaped = type(pulse) is not Sinc or samples_per_chip > 1 or is_off_the_clock
    if not is_shaped and antennas == 1:
        return channel
    margin = 0
    phases = 0
    if is_shaped:
        extent = extent_of(pulse)
        _require_enough_samples(samples_per_chip, extent.samples_per_chip)
        _warn_if_off_centre(extent)
        margin = _margin_for(extent)
        # A user's pulse may later grow as sharp as the samples allow.
        finest = samples_per_chip if is_own_pulse(pulse) else extent.samples_per_chip
        phases = _PHASES * max(2, finest)
    sampling = Sampling(antennas, samples_per_chip, margin)
    return SampledChannel(channel, pulse, sampling, is_off_the_clock, phases)


def sampling_of(channel: Channel) -> Sampling:
    """Return the layout of a channel's taps."""
    return channel.sampling if isinstance(channel, SampledChannel) else CHIP_RATE


def require_pulse_to_fit(channel: Channel, device: torch.device) -> None:
    """Refuse a user's pulse that has outgrown the layout which was made for it."""
    if not isinstance(channel, SampledChannel) or not is_own_pulse(channel.pulse):
        return
    extent = extent_of(channel.pulse, device)
    held = channel.sampling
    if _margin_for(extent) > held.margin:
        need = f"a margin of {_margin_for(extent)} chips and has {held.margin}"
    elif extent.samples_per_chip > held.samples_per_chip:
        need = f"system.samples_per_chip={extent.samples_per_chip}"
    else:
        return
    raise InputError(
        f"the pulse has changed since its Scenario was built, and now needs {need}; build the Scenario again"
    )


def _margin_for(extent: Extent) -> int:
    # The same on and off the clock, so that both have the same guard and fingers.
    return math.ceil(extent.reach + 0.5)


def _warn_if_off_centre(extent: Extent) -> None:
    if abs(extent.centre) > 1:
        warnings.warn(
            f"the pulse's energy is centred on time {extent.centre:.1f}, so the Rake's "
            f"first fingers may miss it; {CONVENTION}",
            stacklevel=1,
        )


def _require_enough_samples(samples_per_chip: int, least: int) -> None:
    if samples_per_chip >= least:
        return
    remedy = f"set system.samples_per_chip={least}"
    if least > MAX_SAMPLES_PER_CHIP:
        remedy = f"it needs {least}, past the limit, so make it smoother or longer"
    raise InputError(
        f"system.samples_per_chip={samples_per_chip} is too coarse for this pulse, of "
        f"whose energy over 1 % would alias; {remedy}"
    )


class SampledChannel(Channel):
    """A channel whose taps are interleaved samples, as `Sampling` lays them out.

    A response keeps the energy of the channel's own draw, as the mean over antennas.
    """

    def __init__(
        self,
        channel: Channel,
        pulse: PulseShape,
        sampling: Sampling,
        is_off_the_clock: bool,
        phases: int,
    ) -> None:
        self.channel = channel
        self.pulse = pulse
        self.sampling = sampling
        self.is_off_the_clock = is_off_the_clock
        self.chip_ns = channel.chip_ns
        self._phases = phases  # of the rays' grid in a chip
        self._chips = channel.taps + 2 * sampling.margin
        self.taps = self._chips * sampling.stride

    @property
    def name(self) -> str:
        return self.channel.name

    @property
    def _values_per_draw(self) -> float:
        """The size of the arrays that one response is made from."""
        if not self._uses_rays:
            return self.taps
        assert isinstance(self.channel, RayChannel)
        grid = self._phases * self._chips / _CELLS_PER_RAY
        return self.sampling.antennas * (self.channel._values_per_draw + grid)

    def draw(self, batch: int, users: int, generator: torch.Generator) -> Tensor:
        # Each user's delay from the chip clock, which holds for the packet.
        fraction = torch.zeros(batch, users, device=generator.device)
        if self.is_off_the_clock:
            fraction = uniform(generator, batch, users) - 0.5
        if self._uses_rays:
            responses = self._from_rays(fraction, generator)
        else:
            antennas = self.sampling.antennas
            responses = self.channel._at_antennas(batch, users, antennas, generator)
            if self.sampling._is_shaped:
                responses = self._through_the_pulse(responses, fraction)
        return self.sampling.interleaved(responses)

    @property
    def _unsampled(self) -> Channel:
        return self.channel

    def _treats_alike(self, users: int) -> bool:
        return self.channel._treats_alike(users)

    @property
    def _uses_rays(self) -> bool:
        """Whether the rays are needed, and not only the chip-spaced taps."""
        channel = self.channel
        if not isinstance(channel, RayChannel) or draws_by_itself(channel):
            return False
        return self.sampling._is_shaped or channel._shares_rays

    def _pulse_at(self, delay: Tensor) -> Tensor:
        """Return the samples of a pulse after each delay, as […, chips, samples]."""
        per_chip = self.sampling.samples_per_chip
        margin = self.sampling.margin
        sample = torch.arange((2 * margin + 1) * per_chip, device=delay.device)
        time = sample / per_chip - margin - delay[..., None]
        return values_of(self.pulse, time.float()).unflatten(-1, (-1, per_chip))

    def _through_the_pulse(self, taps: Tensor, fraction: Tensor) -> Tensor:
        """Return chip-spaced taps [batch, users, antennas, taps] as samples.

        Each tap is taken for one ray.
        """
        pulse = self._pulse_at(fraction)[:, :, None, None]
        samples = _overlap_and_add(taps[..., None, None] * pulse).flatten(3)
        found = energy(samples).clamp(min=torch.finfo(fraction.dtype).tiny)
        return samples * (energy(taps) / found).sqrt()[..., None]

    def _from_rays(self, fraction: Tensor, generator: torch.Generator) -> Tensor:
        """Draw rays, and return their samples as [batch, users, antennas, time]."""
        channel = self.channel
        assert isinstance(channel, RayChannel)
        antennas = self.sampling.antennas
        room = by_device(generator.device, 2**18, 2**24)
        horizon_ns = (channel.taps + PULSE_REACH) * self.chip_ns

        parts = []
        for delays in fraction.flatten().split(math.ceil(room / self._values_per_draw)):
            drawn = channel._rays_at_antennas(len(delays), antennas, generator, horizon_ns)
            parts.append(torch.stack([self._sampled(one, delays) for one in drawn], 1))
        samples = torch.cat(parts).unflatten(0, fraction.shape)

        found = energy(samples)
        if channel._shares_rays:
            # An array's antennas keep their fades relative to each other.
            found = found.mean(2, keepdim=True)
        samples = samples / (antennas * found).sqrt()[..., None]
        return channel._shadowed(samples.flatten(1, 2), generator).view_as(samples)

    def _sampled(self, rays: Rays, fraction: Tensor) -> Tensor:
        """Return the samples [draws, time] of rays that come a fraction of a chip late."""
        if not self.sampling._is_shaped:
            return rays.to_taps(self._chips, self.chip_ns)
        if rays.amplitude.is_complex():
            real = self._sampled(replace(rays, amplitude=rays.amplitude.real), fraction)
            imag = self._sampled(replace(rays, amplitude=rays.amplitude.imag), fraction)
            return torch.complex(real, imag)

        # The channel ends with its last tap. The margin is only for the pulse's flanks.
        taps = self.channel.taps
        is_kept = rays.delay_ns < (taps - 0.5) * self.chip_ns
        # The grid starts where the response does, `margin` chips before time 0.
        margin = self.sampling.margin
        shift_ns = (margin + fraction[rays.owner, None]) * self.chip_ns
        shifted = replace(rays, delay_ns=rays.delay_ns + shift_ns, amplitude=rays.amplitude * is_kept)
        # The last row is past all kept rays, and takes the dropped ones.
        rows = margin + taps + 2
        grid = shifted._on_grid(rows, self._phases, self.chip_ns)
        phase = torch.arange(self._phases, device=grid.device) / self._phases
        pulses = self._pulse_at(phase)
        by_row = matmul(grid, pulses.flatten(1)).unflatten(2, pulses.shape[1:])
        # A pulse starts `margin` chips before its row, and so the sum before the grid.
        return _overlap_and_add(by_row)[:, margin : margin + self._chips].flatten(1)


def _overlap_and_add(pulses: Tensor) -> Tensor:
    """Add pulses […, first chip, chips, samples] into one signal […, chips, samples]."""
    length = pulses.shape[-2]
    total = pad(pulses[..., 0, :], (0, 0, 0, length - 1))
    for chip in range(1, length):
        total = total + pad(pulses[..., chip, :], (0, 0, chip, length - 1 - chip))
    return total
