"""Building the Trainer of a run, from the toolkit's options and a user's own."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import Logger

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.devices import rank_backend, require_a_gpu_for_each
from thiruwb_torch.training.batches import require_full_precision
from thiruwb_torch.training.checkpoints import AtomicCheckpoints
from thiruwb_torch.training.launching import environment_plugins, require_all_ranks
from thiruwb_torch.training.lightning_internals import set_default_backend
from thiruwb_torch.training.logs import EventLog, MetricsTable
from thiruwb_torch.training.progress import StepBar, is_watched

DEFAULTS = {
    "max_steps": 1000,
    "gradient_clip_val": 0.1,
    "log_every_n_steps": 1,
    "devices": 1,
}


class _Fixed(NamedTuple):
    """The value of an option that a user cannot set, and what to do instead."""

    value: Any
    remedy: str


_BY_STEPS = "use trainer.max_steps and training.validate_every"
_FIXED = {
    # These follow from the recipe, and from the way that packets are made.
    "max_epochs": _Fixed(-1, _BY_STEPS),
    "reload_dataloaders_every_n_epochs": _Fixed(1, _BY_STEPS),
    "num_sanity_val_steps": _Fixed(0, "the start is always validated"),
    "use_distributed_sampler": _Fixed(False, "each rank draws its own packets"),
    "inference_mode": _Fixed(False, "remove it"),
    "enable_checkpointing": _Fixed(
        True, "the best checkpoint is what training returns"
    ),
    # With these the start would be judged unlike the later steps, or those not at all.
    "limit_val_batches": _Fixed(
        1.0, "use training.validation_batches, or smaller validation data"
    ),
    "limit_train_batches": _Fixed(1.0, _BY_STEPS),
    "val_check_interval": _Fixed(1.0, "use training.validate_every"),
    "check_val_every_n_epoch": _Fixed(1, "use training.validate_every"),
    "fast_dev_run": _Fixed(False, "use trainer.max_steps=1"),
    "overfit_batches": _Fixed(0.0, "train on a small FixedData"),
}
# For these, 1.0 and None mean all the batches, but 1 means one batch.
_SHARES = ("limit_val_batches", "limit_train_batches", "val_check_interval")


def make_trainer(
    folder: Path,
    device: torch.device,
    options: Mapping[str, Any],
    callbacks: Iterable[Callback] = (),
    swept: Mapping[str, Any] | None = None,
) -> Trainer:
    """Return a Trainer with a user's options, whose callbacks follow the toolkit's."""
    options = {
        **DEFAULTS,
        # Under Slurm, Lightning resumes from any hpc_ckpt file in its root, which would
        # otherwise be the working folder.
        "default_root_dir": folder / "tensorboard",
        "enable_model_summary": False,
        **options,
    }
    _check_counts(options)
    require_full_precision(options.get("precision"))
    options["devices"] = _checked_devices(options["devices"], device)
    _set_fixed_options(options, device)

    options["callbacks"] = [*callbacks, *_listed(options, "callbacks", Callback)]
    _add_a_progress_bar(options)
    own_loggers = _listed(options, "logger", Logger)
    options["logger"] = [
        EventLog(folder, swept or {}),
        MetricsTable(folder),
        *own_loggers,
    ]
    options["plugins"] = [
        AtomicCheckpoints(),
        *environment_plugins(options["devices"]),
        *_listed(options, "plugins", object),
    ]
    try:
        trainer = Trainer(**options)
    # Lightning refuses options with several kinds of exception.
    except Exception as error:
        raise InputError(f"trainer was refused by Lightning: {error}") from None
    # Lightning would take NCCL for CUDA even where there is none.
    set_default_backend(trainer, rank_backend(device))
    require_all_ranks(trainer)
    return trainer


def _check_counts(options: dict[str, Any]) -> None:
    """Make the counts of steps and of accumulated batches integers, or refuse them."""
    if options.get("accumulate_grad_batches") is None:
        options["accumulate_grad_batches"] = 1
    for name in ("max_steps", "accumulate_grad_batches"):
        options[name] = require_integer(f"trainer.{name}", options[name])


def _checked_devices(devices: Any, device: torch.device) -> Any:
    """Return Lightning's `devices`, which names the very GPU if `device` does."""
    if isinstance(devices, int) and devices > 0:
        require_a_gpu_for_each(devices, device)
    if devices == 1 and device.index is not None:
        return [device.index]
    return devices


def _set_fixed_options(options: dict[str, Any], device: torch.device) -> None:
    """Set the options that a user cannot choose, and refuse any other value of one."""
    all_fixed = _FIXED | {"accelerator": _Fixed(device.type, "use device")}
    for name, fixed in all_fixed.items():
        given = options.setdefault(name, fixed.value)
        is_allowed = given == fixed.value
        if name in _SHARES:
            is_allowed = given is None or (is_allowed and not isinstance(given, int))
        if not is_allowed:
            raise InputError(f"trainer.{name} cannot be set; {fixed.remedy}")


def _add_a_progress_bar(options: dict[str, Any]) -> None:
    """Add the toolkit's bar if one is wanted, and the user has brought none."""
    callbacks = options["callbacks"]
    has_a_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    options.setdefault("enable_progress_bar", has_a_bar or is_watched())
    if options["enable_progress_bar"] and not has_a_bar:
        callbacks.append(StepBar())


def _listed(options: Mapping[str, Any], name: str, kind: type) -> list[Any]:
    """Return as a list an option that holds none, one or several objects of a class."""
    given = options.get(name)
    if given is None or isinstance(given, bool):
        return []
    items = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(item, kind) for item in items):
        raise InputError(
            f"trainer.{name} must be instances of Lightning's {kind.__name__}, not "
            f"{given!r:.80}"
        )
    return items
