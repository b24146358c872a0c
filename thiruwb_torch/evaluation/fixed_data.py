"""Observations whose bits are known, in place of a scenario."""

import copy
import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError, require_choice, require_flag
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.description.parts import Part
from thiruwb_torch._support.snr import ebn0_at
from thiruwb_torch._support.tensor_checks import (
    from_numpy,
    require_signs,
    require_tensor,
)
from thiruwb_torch._support.trees import map_tensors
from thiruwb_torch.channels.rays import CHIP_NS
from thiruwb_torch.coding.base import Fec
from thiruwb_torch.coding.interleaved import InterleavedCode, require_fec
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coded import CodedDetector
from thiruwb_torch.detectors.coverage import (
    UNKNOWN,
    Coverage,
    coverage_in,
    joined_coverage,
)
from thiruwb_torch.frontend.observation import MatrixObservation, Observation
from thiruwb_torch.frontend.rake import Rake
from thiruwb_torch.recordings.captures.capture import Capture, load_capture
from thiruwb_torch.recordings.captures.labelled import Piece, pieces_of
from thiruwb_torch.recordings.captures.pilots.acquire import Search
from thiruwb_torch.simulation.batch import Batch, in_precision, precision_of
from thiruwb_torch.simulation.rehearsal import rehearse

Item = Capture | str | os.PathLike[str] | tuple[Observation, Tensor]


