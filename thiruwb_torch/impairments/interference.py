"""Signals that are added to the chips."""

import math

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch.impairments.base import Air, Impairment
from thiruwb_torch.shapes import PerPacket, Signal

_POWERS_DB = (-100, 100)
_LEAST_BINS = 1024
# A phase is counted in this many parts of a turn, so that it stays exact however long the packet is.
_TURN = 2**32


class Impulsive(Impairment):
    """Impulsive noise: now and then, a chip gets more Gaussian noise. It is the Bernoulli–Gaussian model.

    Args:
        probability: The chance for each chip.
        power_db: The variance that is added then, over σ².

    Examples:
        >>> import thiruwb_torch as uwb
        >>> uwb.Scenario(impairments=[Impulsive(0.01, power_db=20)]).impairments["impulsive"].probability
        0.01
    """

    def __init__(self, probability: float = 0.02, power_db: float = 25.0) -> None:
        self.probability = require_number("probability", probability, 0, 1)
        self.power_db = require_number("power_db", power_db, *_POWERS_DB)

    def draw(self, air: Air) -> Tensor:
        return air.normal(air.chips) * ((air.uniform(air.chips) < self.probability) * 10 ** (self.power_db / 20))

    def share_of_packets(self, chips: int, chip_ns: float) -> float:
        return 1 - (1 - self.probability) ** chips


class Tone(Impairment):
    """A narrowband interferer: a sinusoid, with a phase and a frequency that hold for a packet.

    Args:
        power_db: Its mean power in each real dimension, over σ².
        frequency_mhz: Its frequency. None is uniform over the band, which is from 0 to half the chip rate, and with
            complex taps as far below 0.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> list(uwb.Scenario(impairments=[Tone(6), Tone(frequency_mhz=100)]).impairments)
        ['tone', 'tone_2']
    """

    def __init__(self, power_db: float = 10.0, frequency_mhz: float | None = None) -> None:
        self.power_db = require_number("power_db", power_db, *_POWERS_DB)
        self.frequency_mhz = None if frequency_mhz is None else require_number("frequency_mhz", frequency_mhz)

    def check(self, chip_ns: float, is_complex: bool) -> None:
        if self.frequency_mhz is not None:
            _require_in_band("frequency_mhz", self.frequency_mhz, self.frequency_mhz, chip_ns, is_complex)

    def draw(self, air: Air) -> Tensor:
        phase, frequency = ((air.uniform(1) * _TURN).long() for _ in range(2))
        if self.frequency_mhz is not None:
            frequency = torch.full_like(phase, round(_TURN * self.frequency_mhz * air.chip_ns / 1000))
        angle = ((phase + frequency * torch.arange(air.chips, device=air.device)) % _TURN) * (2 * math.pi / _TURN)
        wave = torch.complex(angle.cos(), angle.sin()) if air.dtype.is_complex else angle.cos()
        return math.sqrt(2) * 10 ** (self.power_db / 20) * wave


