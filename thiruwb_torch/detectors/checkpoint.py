"""Trained detectors on disk: Lightning checkpoints, and a small JSON form of the same content."""

import copy
import inspect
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
from thiruwb_torch._support.settings import as_json, differences
from thiruwb_torch.detectors.base import Detector, PulseDetector, require_detector
from thiruwb_torch.detectors.chip_cancellation import ChipCancellation
from thiruwb_torch.detectors.cleaners.fixed import Blanking, Huber, KnownImpulses, LocalVariance, Notch, Robust
from thiruwb_torch.detectors.cleaners.learned import LearnedCleaner
from thiruwb_torch.detectors.coverage import Coverage, checked_coverage, coverage_in
from thiruwb_torch.detectors.exact import Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.graph.amp import Amp
from thiruwb_torch.detectors.graph.gepnet import GepNet
from thiruwb_torch.detectors.graph.learned_amp import LearnedAmp
from thiruwb_torch.detectors.graph.oamp_net import OampNet
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.iterative import IterativeDetector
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
_LAYERS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(ChipCancellation, Exact, GaussianApproximation, Hybrid, SoftCancellation),
        *(Blanking, Huber, KnownImpulses, LearnedCleaner, LocalVariance, Notch, Robust),
    )
}
_DETECTORS = {
    kind.__name__: kind
    for kind in (Amp, ExpectationPropagation, GepNet, LayeredDetector, LearnedAmp, MmsePic, OampNet, TurboDetector)
}


def load_detector(
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    pulse_detector: PulseDetector | Sequence[PulseDetector] | None = None,
    detector: Detector | None = None,
) -> Any:
    """Load a trained detector.

    A file never imports a class. One that was trained with a class of your own needs an instance of it.

    Args:
        checkpoint: A `.ckpt` or `.json` file, or a name from `shipped_weights`. The default is "crowded".
        pulse_detector: An instance of your own pulse detector, or a list of them.
        detector: An instance of your own detector. A copy of it gets the stored values.

    Returns:
        The detector, whose `trained_on` says what it was trained on.

    Examples:
        >>> load_detector().iterations, type(load_detector("overloaded").pulse_detector).__name__
        (5, 'ChipCancellation')
    """
    path, content = _open("crowded" if checkpoint is None else checkpoint)
    with reading(path, "a whole checkpoint"):
        if detector is None:
            return _fill(_build(dict(content["detector"]), pulse_detector, path), content, path)
        return _fill(_fitted(copy.deepcopy(require_detector(detector)), content, path), content, path)


def load_into(detector: Detector, checkpoint: str | os.PathLike[str]) -> Detector:
    """Give a detector a checkpoint's values, in place."""
    path, content = _open(checkpoint)
    with reading(path, "a whole checkpoint"):
        return _fill(_fitted(detector, content, path), content, path)


def shipped_weights() -> dict[str, dict[str, Any]]:
    """Return the names that `load_detector` and `checkpoint=` take, each with what its weights were trained on.

    Examples:
        >>> shipped_weights()["crowded"]["system.users"]
        [48, 48]
    """
    return {name: _open(name)[1]["coverage"] for name in _shipped_names()}


def _shipped_names() -> list[str]:
    return sorted(file.stem for file in _SHIPPED.glob("*.json"))


