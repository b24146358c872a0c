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
from thiruwb_torch.recordings.captures.detect import CaptureDetection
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
    summary: dict[str, dict[str, Any]] = {}
    for label, llr in detection.llr.items():
        # An absent user has no bits to count.
        found = (
            [user.present for user in detection.users]
            if detection.users
            else [True] * llr[..., 0].numel()
        )
        scored = torch.tensor(found).view(*llr.shape[:2], 1).expand_as(llr)
        summary[label] = {
            "bits": int(scored.sum()),
            "ties": int((scored & (llr == 0)).sum()),
        }
        if bits is not None and scored.any():
            wrong, place = (
                error_share(llr * bits) * scored,
                torch.arange(llr.shape[2]) / llr.shape[2],
            )
            by_user, units = (
                wrong.double().sum((0, 2)).tolist(),
                Units(len(llr), is_coded),
            )
            rate = rate_of(
                *(
                    units.sums(values.sum(1), torch.arange(len(llr)), place)
                    for values in (wrong, scored)
                )
            )
            summary[label] |= {
                "errors": _count(sum(by_user)),
                "ber": sum(by_user) / int(scored.sum()),
                "ber_low": rate.low,
                "ber_high": rate.high,
                "errors_by_user": list(map(_count, by_user)),
            }
    table, arrays, record = (folder / name for name in CAPTURE_FILES)
    stacked = torch.stack(list(detection.llr.values())).numpy()
    with atomic_write(arrays) as file:
        decided = np.sign(stacked).astype(np.int8)
        np.savez(
            file,
            format_version=_VERSION,
            detectors=list(detection.llr),
            llr=stacked,
            bits=decided,
        )
    write_csv(table, _rows(detection))
    details = {
        "noise_variance": detection.noise_variance.tolist(),
        "serial": detection.serial,
        "detectors": summary,
    }
    details["fit"] = [asdict(fit) for fit in detection.fits]
    if detection.users is not None:
        details["users"] = [user.to_json() for user in detection.users]
        save_figure(plot_responses(detection.users), folder / RESPONSES_FILE)
    write_json(record, {**header("detections", _VERSION), **details})
    return summary


def _count(errors: float) -> int | float:
    """A whole number, unless ties have left half an error."""
    return int(errors) if errors.is_integer() else errors


def _rows(detection: CaptureDetection) -> Iterator[dict[str, Any]]:
    for label, llr in detection.llr.items():
        for (packet, user, symbol), value in np.ndenumerate(llr.numpy()):
            place = {"packet": packet, "user": user, "symbol": symbol}
            yield {
                "detector": label,
                **place,
                "bit": int(np.sign(value)),
                "llr": float(value),
            }
