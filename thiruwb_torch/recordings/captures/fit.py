"""Whether a recording is what its link describes.

Each bit's chips are matched with its signature. The energy of those matches, and the recording's power, give the gain
and the noise; their squares give the phase. No bit is decided, so the measures hold at any SNR and load. Each is
compared with its spread over made-up recordings of the same link, so that chance raises no alarm.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from thiruwb_torch.channels.base import energy
from thiruwb_torch.recordings.captures.capture import Capture
from thiruwb_torch.recordings.captures.stretch import MOST_SHIFT, Stretch, Trials

_MOST_WINDOWS = 8
_WINDOW_VALUES = 2**18
# Fewer chips than this say too little about their own noise.
_LEAST_CHIPS = 64
# Student's t on the trials passes this once in three million.
_SIGMAS = 6.5
# Smaller misfits cost little, and are only reported.
_GAIN_DB, _NOISE_DB, _PHASE_DEGREES = 2.0, 3.0, 20.0


@dataclass(frozen=True)
class Fit:
    """One stretch of a packet against its link. A perfect fit has a gain of 1, and no phase or shift."""

    packet: int
    first_symbol: int
    symbols: int
    gain: float  # of the recording's signal over the link's
    phase_degrees: float  # up to a sign of all bits
    noise_variance: float
    problem: str | None  # "timing", "gain", "phase" or "noise"
    advice: str | None
    shift_chips: int  # how much later than described the signal comes; 0 unless that explains a misfit


def measure_fit(capture: Capture, noise_variance: Tensor | None) -> list[Fit]:
    """The fit of a few stretches, spread from the start of the capture to its end."""
    link = capture.link
    per_symbol = link.frames_per_symbol * max(link.chips_per_frame, link.users * link.taps.shape[2])
    size = min(link.symbols, math.ceil(_WINDOW_VALUES / per_symbol))
    per_packet = math.ceil(link.symbols / size)
    windows = torch.linspace(0, link.batch * per_packet - 1, _MOST_WINDOWS, dtype=torch.float64).round().long().unique()
    fits = []
    for packet, window in (divmod(number, per_packet) for number in windows.tolist()):
        first = min(window * size, link.symbols - size)
        stated = None if noise_variance is None else float(noise_variance[packet])
        found = _Comparison(Stretch(capture, packet, first, size), stated)
        fits.append(Fit(packet, first, size, found.gain, found.phase_degrees, found.variance, *found.verdict()))
    return fits


class _Verdict(NamedTuple):
    problem: str | None = None
    advice: str | None = None
    shift_chips: int = 0


class _Comparison:
    def __init__(self, stretch: Stretch, stated_variance: float | None) -> None:
        self._stretch, self._trials, self._stated = stretch, Trials(stretch), stated_variance
        self._matches, self._power = stretch.matches(stretch.received), energy(stretch.received[stretch.inner])
        self.gain, self.variance = self._trials.gain_and_noise(self._matches, self._power, stated_variance)
        self._squares = self._matches.square().sum()
        self.phase_degrees = math.degrees(float(self._squares.angle()) / 2)
        self._signal_power, noise_power = self._trials.signal_power.mean(), self._trials.noise_power.mean()
        # The noise variance if the link is right, and all the power that it does not account for is noise.
        self._spare = float((self._power - self._signal_power).clamp(min=0) / noise_power)
        self._usual_matches, self._usual_power = self._trials.mixed(1, self._spare if self.gain < 1 else self.variance)

    def verdict(self) -> _Verdict:
        if len(self._stretch.received[self._stretch.inner]) < _LEAST_CHIPS:
            return _Verdict()
        return self._energy_misfit() or self._phase_misfit() or self._noise_misfit() or _Verdict()

    def _energy_misfit(self) -> _Verdict | None:
        found, usual = energy(self._matches), energy(self._usual_matches)
        too_weak = _excess(self._power, self._usual_power) < -_SIGMAS
        if _differs(self.gain**2, _GAIN_DB) and (too_weak or _excess(found.sum(), usual.sum(1)).abs() > _SIGMAS):
            return self._timing_or_gain(torch.arange(len(found)), "the signal", self.gain)
        own = self._stretch.symbols * self._stretch.energy
        squared_gains = (1 + (found - usual.mean(0)) / own).clamp(min=0)
        for user in ((own > 0) & (_excess(found, usual).abs() > _SIGMAS)).nonzero():
            if _differs(float(squared_gains[user]), _GAIN_DB):
                return self._timing_or_gain(user, f"user {int(user)}", math.sqrt(squared_gains[user]))
        return None

    def _timing_or_gain(self, users: Tensor, who: str, gain: float) -> _Verdict:
        heights = self._stretch.energy_by_shift(users)
        heights = heights - heights.median()
        # 1.48 median deviations are one standard deviation.
        stands_out = heights.max() > _SIGMAS * 1.48 * heights.abs().median()
        if stands_out and heights.max() > 1.2 * heights[MOST_SHIFT]:
            shift = int(heights.argmax()) - MOST_SHIFT
            when = f"{abs(shift)} chips {'later' if shift > 0 else 'earlier'}"
            return _Verdict("timing", f"{who} comes {when} than described; correct the delays, or trim received", shift)
        if not stands_out and gain < 1 and self._power > self._signal_power / 2:
            advice = f"{who} is not within {MOST_SHIFT} chips of its place; check the delays, hops and polarity"
            return _Verdict("timing", advice)
        return _Verdict("gain", f"{who} has {gain:.2g} times the amplitude of its taps; scale or check the taps")

    def _phase_misfit(self) -> _Verdict | None:
        matches, usual = self._matches, self._usual_matches
        if matches.is_complex():
            across, usually_across = matches.imag.square().sum(), usual.imag.square().sum((1, 2))
            turned = across - usually_across.mean() > math.sin(math.radians(_PHASE_DEGREES)) ** 2 * self._signal_power
            if turned and _excess(across, usually_across) > _SIGMAS:
                if self._squares.abs() < usual.square().real.sum((1, 2)).mean() / 2:
                    return _Verdict("phase", "the phase drifts, or differs between users; remove any carrier offset")
                advice = f"received is turned by {self.phase_degrees:.0f}°, or by 180° more; turn the taps by as much"
                return _Verdict("phase", advice)
        if self._stretch.bits is not None:
            agreement = matches.real * self._stretch.bits
            if agreement.sum() < -_SIGMAS * agreement.square().sum().sqrt():
                return _Verdict("phase", "received is turned by 180°, or the bits are inverted; change the sign of one")
        return None

    def _noise_misfit(self) -> _Verdict | None:
        if self._stated is None or not _differs(self.variance / self._stated, _NOISE_DB):
            return None
        # A gain that passes as fitting can still leave this much power over or short.
        slack = (10 ** (_GAIN_DB / 10) - 1) * self._signal_power
        usual = self._trials.mixed(1, self._stated)[1]
        if (self._power - usual.mean()).abs() < slack or _excess(self._power, usual).abs() < _SIGMAS:
            return None
        advice = f"its variance is {self.variance:.3g}, not {self._stated:.3g}; correct that, or have it estimated"
        return _Verdict("noise", advice)


def _excess(found: Tensor, trials: Tensor) -> Tensor:
    """By how many standard deviations an energy passes the trials'. Its root is the more nearly normal."""
    return (found.sqrt() - trials.sqrt().mean(0)) / trials.sqrt().std(0)


def _differs(ratio: float, decibels: float) -> bool:
    return not 10 ** (-decibels / 10) < ratio < 10 ** (decibels / 10)
