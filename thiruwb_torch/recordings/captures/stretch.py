"""A stretch of a recording matched with its link's signatures, and made-up recordings to compare it with."""

import math

import torch
from torch import Tensor

from thiruwb_torch._kernels import counters
from thiruwb_torch._support import sampling
from thiruwb_torch.channels.base import energy
from thiruwb_torch.link.link import Link, pulses_of, superpose, symbols_of
from thiruwb_torch.link.pulses import in_time_order
from thiruwb_torch.recordings.captures.capture import Capture
from thiruwb_torch.recordings.captures.variables import as_double

MOST_SHIFT = 256
_TRIALS = 32
_TINY = 1e-300


class Stretch:
    """Some symbols of one packet, with the neighbours whose pulses reach into them."""

    def __init__(self, capture: Capture, packet: int, first: int, size: int) -> None:
        link = capture.link[packet]
        period = link.frames_per_symbol * link.chips_per_frame
        earliest = 0 if link.delays is None else int(link.delays.min())
        tail = link.chips - link.symbols * period - earliest
        reach = math.ceil(tail / period)
        lead = min(first, reach)
        self.link: Link = symbols_of(link, first - lead, first + size + reach, earliest)
        start = (first - lead) * period + earliest
        low, high = max(0, start - MOST_SHIFT), min(capture.samples.shape[1], start + self.link.chips + MOST_SHIFT)
        padding = (low - start + MOST_SHIFT, start + self.link.chips + MOST_SHIFT - high)
        chips = as_double(capture.samples.read(packet, low, high - low))
        # Past the link's own chips a recording may hold anything.
        chips = chips.nan_to_num(0, 0, 0).to(torch.promote_types(chips.dtype, link.taps.dtype))
        self.padded = torch.nn.functional.pad(chips, padding)
        self.received = self.padded[MOST_SHIFT:-MOST_SHIFT]
        self.bits = None if capture.bits is None else capture.bits[packet, :, first : first + size]
        self.symbols, self.inner = size, slice(lead * period, (lead + size) * period + tail)
        self.energy = energy(link.taps[0])
        self._unit_taps = link.taps[0].conj() / self.energy.sqrt().clamp(min=_TINY)[:, None]
        pulses = pulses_of(self.link, torch.float64)
        self._starts, self._spreading = (
            in_time_order(values[..., lead : lead + size])[0] for values in (pulses.starts(), pulses.spreading)
        )

    def matches(self, chips: Tensor) -> Tensor:
        """Each bit's signature, scaled to unit energy, against the chips: [users, symbols]."""
        combined = (chips.unfold(0, self._unit_taps.shape[1], 1)[self._starts] * self._unit_taps[:, None]).sum(2)
        return (combined * self._spreading).unflatten(1, (self.symbols, -1)).sum(2)

    def energy_by_shift(self, users: Tensor) -> Tensor:
        """Of those users' matches, had the signal come −MOST_SHIFT … MOST_SHIFT chips late."""
        totals = torch.zeros(2 * MOST_SHIFT + 1, dtype=torch.float64)
        length = self._unit_taps.shape[1]
        for user in users.tolist():
            filtered = sum(tap * self.padded.roll(-lag) for lag, tap in enumerate(self._unit_taps[user]))
            assert isinstance(filtered, Tensor)
            shifted = filtered[: len(filtered) - length + 1].unfold(0, len(totals), 1)[self._starts[user]]
            by_bit = (shifted * self._spreading[user, :, None]).unflatten(0, (self.symbols, -1)).sum(1)
            totals += energy(by_bit.T)
        return totals


class Trials:
    """Made-up recordings of a stretch, as signal and noise apart, so that they can be mixed at any noise level."""

    def __init__(self, stretch: Stretch) -> None:
        generator, link, parts = sampling.stream(0, "fit"), stretch.link, []
        for _ in range(_TRIALS):
            signal = superpose(link, link.random_bits(generator))[0]
            noise = counters.normal(counters.draw_keys(generator, 1), link.chips, dtype=stretch.received.dtype)[0]
            inner_signal, inner_noise = signal[stretch.inner], noise[stretch.inner]
            powers = (energy(inner_signal), energy(inner_noise), (inner_signal.conj() * inner_noise).real.sum())
            parts.append((stretch.matches(signal), stretch.matches(noise), *powers))
        self.signal, self.noise, self.signal_power, self.noise_power, self._cross = map(
            torch.stack, zip(*parts, strict=True)
        )

    def mixed(self, gain: float, variance: float) -> tuple[Tensor, Tensor]:
        """Matches [trials, users, symbols] and powers [trials]."""
        deviation = math.sqrt(variance)
        power = gain**2 * self.signal_power + 2 * gain * deviation * self._cross + variance * self.noise_power
        return gain * self.signal + deviation * self.noise, power

    def gain_and_noise(self, matches: Tensor, power: Tensor, stated: float | None) -> tuple[float, float]:
        """Signal gathers in the matches and noise does not, which tells the two apart."""
        signal, noise = (float(energy(values).sum(1).mean()) for values in (self.signal, self.noise))
        signal_power, noise_power = float(self.signal_power.mean()), float(self.noise_power.mean())
        matched, contrast = float(energy(matches).sum()), signal * noise_power - noise * signal_power
        # Where the signatures fill all the chips there is no contrast, and the stated noise must do.
        if contrast > 0.2 * signal * noise_power:
            squared_gain = (matched * noise_power - noise * float(power)) / contrast
        else:
            squared_gain = 1.0 if stated is None else (float(power) - stated * noise_power) / max(signal_power, _TINY)
        squared_gain = min(max(squared_gain, 0), float(power) / max(signal_power, _TINY))
        return math.sqrt(squared_gain), max(float(power) - squared_gain * signal_power, 0) / noise_power
