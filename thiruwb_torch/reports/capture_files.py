"""The files that report what was found in a capture."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from thiruwb_torch._support.files.storage import atomic_write, header, write_json
from thiruwb_torch.detectors.base import error_share
from thiruwb_torch.evaluation.stretches import Units, rate_of
from thiruwb_torch.evaluation.tally import Estimate
from thiruwb_torch.recordings.captures.detect import CaptureDetection
from thiruwb_torch.recordings.captures.findings import Finding
from thiruwb_torch.reports.figures import save_figure
from thiruwb_torch.reports.response_plot import plot_responses
from thiruwb_torch.reports.tables import write_csv

CAPTURE_FILES = ("detections.csv", "detections.npz", "summary.json")
RESPONSES_FILE = "responses.png"
_VERSION = 1


def write_capture_reports(
    detection: CaptureDetection,
    bits: Tensor | None,
    folder: Path,
    is_coded: bool = False,
) -> dict[str, dict[str, Any]]:
    """Write the files, and return each detector's counts."""
    summary = {
        label: _counts(llr, bits, detection.users, is_coded)
        for label, llr in detection.llr.items()
    }
    table, arrays, record = (folder / name for name in CAPTURE_FILES)
    _write_arrays(detection, arrays)
    write_csv(table, _rows(detection))

    details = {
        "noise_variance": detection.noise_variance.tolist(),
        "serial": detection.serial,
        "detectors": summary,
        "fit": [asdict(fit) for fit in detection.fits],
    }
    if detection.users is not None:
        details["users"] = [user.to_json() for user in detection.users]
        save_figure(plot_responses(detection.users), folder / RESPONSES_FILE)
    write_json(record, header("detections", _VERSION) | details)
    return summary


def _counts(
    llr: Tensor, bits: Tensor | None, users: list[Finding] | None, is_coded: bool
) -> dict[str, Any]:
    """Count one detector's bits and ties, and its errors if the bits are known."""
    is_scored = _is_scored(llr, users)
    is_tie = is_scored & (llr == 0)
    bit_count = int(is_scored.sum())
    counts = {"bits": bit_count, "ties": int(is_tie.sum())}
    if bits is None or bit_count == 0:
        return counts

    wrong = error_share(llr * bits) * is_scored
    errors_by_user = wrong.double().sum((0, 2)).tolist()
    errors = sum(errors_by_user)
    rate = _error_rate(wrong, is_scored, is_coded)
    return counts | {
        "errors": _count(errors),
        "ber": errors / bit_count,
        "ber_low": rate.low,
        "ber_high": rate.high,
        "errors_by_user": list(map(_count, errors_by_user)),
    }


def _is_scored(llr: Tensor, users: list[Finding] | None) -> Tensor:
    """Return which LLRs are counted. An absent user has no bits to count."""
    if not users:
        return torch.ones(llr.shape, dtype=torch.bool)
    is_present = torch.tensor([user.present for user in users])
    return is_present.view(*llr.shape[:2], 1).expand_as(llr)


def _error_rate(wrong: Tensor, is_scored: Tensor, is_coded: bool) -> Estimate:
    """Return the BER, with an interval over the packets or over stretches of them."""
    packets, _, symbols = wrong.shape
    units = Units(packets, is_coded)
    packet_numbers = torch.arange(packets)
    places_in_packet = torch.arange(symbols) / symbols
    errors = units.sums(wrong.sum(1), packet_numbers, places_in_packet)
    bits = units.sums(is_scored.sum(1), packet_numbers, places_in_packet)
    return rate_of(errors, bits)


def _count(errors: float) -> int | float:
    """Return a whole number, unless ties have left half an error."""
    return int(errors) if errors.is_integer() else errors


def _write_arrays(detection: CaptureDetection, path: Path) -> None:
    llr = torch.stack(list(detection.llr.values())).numpy()
    decided = np.sign(llr).astype(np.int8)
    labels = list(detection.llr)
    with atomic_write(path) as file:
        np.savez(file, format_version=_VERSION, detectors=labels, llr=llr, bits=decided)


def _rows(detection: CaptureDetection) -> Iterator[dict[str, Any]]:
    for label, llr in detection.llr.items():
        for (packet, user, symbol), value in np.ndenumerate(llr.numpy()):
            yield {
                "detector": label,
                "packet": packet,
                "user": user,
                "symbol": symbol,
                "bit": int(np.sign(value)),
                "llr": float(value),
            }
