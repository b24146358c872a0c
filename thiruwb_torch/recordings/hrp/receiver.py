"""Every frame of a recording: take the strongest, decode it, cancel it, and search again."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from torch import Tensor

from thiruwb_torch.channels.base import energy
from thiruwb_torch.recordings.hrp.decode import decode, read_trailing_sts
from thiruwb_torch.recordings.hrp.preambles import HPRF_CODES, SFDS
from thiruwb_torch.recordings.hrp.search import BLOCK_SYMBOLS, Candidate, candidates, symbol_length
from thiruwb_torch.recordings.hrp.source import Source
from thiruwb_torch.recordings.hrp.sync import synchronise
from thiruwb_torch.recordings.hrp.trace import Trace

_SEGMENT = 2**17
_OVERLAP = (BLOCK_SYMBOLS + 8) * 1024
# The search of a segment ends after this many candidates in a row that do not decode.
_MOST_FAILURES = 5
# Nothing is looked for this far under an overlapping frame, and nothing unreadable is reported this far.
_DEPTH, _RESIDUE = 10 ** (-50 / 10), 10 ** (-10 / 10)


@dataclass(frozen=True)
class Residual:
    source: Source
    traces: Sequence[Trace]

    def read(self, first: int, count: int) -> Tensor:
        samples = self.source.read(first, count)
        for signal in (trace.signal for trace in self.traces):
            if (low := max(first, signal.first)) < (high := min(first + count, signal.end)):
                samples[low - first : high - first] -= signal.read(low, high - low)
        return samples


class Receiver:
    """It holds only the frames near the segment that it is searching."""

    def __init__(self, source: Source, codes: Sequence[int], most_offset: float, taps: int) -> None:
        self._source, self._codes, self._most_offset, self._taps = source, codes, most_offset, taps
        self._held: list[Trace] = []
        self._released: list[Trace] = []  # those that still overlap a held one, which may be their residue

    def traces(self, progress: Callable[[float], None]) -> Iterator[Trace]:
        for first in range(-_OVERLAP // 4, self._source.length, _SEGMENT):
            self._search(first)
            is_last = first + _SEGMENT >= self._source.length
            # A frame is kept until none that has yet to be found can overlap it.
            yield from self._release([trace for trace in self._held if is_last or trace.end < first])
            progress(min(1.0, (first + _SEGMENT) / self._source.length))

    def held(self) -> list[Trace]:
        """Return the frames that have been decoded and not yet given out, for a search that is stopped."""
        return [trace for trace in self._held if trace.is_decoded and trace.layout and not self._is_residue(trace)]

    def _release(self, done: list[Trace]) -> list[Trace]:
        frames = [trace for trace in done if not self._is_residue(trace)]
        self._held = [trace for trace in self._held if trace not in done]
        self._released = [one for one in (*self._released, *done) if any(map(one.overlaps, self._held))]
        return frames

    def _search(self, first: int) -> None:
        failures, refused = 0, set[tuple[int, int]]()
        count = min(_SEGMENT, self._source.length - first) + _OVERLAP
        while failures < _MOST_FAILURES:
            found = candidates(self._without(None).read(first, count), first, self._codes, self._most_offset)
            candidate = next((one for one in found if self._is_new(one) and (one.code, one.peak) not in refused), None)
            if candidate is None:
                return
            if (trace := synchronise(self._without(None), self._source.length, candidate, self._taps)) is None:
                refused.add((candidate.code, candidate.peak))
            else:
                self._take(trace)
            failures = 0 if trace is not None and trace.is_whole and not self._is_residue(trace) else failures + 1

    def _is_new(self, candidate: Candidate) -> bool:
        """Not too deep under a frame, and not what is left of its own preamble."""
        length = symbol_length(candidate.code)
        for trace in self._held:
            if trace.origin - BLOCK_SYMBOLS * length < candidate.peak < trace.end:
                share = candidate.energy / max(float(energy(trace.taps)), 1e-30)
                lag = ((candidate.peak - trace.origin) / (1 + trace.drift)) % length
                in_preamble = (
                    candidate.peak
                    < trace.origin + (trace.sync_symbols + max(8, len(SFDS.get(trace.sfd or "", "")))) * length
                )
                is_own = trace.code == candidate.code and in_preamble and lag < len(trace.taps)
                if share < (_RESIDUE**3 if is_own else _DEPTH):
                    return False
        return True

    def _take(self, trace: Trace) -> None:
        self._held.append(trace)
        self._read(trace)
        if not trace.is_whole:
            return
        # With this one out of the way, its neighbours can be read or fitted better. The unreadable are found afresh.
        neighbours = [other for other in self._held if other is not trace and other.overlaps(trace)]
        self._held = [other for other in self._held if other not in neighbours or other.header or other.sts_units]
        neighbours = [other for other in neighbours if other in self._held]
        for other in [*neighbours, trace] if neighbours else []:
            self._read(other)

    def _read(self, trace: Trace) -> None:
        """A frame that fails gets a second try, with the fit that its soft decisions give."""
        others = self._without(trace)
        for _ in range(2):
            if not trace.is_decoded:
                decode(trace, others, self._source.length)
            elif trace.layout != "SP1":
                read_trailing_sts(trace, others, self._source.length)
            trace.fit(others, self._source.length, 1 + trace.is_whole)
            if trace.is_decoded or trace.sfd is None:
                break
        trace.render()

    def _without(self, trace: Trace | None) -> Residual:
        """The recording less all frames but that one."""
        return Residual(self._source, [other for other in self._held if other is not trace])

    def _is_residue(self, trace: Trace) -> bool:
        return any(_is_left_by(other, trace) for other in (*self._held, *self._released))


def _is_left_by(stronger: Trace, trace: Trace) -> bool:
    """Whether a trace is only an echo of a stronger frame, or what the cancelling of that has left."""
    share = float(energy(trace.taps)) / max(float(energy(stronger.taps)), 1e-30)
    if stronger is trace or share >= 1 or not stronger.overlaps(trace):
        return False
    if stronger.code == trace.code:
        if stronger.psdu == trace.psdu and abs(stronger.end - trace.end) < symbol_length(trace.code):
            return True
        if not trace.is_decoded and abs(stronger.origin - trace.origin) < len(trace.taps):
            return True
    return not trace.is_whole and share < (_RESIDUE**2 if trace.header or trace.code in HPRF_CODES else _RESIDUE)
