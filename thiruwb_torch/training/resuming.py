"""Whether a folder holds this very run, and whether anything is left to do in it."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from thiruwb_torch._released.descriptions import with_later_settings, without_recomputed_weights
from thiruwb_torch._support.description.compare import compare, unknown_values, unseen_values
from thiruwb_torch._support.description.objects import CLASS_CODE, describe
from thiruwb_torch._support.files.storage import require_absent, require_same_run
from thiruwb_torch._support.settings import as_json, differences, flattened
from thiruwb_torch.detectors.checkpoint import read_checkpoint
from thiruwb_torch.training.checkpoints import BEST, LAST, is_out_of_patience
from thiruwb_torch.training.module import DetectorTraining
from thiruwb_torch.training.rates import made, optimizer_settings, schedule_settings

# The arguments of a Trainer on which the weights, or the choice of the best ones, depend.
_OF_THE_TRAINER = (
    *("gradient_clip_val", "gradient_clip_algorithm", "accumulate_grad_batches", "precision", "limit_train_batches"),
    *("limit_val_batches", "overfit_batches", "val_check_interval", "check_val_every_n_epoch"),
)


class ResumePoint(NamedTuple):
    path: Path | None
    step: int
    is_finished: bool
    conditions: dict[str, Any]  # for this run's checkpoints


def resume_point(folder: Path, module: DetectorTraining, trainer: Trainer) -> ResumePoint:
    """Return where a run starts, or refuse a folder whose weights would pass for those of other settings."""
    now = _conditions(module, trainer)
    # A run killed between its two first checkpoints has only the best one.
    found = {path: read_checkpoint(path) for path in (folder / LAST, folder / BEST) if path.exists()}
    path, stored = next(iter(found.items()), (None, {}))
    if path is None or not (step := stored["global_step"]):
        require_absent(folder, "results.json")
        return ResumePoint(None, 0, False, now)
    before = stored.get("conditions") or _earlier_conditions(stored)
    changes, doubts = _described_changes(stored, module.describe())
    changes += differences(before["fixed"], now["fixed"])
    is_finished = step >= trainer.max_steps or is_out_of_patience(module, step - stored.get("best_step", step))
    if is_finished:
        changes += compare(before["adjustable"], {key: now["adjustable"][key] for key in before["adjustable"]}).changes
        changes += [f"step {step} was reached, past trainer.max_steps={trainer.max_steps}"] * (step > trainer.max_steps)
    # `train` leaves its detector with the last weights and returns the best, and either may come back to go on.
    known = [before.get("start", now["start"]), *(_weights(one["state_dict"]) for one in found.values())]
    if all(compare(one, now["start"]).changes for one in known):
        # A network that is built without a seed starts from other weights in every process, and must still resume.
        may_be_unseeded = not (is_finished or before["start_was_trained"] or now["start_was_trained"])
        (doubts if may_be_unseeded else changes).append("the starting weights were not those that are now given")
    require_same_run(folder, changes)
    if doubts:
        warnings.warn(f"{path} cannot be verified: {'; '.join(doubts[:4])}. Training carries on from it", stacklevel=3)
    start = {key: before[key] for key in ("start", "start_was_trained") if key in before}
    return ResumePoint(path, step, is_finished, {"fixed": now["fixed"], "adjustable": now["adjustable"], **start})


def _conditions(module: DetectorTraining, trainer: Trainer) -> dict[str, Any]:
    """What is `adjustable` may change while there are steps to go."""
    plain, scheduled = (made(module, module._optimizer, schedule) for schedule in (None, module._schedule))
    recipe, settings = module.recipe, {key: as_json(getattr(trainer, key)) for key in _OF_THE_TRAINER}
    return {
        "fixed": {
            "optimizer": optimizer_settings(plain[0].param_groups),
            "trainer": settings | {"gradient_clip_val": settings["gradient_clip_val"] or 0},
            "training": {"validation_seed": recipe.validation_seed, "calibration": recipe.calibration},
        },
        "adjustable": {
            "schedule": schedule_settings(scheduled[1]),
            "the number of ranks": trainer.num_devices * trainer.num_nodes,
            "training.patience": recipe.patience,
        },
        "start": _weights(module.state_dict()),
        "start_was_trained": module.detector.trained_on is not None,
    }


def _earlier_conditions(stored: Mapping[str, Any]) -> dict[str, Any]:
    """An earlier release recorded none, but its optimizer's state has the settings that no schedule changes."""
    groups = [group for state in stored.get("optimizer_states", ()) for group in state["param_groups"]]
    kept = {
        key: groups[0][key] for key in ("weight_decay", "eps", "nesterov", "amsgrad") if groups and key in groups[0]
    }
    return {"fixed": {"optimizer": kept}, "adjustable": {}}


def _described_changes(stored: Mapping[str, Any], current: Mapping[str, Any]) -> tuple[list[str], list[str]]:
    trained_on, now, is_partial = stored.get("trained_on"), current["trained_on"], stored["format_version"] == 1
    trained_on = without_recomputed_weights(trained_on)
    trained_on = with_later_settings(trained_on) if trained_on and "system" in trained_on else trained_on
    if is_partial and trained_on:
        # Its detector was known only by the plain settings beside this.
        has_own_code = any(key.endswith(CLASS_CODE) for key, _ in flattened(now["detector"]))
        trained_on["detector"] = {} if has_own_code else now["detector"]
    changes, doubts = compare(trained_on, now, partial=is_partial)
    changes += differences(stored.get("detector"), current["detector"], "detector")
    return changes if is_partial else [*unknown_values(now), *changes], [*doubts, *unseen_values(now, "the run")]


def _weights(state: Mapping[str, Any]) -> Any:
    def real_values() -> Iterator[Tensor]:
        for values in (one for one in state.values() if isinstance(one, Tensor)):
            yield (torch.view_as_real(values) if values.is_complex() else values).detach().flatten().float().cpu()

    return describe(torch.cat(list(real_values())))
