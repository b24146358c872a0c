"""Signals that are added to the received samples.

A power is stated over the noise in a band of the chip rate, at one antenna. With Q
samples a chip that is σ²/Q, as a sample's σ² is spread over a band Q times as wide.
"""

import math

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch.impairments.base import Air, Impairment
from thiruwb_torch.shapes import PerPacket, Signal

_POWERS_DB = (-100, 100)
_LEAST_BINS = 1024
# A phase is counted in this many parts of a turn, to stay exact in a long packet.
_TURN = 2**32


class Impulsive(Impairment):
    """Impulsive noise: now and then, a chip gets more Gaussian noise.

    It is the Bernoulli–Gaussian model. An impulse is white, and strikes all samples of
    its chip at all antennas, each with a value of its own.

    Args:
        probability: The chance for each chip.
        power_db: The variance that is added to each sample then, over σ².

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(impairments=[Impulsive(0.01, power_db=20)])
        >>> scenario.impairments["impulsive"].probability
        0.01
    """

    handles_samples = True

    def __init__(self, probability: float = 0.02, power_db: float = 25.0) -> None:
        self.probability = require_number("probability", probability, 0, 1)
        self.power_db = require_number("power_db", power_db, *_POWERS_DB)

    def draw(self, air: Air) -> Tensor:
        noise = air.normal(air.chips, air.sampling.stride)
        is_hit = air.uniform(air.chips) < self.probability
        # White noise fills the whole band as σ² does, so Q leaves their ratio alone.
        deviation = is_hit * 10 ** (self.power_db / 20)
        return (noise * deviation[..., None]).flatten(1)

    def share_of_packets(self, chips: int, chip_ns: float) -> float:
        return 1 - (1 - self.probability) ** chips


