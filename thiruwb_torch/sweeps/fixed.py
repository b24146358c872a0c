"""Error rates on fixed data."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch.detectors.base import Detector, error_share
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.guard import guarded_detect
from thiruwb_torch.evaluation.cautions import training_cautions
from thiruwb_torch.evaluation.fixed_data import (
    FixedData,
    batch_of,
    mean_ebn0_db,
    mean_snr_db,
    packet_count,
    rehearse_on,
)
from thiruwb_torch.evaluation.results import Results, Row
from thiruwb_torch.evaluation.shares import ShareSums
from thiruwb_torch.evaluation.stretches import Units, rate_of, replicates_of
from thiruwb_torch.evaluation.sweep_checks import require_detectors
from thiruwb_torch.recordings.captures.detect import require_no_nan
from thiruwb_torch.simulation.optimum import NO_CODES, optima_among
from thiruwb_torch.sweeps.record import device_name, versions


class _Counts(NamedTuple):
    """Sums for each iteration and independent unit, each [iterations, units]."""

    errors: np.ndarray
    bits: np.ndarray
    # Only under a code is a packet sure to lie in one piece, and so to be a block.
    lost_blocks: np.ndarray
    blocks: np.ndarray


@torch.no_grad()
def evaluate_data(
    data: FixedData,
    detectors: Mapping[str, Detector],
    *,
    device: str | torch.device = "auto",
) -> Results:
    """Measure each detector's BER on fixed data, with a sweep's intervals and pairing.

    The intervals take the packets as independent. If there are fewer than 32, and no
    code, they take stretches of symbols as independent, and so speak only of the
    channels in the data.

    Args:
        data: The observations and their bits.
        detectors: The detectors by label. Copies of them are run.
        device: Where to compute. "auto" takes CUDA if it is present.

    Returns:
        A row for each detector and iteration, at the data's mean SNR. There are no
        bounds.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 32, torch.Generator().manual_seed(0))
        >>> data = uwb.FixedData((packets.observe(8), packets.message), score="first")
        >>> results = evaluate_data(data, {"rake": uwb.MrcRake(), "lmmse": uwb.Lmmse()})
        >>> (results.ber("rake") / results.ber("lmmse")).low > 1
        True
    """
    if not isinstance(data, FixedData):
        raise InputError(
            f"data must be a FixedData, not {data!r:.60}; write FixedData(captures)"
        )
    device = resolve_device(device)
    began = time.perf_counter()
    copies = {
        label: copied(detector).to(device).eval()
        for label, detector in require_detectors(detectors).items()
    }
    optima = optima_among(copies)
    if optima:
        _require_every_sent_bit(data)
    for detector in copies.values():
        rehearse_on(data, detector, device)
    described = {label: describe(detector) for label, detector in copies.items()}

    units = Units(packet_count(data._pieces), is_coded=data._fec is not None)
    cautions = []
    for label, detector in copies.items():
        cautions += training_cautions(label, detector, data._coverage, False)
    if units.in_a_packet > 1:
        cautions.append(
            "the data has few packets, so the intervals hold only for its own channels"
        )

    rows = []
    for label, detector in copies.items():
        counts, shares = _count(data, units, label, detector, device)
        rows += _rows(data, label, counts, shares)

    config = {
        "resolved": {
            "data": describe(data),
            "fec": describe(data._fec),
            "detectors": described,
        },
        "stop": {},
        "axis": "snr_db",
        "bounds": {},
        "optima": optima,
        "generators": [],
        "cautions": cautions,
    }
    seconds = time.perf_counter() - began
    timing = {
        "seconds": seconds,
        "bits_per_second": len(copies) * data.bits / seconds,
        "ranks": 1,
        "compiled": False,
    }
    return Results(tuple(rows), config, versions(), device_name(device), timing)


def _require_every_sent_bit(data: FixedData) -> None:
    """Refuse data on which the estimated optimum cannot start from the sent word."""
    if data._fec is not None:
        raise InputError(NO_CODES)
    if not all(piece.message.all() for piece in data._pieces):
        raise InputError(
            "EstimatedOptimum (ml) needs every bit of each piece, which a capture with "
            "pilots or a long one does not give; pass (observation, bits) pairs, or "
            "use Search"
        )


def _count(
    data: FixedData, units: Units, label: str, detector: Detector, device: torch.device
) -> tuple[_Counts, ShareSums]:
    """Run a detector on each piece of the data. Sum its errors by unit, and shares."""
    shape = (detector.iterations, units.packets * units.in_a_packet)
    counts = _Counts(*(np.zeros(shape) for _ in _Counts._fields))
    shares = ShareSums()
    for index, piece in enumerate(data._pieces):
        batch = batch_of(data, index, detector, device)
        truth = {"sent": batch.message} if detector._needs_sent_bits else {}
        detection = guarded_detect(batch.receiver, batch.observation, **truth)
        llr = detection.llr_by_iteration.cpu()
        require_no_nan(llr, label, int(piece.packets[0]))
        # Pieces differ in length, so a packet's share counts once for each symbol.
        symbols = batch.observation.shape[3]
        for name in detector.share_names:
            by_packet = detection.shares[name].cpu().double().numpy()
            shares.add(label, name, by_packet.repeat(symbols))
        is_scored = data._is_scored(piece)
        wrong = error_share(llr * piece.message) * is_scored
        is_lost = wrong.any(-1, keepdim=True)
        is_a_block = is_scored.any(-1, keepdim=True)
        in_this_piece = (wrong, is_scored, is_lost, is_a_block)
        for total, values in zip(counts, in_this_piece, strict=True):
            over_users = values.sum(-2)
            progress = piece.progress[: values.shape[-1]]
            total += units.sums(over_users, piece.packets, progress)
    return counts, shares


def _rows(data: FixedData, label: str, counts: _Counts, shares: ShareSums) -> list[Row]:
    """Return a detector's row for each iteration."""
    snr_db = mean_snr_db(data)
    ebn0_db = mean_ebn0_db(data)
    rows = []
    for index, (errors, bits, lost, blocks) in enumerate(zip(*counts, strict=True)):
        ber = rate_of(errors, bits)
        row = Row(
            label,
            index + 1,
            snr_db,
            ebn0_db=ebn0_db,
            bits=data.bits,
            errors=round(errors.sum()),
            ber=ber.ber,
            ber_low=ber.low,
            ber_high=ber.high,
            stop_reason="budget",
            packets=int((bits > 0).sum()),
            estimator="counting",
            trusted=True,
            replicates=replicates_of(errors, bits),
            shares=shares.means() or None,
        )
        if data._fec is not None:
            bler = rate_of(lost, blocks)
            row = replace(
                row,
                blocks=int(blocks.sum()),
                block_errors=int(lost.sum()),
                bler=bler.ber,
                bler_low=bler.low,
                bler_high=bler.high,
            )
        rows.append(row)
    return rows