def _open(checkpoint: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    name = str(checkpoint)
    path = _SHIPPED / f"{name}.json" if name in _shipped_names() else Path(name).expanduser()
    if not path.exists() and path.name == name and not path.suffix:
        raise InputError(f"checkpoint {name!r} is not a file, nor one of the shipped {', '.join(_shipped_names())}")
    if path.is_dir():
        raise InputError(f"checkpoint {path} is a folder; name a file, such as {path / 'best.ckpt'}")
    return path, read_json(path, "checkpoint", VERSION) if path.suffix.lower() == ".json" else read_checkpoint(path)


def _fitted(detector: Detector, content: dict[str, Any], path: Path) -> Detector:
    """Give a plain detector the learned values that a checkpoint has, or refuse one that is unlike the checkpoint's."""
    # Layers that all iterations share, without learned factors, run at any depth and damping.
    is_shared = isinstance(detector, TurboDetector) and not content["detector"].get("learn")
    free = (*detector.adjustable, *("iterations", "damping") * is_shared)
    stored = {key: value for key, value in content["detector"].items() if key not in free}
    takes_learned = isinstance(detector, IterativeDetector) and not detector.learn
    learn = stored.pop("learn", ()) if takes_learned else ()
    if changed := next(differences(stored, checkpoint_header(detector)["detector"]), None):
        raise InputError(
            f"detector is not like the one in checkpoint {path}: its {changed}; give it that setting, or another "
            "checkpoint"
        )
    if learn and isinstance(detector, IterativeDetector):
        detector.start_learning(learn)
    return detector


def _fill(detector: Detector, content: dict[str, Any], path: Path) -> Detector:
    stored = {key.removeprefix(_PREFIX): value for key, value in content["state_dict"].items()}
    own = detector.state_dict()
    if stored and (odd := sorted(stored.keys() ^ own.keys())):
        raise InputError(f"detector is not like the one in checkpoint {path}: only one has {odd[0]}; pass one that is")
    state = {name: _like(own[name], value) for name, value in stored.items()}
    if not all(bool(value.isfinite().all()) for value in state.values()):
        raise InputError(f"checkpoint {path} holds NaN or infinite values; use an earlier one, or train again")
    detector.load_state_dict(state)
    detector.trained_on = stored_coverage(content)
    return detector


def stored_coverage(content: dict[str, Any]) -> Coverage | None:
    """Return what a checkpoint was trained on. One without that record describes its one scenario, or says nothing."""
    if "coverage" in content:
        return checked_coverage(content["coverage"])
    return coverage_in(content["trained_on"]) | {"steps": content["global_step"]} if "trained_on" in content else None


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
    # Every iterating detector has a `learn` and a `damping`, though some take none.
    taken = inspect.signature(_DETECTORS[kind]).parameters
    return _DETECTORS[kind](**{key: value for key, value in settings.items() if value or key in taken})


def _build_layer(settings: dict[str, Any], path: Path) -> PulseDetector:
    if (kind := settings.pop("kind")) not in _LAYERS:
        raise InputError(f"checkpoint {path} was trained with {kind!r}; pass an instance of it as pulse_detector")
    if "cleaner" in settings:
        settings["cleaner"] = _build_layer(dict(settings["cleaner"]), path)
    return _LAYERS[kind](**settings)


def _layer_header(layer: Any) -> dict[str, Any]:
    cleaner = layer.cleaner if isinstance(layer, ChipCancellation) else None
    return {"kind": type(layer).__name__, **plain_settings(layer)} | (
        {"cleaner": _layer_header(cleaner)} if cleaner else {}
    )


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
    detector = require_detector(detector)
    if Path(path).suffix.lower() != ".json":
        raise InputError(f"path must end in .json, not {Path(path).suffix!r}")
    state = {
        _PREFIX + name: (torch.view_as_real(value) if value.is_complex() else value).tolist()
        for name, value in detector.state_dict().items()
    }
    coverage = {} if detector.trained_on is None else {"coverage": as_json(detector.trained_on)}
    write_json(Path(path), {**checkpoint_header(detector), **coverage, "state_dict": state})


def checkpoint_header(detector: Detector, version: int = 1) -> dict[str, Any]:
    """The arguments that build a detector again. A plain `TurboDetector` has no `kind` of its own."""
    described: dict[str, Any] = {} if type(detector) is TurboDetector else {"kind": type(detector).__name__}
    if isinstance(detector, TurboDetector):
        layers = list(map(_layer_header, detector._distinct()))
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
