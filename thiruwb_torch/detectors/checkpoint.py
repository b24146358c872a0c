"""Trained detectors on disk: Lightning checkpoints, and a small JSON form of the same content."""

import copy
import os
import pickle
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.description.objects import plain_settings
from thiruwb_torch._support.files.storage import (
    header,
    read_json,
    reading,
    require_file,
    require_format,
    require_size,
    write_json,
)
from thiruwb_torch._support.settings import differences
from thiruwb_torch.detectors.base import Detector, PulseDetector
from thiruwb_torch.detectors.chip_cancellation import ChipCancellation
from thiruwb_torch.detectors.exact import Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.joint.gaussian_beliefs import ExpectationPropagation, MmsePic
from thiruwb_torch.detectors.layered import LayeredDetector
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector

# Version 2 adds only to what a .ckpt says of its training, so a .json file is still written as version 1.
VERSION = 2
_MAX_BYTES = 2**30
_PREFIX = "detector."
_SHIPPED = Path(__file__).with_name("shipped")
# A file can only choose among these, so it never decides what is imported.
_PULSE_DETECTORS = {
    kind.__name__: kind for kind in (ChipCancellation, Exact, GaussianApproximation, Hybrid, SoftCancellation)
}
_DETECTORS = {kind.__name__: kind for kind in (ExpectationPropagation, LayeredDetector, MmsePic, TurboDetector)}


def load_detector(
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    pulse_detector: PulseDetector | Sequence[PulseDetector] | None = None,
    detector: Detector | None = None,
) -> Any:
    """Load a trained detector.

    A file never imports a class. One that was trained with a class of your own needs an instance of it.

    Args:
        checkpoint: A `.ckpt` or `.json` file, or the name of shipped values: "crowded" (the default) or "overloaded".
        pulse_detector: An instance of your own pulse detector, or a list of them.
        detector: An instance of your own detector. A copy of it gets the stored values.

    Examples:
        >>> load_detector().iterations, type(load_detector("overloaded").pulse_detector).__name__
        (5, 'ChipCancellation')
    """
    name = "crowded" if checkpoint is None else str(checkpoint)
    path = _SHIPPED / f"{name}.json" if name in {file.stem for file in _SHIPPED.iterdir()} else Path(name).expanduser()
    content = read_json(path, "checkpoint", VERSION) if path.suffix.lower() == ".json" else read_checkpoint(path)
    with reading(path, "a whole checkpoint"):
        if detector is None:
            loaded = _build(dict(content["detector"]), pulse_detector, path)
        elif changed := next(differences(content["detector"], checkpoint_header(detector)["detector"]), None):
            raise InputError(f"detector is not like the one in checkpoint {path}: its {changed}; pass one that is")
        else:
            loaded = copy.deepcopy(detector)
        stored, own = content["state_dict"], loaded.state_dict()
        state = {name: _like(own[name], stored[key]) for key in stored for name in [key.removeprefix(_PREFIX)]}
        loaded.load_state_dict(state)
    if not all(bool(value.isfinite().all()) for value in state.values()):
        raise InputError(f"checkpoint {path} holds NaN or infinite values; use an earlier one, or train again")
    return loaded


def _like(own: Tensor, stored: Any) -> Tensor:
    """JSON holds a complex number as two real ones."""
    if isinstance(stored, Tensor):
        return stored
    values = torch.tensor(stored, dtype=own.dtype.to_real())
    return torch.view_as_complex(values) if own.is_complex() else values


def _build(settings: dict[str, Any], pulse_detector: Any, path: Path) -> Detector:
    if (kind := settings.pop("kind", "TurboDetector")) not in _DETECTORS:
        raise InputError(f"checkpoint {path} was trained with {kind!r}; pass an instance of it as detector")
    if isinstance(stored := settings.get("pulse_detector"), list):
        settings["pulse_detector"] = pulse_detector or [_build_layer(dict(layer), path) for layer in stored]
    elif stored is not None:
        settings["pulse_detector"] = pulse_detector or _build_layer(dict(stored), path)
    return _DETECTORS[kind](**settings)


def _build_layer(settings: dict[str, Any], path: Path) -> PulseDetector:
    if (kind := settings.pop("kind")) not in _PULSE_DETECTORS:
        raise InputError(f"checkpoint {path} was trained with {kind!r}; pass an instance of it as pulse_detector")
    return _PULSE_DETECTORS[kind](**settings)


def save_detector(detector: Detector, path: str | os.PathLike[str]) -> None:
    """Write a detector's settings and parameters as text, for `load_detector`.

    Args:
        detector: The detector.
        path: A file whose name ends in `.json`.

    Examples:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     save_detector(MmsePic(3, learn=True), f"{folder}/mine.json")
        ...     load_detector(f"{folder}/mine.json").iterations
        3
    """
    if not isinstance(detector, Detector):
        raise InputError(f"detector must be a Detector, not {detector!r}; wrap a pulse detector in TurboDetector")
    if Path(path).suffix.lower() != ".json":
        raise InputError(f"path must end in .json, not {Path(path).suffix!r}")
    state = {
        _PREFIX + name: (torch.view_as_real(value) if value.is_complex() else value).tolist()
        for name, value in detector.state_dict().items()
    }
    write_json(Path(path), {**checkpoint_header(detector), "state_dict": state})


def checkpoint_header(detector: Detector, version: int = 1) -> dict[str, Any]:
    """The arguments that build a detector again. A plain `TurboDetector` has no `kind` of its own."""
    described: dict[str, Any] = {} if type(detector) is TurboDetector else {"kind": type(detector).__name__}
    if isinstance(detector, TurboDetector):
        layers = [{"kind": type(layer).__name__, **plain_settings(layer)} for layer in detector._distinct()]
        described["pulse_detector"] = layers[0] if isinstance(detector.pulse_detector, PulseDetector) else layers
    return {**header("checkpoint", version), "detector": {**described, **plain_settings(detector)}}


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
    return require_format(content, path, "checkpoint", VERSION)