class FixedData(Part):
    """Observations whose bits are known, which can stand in place of a scenario.

    `train`, `evaluate_data` and `inspect_llrs` take it. All of it is held in memory.

    The data is detected piece by piece, and a training step draws whole pieces. A pair
    is one piece. A capture is cut into pieces of a few thousand bits, and with pilots
    its users are first found as `thiruwb-detect` finds them. Absent users and pilots
    are not scored.

    Args:
        items: One or a list of: a `Capture` with `bits`, its file, or a pair of an
            `Observation` and its message bits of ±1, [batch, users, bits].
        rake: The fingers for the captures. None takes every tap.
        fec: The code that the bits were sent with.
        decoder_in_loop: Put its decoder inside the loop of a detector that iterates.
        score: Whose bits count: the "first" user's, or those of "all".
        chip_ns: For captures, the duration of a chip.
        response_chips: For captures with pilots, the length of the responses, as in
            `thiruwb-detect`.
        max_offset_khz: For captures with pilots, the largest carrier offset.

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
        self._fec = fec and require_fec(fec)
        self._in_loop = require_flag("decoder_in_loop", decoder_in_loop)
        self._first_only = require_choice("score", score, ("first", "all")) == "first"
        search = Search(response_chips, max_offset_khz, chip_ns)
        is_a_list = isinstance(items, list | tuple) and not is_labelled(items)
        listed: Any = items if is_a_list else [items]

        self._pieces: list[Piece] = []
        first_packet = 0
        for item in listed:
            pieces = self._pieces_of(item, rake or Rake(), search)
            self._pieces += [
                piece._replace(packets=piece.packets + first_packet)
                for piece in pieces
                if self._is_scored(piece).any()
            ]
            first_packet += packet_count(pieces)
        if not self._pieces:
            raise InputError(
                "items hold no bits to score; give a capture in which a scored user "
                "is present"
            )
        self._sizes = [int(self._is_scored(piece).sum()) for piece in self._pieces]
        self.bits = sum(self._sizes)
        self._coverage = functools.reduce(
            joined_coverage, map(self._coverage_of, self._pieces)
        )

    def __repr__(self) -> str:
        return f"FixedData({self.bits:,} bits in {len(self._pieces)} pieces)"

    @property
    def _has_pulses(self) -> bool:
        observations = (piece.observation for piece in self._pieces)
        return not any(isinstance(one, MatrixObservation) for one in observations)

    def _pieces_of(self, item: Any, rake: Rake, search: Search) -> list[Piece]:
        if is_labelled(item):
            return [self._piece_of_pair(*item)]
        if isinstance(item, str | os.PathLike):
            item = load_capture(item, chip_ns=search.chip_ns)
        if not isinstance(item, Capture):
            raise InputError(
                "items must be captures, their files or (observation, bits) pairs, "
                f"not {item!r:.60}"
            )
        if item.bits is None:
            raise InputError(
                "items has a capture without `bits`; save it with the bits that were "
                "sent"
            )
        code = self._code(item.link.users, item.data_symbols, item.interleavers)
        return list(pieces_of(item, rake, code, search))

    def _piece_of_pair(self, observation: Observation, message: Any) -> Piece:
        if not observation._is_antipodal:
            raise InputError(
                "items has an observation under a modulation; train on its Scenario "
                "instead"
            )
        users, _, batch, symbols = observation.shape
        bits = symbols if self._fec is None else self._fec.message_bits
        message = from_numpy(message)
        require_tensor("bits", message, {"batch": batch, "users": users, "bits": None})
        if message.shape[2] != bits:
            raise InputError(
                f"bits must have shape [batch={batch}, users={users}, bits={bits}], "
                f"not {list(message.shape)}; for coded symbols, give FixedData the "
                "message bits and the code as fec="
            )
        require_signs("bits", message)
        if not self._keeps_gradients:
            observation = map_tensors(Tensor.detach, observation)
        return Piece(
            observation=observation,
            message=message.detach().float().cpu(),
            code=self._code(users, symbols),
            packets=torch.arange(batch),
            progress=torch.arange(bits) / bits,
        )

    def _code(
        self, users: int, symbols: int, interleavers: Tensor | None = None
    ) -> InterleavedCode | None:
        if self._fec is None:
            return None
        if self._fec.length != symbols:
            raise InputError(
                f"fec has words of {self._fec.length} bits, but the packets have "
                f"{symbols} symbols"
            )
        return InterleavedCode(copy.deepcopy(self._fec), users, interleavers)

    def _is_scored(self, piece: Piece) -> Tensor:
        """Return which bits of a piece's message count, [batch, users, bits]."""
        is_known = piece.message != 0
        if not self._first_only:
            return is_known
        user = piece.first_user + torch.arange(piece.message.shape[1])
        return is_known & (user[:, None] == 0)

    def _coverage_of(self, piece: Piece) -> Coverage:
        """Return the settings that a detector meets in a piece."""
        observation = piece.observation
        users, frames, _, _ = observation.shape
        system: dict[str, Any] = {"users": users}
        channel: dict[str, Any] = {"name": "fixed data"}
        is_matrix = isinstance(observation, MatrixObservation)
        shaping: dict[str, str] = {}
        if not is_matrix:
            pulses = observation.collisions.pulses
            sampling = pulses.sampling
            mean_energy = observation._user_energy().mean(0).clamp(min=1e-30)
            system["powers_db"] = (10 * mean_energy.log10()).round().tolist()
            system["frames_per_symbol"] = frames
            system["chips_per_frame"] = pulses.chips_per_frame // sampling.stride
            system["antennas"] = sampling.antennas
            system["samples_per_chip"] = sampling.samples_per_chip
            chips = observation.collisions.taps.shape[2] // sampling.stride
            channel["taps"] = chips - 2 * sampling.margin
            is_oversampled = sampling.samples_per_chip > 1
            if sampling._is_shaped or is_oversampled:
                # Taps do not tell what pulse and timing they were made with.
                system["timing"] = UNKNOWN
                shaping["pulse"] = UNKNOWN
        settings = {
            "system": system,
            "channel": channel,
            "signal": "matrix" if is_matrix else None,
            "fec": {"kind": self._fec and type(self._fec).__name__},
            "snr_db": snr_of(piece).round().tolist(),
            **shaping,
        }
        return coverage_in(settings)

    def _own_description(self) -> dict[str, Any]:
        """Return the values by which a resumed training knows this data again."""
        samples = [piece.observation._fingerprint() for piece in self._pieces]
        return {
            "samples": _in_one_row(samples),
            "message": _in_one_row([piece.message for piece in self._pieces]),
            "fec": describe(self._fec),
            "decoder_in_loop": self._in_loop,
            "bits": self.bits,
        }


