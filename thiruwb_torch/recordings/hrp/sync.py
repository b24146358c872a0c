"""From one block of a SYNC to the whole preamble: its start, its delimiter, its carrier and its response."""

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.channels.base import energy
from thiruwb_torch.estimation.carrier import moving_sum, turn, turning_rate
from thiruwb_torch.estimation.solve import best_span
from thiruwb_torch.recordings.hrp.preambles import SFDS, preamble_symbol, ternary
from thiruwb_torch.recordings.hrp.search import BLOCK_SYMBOLS, Candidate, symbol_length
from thiruwb_torch.recordings.hrp.source import PER_CHIP, Readable
from thiruwb_torch.recordings.hrp.trace import Trace

_MOST_SYMBOLS = 4096 + 64
_LEAST_SYMBOLS = 6
_MOST_STEPS = 12
_LONGEST_SFD = max(map(len, SFDS.values()))


def synchronise(source: Readable, recorded: int, candidate: Candidate, taps: int) -> Trace | None:
    """The stretch that is taken for the SYNC grows from the block, as far each time as its fit can be trusted."""
    length, trace = symbol_length(candidate.code), _first_look(source, candidate, taps)
    symbols, is_whole = BLOCK_SYMBOLS, False
    for _ in range(_MOST_STEPS):
        trace.pulses = preamble_pulses(trace.code, np.ones(symbols), trace.taps.device)
        trace.fit(source, recorded)
        levels = _levels(trace, source, -symbols, 3 * symbols + _LONGEST_SFD)
        # A weak frame's fit holds some of the stretch's own noise, which makes the symbols outside it look weaker.
        first, last = _run(levels[: 3 * symbols], 0.5 if is_whole else 0.3)
        if last - first < _LEAST_SYMBOLS:
            return None
        trace.start_at((first - symbols) * length)
        is_final = is_whole or (first, last) == (symbols, 2 * symbols)
        is_whole = (first > symbols // 2 and last < 3 * symbols - symbols // 2) or last - first >= _MOST_SYMBOLS
        symbols = last - first
        if is_final and is_whole:
            break
    inside = int((recorded - trace.origin) / (length * (1 + trace.drift)) + 0.5)
    trace.sync_symbols, trace.sfd = _delimiter(levels[first:], symbols, inside)
    signs = np.concatenate([np.ones(trace.sync_symbols), ternary(SFDS.get(trace.sfd or "", ""))])
    trace.pulses = preamble_pulses(trace.code, signs, trace.taps.device)
    trace.length = len(trace.pulses)
    trace.fit(source, recorded, 2)
    return trace


def preamble_pulses(code: int, signs: np.ndarray, device: torch.device) -> Tensor:
    symbol = np.kron(preamble_symbol(code), np.eye(PER_CHIP)[0]).astype(np.float32)
    return torch.from_numpy(np.kron(signs.astype(np.float32), symbol)).to(device)


def _first_look(source: Readable, candidate: Candidate, taps: int) -> Trace:
    length = symbol_length(candidate.code)
    samples = source.read(candidate.peak - length // 2, BLOCK_SYMBOLS * length)
    device = samples.device
    rows = (samples * turn(-candidate.offset * torch.arange(len(samples), device=device))).view(-1, length)
    code = torch.fft.fft(preamble_pulses(candidate.code, np.ones(1), device))
    responses = torch.fft.ifft(torch.fft.fft(rows) * code.conj())
    rate = turning_rate(responses[:, length // 2], 2 * np.pi / BLOCK_SYMBOLS)
    power = (responses * turn(-rate * torch.arange(BLOCK_SYMBOLS, device=device))[:, None]).sum(0).abs().square()
    low = max(0, length // 2 - taps + 1)
    first = low + best_span((power - power.median())[low : length // 2 + taps], taps)
    empty, origin = samples.new_zeros(taps), candidate.peak - length // 2 + first
    return Trace(candidate.code, origin, candidate.offset + rate / length, empty, empty.real, samples.new_ones(1))


def _levels(trace: Trace, source: Readable, first: int, count: int) -> np.ndarray:
    """How much of the preamble symbol each holds: about 1 in the SYNC, the sign in the delimiter, and 0 elsewhere."""
    length = symbol_length(trace.code)
    symbol = trace.shaped(preamble_pulses(trace.code, np.ones(2), trace.taps.device))[length : 2 * length]
    matches = (trace.read(source, first * length, count * length).view(count, length) * symbol.conj()).sum(1)
    matches = matches / energy(symbol).clamp(min=1e-30)
    # Squares have no sign, so they follow the carrier into the delimiter.
    squares = moving_sum(matches.square(), 8)
    phase = np.unwrap(squares.angle().cpu().numpy()) / 2
    levels = (matches.cpu().numpy() * np.exp(-1j * phase)).real
    fitted = levels[-first : -2 * first]
    levels = levels * np.sign(fitted.sum())
    return levels / max(np.quantile(np.abs(fitted), 0.6), 1e-30)


def _run(levels: np.ndarray, threshold: float) -> tuple[int, int]:
    """The stretch that passes the threshold by the most, of those that reach into the middle third."""
    totals, third = np.concatenate([[0], np.cumsum(levels.clip(-1, 1.5) - threshold)]), len(levels) // 3
    middle = third + int(np.convolve(levels, np.ones(5), "same")[third : 2 * third].argmax())
    return int(totals[: middle + 1].argmin()), middle + int(totals[middle:].argmax())


def _delimiter(levels: np.ndarray, symbols: int, inside: int) -> tuple[int, str | None]:
    """The SYNC's length and the delimiter after it. None is the best fit if the SYNC just stops."""

    def likelihood(count: int, name: str | None) -> float:
        signs = np.concatenate([np.ones(count), ternary(SFDS.get(name or "", ""))])[: len(levels)]
        return float((2 * signs * levels[: len(signs)] - signs**2).sum())

    counts = range(max(1, symbols - 8), symbols + 4)
    options = [
        (count, name) for count in counts for name in (None, *SFDS) if count + len(SFDS.get(name or "", "")) <= inside
    ]
    return max(options or [(symbols, None)], key=lambda option: likelihood(*option))