class Tone(Impairment):
    """A narrowband interferer: a sinusoid, whose frequency holds for a packet.

    It has a random phase at each antenna.

    Args:
        power_db: Its mean power in each real dimension, over that of the noise in a
            band of the chip rate. With one sample a chip, that is σ².
        frequency_mhz: Its frequency. None is uniform from 0 to half the chip rate, and
            with complex taps as far below 0.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(impairments=[Tone(6), Tone(frequency_mhz=100)])
        >>> list(scenario.impairments)
        ['tone', 'tone_2']
    """

    handles_samples = True

    def __init__(
        self, power_db: float = 10.0, frequency_mhz: float | None = None
    ) -> None:
        self.power_db = require_number("power_db", power_db, *_POWERS_DB)
        self.frequency_mhz = _number_or_none("frequency_mhz", frequency_mhz)

    def check(self, chip_ns: float, is_complex: bool) -> None:
        frequency = self.frequency_mhz
        if frequency is not None:
            _require_in_band("frequency_mhz", frequency, frequency, chip_ns, is_complex)

    def draw(self, air: Air) -> Tensor:
        sampling = air.sampling
        first_phase = (air.uniform(sampling.antennas, 1) * _TURN).long()
        step = self._phase_step(air)[..., None]
        time = torch.arange(air.chips * sampling.samples_per_chip, device=air.device)
        angle = ((first_phase + step * time) % _TURN) * (2 * math.pi / _TURN)
        wave = angle.cos()
        if air.dtype.is_complex:
            wave = torch.complex(wave, angle.sin())
        amplitude = math.sqrt(2) * _rms(self.power_db, air)
        return sampling.interleaved(amplitude * wave)

    def _phase_step(self, air: Air) -> Tensor:
        """Return by how much the phase grows from sample to sample, [batch, 1]."""
        in_a_chip = (air.uniform(1) * _TURN).long()
        if self.frequency_mhz is not None:
            stated = round(_TURN * self.frequency_mhz * air.chip_ns / 1000)
            in_a_chip = torch.full_like(in_a_chip, stated)
        else:
            # Over half a turn in a chip stands for a frequency below 0.
            in_a_chip = in_a_chip - _TURN * (in_a_chip >= _TURN // 2)
        return in_a_chip // air.sampling.samples_per_chip


class Wifi(Impairment):
    """A Wi-Fi link in the band: Gaussian noise with a flat spectrum, on in bursts.

    All antennas get the same signal, each with a random phase.

    Args:
        power_db: Its power in each real dimension while it is on, over that of the
            noise in a band of the chip rate. With one sample a chip, that is σ².
        bandwidth_mhz: The width of its spectrum.
        centre_mhz: The middle of its spectrum. None is anywhere that it fits within
            half the chip rate of 0, anew for each packet.
        duty: The share of the time for which it is on.
        burst_us: Time is cut into slots of this length, each of which is on or off.
            None makes each packet one slot.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> uwb.Scenario(impairments=[Wifi(burst_us=2)]).impairments["wifi"].duty
        0.3
    """

    handles_samples = True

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
        self.centre_mhz = _number_or_none("centre_mhz", centre_mhz)
        self.duty = require_number("duty", duty, 0, 1)
        self.burst_us = _number_or_none("burst_us", burst_us, 1e-3, 1e6)

    def check(self, chip_ns: float, is_complex: bool) -> None:
        half_width = self.bandwidth_mhz / 2
        centre = self.centre_mhz
        if centre is None:
            centre = 0 if is_complex else half_width
        low, high = centre - half_width, centre + half_width
        _require_in_band("centre_mhz ± bandwidth_mhz/2", low, high, chip_ns, is_complex)
        if self.bandwidth_mhz * chip_ns / 1000 < 4 / _LEAST_BINS:
            raise InputError(
                f"bandwidth_mhz={self.bandwidth_mhz:g} is too narrow for noise that is "
                f"sampled every {chip_ns:g} ns; use a tone instead"
            )

    def draw(self, air: Air) -> Tensor:
        sampling = air.sampling
        length = air.chips * sampling.samples_per_chip
        size = max(_LEAST_BINS, 1 << (length - 1).bit_length())
        if air.dtype.is_complex:
            fft, inverse_fft = torch.fft.fft, torch.fft.ifft
        else:
            fft, inverse_fft = torch.fft.rfft, torch.fft.irfft

        in_band = self._in_band(air, size).float()
        share_of_bins = in_band.mean(1, keepdim=True)
        spectrum = fft(air.normal(size)) * in_band * share_of_bins.rsqrt()
        rms_by_chip = self._is_on(air) * _rms(self.power_db, air)

        by_antenna = inverse_fft(_at_each_antenna(spectrum, air))[..., :length]
        by_chip = sampling.interleaved(by_antenna).unflatten(1, (air.chips, -1))
        return (by_chip * rms_by_chip[..., None]).flatten(1)

    def share_of_packets(self, chips: int, chip_ns: float) -> float:
        slots = 1.0
        if self.burst_us is not None:
            slots += chips * chip_ns / 1000 / self.burst_us
        return 1 - (1 - self.duty) ** slots

    def _in_band(self, air: Air, size: int) -> Tensor:
        """Return its bins in the spectrum of `size` samples, [batch, bins]."""
        # Frequencies are in cycles a chip.
        is_complex = air.dtype.is_complex
        half_width = self.bandwidth_mhz * air.chip_ns / 2000
        lowest = -max(0.5, half_width) if is_complex else 0.0
        room = max(0.0, 0.5 - lowest - 2 * half_width)
        centre = lowest + half_width + air.uniform(1) * room
        if self.centre_mhz is not None:
            centre = torch.full_like(centre, self.centre_mhz * air.chip_ns / 1000)
        of_bins = torch.fft.fftfreq if is_complex else torch.fft.rfftfreq
        frequency = of_bins(size, device=air.device) * air.sampling.samples_per_chip
        return (frequency - centre).abs() < half_width

    def _is_on(self, air: Air) -> Tensor:
        """Return whether it is on, [batch, chips or 1]."""
        if self.burst_us is None:
            return air.uniform(1) < self.duty
        slot_chips = max(1, round(1000 * self.burst_us / air.chip_ns))
        start = (air.uniform(1) * slot_chips).long().clamp(max=slot_chips - 1)
        slot = (torch.arange(air.chips, device=air.device) + start) // slot_chips
        slot_is_on = air.uniform(air.chips // slot_chips + 2) < self.duty
        return slot_is_on.gather(1, slot)


class HiddenUsers(Impairment):
    """Further transmitters like the others, of which the receiver is told nothing.

    Each has its own response from the scenario's channel to each antenna, random codes,
    a delay and random symbols. Its power is fixed against user 0's, so unlike the other
    impairments it does not fall with the noise.

    Args:
        count: How many there are.
        power_db: The power of each over that of user 0.

    Examples:
        >>> HiddenUsers(count=2, power_db=6).transmitters
        2
    """

    handles_samples = True

    def __init__(self, count: int = 1, power_db: float = 15.0) -> None:
        self.count = require_integer("count", count, 0, 1024)
        self.power_db = require_number("power_db", power_db, *_POWERS_DB)

    @property
    def transmitters(self) -> int:  # type: ignore[override]
        return self.count

    def draw(self, air: Air) -> Tensor:
        return 10 ** (self.power_db / 20) * air.other_users()

    def apply(
        self, received: Signal, drawn: Tensor | None, noise_variance: PerPacket
    ) -> Signal:
        return received if drawn is None else received + drawn


def _rms(power_db: float, air: Air) -> float:
    """Return the rms over σ of a signal whose band does not depend on the sampling."""
    return 10 ** (power_db / 20) / math.sqrt(air.sampling.samples_per_chip)


def _at_each_antenna(spectrum: Tensor, air: Air) -> Tensor:
    """Return a spectrum [batch, bins] with a random phase for each antenna."""
    antennas = air.sampling.antennas
    if antennas == 1:
        return spectrum[:, None]
    angle = 2 * math.pi * air.uniform(antennas, 1)
    return spectrum[:, None] * torch.complex(angle.cos(), angle.sin())


def _number_or_none(name: str, value: float | None, *limits: float) -> float | None:
    return None if value is None else require_number(name, value, *limits)


def _require_in_band(
    name: str, low_mhz: float, high_mhz: float, sample_ns: float, is_complex: bool
) -> None:
    highest = 500 / sample_ns
    lowest = -highest if is_complex else 0
    if low_mhz < lowest or high_mhz > highest:
        raise InputError(
            f"{name} must lie from {lowest:g} to {highest:g} MHz, the band of samples "
            f"{sample_ns:g} ns apart; give it as an offset from the carrier"
        )
