"""Users who start at any times, cut into windows that a detector takes as one packet.

Time is divided into slots of one symbol. A window has a symbol of every user in each slot, of amplitude 0 where that
user sends nothing or sends a pilot, so its size does not depend on how far apart the users start.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from thiruwb_torch._kernels.windows import spread
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake, observe_pulses
from thiruwb_torch.frontend.sources import Recorded
from thiruwb_torch.link.pulses import Pulses
from thiruwb_torch.recordings.captures.pilots.track import Residual, Track
from thiruwb_torch.recordings.captures.recording import Recording


class Window:
    """It decides the slots `core`, and holds `before` earlier and `after` later ones too."""

    def __init__(self, tracks: Sequence[Track], core: range, before: int, after: int) -> None:
        sender, origin = tracks[0].sender, min(track.start for track in tracks)
        device, period, first_slot = sender.hops.device, sender.period, core.start - before
        self.tracks, self.core, self.first_slot = tracks, slice(before, before + len(core)), first_slot
        self.first = origin + first_slot * period
        self.count = (before + len(core) + after + 1) * period + len(tracks[0].taps)
        shifts, self._delays = zip(*(divmod(track.start - origin, period) for track in tracks), strict=True)
        slots = torch.arange(first_slot, core.stop + after, device=device)
        # Per user: which of its symbols lies in each slot, and the range of those in the core.
        wanted = torch.stack([slots - shift for shift in shifts])
        self.symbols = wanted.clamp(0, sender.symbols - 1)
        self.is_sent, self.is_data = wanted == self.symbols, (wanted == self.symbols) & (wanted >= len(sender.pilots))
        self.decided = [range(max(0, core.start - shift), min(sender.symbols, core.stop - shift)) for shift in shifts]

    @property
    def taps(self) -> Tensor:
        return torch.stack([track.taps for track in self.tracks])[None]

    def pulses(self) -> Pulses:
        each = list(zip(self.tracks, self.symbols, self._delays, strict=True))
        offset = torch.stack([track.sender.hops[:, symbols] + delay for track, symbols, delay in each])[
            :, :, None
        ].int()
        spreading = (
            torch.stack([track.sender.spreading[:, symbols] for track, symbols, _ in each]) * self.is_data[:, None]
        )
        carriers = [carrier for track, symbols, _ in each if (carrier := track.carrier(symbols)) is not None]
        carrier = torch.stack(carriers)[:, :, None] if carriers else None
        reach, delays = int(offset.max() - offset.min()), torch.tensor([self._delays], device=offset.device)
        return Pulses(offset, spreading[:, :, None], self.tracks[0].sender.frame, reach, False, carrier, delays)

    def amplitudes(self, chosen: Tensor) -> Tensor:
        """Per pulse, what the symbols chosen as [users, slots] are expected to carry."""
        expected = torch.stack(
            [track.amplitudes(symbols) for track, symbols in zip(self.tracks, self.symbols, strict=True)]
        )
        return (expected * chosen[:, None])[:, :, None]

    def observe(self, recording: Recording, rake: Rake, noise_variance: float) -> Observation:
        pulses, taps, known = self.pulses(), self.taps, self.amplitudes(self.is_sent & ~self.is_data)
        received = recording.read(self.first, self.count)[None] - spread(known, pulses.starts(), taps, self.count)
        return observe_pulses(rake, Recorded(received), pulses, taps, pulses.spreading.new_full((1,), noise_variance))

    def residual(self, recording: Recording) -> Tensor:
        return Residual(recording, self.tracks).read(self.first, self.count)[None]

    def store(self, per_slot: Tensor, per_symbol: Sequence[Tensor], chosen: Tensor) -> None:
        """Copy values [users, slots] of the chosen symbols into each user's own."""
        for values, stored, symbols, kept in zip(per_slot, per_symbol, self.symbols, chosen, strict=True):
            stored[symbols[kept]] = values[kept]

    def in_core(self, chosen: Tensor) -> Tensor:
        slot = torch.arange(chosen.shape[1], device=chosen.device)
        return chosen & (slot >= self.core.start) & (slot < self.core.stop)


def slots_of(tracks: Sequence[Track]) -> int:
    starts, sender = [track.start for track in tracks], tracks[0].sender
    return (max(starts) - min(starts)) // sender.period + sender.symbols


def windows(tracks: Sequence[Track], step: int, iterations: int, lookahead: int | None = None) -> Iterator[Window]:
    """Those in which somebody sends. Their margins are as far as the iterations carry information."""
    total, period = slots_of(tracks), tracks[0].sender.period
    margin = max(2, iterations) * -(-(period + len(tracks[0].taps)) // period)
    for first in range(0, total, step):
        last = min(first + step, total)
        after = min(margin if lookahead is None else lookahead, total - last)
        if any((window := Window(tracks, range(first, last), min(margin, first), after)).decided):
            yield window
