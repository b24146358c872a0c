"""Trained detectors on disk: Lightning checkpoints, and a small JSON form of the same content."""

import inspect
import os
import pickle
import zipfile
from collections.abc import Sequence, Set
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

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
from thiruwb_torch.detectors.copying import copied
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

# Versions 2 and 3 add only to what a .ckpt says of its training, so a .json file is
# still written as version 1.
VERSION = 3
# What the names of the transmitters' parameters start with, in a .ckpt.
TRANSMITTER = "transmitter."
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
    checkpoint = "crowded" if checkpoint is None else checkpoint
    if detector is not None:
        return load_into(copied(require_detector(detector)), checkpoint)
    path, content = _open(checkpoint)
    with reading(path, "a whole checkpoint"):
        return _fill(_build(dict(content["detector"]), pulse_detector, path), content, path)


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
    """Refuse a detector that is unlike a checkpoint's, or give it the same learned factors."""
    stored = dict(content["detector"])
    free = set(detector.adjustable)
    if not stored.get("learn"):
        # Weights that all iterations share fit any depth. Others will not fit in `_fill`.
        is_listed = isinstance(stored.get("pulse_detector"), list)
        free |= set() if is_listed else {"iterations"}
        free |= {"damping"} if isinstance(detector, TurboDetector) else set()
    takes_learned = isinstance(detector, IterativeDetector) and not detector.learn
    learn = stored.pop("learn", ()) if takes_learned else ()
    own = checkpoint_header(detector)["detector"]
    # Another depth also changes other settings, and is then the one to name.
    keys = sorted(stored.keys() - free, key=lambda key: (key not in ("kind", "iterations"), key != "kind", key))
    if changed := next(differences({key: stored[key] for key in keys}, own), None):
        raise _unlike(path, f"its {changed}; give it that setting, or another checkpoint")
    if learn and isinstance(detector, IterativeDetector):
        detector.start_learning(learn)
    return detector


def _fill(detector: Detector, content: dict[str, Any], path: Path) -> Detector:
    weights = content["state_dict"]
    stored = {key.removeprefix(_PREFIX): weights[key] for key in weights if not key.startswith(TRANSMITTER)}
    # This has the versions of the modules, by which torch reads what it is given.
    state = detector.state_dict()
    if state and not stored:
        raise ValueError("it holds no weights")
    values = {name: _like(state[name], stored[name]) for name in stored.keys() & state.keys()}
    if misfit := _misfit(stored.keys() ^ state.keys(), values, state):
        depth = content["detector"].get("iterations", detector.iterations)
        if depth != detector.iterations:
            raise _unlike(
                path,
                f"its iterations was {depth} and is now {detector.iterations}, and its "
                f"weights depend on that ({misfit}); give it {depth} iterations",
            )
        raise _unlike(path, f"{misfit}; pass one that is")
    if not all(bool(one.isfinite().all()) for one in values.values() if isinstance(one, Tensor)):
        raise InputError(f"checkpoint {path} holds NaN or infinite values; use an earlier one, or train again")
    state.update(values)
    detector.load_state_dict(state)
    detector.trained_on = stored_coverage(content)
    return detector


def _misfit(unpaired: Set[str], stored: dict[str, Any], own: dict[str, Any]) -> str | None:
    """Return how stored weights fail to fit a detector's own, or None if they fit."""
    if unpaired:
        return f"only one has {min(unpaired)}"
    for name in sorted(stored):
        has_a_shape = isinstance(own[name], Tensor) and not is_lazy(own[name])
        if has_a_shape and stored[name].shape != own[name].shape:
            return f"{name} was {list(stored[name].shape)} and is now {list(own[name].shape)}"
    return None


def _unlike(path: Path, difference: str) -> InputError:
    return InputError(f"detector is not like the one in checkpoint {path}: {difference}")


def stored_coverage(content: dict[str, Any]) -> Coverage | None:
    """Return what a checkpoint was trained on. One without that record describes its one scenario, or says nothing."""
    if "coverage" in content:
        return checked_coverage(content["coverage"])
    return coverage_in(content["trained_on"]) | {"steps": content["global_step"]} if "trained_on" in content else None


def _like(own: Any, stored: Any) -> Any:
    """Return a stored value in the type of the detector's own. JSON has only lists."""
    if isinstance(stored, Tensor) or not isinstance(own, Tensor):
        return stored
    values = torch.tensor(stored, dtype=own.dtype.to_real())
    if not values.numel() and not is_lazy(own) and not own.numel():
        return own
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
    state = {_PREFIX + name: as_listed(name, value) for name, value in detector.state_dict().items()}
    coverage = {} if detector.trained_on is None else {"coverage": as_json(detector.trained_on)}
    write_json(Path(path), {**checkpoint_header(detector), **coverage, "state_dict": state})


def as_listed(name: str, value: Any) -> Any:
    """Return an item of a `state_dict` as JSON. A complex number becomes two real ones."""
    if not isinstance(value, Tensor):
        return as_json(value)
    if is_lazy(value):
        raise InputError(f"{name} belongs to a lazy layer that has no weights yet; call or train the detector first")
    return (torch.view_as_real(value) if value.is_complex() else value).tolist()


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
