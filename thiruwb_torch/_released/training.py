"""Going on with the training folders of earlier releases."""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from thiruwb_torch._released.descriptions import (
    with_later_settings,
    without_recomputed_weights,
)
from thiruwb_torch._support.description.compare import compare_descriptions
from thiruwb_torch._support.description.objects import CLASS_CODE
from thiruwb_torch._support.settings import flattened
from thiruwb_torch.detectors.checkpoint import read_checkpoint

# The settings of an optimizer that no schedule changes.
_STEADY_SETTINGS = ("weight_decay", "eps", "nesterov", "amsgrad")


def with_later_keys(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Return a checkpoint, with a value for each key that its release did not store."""
    later = {
        "best_step": checkpoint["global_step"],
        "interrupted": False,
        "validation_losses": [],
        "trains_transmitters": False,
    }
    conditions = checkpoint.get("conditions") or _conditions_in_optimizer(checkpoint)
    return {**later, **checkpoint, "conditions": conditions}


def _conditions_in_optimizer(checkpoint: Mapping[str, Any]) -> dict[str, Any]:
    """Return the few conditions of a run that the state of its optimizer shows."""
    states = checkpoint.get("optimizer_states", ())
    groups = [group for state in states for group in state["param_groups"]]
    first = groups[0] if groups else {}
    settings = {key: first[key] for key in _STEADY_SETTINGS if key in first}
    return {"fixed": {"optimizer": settings}, "adjustable": {}}


def recorded_start(conditions: Mapping[str, Any]) -> dict[str, Any]:
    """Return what a run's conditions say of its starting weights.

    That is nothing if the run began under a release that recorded no conditions.
    """
    keys = ("start", "start_was_trained")
    return {key: conditions[key] for key in keys if key in conditions}


def drop_earlier_callbacks(checkpoint: dict[str, Any]) -> None:
    """Drop the states of the callbacks from a checkpoint that records no conditions.

    Those callbacks were the toolkit's own, and today's keep no state.
    """
    if "format_version" in checkpoint and "conditions" not in checkpoint:
        checkpoint.pop("callbacks", None)


def stored_description(checkpoint: Mapping[str, Any]) -> Any:
    """Return a checkpoint's description of its run, in today's form."""
    described = without_recomputed_weights(checkpoint.get("trained_on"))
    is_one_scenario = described and "system" in described
    return with_later_settings(described) if is_one_scenario else described


def is_version_1(checkpoint: Mapping[str, Any]) -> bool:
    """Return whether a checkpoint describes its run only by the plain settings."""
    return checkpoint["format_version"] == 1


def compare_with_version_1(
    checkpoint: Mapping[str, Any], current: Mapping[str, Any]
) -> tuple[list[str], list[str]]:
    """Return the changes and the doubts between a run of version 1 and this one."""
    described = stored_description(checkpoint)
    if described:
        # Its detector is known only by the plain settings in the checkpoint's header,
        # which say nothing of a user's code.
        keys = (key for key, _ in flattened(current["detector"]))
        has_own_code = any(key.endswith(CLASS_CODE) for key in keys)
        described["detector"] = {} if has_own_code else current["detector"]
    return compare_descriptions(described, current, partial=True)


def began_with_fixed_transmitters(checkpoints: Iterable[Path]) -> bool:
    """Return whether a folder holds a run that does not train the scenario's tensors.

    None did before version 3 of the checkpoints.
    """
    for path in checkpoints:
        if path.exists():
            stored = with_later_keys(read_checkpoint(path))
            return stored["global_step"] > 0 and not stored["trains_transmitters"]
    return False


def warn_of_fixed_transmitters() -> None:
    """Tell the caller of `train` that such a run goes on as it began."""
    warnings.warn(
        "this run began without training the scenario's tensors, and goes on that way; "
        "to train them, use a new output_dir",
        stacklevel=4,
    )
