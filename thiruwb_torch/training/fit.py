"""A training run in its folder: checkpoints, resuming and logs."""

import contextlib
import functools
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.loggers.logger import rank_zero_experiment

from thiruwb_torch._support.checks import InputError, require_integer
from thiruwb_torch._support.devices import require_a_gpu_for_each, resolve_device
from thiruwb_torch._support.files.events import DirectWriter
from thiruwb_torch._support.files.storage import locked_folder
from thiruwb_torch._support.memory import reserve_scratch_memory
from thiruwb_torch.detectors.base import Detector
from thiruwb_torch.detectors.checkpoint import load_detector
from thiruwb_torch.simulation.scenario import Scenario
from thiruwb_torch.training.checkpoints import BEST, AtomicCheckpoints, checkpoint_callbacks, resume_point
from thiruwb_torch.training.launching import LeaveSigterm, environment_plugins, require_all_ranks
from thiruwb_torch.training.module import DetectorTraining, OptimizerFactory, ScheduleFactory
from thiruwb_torch.training.recipe import Recipe

_Trained = TypeVar("_Trained", bound=Detector)
_ADAM = functools.partial(torch.optim.Adam, lr=0.03)
_TRAINER = {"max_steps": 1000, "gradient_clip_val": 0.1, "log_every_n_steps": 1, "devices": 1}
# These follow from the recipe, and from the way that packets are made.
_FIXED: dict[str, Any] = {
    "max_epochs": -1,
    "num_sanity_val_steps": 0,
    "reload_dataloaders_every_n_epochs": 1,
    "use_distributed_sampler": False,
    "inference_mode": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def train(
    scenario: Scenario,
    detector: _Trained,
    snr_db: float | Sequence[float],
    output_dir: str | os.PathLike[str],
    *,
    recipe: Recipe = Recipe(),  # noqa: B008 (it is immutable)
    optimizer: OptimizerFactory = _ADAM,
    schedule: ScheduleFactory | None = None,
    trainer: Mapping[str, Any] | None = None,
    seed: int = 0,
    device: str | torch.device = "auto",
    after_validation: Callable[[DetectorTraining], None] | None = None,
) -> _Trained:
    """Train a detector with Lightning, or carry on from the `last.ckpt` in a folder.

    Args:
        scenario: What to simulate.
        detector: A detector with parameters.
        snr_db: Each packet's SNR is uniform from the lowest of these to the highest.
        output_dir: The folder for the checkpoints and TensorBoard's events.
        recipe: The batches, the validation and the loss.
        optimizer: A function of the parameters that returns an optimizer.
        schedule: A function of the optimizer that returns a schedule, which is stepped after each batch.
        trainer: Arguments for Lightning's Trainer.
        seed: The seed of the packets.
        device: Where to compute. "auto" takes CUDA if it is present.
        after_validation: A function of the `DetectorTraining`, which runs on rank 0.

    Returns:
        The detector in `best.ckpt`.

    Examples:
        >>> import thiruwb_torch as uwb
        >>> scenario = uwb.Scenario(system=uwb.System(symbols=10))
        >>> detector = uwb.TurboDetector(uwb.SoftCancellation(), learn=True)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     best = train(scenario, detector, 8, folder, recipe=Recipe(batch_bits=100), trainer={"max_steps": 2})
        >>> best.iterations
        2
    """
    module = DetectorTraining(scenario, detector, snr_db, recipe, optimizer, schedule, seed)
    folder = Path(output_dir)
    description, _scratch = module.describe(), reserve_scratch_memory()
    fitter = _make_trainer(folder, resolve_device(device), trainer or {}, after_validation)
    with locked_folder(folder) if fitter.is_global_zero else contextlib.nullcontext(), warnings.catch_warnings():
        # Resuming finds a folder that is not empty, and repeats the end of an epoch, when nothing has been logged.
        warnings.filterwarnings("ignore", ".*(exists and is not empty|LeafSpec|could not find the monitored key).*")
        fitter.fit(module, ckpt_path=resume_point(folder, description), weights_only=True)
        best = Path(fitter.strategy.broadcast(str(folder))) / BEST
        return load_detector(best, detector=detector) if best.exists() else detector


def _make_trainer(
    folder: Path,
    device: torch.device,
    options: Mapping[str, Any],
    after_validation: Callable[[DetectorTraining], None] | None,
) -> Trainer:
    # Under Slurm, Lightning resumes from any hpc_ckpt file in its root, which by default is the working folder.
    options = {**_TRAINER, "default_root_dir": folder / "tensorboard", **options}
    options["max_steps"] = require_integer("trainer.max_steps", options["max_steps"])
    if isinstance(options["devices"], int) and options["devices"] > 0:
        require_a_gpu_for_each(options["devices"], device)
    if device.index is not None and options["devices"] == 1:
        options["devices"] = [device.index]
    for name in options.keys() & _FIXED.keys():
        raise InputError(f"trainer.{name} cannot be set; use trainer.max_steps and training.validate_every")
    callbacks = [*checkpoint_callbacks(folder), LeaveSigterm()]
    if after_validation:
        callbacks.append(_AfterValidation(after_validation))
    own: dict[str, Any] = {
        "accelerator": device.type,
        "logger": _Logger(folder, name="tensorboard", version="", default_hp_metric=False),
        "callbacks": callbacks,
        "plugins": [AtomicCheckpoints(), *environment_plugins(options["devices"])],
    }
    try:
        trainer = Trainer(**own, **_FIXED, **options)
    # Lightning refuses options with several kinds of exception.
    except Exception as error:
        raise InputError(f"trainer was refused by Lightning: {error}") from None
    require_all_ranks(trainer)
    return trainer


class _Logger(TensorBoardLogger):
    @property
    @rank_zero_experiment
    def experiment(self) -> Any:
        if self._experiment is None:
            self._experiment = DirectWriter(self.log_dir)
        return self._experiment


class _AfterValidation(Callback):
    def __init__(self, function: Callable[[DetectorTraining], None]) -> None:
        self._function = function

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero and isinstance(pl_module, DetectorTraining):
            self._function(pl_module)
