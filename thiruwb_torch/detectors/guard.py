"""Refusing a detector that edits, in place, the tensors that others will see."""

from typing import Any

from torch import nn

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.edits import EditWatch
from thiruwb_torch._support.trees import Tree
from thiruwb_torch.detectors.base import Detection, Detector, detect
from thiruwb_torch.frontend.observation import Observation

# The fields of `Packets` and of an `Observation` that all detectors and SNRs share.
_SHARED_FIELDS = ("amplitude", "collisions", "source")
# A part of a tensor's internal path, and the name by which a detector knows the tensor.
_PUBLIC_NAMES = {
    "Band.diagonal": "bit_graph().energy",
    "find_band": "bit_graph().dense()",
    "_total_power": "collisions.power() or true_power()",
    "Collisions._split": "collisions.split()",
    "Collisions._edges": "collisions.edges().gain or its power",
    "_signatures": "chips().amplitude or expected(None)",
    "Solver": "joint_model().dense() or its energy",
    "_of_first_user": "collisions.gain",
}
# The parts of an internal path that mean nothing to a detector's author.
_INTERNAL_PARTS = ("._tables", "._original", "._value")


def watch_over(packets: Tree, by_value: bool = False) -> EditWatch:
    """Return a watch over what `Packets` or an `Observation` share with others."""
    watch = EditWatch(by_value)
    for name in _SHARED_FIELDS:
        # An observation from a matrix has none of these, and shares nothing.
        watch.add(vars(packets).get(name), name)
    return watch


def require_no_edits(watch: EditWatch, detector: nn.Module) -> None:
    """Refuse the detector that has just run, if it edited a tensor under the watch."""
    path = watch.first_edited()
    if path is not None:
        raise InputError(
            f"{name_of(detector)} edited {_public_name(path)} in place, which other "
            "detectors and SNRs share; write x = x + y for x += y, or edit a .clone()"
        )


def guarded_detect(
    detector: Detector, observation: Observation, **options: Any
) -> Detection:
    """Call `detect`, and refuse a detector that edits what it does not own."""
    watch = watch_over(observation)
    with watch.on():
        found = detect(detector, observation, **options)
    require_no_edits(watch, detector)
    return found


def name_of(detector: nn.Module) -> str:
    """Return the name of a detector's class, past any decoder and any turbo loop."""
    if getattr(detector, "_decodes", False):
        detector = detector.get_submodule("detector")
    layer = getattr(detector, "pulse_detector", None)
    is_one_layer = isinstance(layer, nn.Module) and not isinstance(layer, nn.ModuleList)
    return type(layer if is_one_layer else detector).__name__


def _public_name(path: str) -> str:
    """Return the expression by which a detector reaches the tensor at this path."""
    for part, name in _PUBLIC_NAMES.items():
        if part in path:
            return f"observation.{name}"
    if "._result." in path:
        after_result = path.partition("._result.")[2]
        function = after_result.partition(".")[0]
        return f"the result of collisions.once({function})"
    for part in _INTERNAL_PARTS:
        path = path.replace(part, "")
    return "observation." + path.replace("._", ".")
