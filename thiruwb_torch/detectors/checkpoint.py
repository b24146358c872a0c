"""Trained detectors on disk: Lightning checkpoints, and a small JSON form of them.

Both hold a header with the detector's settings, its weights, and what it was trained
on.
"""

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

from thiruwb_torch._released.detectors import coverage_of_earlier_checkpoint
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
from thiruwb_torch.detectors.cleaners.fixed import (
    Blanking,
    Huber,
    KnownImpulses,
    LocalVariance,
    Notch,
    Robust,
)
from thiruwb_torch.detectors.cleaners.learned import LearnedCleaner
from thiruwb_torch.detectors.copying import copied
from thiruwb_torch.detectors.coverage import Coverage, checked_coverage
from thiruwb_torch.detectors.exact import Exact
from thiruwb_torch.detectors.gaussian import GaussianApproximation
from thiruwb_torch.detectors.graph.amp import Amp
from thiruwb_torch.detectors.graph.gepnet import GepNet
from thiruwb_torch.detectors.graph.learned_amp import LearnedAmp
from thiruwb_torch.detectors.graph.oamp_net import OampNet
from thiruwb_torch.detectors.hybrid import Hybrid
from thiruwb_torch.detectors.iterative import IterativeDetector
from thiruwb_torch.detectors.joint.gaussian_beliefs import (
    ExpectationPropagation,
    MmsePic,
)
from thiruwb_torch.detectors.layered import LayeredDetector
from thiruwb_torch.detectors.search.search import Search
from thiruwb_torch.detectors.soft_cancellation import SoftCancellation
from thiruwb_torch.detectors.turbo import TurboDetector

# Versions 2 and 3 add only to what a .ckpt says of its training, so a .json file is
# written as version 1.
VERSION = 3
# What the names of the transmitters' parameters start with, in a .ckpt.
TRANSMITTER = "transmitter."
_PREFIX = "detector."
_MAX_BYTES = 2**30
_SHIPPED = Path(__file__).with_name("shipped")

# A file can only choose among these classes, so it never decides what is imported.
_PULSE_DETECTORS = (
    ChipCancellation,
    Exact,
    GaussianApproximation,
    Hybrid,
    SoftCancellation,
)
_CLEANERS = (
    Blanking,
    Huber,
    KnownImpulses,
    LearnedCleaner,
    LocalVariance,
    Notch,
    Robust,
)
_WHOLE_DETECTORS = (
    Amp,
    ExpectationPropagation,
    GepNet,
    LayeredDetector,
    LearnedAmp,
    MmsePic,
    OampNet,
    TurboDetector,
)
_LAYERS: dict[str, Any] = {kind.__name__: kind for kind in _PULSE_DETECTORS + _CLEANERS}
_DETECTORS = {kind.__name__: kind for kind in _WHOLE_DETECTORS}


def load_detector(
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    pulse_detector: PulseDetector | Sequence[PulseDetector] | None = None,
    detector: Detector | None = None,
) -> Any:
    """Load a trained detector.

    A file never imports a class. One that was trained with a class of your own needs an
    instance of it.

    Args:
        checkpoint: A `.ckpt` or `.json` file, or a name from `shipped_weights`. The
            default is "mixed".
        pulse_detector: An instance of your own pulse detector, or a list of them.
        detector: An instance of your own detector. A copy of it gets the stored values.
            In a `Search`, they go to the first detector.

    Returns:
        The detector, whose `trained_on` says what it was trained on.

    Examples:
        >>> load_detector().iterations
        5
        >>> type(load_detector("overloaded").pulse_detector).__name__
        'ChipCancellation'
    """
    if checkpoint is None:
        checkpoint = "mixed"
    if detector is not None:
        return load_into(copied(require_detector(detector)), checkpoint)
    path, content = _open(checkpoint)
    with reading(path, "a whole checkpoint"):
        built = _build_detector(content["detector"], pulse_detector, path)
        _load_weights(built, content, path)
    return built


def load_into(detector: Detector, checkpoint: str | os.PathLike[str]) -> Detector:
    """Give a detector a checkpoint's values, in place, and return it."""
    if isinstance(detector, Search):
        load_into(detector.first, checkpoint)
        return detector
    path, content = _open(checkpoint)
    with reading(path, "a whole checkpoint"):
        _match_settings(detector, content["detector"], path)
        _load_weights(detector, content, path)
    return detector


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
    if isinstance(detector, Search):
        raise InputError("a Search has no weights of its own; save its `first`")
    path = Path(path)
    if path.suffix.lower() != ".json":
        raise InputError(f"path must end in .json, not {path.suffix!r}")
    content = checkpoint_header(detector)
    if detector.trained_on is not None:
        content["coverage"] = as_json(detector.trained_on)
    content["state_dict"] = {
        _PREFIX + name: as_listed(name, value)
        for name, value in detector.state_dict().items()
    }
    write_json(path, content)


