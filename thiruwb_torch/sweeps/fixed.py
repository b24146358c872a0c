"""Error rates on fixed data."""

import time
from collections.abc import Mapping

import numpy as np
import torch

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.devices import resolve_device
from thiruwb_torch.detectors.base import Detector, error_share
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.guard import guarded_detect
from thiruwb_torch.evaluation.cautions import training_cautions
from thiruwb_torch.evaluation.fixed_data import FixedData, batch_of, mean_snr_db, rehearse_on
from thiruwb_torch.evaluation.results import Results, Row
from thiruwb_torch.evaluation.stretches import Units, rate_of, replicates_of
from thiruwb_torch.evaluation.sweep_checks import require_detectors
from thiruwb_torch.recordings.captures.detect import require_no_nan
from thiruwb_torch.sweeps.record import device_name, versions


@torch.no_grad()
def evaluate_data(
    data: FixedData, detectors: Mapping[str, Detector], *, device: str | torch.device = "auto"
) -> Results:
    """Measure each detector's BER on fixed data, with the intervals and paired comparisons of a sweep.

    The intervals take the packets as independent. If there are fewer than 32, and no code, they take stretches of
    symbols as independent, and so speak only of the channels in the data.

    Args:
        data: The observations and their bits.
        detectors: The detectors by label. Copies of them are run.
        device: Where to compute. "auto" takes CUDA if it is present.

    Returns:
        A row for each detector and iteration, at the data's mean SNR. There are no bounds.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> packets = uwb.simulate(uwb.Scenario(), 32, torch.Generator().manual_seed(0))
        >>> data = uwb.FixedData((packets.observe(snr_db=8), packets.message), score="first")
        >>> results = evaluate_data(data, {"rake": uwb.MrcRake(), "lmmse": uwb.Lmmse()})
        >>> (results.ber("rake") / results.ber("lmmse")).low > 1
        True
    """
    if not isinstance(data, FixedData):
        raise InputError(f"data must be a FixedData, not {data!r:.60}; write FixedData(captures)")
    detectors, device, began = require_detectors(detectors), resolve_device(device), time.perf_counter()
    detectors = {label: copied(one).to(device).eval() for label, one in detectors.items()}
    for detector in detectors.values():
        rehearse_on(data, detector, device)
    units = Units(max(int(piece.packets.max()) for piece in data._pieces) + 1, data._fec is not None)
    coverage, described = data._coverage, {label: describe(one) for label, one in detectors.items()}
    cautions = [text for label, one in detectors.items() for text in training_cautions(label, one, coverage, False)]
    if units.in_a_packet > 1:
        cautions.append("the data has few packets, so the intervals hold only for its own channels")
    rows = [row for label, detector in detectors.items() for row in _rows(data, units, label, detector, device)]
    resolved = {"data": describe(data), "fec": describe(data._fec), "detectors": described}
    config = {"resolved": resolved, "stop": {}, "axis": "snr_db", "bounds": {}, "generators": [], "cautions": cautions}
    seconds = time.perf_counter() - began
    timing = {
        "seconds": seconds,
        "bits_per_second": len(detectors) * data.bits / seconds,
        "ranks": 1,
        "compiled": False,
    }
    return Results(tuple(rows), config, versions(), device_name(device), timing)


def _rows(data: FixedData, units: Units, label: str, detector: Detector, device: torch.device) -> list[Row]:
    # Errors, bits, lost blocks and blocks. Only under a code is a packet sure to lie in one piece, and so be a block.
    sums = np.zeros((4, detector.iterations, units.packets * units.in_a_packet))
    for index, piece in enumerate(data._pieces):
        batch = batch_of(data, index, detector, device)
        llr, scored = guarded_detect(batch.receiver, batch.observation).llr_by_iteration.cpu(), data._is_scored(piece)
        require_no_nan(llr, label, int(piece.packets[0]))
        wrong = error_share(llr * piece.message) * scored
        for total, values in zip(
            sums, (wrong, scored, wrong.any(-1, keepdim=True), scored.any(-1, keepdim=True)), strict=True
        ):
            total += units.sums(values.sum(-2), piece.packets, piece.progress[: values.shape[-1]])
    rows = []
    for iteration, (errors, bits, lost, blocks) in enumerate(sums.transpose(1, 0, 2), 1):
        counts = (data.bits, round(errors.sum()), *rate_of(errors, bits)[:3], "budget", int((bits > 0).sum()))
        of_blocks = (int(blocks.sum()), int(lost.sum()), *rate_of(lost, blocks)[:3]) if units.is_coded else ()
        named = dict(zip(("blocks", "block_errors", "bler", "bler_low", "bler_high"), of_blocks, strict=False))
        replicates = replicates_of(errors, bits)
        rows.append(Row(label, iteration, mean_snr_db(data), *counts, "counting", True, replicates, **named))  # type: ignore[arg-type]
    return rows
