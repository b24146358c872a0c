"""Observations whose bits are known, in place of a scenario."""

import copy
import os
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_choice, require_flag
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.tensor_checks import require_signs, require_tensor
from thiruwb_torch._support.trees import map_tensors
from thiruwb_torch.channels.base import energy
from thiruwb_torch.channels.rays import CHIP_NS
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.coding.interleaved import InterleavedCode, require_fec
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.coverage import Coverage, coverage_in, joined
from thiruwb_torch.frontend.observation import Observation
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.recordings.captures.capture import Capture, load_capture
from thiruwb_torch.recordings.captures.labelled import Piece, pieces_of
from thiruwb_torch.recordings.captures.pilots.acquire import Search
from thiruwb_torch.simulation.batch import Batch, in_precision, precision_of
from thiruwb_torch.simulation.rehearsal import rehearse

Item = Capture | str | os.PathLike[str] | tuple[Observation, Tensor]


class FixedData(Part):
    """Observations whose bits are known, for `train`, `evaluate_data` and `inspect_llrs` in place of a scenario.

    All of it is held in memory. A capture is cut into pieces of a few thousand bits, and with pilots its users are
    first found as `thiruwb-detect` finds them. Absent users and pilots are not scored.

    Args:
        items: One or a list of: a `Capture` with `bits`, its file, or a pair of an `Observation` and its message bits
            of ±1, [batch, users, bits].
        rake: The fingers for the captures. None takes every tap.
        fec: The code that the bits were sent with.
        decoder_in_loop: Put its decoder inside the loop of a detector that iterates.
        score: Whose bits count: the "first" user's, or those of "all".
        chip_ns: For captures, the duration of a chip.
        response_chips: For captures with pilots, the length of the responses, as in `thiruwb-detect`.
        max_offset_khz: For those, the largest carrier offset.

    Attributes:
        bits: The number of scored bits.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 4, torch.Generator().manual_seed(0))
        >>> FixedData((packets.observe(snr_db=8), packets.message)).bits
        4000
    """

    _keeps_gradients = False

    def __init__(
        self,
        items: Item | Sequence[Item],
        *,
        rake: Rake | None = None,
        fec: Fec | None = None,
        decoder_in_loop: bool = True,
        score: str = "all",
        chip_ns: float = CHIP_NS,
        response_chips: int = Search.response_chips,
        max_offset_khz: float = Search.max_offset_khz,
    ) -> None:
        self._fec, self._in_loop = fec and require_fec(fec), require_flag("decoder_in_loop", decoder_in_loop)
        self._first_only = require_choice("score", score, ("first", "all")) == "first"
        self._pieces: list[Piece] = []
        search, packets = Search(response_chips, max_offset_khz, chip_ns), 0
        for item in items if isinstance(items, list | tuple) and not is_labelled(items) else [items]:
            found = list(self._pieces_of(item, rake or Rake(), search))
            self._pieces += [piece._replace(packets=piece.packets + packets) for piece in found]
            packets += max((int(piece.packets.max()) + 1 for piece in found), default=0)
        self._pieces = [piece for piece in self._pieces if self._is_scored(piece).any()]
        if not self._pieces:
            raise InputError("items hold no bits to score; give a capture in which a scored user is present")
        self._sizes = [int(self._is_scored(piece).sum()) for piece in self._pieces]
        self.bits, self._coverage = sum(self._sizes), _coverage_of(self)

    def __repr__(self) -> str:
        return f"FixedData({self.bits:,} bits in {len(self._pieces)} pieces)"

    def _pieces_of(self, item: Any, rake: Rake, search: Search) -> Iterator[Piece]:
        if isinstance(item, str | os.PathLike):
            item = load_capture(item, chip_ns=search.chip_ns)
        if isinstance(item, Capture):
            if item.bits is None:
                raise InputError("items has a capture without `bits`; save it with the bits that were sent")
            yield from pieces_of(item, rake, self._code(item.link.users, item.data_symbols, item.interleavers), search)
        elif is_labelled(item):
            observation, (users, _, batch, symbols) = item[0], item[0].shape
            if observation.collisions.pulses.values > 1:
                raise InputError("items has an observation under a modulation; train on its Scenario instead")
            bits = symbols if self._fec is None else self._fec.message_bits
            require_signs("bits", require_tensor("bits", item[1], {"batch": batch, "users": users, "bits": bits}))
            observation = observation if self._keeps_gradients else map_tensors(Tensor.detach, observation)
            message, progress = item[1].detach().float().cpu(), torch.arange(bits) / bits
            yield Piece(observation, message, self._code(users, symbols), torch.arange(batch), progress)
        else:
            raise InputError(f"items must be captures, their files or (observation, bits) pairs, not {item!r:.60}")

    def _code(self, users: int, symbols: int, interleavers: Tensor | None = None) -> InterleavedCode | None:
        if self._fec is not None and self._fec.length != symbols:
            raise InputError(f"fec has words of {self._fec.length} bits, but the packets have {symbols} symbols")
        return None if self._fec is None else InterleavedCode(copy.deepcopy(self._fec), users, interleavers)

    def _is_scored(self, piece: Piece) -> Tensor:
        is_first = torch.arange(piece.message.shape[1])[:, None] + piece.first_user == 0
        return (piece.message != 0) & (is_first | (not self._first_only))

    def _own_description(self) -> dict[str, Any]:
        samples, message = zip(*((one.observation.samples.cpu(), one.message) for one in self._pieces), strict=True)
        content = {"samples": samples, "message": message}
        joined_up = {name: torch.cat([part.flatten().float() for part in parts]) for name, parts in content.items()}
        return joined_up | {"fec": describe(self._fec), "decoder_in_loop": self._in_loop, "bits": self.bits}