def shipped_weights() -> dict[str, dict[str, Any]]:
    """Return the shipped weights by name, each with what it was trained on.

    `load_detector` and the setting `checkpoint` take these names.

    Examples:
        >>> shipped_weights()["crowded"]["system.users"]
        [48, 48]
    """
    coverages = {}
    for name in _shipped_names():
        _, content = _open(name)
        coverages[name] = content["coverage"]
    return coverages


# Reading a file.


def _shipped_names() -> list[str]:
    return sorted(file.stem for file in _SHIPPED.glob("*.json"))


def _open(checkpoint: str | os.PathLike[str]) -> tuple[Path, dict[str, Any]]:
    """Return the path and the content of a checkpoint file, or of shipped weights."""
    name = str(checkpoint)
    shipped = _shipped_names()
    path = _SHIPPED / f"{name}.json" if name in shipped else Path(name).expanduser()
    is_bare_name = path.name == name and not path.suffix
    if is_bare_name and not path.exists():
        raise InputError(
            f"checkpoint {name!r} is not a file, nor one of the shipped "
            f"{', '.join(shipped)}"
        )
    if path.is_dir():
        raise InputError(
            f"checkpoint {path} is a folder; name a file, such as {path / 'best.ckpt'}"
        )
    if path.suffix.lower() == ".json":
        return path, read_json(path, "checkpoint", VERSION)
    return path, read_checkpoint(path)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Return the content of a `.ckpt` file, without running any code that it holds."""
    require_file(path, _MAX_BYTES)
    with reading(path, "a thiruwb checkpoint"):
        with zipfile.ZipFile(path) as archive:
            unpacked_bytes = sum(member.file_size for member in archive.infolist())
            require_size(path, unpacked_bytes, _MAX_BYTES)
            # torch.load would pass over a flipped bit.
            if archive.testzip():
                raise ValueError("a checksum is wrong")
        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise InputError(
                f"{path} holds Python objects, so it is not a thiruwb checkpoint; it "
                "was not loaded"
            ) from None
    return require_format(content, path, "checkpoint", VERSION)


def stored_coverage(content: dict[str, Any]) -> Coverage | None:
    """Return what a checkpoint was trained on, or None if it does not say."""
    if "coverage" in content:
        return checked_coverage(content["coverage"])
    return coverage_of_earlier_checkpoint(content)


# The settings.


def checkpoint_header(detector: Detector, version: int = 1) -> dict[str, Any]:
    """Return the start of a checkpoint, with the settings that build the detector."""
    settings: dict[str, Any] = {}
    # A header without a kind means `TurboDetector`.
    if type(detector) is not TurboDetector:
        settings["kind"] = type(detector).__name__
    if isinstance(detector, TurboDetector):
        layers = [_layer_settings(layer) for layer in detector._distinct()]
        is_shared = isinstance(detector.pulse_detector, PulseDetector)
        settings["pulse_detector"] = layers[0] if is_shared else layers
    settings |= plain_settings(detector)
    return {**header("checkpoint", version), "detector": settings}


def _layer_settings(layer: Any) -> dict[str, Any]:
    settings = {"kind": type(layer).__name__, **plain_settings(layer)}
    if isinstance(layer, ChipCancellation) and layer.cleaner:
        settings["cleaner"] = _layer_settings(layer.cleaner)
    return settings


def _build_detector(stored: Any, pulse_detector: Any, path: Path) -> Detector:
    """Build a detector from its settings, around the caller's pulse detector if any."""
    settings = dict(stored)
    name = settings.pop("kind", "TurboDetector")
    if name not in _DETECTORS:
        raise _needs_an_instance(path, name, argument="detector")
    kind = _DETECTORS[name]

    layers = settings.get("pulse_detector")
    if layers is not None and pulse_detector:
        settings["pulse_detector"] = pulse_detector
    elif isinstance(layers, list):
        settings["pulse_detector"] = [_build_layer(layer, path) for layer in layers]
    elif layers is not None:
        settings["pulse_detector"] = _build_layer(layers, path)

    # Every iterating detector stores a `learn` and a `damping`, though some take none.
    taken = inspect.signature(kind).parameters
    arguments = {key: value for key, value in settings.items() if value or key in taken}
    return kind(**arguments)


def _build_layer(stored: Any, path: Path) -> PulseDetector:
    """Build a pulse detector, or its cleaner, from its settings."""
    settings = dict(stored)
    name = settings.pop("kind")
    if name not in _LAYERS:
        raise _needs_an_instance(path, name, argument="pulse_detector")
    if "cleaner" in settings:
        settings["cleaner"] = _build_layer(settings["cleaner"], path)
    return _LAYERS[name](**settings)


