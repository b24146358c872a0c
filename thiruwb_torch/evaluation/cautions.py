"""Warnings about learned detectors that are measured where they were not trained."""

import warnings

from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.coverage import Coverage, far_outside
from thiruwb_torch.detectors.untrained import was_never_trained


def training_cautions(
    label: str, detector: Detector, asked: Coverage, uses_fingers: bool
) -> list[str]:
    """Warn if a detector is untrained, or was trained far from the `asked` settings.

    Return the same caution, without its remedy, for the results to keep.
    """
    if _is_untrained(detector):
        caution = (
            f"{label!r} was never trained: its parameters are those that it was built "
            "with"
        )
        remedy = (
            "train it, or give it a checkpoint. If that is meant, set its trained_on "
            "to {}"
        )
    else:
        distant = list(far_outside(detector.trained_on or {}, asked, uses_fingers))
        if not distant:
            return []
        settings = "; ".join(distant)
        caution = f"{label!r} is far outside what it was trained on, with {settings}"
        remedy = "train it on these settings before judging it by them"
    warnings.warn(f"{caution}; {remedy}", stacklevel=3)
    return [caution]


def _is_untrained(detector: Detector) -> bool:
    if detector.trained_on is None:
        return was_never_trained(detector)
    return detector.trained_on.get("steps") == 0