class Wifi(Impairment):
    """A Wi-Fi link in the band: Gaussian noise with a flat spectrum of some width, which is on in bursts.

    Args:
        power_db: Its power in each real dimension while it is on, over σ².
        bandwidth_mhz: The width of its spectrum.
        centre_mhz: The middle of its spectrum. None is anywhere that it fits, anew for each packet.
        duty: The share of the time for which it is on.
        burst_us: Time is cut into slots of this length, each of which is on or off. None makes each packet one slot.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> uwb.Scenario(impairments=[Wifi(burst_us=2)]).impairments["wifi"].duty
        0.3
    """

    def __init__(
        self,
        power_db: float = 15.0,
        bandwidth_mhz: float = 80.0,
        centre_mhz: float | None = 120.0,
        duty: float = 0.3,
        burst_us: float | None = None,
    ) -> None:
        self.power_db = require_number("power_db", power_db, *_POWERS_DB)
        self.bandwidth_mhz = require_number("bandwidth_mhz", bandwidth_mhz, 1e-3, 1e6)
        self.centre_mhz = None if centre_mhz is None else require_number("centre_mhz", centre_mhz)
        self.duty = require_number("duty", duty, 0, 1)
        self.burst_us = None if burst_us is None else require_number("burst_us", burst_us, 1e-3, 1e6)

    def check(self, chip_ns: float, is_complex: bool) -> None:
        half = self.bandwidth_mhz / 2
        centre = (0 if is_complex else half) if self.centre_mhz is None else self.centre_mhz
        _require_in_band("centre_mhz ± bandwidth_mhz/2", centre - half, centre + half, chip_ns, is_complex)
        if self.bandwidth_mhz * chip_ns / 1000 < 4 / _LEAST_BINS:
            raise InputError(f"bandwidth_mhz={self.bandwidth_mhz:g} is too narrow for noise; use a tone instead")

    def draw(self, air: Air) -> Tensor:
        size, is_complex = max(_LEAST_BINS, 1 << (air.chips - 1).bit_length()), air.dtype.is_complex
        forward, back = (torch.fft.fft, torch.fft.ifft) if is_complex else (torch.fft.rfft, torch.fft.irfft)
        half, lowest = self.bandwidth_mhz * air.chip_ns / 2000, -0.5 if is_complex else 0.0
        centre = lowest + half + air.uniform(1) * (0.5 - lowest - 2 * half)
        if self.centre_mhz is not None:
            centre = torch.full_like(centre, self.centre_mhz * air.chip_ns / 1000)
        frequencies = (torch.fft.fftfreq if is_complex else torch.fft.rfftfreq)(size, device=air.device)
        in_band = ((frequencies - centre).abs() < half).float()
        noise = back(forward(air.normal(size)) * in_band * in_band.mean(1, keepdim=True).rsqrt())[:, : air.chips]
        return noise * (self._is_on(air) * 10 ** (self.power_db / 20))

    def share_of_packets(self, chips: int, chip_ns: float) -> float:
        return 1 - (1 - self.duty) ** (1 if self.burst_us is None else 1 + chips * chip_ns / 1000 / self.burst_us)

    def _is_on(self, air: Air) -> Tensor:
        if self.burst_us is None:
            return air.uniform(1) < self.duty
        length = max(1, round(1000 * self.burst_us / air.chip_ns))
        start = (air.uniform(1) * length).long().clamp(max=length - 1)
        slot = (torch.arange(air.chips, device=air.device) + start) // length
        return (air.uniform(air.chips // length + 2) < self.duty).gather(1, slot)


class HiddenUsers(Impairment):
    """Further transmitters like the others, of which the receiver is told nothing.

    Each has its own response from the scenario's channel, random codes, a delay and random symbols. Its power is fixed
    against user 0's, so unlike the other impairments it does not fall with the noise.

    Args:
        count: How many there are.
        power_db: The power of each over that of user 0.

    Examples:
        >>> HiddenUsers(count=2, power_db=6).transmitters
        2
    """

    def __init__(self, count: int = 1, power_db: float = 15.0) -> None:
        self.count = require_integer("count", count, 0, 1024)
        self.power_db = require_number("power_db", power_db, *_POWERS_DB)

    @property
    def transmitters(self) -> int:  # type: ignore[override]
        return self.count

    def draw(self, air: Air) -> Tensor:
        return 10 ** (self.power_db / 20) * air.other_users()

    def apply(self, received: Signal, drawn: Tensor | None, noise_variance: PerPacket) -> Signal:
        return received if drawn is None else received + drawn


def _require_in_band(name: str, low: float, high: float, chip_ns: float, is_complex: bool) -> None:
    edge = 500 / chip_ns
    if low < -edge * is_complex or high > edge:
        raise InputError(
            f"{name} must lie from {-edge if is_complex else 0:g} to {edge:g} MHz, the band of chips of {chip_ns:g} "
            "ns; give it as an offset from the carrier"
        )
