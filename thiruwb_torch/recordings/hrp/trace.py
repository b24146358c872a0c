"""One frame as it lies in a recording: its pulses, through a response, under a carrier, on a clock of its own."""

import cmath
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from thiruwb_torch.channels.base import energy
from thiruwb_torch.estimation.carrier import moving_sum, track_phase, turn, turning_rate
from thiruwb_torch.estimation.equations import normal_equations
from thiruwb_torch.estimation.solve import smooth_profile, solve_taps
from thiruwb_torch.recordings.hrp.fields import Header
from thiruwb_torch.recordings.hrp.source import PER_CHIP, Readable, Stretch, read_between

# The gain is one number for each block of about a microsecond.
BLOCK = 1024
# It is averaged over enough blocks for this SNR.
_GAIN_SNR = 1000
_MOST_PULSES = 2**15
_MOST_DRIFT = 1e-4
_PHASE_REACH = 48


@dataclass(eq=False)
class Trace:
    """Its own time t lies at origin + t·(1 + drift) in the recording. The origin is tap 0 of its first pulse."""

    code: int
    origin: float
    offset: float  # of the carrier, in radians a sample
    taps: Tensor
    pulses: Tensor  # at each of its own samples, the amplitude that is known or expected
    gain: Tensor  # of each block. The last holds for any later ones.
    drift: float = 0.0
    noise: float = 0.0  # the power that its fit leaves on a sample
    sync_symbols: int = 0
    sfd: str | None = None
    header: Header | None = None
    header_rate_kbps: int | None = None
    layout: str | None = None
    sts_units: int | None = None
    psdu: bytes | None = None
    corrected: int | None = None
    is_decoded: bool = False
    length: int = 0  # of the whole frame, as far as it is known
    data_length: int = 0  # up to the payload's end
    signal: Stretch = field(init=False)  # what it is expected to put on the recording

    @property
    def end(self) -> float:
        return self.origin + self.length * (1 + self.drift)

    @property
    def is_whole(self) -> bool:
        """Whether all of it has been read."""
        return self.is_decoded or self.layout == "SP3"

    def overlaps(self, other: "Trace") -> bool:
        return self.origin < other.end and other.origin < self.end

    def carrier(self, first: int, count: int) -> Tensor:
        low, device = first // BLOCK, self.taps.device
        blocks = torch.arange(low, (first + count - 1) // BLOCK + 1, device=device)
        coarse = turn(self.offset * BLOCK * blocks.double()).to(torch.complex64)
        coarse = coarse * self.gain[blocks.clamp(0, len(self.gain) - 1)]
        fine = turn(self.offset * torch.arange(BLOCK, device=device))
        return (coarse[:, None] * fine).flatten()[first - low * BLOCK :][:count]

    def read(self, source: Readable, first: int, count: int) -> Tensor:
        """Its own samples, without the carrier."""
        step = 1 + self.drift
        return read_between(source, self.origin + first * step, step, count) / self.carrier(first, count)

    def shaped(self, pulses: Tensor) -> Tensor:
        """Through the response."""
        length, size = len(pulses) + len(self.taps) - 1, 8 << len(self.taps).bit_length()
        kept = size - len(self.taps) + 1
        padded = torch.nn.functional.pad(pulses, (len(self.taps) - 1, size))
        blocks = torch.fft.ifft(torch.fft.fft(padded.unfold(0, size, kept)) * torch.fft.fft(self.taps, size))
        return blocks[:, len(self.taps) - 1 :].flatten()[:length]

    def read_on(self, source: Readable, count: int) -> Tensor:
        """The samples that follow its pulses, without their echoes."""
        taps = len(self.taps)
        samples = self.read(source, len(self.pulses), count + taps)
        samples[: taps - 1] -= self.shaped(self.pulses[-taps:])[taps:]
        return samples

    def follow_carrier(self, source: Readable, starts: Tensor, squares: Tensor, end: int) -> None:
        """Follow it past the pulses, up to `end`, by squares of matches there, which have twice its phase."""
        known, blocks = len(self.pulses), torch.arange(math.ceil(end / BLOCK), device=starts.device)
        expected = torch.nn.functional.pad(self.shaped(self.pulses)[:known], (0, -known % BLOCK)).view(-1, BLOCK)
        samples = self.read(source, 0, expected.numel()).view(-1, BLOCK)
        by_block = (samples * expected.conj()).sum(1).square() / energy(expected).maximum(energy(self.taps))
        by_block = torch.nn.functional.pad(by_block, (0, len(blocks) - len(by_block)))
        phase = track_phase(by_block.index_add_(0, (known + starts) // BLOCK, squares), _PHASE_REACH, 0.2)
        phase = phase - 2 * math.pi * torch.round(phase[len(expected) // 2] / (2 * math.pi))
        self.gain = self.gain[blocks.clamp(max=len(self.gain) - 1)] * turn(phase / 2)

    def render(self) -> None:
        own = self.shaped(self.pulses)
        first, step = math.floor(self.origin), 1 / (1 + self.drift)
        count = math.ceil(len(own) / step) + 1
        placed = read_between(Stretch(own * self.carrier(0, len(own)), 0), (first - self.origin) * step, step, count)
        self.signal = Stretch(placed, first)

    def fit(self, source: Readable, recorded: int, rounds: int = 1) -> None:
        """Refine the clock, the carrier and the response from the pulses that lie in the `recorded` samples."""
        time = self.origin + (1 + self.drift) * torch.arange(len(self.pulses), device=self.pulses.device).double()
        pulses = self.pulses * ((time > -len(self.taps) / 4) & (time < recorded - len(self.taps) / 2))
        count = -(-(len(pulses) + len(self.taps)) // BLOCK) * BLOCK
        for _ in range(rounds):
            samples = self.read(source, 0, count)
            if bool(self.taps.any()):
                expected = torch.nn.functional.pad(self.shaped(pulses), (0, count - len(pulses) - len(self.taps) + 1))
                self._fit_carrier(samples.view(-1, BLOCK), expected.view(-1, BLOCK))
                samples = self.read(source, 0, count)
                if self._fit_clock(samples.view(-1, BLOCK), expected.view(-1, BLOCK)):
                    samples = self.read(source, 0, count)
            self._fit_response(samples, pulses)

    def _fit_response(self, samples: Tensor, pulses: Tensor) -> None:
        starts = pulses.nonzero()[:, 0]
        # A long frame has far more pulses than its response needs.
        starts = starts[max(0, len(starts) - _MOST_PULSES) // 2 :][:_MOST_PULSES]
        if not len(starts):
            return
        if bool(self.taps.any()):
            rest = self.shaped(pulses.index_fill(0, starts, 0))
            samples = samples[: len(rest)] - rest
        equations = normal_equations(
            samples[None], starts.view(1, -1, 1, 1), pulses[starts].view(1, -1, 1, 1), len(self.taps)
        )
        taps, variance = solve_taps(equations, smooth_profile(2 * PER_CHIP))
        self.taps, self.noise = taps[0, 0].to(torch.complex64), 2 * float(variance)

    def _fit_carrier(self, samples: Tensor, expected: Tensor) -> None:
        blocks = torch.arange(len(samples), device=samples.device)
        weights = energy(expected).double()
        matches = (samples * expected.conj()).sum(1) * self.gain[blocks.clamp(max=len(self.gain) - 1)]
        rate = turning_rate(matches, max(0.3, 2 * math.pi / len(matches)))
        reach = math.ceil((_GAIN_SNR * self.noise / max(float(weights.mean()), 1e-30) - 1) / 2)
        reach, level = min(max(reach, 1), len(matches)), matches * turn(-rate * (blocks.double() + 0.5))
        # A delimiter's zeros say nothing of the gain, so a wider mean stands in for them.
        wider, stand_in = 4 * reach + 4, 0.2 * weights.mean()
        usual = moving_sum(level, wider) / moving_sum(weights, wider).clamp(min=1e-30)
        gain = (moving_sum(level, reach) + stand_in * usual) / (moving_sum(weights, reach) + stand_in).clamp(min=1e-30)
        size = (gain.abs() * weights).sum() / weights.sum().clamp(min=1e-30)
        # Where a frame is silent, dividing by its gain must not blow up the noise.
        self.gain = torch.polar((gain.abs() / size.clamp(min=1e-30)).clamp(0.25, 4), gain.angle()).to(torch.complex64)
        self.offset, self.taps = self.offset + rate / BLOCK, self.taps * float(size)
        expected *= float(size)

    def _fit_clock(self, samples: Tensor, expected: Tensor) -> bool:
        """From each block's delay, by the slope of the waveform. A drift that may be chance is left alone."""
        spectrum, frequency = torch.fft.fft(expected), 2 * math.pi * torch.fft.fftfreq(BLOCK, device=samples.device)
        slope = spectrum * (1j * frequency)
        weights = energy(slope).double()
        errors = -(torch.fft.fft(samples - expected) * slope.conj()).real.sum(1).double()
        time = BLOCK * (torch.arange(len(samples), device=samples.device).double() + 0.5)
        middle = float((time * weights).sum() / weights.sum().clamp(min=1e-30))
        spread = max(float((weights * (time - middle) ** 2).sum()), 1e-30)
        change = float((errors * (time - middle)).sum()) / spread
        chance = float((((errors - change * weights * (time - middle)) * (time - middle)) ** 2).sum().sqrt()) / spread
        if abs(change) < 4 * chance or abs(change) * samples.numel() < 0.01 or abs(self.drift + change) > _MOST_DRIFT:
            return False
        self.drift, self.origin = self.drift + change, self.origin - change * middle
        # The carrier stays where it was in the recording.
        self.gain = self.gain * cmath.exp(-1j * self.offset * change * middle)
        self.offset *= 1 + change
        return True

    def start_at(self, first: int) -> None:
        """Count its own time from there."""
        blocks = torch.arange(max(1, len(self.gain) - first // BLOCK), device=self.gain.device) + round(first / BLOCK)
        self.gain = self.gain[blocks.clamp(0, len(self.gain) - 1)] * cmath.exp(1j * self.offset * first)
        self.origin += first * (1 + self.drift)
