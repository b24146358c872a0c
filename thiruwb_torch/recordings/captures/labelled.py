"""A capture with known bits, cut into the observations that thiruwb-detect would put to a detector."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch.coding.interleaved import InterleavedCode, SymbolCode
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.link.link import symbols_of
from thiruwb_torch.recordings.captures.capture import Capture
from thiruwb_torch.recordings.captures.detect import message_of, noise_variance_of, warn_of_misfits, window_symbols
from thiruwb_torch.recordings.captures.fit import measure_fit
from thiruwb_torch.recordings.captures.pilots.acquire import Acquisition, Search
from thiruwb_torch.recordings.captures.pilots.detect import InSlots, require_fingers, variance_in
from thiruwb_torch.recordings.captures.pilots.timeline import slots_of, windows
from thiruwb_torch.recordings.captures.recording import Recording
from thiruwb_torch.recordings.captures.variables import as_double

_PIECE_BITS = 4096
# A window's margins are as wide as this many iterations can carry information.
_ITERATIONS = 8


class Piece(NamedTuple):
    observation: Observation
    message: Tensor  # ±1, or 0 where a bit is not scored, [batch, users, bits]
    code: SymbolCode | None
    packets: Tensor  # the number of each, [batch]
    progress: Tensor  # how far into its packet each bit lies, from 0 to under 1, [bits]
    first_user: int = 0  # the number that its first row has in the capture


def pieces_of(capture: Capture, rake: Rake, code: InterleavedCode | None, search: Search) -> Iterator[Piece]:
    message = message_of(capture, code)
    assert message is not None
    if capture.pilots is None:
        return _with_a_known_link(capture, rake, code, message.float())
    return _with_pilots(capture, rake, code, message.float(), search)


def _with_a_known_link(capture: Capture, rake: Rake, code: InterleavedCode | None, message: Tensor) -> Iterator[Piece]:
    link, period = capture.link, capture.link.frames_per_symbol * capture.link.chips_per_frame
    warn_of_misfits(measure_fit(capture, capture.noise_variance))
    variances = torch.tensor([noise_variance_of(capture, packet) for packet in range(link.batch)])
    most = min(-(-_PIECE_BITS // link.users), window_symbols(link, link.taps.shape[2]))
    size, together = link.symbols if code else most, max(1, most // link.symbols)
    for packets in torch.arange(link.batch).split(together):
        own = link[packets].to(torch.float32)
        earliest = 0 if own.delays is None else int(own.delays.min())
        margin = _ITERATIONS * math.ceil((own.chips - own.symbols * period - earliest) / period)
        for first in range(0, link.symbols, size):
            low, high = max(first - margin, 0), min(first + size + margin, link.symbols)
            window = symbols_of(own, low, high, earliest)
            rows = [capture.samples.read(packet, low * period + earliest, window.chips) for packet in packets.tolist()]
            chips = as_double(np.stack(rows))
            observation = rake(
                chips.to(torch.complex64 if chips.is_complex() else torch.float32), window, variances[packets]
            )
            place = torch.arange(low, high) if code is None else torch.arange(message.shape[2])
            in_core = (place >= first) & (place < first + size)
            yield Piece(observation, message[packets][..., place] * in_core, code, packets, place / message.shape[2])


def _with_pilots(
    capture: Capture, rake: Rake, code: InterleavedCode | None, message: Tensor, search: Search
) -> Iterator[Piece]:
    link, pilots = capture.link, capture.link.symbols - capture.data_symbols
    require_fingers(rake, search.taps(capture))
    size = min(-(-_PIECE_BITS // link.users), window_symbols(link, search.taps(capture), capture.samples_per_chip))
    for packet in range(link.batch):
        recording = Recording(capture.samples, packet, torch.device("cpu"))
        found = Acquisition(search, capture, packet, recording)
        if found.last is None:
            continue
        present, tracks = list(found.tracks), list(found.tracks.values())
        warn_of_misfits(found.last.fits(packet, present, recording.scale))
        variance, sent = variance_in(capture, packet, found, recording), message[packet, present]
        for part in windows(tracks, slots_of(tracks) if code else size, _ITERATIONS):
            observation, where = part.observe(recording, rake, variance).to(torch.float32), torch.tensor([packet])
            if code is None:
                in_slots = sent.gather(1, (part.symbols - pilots).clamp(min=0)) * part.in_core(part.is_data)
                slot = torch.arange(in_slots.shape[1]) + part.first_slot
                yield Piece(observation, in_slots[None], None, where, slot / slots_of(tracks), present[0])
            else:
                own = InSlots(InterleavedCode(code.fec, len(present), code.interleavers[present]), part)
                yield Piece(observation, sent[None], own, where, torch.zeros(sent.shape[1]), present[0])
