"""Trained detectors on disk: Lightning checkpoints, and a small JSON form of the same content."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch

from thiruwb_torch.checks import InputError
from thiruwb_torch.detectors.base import PulseDetector
from thiruwb_torch.detectors.exact import Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector
from thiruwb_torch.files.storage import (
    header,
    read_json,
    reading,
    require_file,
    require_format,
    require_size,
    write_json,
)
from thiruwb_torch.settings import plain_settings

_VERSION = 1
_MAX_BYTES = 2**30
_PREFIX = "detector."
_SHIPPED = Path(__file__).with_name("crowded.json")
# A file can only choose among these, so it never decides what is imported.
_PULSE_DETECTORS = {kind.__name__: kind for kind in (Exact, GaussianApproximation, Hybrid, SoftCancellation)}


def load_detector(
    checkpoint: str | os.PathLike[str] | None = None, *, pulse_detector: PulseDetector | None = None
) -> TurboDetector:
    """The detector in a `.ckpt` or `.json` file, or the one shipped for the `crowded` preset.

    A detector trained with a pulse detector of your own needs an instance of that class.

    >>> load_detector().iterations
    5
    """
    path = _SHIPPED if checkpoint is None else Path(str(checkpoint)).expanduser()
    content = read_json(path, "checkpoint", _VERSION) if path.suffix.lower() == ".json" else read_checkpoint(path)
    with reading(path, "a whole checkpoint"):
        settings = dict(content["detector"])
        pulse_settings = dict(settings.pop("pulse_detector"))
        kind = pulse_settings.pop("kind")
        if pulse_detector is None and kind not in _PULSE_DETECTORS:
            raise InputError(f"checkpoint {path} was trained with {kind!r}; pass an instance of it as pulse_detector")
        detector = TurboDetector(pulse_detector or _PULSE_DETECTORS[kind](**pulse_settings), **settings)
        state = {name.removeprefix(_PREFIX): torch.as_tensor(value) for name, value in content["state_dict"].items()}
        detector.load_state_dict(state)
    if not all(bool(value.isfinite().all()) for value in state.values()):
        raise InputError(f"checkpoint {path} holds NaN or infinite values; use an earlier one, or train again")
    return detector


def save_detector(detector: TurboDetector, path: str | os.PathLike[str]) -> None:
    """Write a detector's description and parameters as a `.json` file."""
    if Path(path).suffix.lower() != ".json":
        raise InputError(f"path must end in .json, not {Path(path).suffix!r}")
    state = {_PREFIX + name: value.tolist() for name, value in detector.state_dict().items()}
    write_json(Path(path), {**checkpoint_header(detector), "state_dict": state})


def checkpoint_header(detector: TurboDetector) -> dict[str, Any]:
    pulse_detector = {"kind": type(detector.pulse_detector).__name__, **plain_settings(detector.pulse_detector)}
    return {
        **header("checkpoint", _VERSION),
        "detector": {"pulse_detector": pulse_detector, **plain_settings(detector)},
    }


def read_checkpoint(path: Path) -> dict[str, Any]:
    require_file(path, _MAX_BYTES)
    with reading(path, "a thiruwb checkpoint"):
        with zipfile.ZipFile(path) as archive:
            require_size(path, sum(member.file_size for member in archive.infolist()), _MAX_BYTES)
            # torch.load would pass over a flipped bit.
            if archive.testzip():
                raise ValueError("a checksum is wrong")
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                f"{path} holds Python objects, so it is not a thiruwb checkpoint; it was not loaded"
            ) from None
    return require_format(content, path, "checkpoint", _VERSION)