class FreshData(FixedData):
    """An observation that was made for one step, so that gradients can pass through it."""

    _keeps_gradients = True


def is_labelled(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], Observation)


def batch_of(data: FixedData, index: int, detector: Detector, device: torch.device) -> Batch:
    piece, dtype = data._pieces[index], precision_of(detector)
    receiver, message = detector, piece.message
    if piece.code is not None:
        code = copy.deepcopy(piece.code).to(device).eval().requires_grad_(False)
        receiver = in_precision(CodedDetector(detector, code, data._in_loop), dtype)
    # Levels far from 1 have been given double precision, and keep it.
    observation = piece.observation.to(device, torch.promote_types(dtype, piece.observation.samples.dtype))
    # The data must outlast a detector that edits its observation in place.
    observation = map_tensors(Tensor.clone, observation)
    users = 1 if data._first_only else message.shape[1]
    if not message[:, :users].all():
        places = data._is_scored(piece).flatten().nonzero()[:, 0]
        return Batch(observation, receiver, message.to(device), users, places=places.to(device))
    symbols = message.to(device) if piece.code is None and message.all() else None
    return Batch(observation, receiver, message.to(device), users, symbols)


def rehearse_on(data: FixedData, detector: Detector, device: torch.device) -> None:
    """Try a user's detector on the first piece of some data, as `rehearse` does."""
    rehearse(detector, lambda one, _: batch_of(data, 0, one, device), device)


def pieces_with(data: FixedData, bits: int, generator: torch.Generator | None = None) -> list[int]:
    """Return pieces that hold that many scored bits, or all. With a generator they are chosen at random."""
    count = len(data._pieces)
    order = torch.arange(count) if generator is None else torch.randperm(count, generator=generator)
    return order[: int((torch.tensor(data._sizes)[order].cumsum(0) < bits).sum()) + 1].tolist()


def snr_of(piece: Piece) -> Tensor:
    """Return the first user's SNR in each packet, in dB."""
    observation = piece.observation
    snr = energy(observation.collisions.taps[:, 0]) / observation.chip_noise_variance
    return 10 * snr.detach().clamp(min=1e-10).log10().cpu()


def mean_snr_db(data: FixedData) -> float:
    return round(float(torch.cat([snr_of(piece) for piece in data._pieces]).mean()), 1)


def _coverage_of(data: FixedData) -> Coverage:
    coverage: Coverage = {}
    for piece in data._pieces:
        collisions, (users, frames, *_) = piece.observation.collisions, piece.observation.shape
        powers = 10 * energy(collisions.taps).mean(0).clamp(min=1e-30).log10()
        system = {"users": users, "frames_per_symbol": frames, "chips_per_frame": collisions.pulses.chips_per_frame}
        settings = {
            "system": system | {"powers_db": powers.round().tolist()},
            "channel": {"taps": collisions.taps.shape[2], "name": "fixed data"},
            "fec": {"kind": data._fec and type(data._fec).__name__},
        }
        coverage = joined(coverage, coverage_in(settings | {"snr_db": snr_of(piece).round().tolist()}))
    return coverage