class FreshData(FixedData):
    """An observation that was made for one step, so gradients can pass through it."""

    _keeps_gradients = True


def is_labelled(item: Any) -> bool:
    """Return whether an item is a pair of an observation and its bits."""
    is_a_pair = isinstance(item, tuple) and len(item) == 2
    return is_a_pair and isinstance(item[0], Observation)


def packet_count(pieces: Sequence[Piece]) -> int:
    """Return the number of packets that some pieces were cut from."""
    return max((int(piece.packets.max()) + 1 for piece in pieces), default=0)


def batch_of(
    data: FixedData, index: int, detector: Detector, device: torch.device
) -> Batch:
    """Return one piece of some data as a batch for this detector, on this device."""
    piece = data._pieces[index]
    dtype = precision_of(detector)
    receiver = detector
    if piece.code is not None:
        code = copy.deepcopy(piece.code).to(device).eval().requires_grad_(False)
        receiver = in_precision(CodedDetector(detector, code, data._in_loop), dtype)

    # Levels far from 1 have been given double precision, and keep it.
    own_dtype = piece.observation.chip_noise_variance.dtype
    observation = piece.observation.to(device, torch.promote_types(dtype, own_dtype))
    # The data must outlast a detector that edits its observation in place.
    observation = map_tensors(Tensor.clone, observation)

    message = piece.message.to(device)
    users = 1 if data._first_only else message.shape[1]
    if not piece.message[:, :users].all():
        places = data._is_scored(piece).flatten().nonzero()[:, 0]
        return Batch(observation, receiver, message, users, places=places.to(device))
    are_symbols_known = piece.code is None and piece.message.all()
    symbols = message if are_symbols_known else None
    return Batch(observation, receiver, message, users, symbols)


def rehearse_on(
    data: FixedData, detector: Detector, device: torch.device, seed: int = 0
) -> None:
    """Try a user's detector on the first piece of some data, as `rehearse` does."""
    rehearse(detector, lambda one, _: batch_of(data, 0, one, device), device, seed=seed)


def pieces_with(
    data: FixedData, bits: int, generator: torch.Generator | None = None
) -> list[int]:
    """Return the indices of enough pieces to hold that many scored bits, or of all.

    With a generator they are chosen at random.
    """
    count = len(data._pieces)
    if generator is None:
        order = torch.arange(count)
    else:
        order = torch.randperm(count, generator=generator)
    bits_so_far = torch.tensor(data._sizes)[order].cumsum(0)
    needed = int((bits_so_far < bits).sum()) + 1
    return order[:needed].tolist()


def snr_of(piece: Piece) -> Tensor:
    """Return the first user's SNR in each packet of a piece, in dB."""
    observation = piece.observation
    snr = observation._user_energy()[:, 0] / observation.chip_noise_variance
    return 10 * snr.detach().clamp(min=1e-10).log10().cpu()


def mean_snr_db(data: FixedData) -> float:
    """Return the first user's mean SNR in dB. For pulses, the dB are averaged."""
    snr_db = torch.cat([snr_of(piece) for piece in data._pieces])
    if data._has_pulses:
        return round(float(snr_db.mean()), 1)
    # Curves over a fading matrix are drawn against the mean energy. A mean of dB values
    # would lie below that.
    mean_snr = (10 ** (snr_db.double() / 10)).mean()
    return round(10 * math.log10(mean_snr), 1)


def mean_ebn0_db(data: FixedData) -> float:
    """Return the mean SNR as Eb/N0, which counts the rate of any code."""
    fec = data._fec
    rate = 1.0 if fec is None else fec.message_bits / fec.length
    return ebn0_at(mean_snr_db(data), rate)


def _in_one_row(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.cpu().flatten().float() for part in parts])
