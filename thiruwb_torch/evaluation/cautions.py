"""Warnings about learned detectors that are measured where they were not trained."""

import warnings

from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coverage import Coverage, far_outside
from thiruwb_torch.detectors.untrained import was_never_trained


def training_cautions(label: str, detector: Detector, asked: Coverage, uses_fingers: bool) -> list[str]:
    """Return what a reader of a detector's results should know of its training, and warn of it."""
    if was_never_trained(detector) if detector.trained_on is None else detector.trained_on.get("steps") == 0:
        caution = f"{label!r} was never trained: its parameters are those that it was built with"
        remedy = "train it, or give it a checkpoint. If that is meant, set its trained_on to {}"
    elif far := list(far_outside(detector.trained_on or {}, asked, uses_fingers)):
        caution = f"{label!r} is far outside what it was trained on, with {'; '.join(far)}"
        remedy = "train it on these settings before judging it by them"
    else:
        return []
    warnings.warn(f"{caution}; {remedy}", stacklevel=3)
    return [caution]
