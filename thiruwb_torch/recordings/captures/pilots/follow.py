"""One pass over a recording: detect all users that have been found, follow their carriers, and refine their taps."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import correlate, spread
from thiruwb_torch.channels.base import energy
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.estimation.carrier import track_phase, turn
from thiruwb_torch.estimation.equations import Equations, normal_equations
from thiruwb_torch.estimation.solve import smooth_profile, solve_taps
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.recordings.captures.fit import Fit
from thiruwb_torch.recordings.captures.pilots.timeline import Window, windows
from thiruwb_torch.recordings.captures.pilots.track import Track
from thiruwb_torch.recordings.captures.recording import Recording

# Over so few symbols a carrier's phase can be foretold.
_MOST_SLOTS = 64
# The phase is a mean over the symbols within this of each.
_PHASE_REACH = 48
# The lowest noise variance, over the strongest user's energy: a noiseless recording must still give finite LLRs.
_FLOOR = 1e-10
# A gain is judged over this many symbols, and is a misfit past this ratio.
_FIT_SYMBOLS, _FIT_GAIN = 128, 10 ** (2 / 20)
# Past a quarter turn, the bits invert.
_FIT_PHASE = math.radians(50)


class Pass:
    """It changes the tracks."""

    def __init__(self, recording: Recording, tracks: Sequence[Track], step: int, per_chip: int) -> None:
        self._recording, self._tracks = recording, tracks
        self.noise_variance = min(track.noise_variance for track in tracks)
        # Per symbol, its match with what was expected of it. That is its energy times soft bit², and has no phase.
        self.matches = [track.taps.new_zeros(track.sender.symbols) for track in tracks]
        self._left = tracks[0].phase.new_zeros(len(tracks))
        # Per user: the most by which its phase was not as foretold, and near which symbol.
        self.surprises = [(0.0, 0)] * len(tracks)
        detector = TurboDetector(SoftCancellation(true_variance=True), 5, damping=0.2)
        equations: Equations | None = None
        for window in windows(tracks, min(step, _MOST_SLOTS), detector.iterations):
            llr = detector(window.observe(recording, Rake(), self.noise_variance)).llr[0]
            ahead = window.is_data & (torch.arange(llr.shape[1], device=llr.device) >= window.core.start)
            window.store(torch.tanh(llr / 2), [track.soft_bits for track in tracks], ahead)
            core, starts = window.in_core(window.is_sent), window.pulses().starts()
            self._match(window, core, starts)
            amplitudes, taps = window.amplitudes(core), window.taps
            received = window.residual(recording) + spread(amplitudes, starts, taps, window.count)
            found = normal_equations(received, starts, amplitudes, taps.shape[2])
            equations = found if equations is None else equations + found
        assert equations is not None
        for track, taps in zip(tracks, solve_taps(equations, smooth_profile(2 * per_chip)).taps[0], strict=True):
            track.taps = taps if track.sender.taps is None else _fitted(track.sender.taps, taps)
        self._settle_noise()

    def _match(self, window: Window, core: Tensor, starts: Tensor) -> None:
        amplitudes, taps = window.amplitudes(core), window.taps
        left, captured = correlate(window.residual(self._recording), starts, taps), energy(taps[0])[:, None]
        matches = (amplitudes.conj() * left).sum((1, 2)) + captured * amplitudes.abs().square().sum((1, 2))
        window.store(matches, self.matches, core)
        self._left += (left.abs().square().mean((1, 2)) * core / captured.clamp(min=1e-30)).sum(1)
        for place, (own, decided) in enumerate(zip(self.matches, window.decided, strict=True)):
            if decided and own.is_complex():
                surprise = _follow_carrier(self._tracks[place], own, decided)
                self.surprises[place] = max(self.surprises[place], (surprise, decided.start))

    def _settle_noise(self) -> None:
        """Through each user's own filter, so that it is right for noise that fills only the signal's band."""
        first = self._tracks[0]
        variances = self._left / (first.sender.symbols * (2 if first.taps.is_complex() else 1))
        strongest = max(float(energy(track.taps)) for track in self._tracks)
        self.noise_variance = max(float(variances.quantile(0.5)), _FLOOR * strongest, 1e-30)
        for track in self._tracks:
            track.noise_variance = self.noise_variance

    def fits(self, packet: int, users: Sequence[int], scale: float) -> list[Fit]:
        """For each user, the stretch in which its signal is least like the one that was fitted."""
        fits = []
        for user, track, matches, (surprise, near) in zip(
            users, self._tracks, self.matches, self.surprises, strict=True
        ):
            parts, captured = max(1, len(matches) // _FIT_SYMBOLS), float(energy(track.taps))
            found = torch.stack([part.mean() for part in matches.tensor_split(parts)])
            expected = captured * torch.stack([part.mean() for part in track.soft_bits.square().tensor_split(parts)])
            ratios = found / expected.clamp(min=1e-30)
            worst = int(ratios.abs().clamp(min=1e-30).log().abs().argmax())
            ratio, size = complex(ratios[worst]), len(matches) // parts
            chance = 6.5 * math.sqrt(self.noise_variance / max(float(expected[worst]) * size, 1e-30))
            differs = not 1 / _FIT_GAIN < abs(ratio) < _FIT_GAIN and abs(abs(ratio) - 1) > chance
            advice = (
                f"user {user} has {abs(ratio):.2g} times its mean amplitude; its channel or its clock moves, so cut "
                "the recording into shorter packets with pilots of their own"
            )
            verdict: tuple[str | None, str | None] = ("gain", advice) if differs else (None, None)
            first = worst * size
            if surprise > _FIT_PHASE:
                first, verdict = (
                    near,
                    (
                        "phase",
                        f"the carrier of user {user} moves too fast to follow, so its later bits may be inverted",
                    ),
                )
            phase = math.degrees(math.atan2(ratio.imag, ratio.real))
            fits.append(Fit(packet, first, size, abs(ratio), phase, self.noise_variance * scale**2, *verdict, 0))
        return fits


def _fitted(given: Tensor, estimate: Tensor) -> Tensor:
    """Given taps, at the place, gain and phase that fit an estimate best."""
    padding = len(given) - 1
    matches = (torch.nn.functional.pad(estimate, (padding, padding)).unfold(0, len(given), 1) * given.conj()).sum(1)
    at = int(matches.abs().argmax()) - padding
    placed = torch.nn.functional.pad(given, (len(estimate), len(estimate)))[len(estimate) - at :][: len(estimate)]
    return placed * (matches[at + padding] / energy(placed).clamp(min=1e-30))


def _follow_carrier(track: Track, matches: Tensor, decided: range) -> float:
    """Correct the phase of the symbols so far, and carry it on into the next. Returns the largest correction."""
    recent, period = slice(max(0, decided.start - 2 * _PHASE_REACH), decided.stop), track.sender.period
    if (count := recent.stop - recent.start) < min(_PHASE_REACH, len(matches)):
        return 0.0
    correction = track_phase(matches[recent], _PHASE_REACH, 2 * math.pi / count)
    track.phase[recent] += correction
    matches[recent] *= turn(-correction)
    track.offset = float(track.phase[recent.stop - 1] - track.phase[recent.start]) / ((count - 1) * period)
    ahead = track.phase[recent.stop : recent.stop + 2 * _MOST_SLOTS]
    steps = torch.arange(1, len(ahead) + 1, dtype=ahead.dtype, device=ahead.device)
    ahead.copy_(track.phase[recent.stop - 1] + track.offset * period * steps)
    return float(correction.abs().max())
