"""The Trainer of a run in a folder, with a user's own options, callbacks and loggers beside the toolkit's."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.devices import rank_backend, require_a_gpu_for_each
from thiruwb_torch.training.checkpoints import AtomicCheckpoints
from thiruwb_torch.training.launching import environment_plugins, require_all_ranks
from thiruwb_torch.training.lightning_internals import set_default_backend
from thiruwb_torch.training.logs import EventLog, MetricsTable
from thiruwb_torch.training.module import DetectorTraining, require_full_precision
from thiruwb_torch.training.progress import StepBar, is_watched

DEFAULTS = {"max_steps": 1000, "gradient_clip_val": 0.1, "log_every_n_steps": 1, "devices": 1}
_BY_STEPS = "use trainer.max_steps and training.validate_every"
# These follow from the recipe, and from the way that packets are made: each one's value, and what to do instead.
_FIXED: dict[str, tuple[Any, str]] = {
    "max_epochs": (-1, _BY_STEPS),
    "reload_dataloaders_every_n_epochs": (1, _BY_STEPS),
    "num_sanity_val_steps": (0, "the start is always validated"),
    "use_distributed_sampler": (False, "each rank draws its own packets"),
    "inference_mode": (False, "remove it"),
    "enable_checkpointing": (True, "the best checkpoint is what training returns"),
    # With any of these the start would be judged unlike the later steps, or they not at all.
    "limit_val_batches": (1.0, "use training.validation_batches, or smaller validation data"),
    "limit_train_batches": (1.0, _BY_STEPS),
    "val_check_interval": (1.0, "use training.validate_every"),
    "check_val_every_n_epoch": (1, "use training.validate_every"),
    "fast_dev_run": (False, "use trainer.max_steps=1"),
    "overfit_batches": (0.0, "train on a small FixedData"),
}
# For these, 1.0 and None mean all the batches, and 1 means one batch.
_SHARES = ("limit_val_batches", "limit_train_batches", "val_check_interval")


def make_trainer(
    folder: Path, device: torch.device, options: Mapping[str, Any], ours: Iterable[Callback] = ()
) -> Trainer:
    # Under Slurm, Lightning resumes from any hpc_ckpt file in its root, which by default is the working folder.
    options = {**DEFAULTS, "default_root_dir": folder / "tensorboard", "enable_model_summary": False, **options}
    options["max_steps"] = require_integer("trainer.max_steps", options["max_steps"])
    together = 1 if options.get("accumulate_grad_batches") is None else options["accumulate_grad_batches"]
    options["accumulate_grad_batches"] = require_integer("trainer.accumulate_grad_batches", together)
    require_full_precision(options.get("precision"))
    if isinstance(options["devices"], int) and options["devices"] > 0:
        require_a_gpu_for_each(options["devices"], device)
    if device.index is not None and options["devices"] == 1:
        options["devices"] = [device.index]
    for name, (value, remedy) in (_FIXED | {"accelerator": (device.type, "use device")}).items():
        given = options.setdefault(name, value)
        if name in _SHARES and given is None:
            continue
        if given != value or (name in _SHARES and isinstance(given, int)):
            raise InputError(f"trainer.{name} cannot be set; {remedy}")
    callbacks = [*ours, *_listed(options, "callbacks", Callback)]
    has_a_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.setdefault("enable_progress_bar", has_a_bar or is_watched()) and not has_a_bar:
        callbacks.append(StepBar())
    options |= {
        "callbacks": callbacks,
        "logger": [EventLog(folder), MetricsTable(folder), *_listed(options, "logger", Logger)],
        "plugins": [
            AtomicCheckpoints(),
            *environment_plugins(options["devices"]),
            *_listed(options, "plugins", object),
        ],
    }
    try:
        trainer = Trainer(**options)
    # Lightning refuses options with several kinds of exception.
    except Exception as error:
        raise InputError(f"trainer was refused by Lightning: {error}") from None
    # Lightning would take NCCL for CUDA even where there is none.
    set_default_backend(trainer, rank_backend(device))
    require_all_ranks(trainer)
    return trainer


def _listed(options: Mapping[str, Any], name: str, kind: type) -> list[Any]:
    given = options.get(name)
    items = [] if isinstance(given, bool | None) else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(item, kind) for item in items):
        raise InputError(f"trainer.{name} must be instances of Lightning's {kind.__name__}, not {given!r:.80}")
    return items


class AfterValidation(Callback):
    def __init__(self, function: Callable[[DetectorTraining], None]) -> None:
        self._function = function

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and isinstance(pl_module, DetectorTraining):
            self._function(pl_module)
