"""Whether a folder holds this very run, and whether anything is left to do in it.

A checkpoint records its run in two parts. The description covers what is trained and on
what (`DetectorTraining.describe`). The conditions cover how: those that are "fixed" may
never change, and those that are "adjustable" may while there are steps to go.
"""

import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from thiruwb_torch._released import training as released
from thiruwb_torch._support.description.compare import (
    compare_descriptions,
    unknown_values,
    unseen_values,
)
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch._support.files.storage import require_absent, require_same_run
from thiruwb_torch._support.settings import as_json, differences
from thiruwb_torch.detectors.checkpoint import read_checkpoint
from thiruwb_torch.training.checkpoints import BEST, LAST, is_out_of_patience
from thiruwb_torch.training.module import DetectorTraining
from thiruwb_torch.training.rates import (
    build_optimizer,
    build_schedule,
    optimizer_settings,
    schedule_settings,
)

# The options of a Trainer on which the weights, or the choice of the best ones, depend.
_DECISIVE_OPTIONS = (
    "gradient_clip_val",
    "gradient_clip_algorithm",
    "accumulate_grad_batches",
    "precision",
    "limit_train_batches",
    "limit_val_batches",
    "overfit_batches",
    "val_check_interval",
    "check_val_every_n_epoch",
)
_MOST_NAMED_DOUBTS = 4


class ResumePoint(NamedTuple):
    """Where a run starts."""

    # The checkpoint to go on from, or None for a new run.
    path: Path | None
    step: int
    is_finished: bool
    # What this run's checkpoints are to record.
    conditions: dict[str, Any]


def resume_point(
    folder: Path, module: DetectorTraining, trainer: Trainer
) -> ResumePoint:
    """Return where a run starts, or refuse a folder that holds another run.

    That run's weights would otherwise pass for those of these settings.
    """
    now = _conditions(module, trainer)
    # A run that was killed between its first two checkpoints has only the best one.
    paths = [path for path in (folder / LAST, folder / BEST) if path.exists()]
    checkpoints = [read_checkpoint(path) for path in paths]
    if not checkpoints or checkpoints[0]["global_step"] == 0:
        require_absent(folder, "results.json")
        return ResumePoint(path=None, step=0, is_finished=False, conditions=now)

    stored = released.with_later_keys(checkpoints[0])
    step = stored["global_step"]
    before = stored["conditions"]
    has_stalled = is_out_of_patience(module.recipe, step - stored["best_step"])
    is_finished = step >= trainer.max_steps or has_stalled

    changes, doubts = _compare_descriptions(stored, module.describe())
    changes += differences(before["fixed"], now["fixed"])
    if is_finished:
        changes += _adjustments(before["adjustable"], now["adjustable"])
    if step > trainer.max_steps:
        changes.append(
            f"step {step} was reached, past trainer.max_steps={trainer.max_steps}"
        )

    start = released.recorded_start(before)
    if start and not _are_weights_of_the_run(now["start"], start["start"], checkpoints):
        finding = "the starting weights were not those that are now given"
        # A network that is built without a seed starts from other weights in every
        # process, and must still resume.
        was_trained = start["start_was_trained"] or now["start_was_trained"]
        if is_finished or was_trained:
            changes.append(finding)
        else:
            doubts.append(finding)

    require_same_run(folder, changes)
    if doubts:
        named = "; ".join(doubts[:_MOST_NAMED_DOUBTS])
        warnings.warn(
            f"{paths[0]} cannot be verified: {named}. Training carries on from it",
            stacklevel=3,
        )
    conditions = {"fixed": now["fixed"], "adjustable": now["adjustable"], **start}
    return ResumePoint(paths[0], step, is_finished, conditions)


def _conditions(module: DetectorTraining, trainer: Trainer) -> dict[str, Any]:
    """Return the conditions of this run, with a fingerprint of its starting weights."""
    recipe = module.recipe
    optimizer = build_optimizer(module, module._optimizer)
    # A schedule changes the settings of its optimizer, so it gets another.
    scheduled = build_optimizer(module, module._optimizer)
    schedule = build_schedule(scheduled, module._schedule)
    options = {key: as_json(getattr(trainer, key)) for key in _DECISIVE_OPTIONS}
    options["gradient_clip_val"] = options["gradient_clip_val"] or 0
    return {
        "fixed": {
            "optimizer": optimizer_settings(optimizer.param_groups),
            "trainer": options,
            "training": {
                "validation_seed": recipe.validation_seed,
                "calibration": recipe.calibration,
            },
        },
        "adjustable": {
            "schedule": schedule_settings(schedule),
            "the number of ranks": trainer.num_devices * trainer.num_nodes,
            "training.patience": recipe.patience,
        },
        "start": _fingerprint(module.state_dict()),
        "start_was_trained": module.detector.trained_on is not None,
    }


def _compare_descriptions(
    stored: Mapping[str, Any], current: Mapping[str, Any]
) -> tuple[list[str], list[str]]:
    """Return what is known to differ from a checkpoint's run, and what may differ."""
    described = current["trained_on"]
    if released.is_version_1(stored):
        changes, doubts = released.compare_with_version_1(stored, described)
    else:
        changes, doubts = compare_descriptions(
            released.stored_description(stored), described
        )
        changes = [*unknown_values(described), *changes]
    changes += differences(stored.get("detector"), current["detector"], "detector")
    doubts += unseen_values(described, "the run")
    return changes, doubts


def _adjustments(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Return the changes in those adjustable conditions that a run has recorded."""
    return compare_descriptions(before, {key: now[key] for key in before}).changes


def _are_weights_of_the_run(
    given: Any, start: Any, checkpoints: Iterable[Mapping[str, Any]]
) -> bool:
    """Return whether a fingerprint is that of a run's first, last or best weights.

    `train` leaves its detector with the last weights and returns the best, and either
    may come back to go on.
    """
    stored = [_fingerprint(checkpoint["state_dict"]) for checkpoint in checkpoints]
    return any(
        not compare_descriptions(known, given).changes for known in (start, *stored)
    )


def _fingerprint(state: Mapping[str, Any]) -> Any:
    """Describe all the tensors of a `state_dict` as one vector of real numbers."""
    vectors = []
    for values in state.values():
        if isinstance(values, Tensor):
            real = torch.view_as_real(values) if values.is_complex() else values
            vectors.append(real.detach().flatten().float().cpu())
    return describe(torch.cat(vectors))
