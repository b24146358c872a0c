"""Finding the users of one packet: search, cancel those that were found, and search again for the weaker."""

import math
from dataclasses import dataclass

from thiruwb_torch._support.checks import InputError, require_integer, require_number
from thiruwb_torch.channels.rays import CHIP_NS
from thiruwb_torch.recordings.captures.capture import Capture
from thiruwb_torch.recordings.captures.detect import window_symbols
from thiruwb_torch.recordings.captures.pilots.first_look import first_look
from thiruwb_torch.recordings.captures.pilots.follow import Pass
from thiruwb_torch.recordings.captures.pilots.search import Candidate, coarse_offsets, likely_starts
from thiruwb_torch.recordings.captures.pilots.track import Residual, Sender, Track
from thiruwb_torch.recordings.captures.recording import Recording

# The score of a user who is there. The best of very many starts reaches about 5 by chance, and a given one less.
_PRESENT, _PRESENT_AT_ITS_DELAY = 7.0, 4.5
_MOST_ROUNDS = 8
_MOST_OFFSETS = 65
_LEAST_CYCLE = 16


@dataclass(frozen=True)
class Search:
    response_chips: int = 64
    max_offset_khz: float = 200.0
    chip_ns: float = CHIP_NS

    def __post_init__(self) -> None:
        object.__setattr__(self, "response_chips", require_integer("response_chips", self.response_chips, 4, 1024))
        require_number("max_offset_khz", self.max_offset_khz, 0, 1e6)

    def taps(self, capture: Capture) -> int:
        """Taps that are given have room on both sides."""
        given = capture.link.taps
        return 2 * given.shape[2] + 2 if bool(given.any()) else self.response_chips * capture.samples_per_chip

    def radians_per_khz(self, capture: Capture) -> float:
        return 2e-6 * math.pi * self.chip_ns / capture.samples_per_chip


class Acquisition:
    """`tracks` are by user. `last` is the final pass over them, if anybody was found."""

    def __init__(self, search: Search, capture: Capture, packet: int, recording: Recording) -> None:
        self._recording, self._per_chip, self._taps = recording, capture.samples_per_chip, search.taps(capture)
        self._most_offset = search.max_offset_khz * search.radians_per_khz(capture) * recording.is_complex
        senders = [_sender(capture, packet, user, recording) for user in range(capture.link.users)]
        if (offsets := len(coarse_offsets(senders[0].period, self._most_offset))) > _MOST_OFFSETS:
            limit = search.max_offset_khz * (_MOST_OFFSETS - 1) / offsets
            raise InputError(f"max_offset_khz is too large to search with symbols this long; lower it to {limit:.2g}")
        if len(senders) > 1 and (cycle := min(one.cycle or _LEAST_CYCLE for one in senders)) < _LEAST_CYCLE:
            raise InputError(
                f"a user's code repeats every {cycle} symbols, so through an unknown response it looks like any other "
                f"user; use codes of {_LEAST_CYCLE} symbols or more, or give taps and delays in place of pilots"
            )
        step = window_symbols(capture.link, self._taps, self._per_chip)
        self.tracks: dict[int, Track] = {}
        self.scores: list[float] = []
        self.last: Pass | None = None
        for _ in range(_MOST_ROUNDS):
            # Those found before are looked at again too, now that the others are out of their way.
            looks = [self._look(user, sender) for user, sender in enumerate(senders)]
            before, self.scores = self.tracks, [look.score for look in looks]
            self.tracks = {user: look for user, look in enumerate(looks) if _is_present(look)}
            self.last = Pass(recording, list(self.tracks.values()), step, self._per_chip) if self.tracks else None
            if self.tracks.keys() == before.keys():
                break
        if self.tracks:
            self.last = Pass(recording, list(self.tracks.values()), step, self._per_chip)

    def _look(self, user: int, sender: Sender) -> Track:
        residual = Residual(self._recording, [track for other, track in self.tracks.items() if other != user])

        def best_of(candidates: list[Candidate]) -> Track:
            looks = (
                first_look(residual, sender, one.start, one.offset, self._most_offset, self._taps) for one in candidates
            )
            return max(looks, key=lambda look: look.score)

        if sender.delay is not None:
            offsets = coarse_offsets(sender.period, self._most_offset)
            return best_of([Candidate(0, sender.delay + self._taps // 4, offset) for offset in offsets])
        if known := self.tracks.get(user):
            again = best_of([Candidate(0, known.start + int(known.taps.abs().argmax()), known.offset)])
            # One that gains little from the others' going may be an echo of the true start.
            if again.score > 2 * _PRESENT:
                return again
        return best_of(likely_starts(residual, sender, self._most_offset, self._per_chip, self._taps))


def _is_present(look: Track) -> bool:
    return look.score > (_PRESENT if look.sender.delay is None else _PRESENT_AT_ITS_DELAY) and bool(look.taps.any())


def _sender(capture: Capture, packet: int, user: int, recording: Recording) -> Sender:
    link, per_chip, device, real = capture.link, capture.samples_per_chip, recording.device, recording.dtype.to_real()
    assert capture.pilots is not None
    hops, polarity = (values[packet, user].view(link.symbols, -1).T for values in (link.hops, link.polarity.real))
    spreading, pilots = polarity / math.sqrt(link.frames_per_symbol), capture.pilots[packet, user]
    delay = None if link.delays is None else int(link.delays[packet, user]) * per_chip
    taps = link.taps[packet, user]
    if taps.is_complex() and not recording.is_complex:
        raise InputError("the taps are complex but received is real; leave the taps out, or record both parts")
    given = (taps / taps.abs().max()).to(recording.dtype).to(device) if bool(taps.any()) else None
    on_device = (values.to(real).to(device) for values in (spreading, pilots))
    return Sender((hops * per_chip).to(device), *on_device, link.chips_per_frame * per_chip, delay, given)  # type: ignore[call-arg, arg-type]