def _needs_an_instance(path: Path, kind: str, argument: str) -> InputError:
    return InputError(
        f"checkpoint {path} was trained with {kind!r}; pass an instance of it as "
        f"{argument}"
    )


def _match_settings(detector: Detector, settings: Any, path: Path) -> None:
    """Refuse a detector whose settings are unlike a checkpoint's.

    An iterating detector that learns nothing is given the checkpoint's `learn`.
    """
    stored = dict(settings)
    free = _free_settings(detector, stored)
    learn = ()
    if isinstance(detector, IterativeDetector) and not detector.learn:
        learn = stored.pop("learn", ())

    # Another kind or depth also changes other settings, and is then the one to name.
    keys = ["kind", "iterations", *sorted(stored)]
    fixed = {key: stored[key] for key in keys if key in stored and key not in free}
    own = checkpoint_header(detector)["detector"]
    difference = next(differences(fixed, own), None)
    if difference:
        raise _unlike(
            path, f"its {difference}; give it that setting, or another checkpoint"
        )
    if learn and isinstance(detector, IterativeDetector):
        detector.start_learning(learn)


def _free_settings(detector: Detector, stored: dict[str, Any]) -> set[str]:
    """Return the settings in which a detector may differ from a checkpoint's."""
    free = set(detector.adjustable)
    if stored.get("learn"):
        return free
    # Weights that all iterations share fit any depth. `_load_weights` refuses others.
    if not isinstance(stored.get("pulse_detector"), list):
        free.add("iterations")
    if isinstance(detector, TurboDetector):
        free.add("damping")
    return free


def _unlike(path: Path, difference: str) -> InputError:
    return InputError(
        f"detector is not like the one in checkpoint {path}: {difference}"
    )


# The weights.


def as_listed(name: str, value: Any) -> Any:
    """Return an item of a `state_dict` as JSON. A complex number becomes two reals."""
    if not isinstance(value, Tensor):
        return as_json(value)
    if is_lazy(value):
        raise InputError(
            f"{name} belongs to a lazy layer that has no weights yet; call or train "
            "the detector first"
        )
    if value.is_complex():
        value = torch.view_as_real(value)
    return value.tolist()


def _from_listed(stored: Any, own: Any) -> Any:
    """Undo `as_listed`: return a stored value in the type of the detector's own."""
    if isinstance(stored, Tensor) or not isinstance(own, Tensor):
        return stored
    values = torch.tensor(stored, dtype=own.dtype.to_real())
    # An empty list has lost its shape.
    if not values.numel() and not is_lazy(own) and not own.numel():
        return own
    return torch.view_as_complex(values) if own.is_complex() else values


def _load_weights(detector: Detector, content: dict[str, Any], path: Path) -> None:
    """Give a detector a checkpoint's weights, and its record of the training."""
    weights = content["state_dict"]
    stored = {
        key.removeprefix(_PREFIX): weights[key]
        for key in weights
        if not key.startswith(TRANSMITTER)
    }
    # The detector's own state is updated, as it has the module versions torch reads.
    state = detector.state_dict()
    if state and not stored:
        raise ValueError("it holds no weights")
    paired = stored.keys() & state.keys()
    unpaired = stored.keys() ^ state.keys()
    values = {name: _from_listed(stored[name], state[name]) for name in paired}

    misfit = _misfit(unpaired, values, state)
    if misfit:
        depth = content["detector"].get("iterations", detector.iterations)
        if depth == detector.iterations:
            raise _unlike(path, f"{misfit}; pass one that is")
        raise _unlike(
            path,
            f"its iterations was {depth} and is now {detector.iterations}, and its "
            f"weights depend on that ({misfit}); give it {depth} iterations",
        )
    tensors = [value for value in values.values() if isinstance(value, Tensor)]
    if not all(bool(tensor.isfinite().all()) for tensor in tensors):
        raise InputError(
            f"checkpoint {path} holds NaN or infinite values; use an earlier one, or "
            "train again"
        )
    state.update(values)
    detector.load_state_dict(state)
    detector.trained_on = stored_coverage(content)


def _misfit(
    unpaired: Set[str], stored: dict[str, Any], own: dict[str, Any]
) -> str | None:
    """Return how stored weights fail to fit a detector's own, or None if they fit."""
    if unpaired:
        return f"only one has {min(unpaired)}"
    for name in sorted(stored):
        has_a_shape = isinstance(own[name], Tensor) and not is_lazy(own[name])
        if has_a_shape and stored[name].shape != own[name].shape:
            was = list(stored[name].shape)
            return f"{name} was {was} and is now {list(own[name].shape)}"
    return None
