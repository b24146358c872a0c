"""A training folder's two checkpoints: the best so far, and the last."""

import copy
import io
import math
import warnings
from pathlib import Path
from typing import Any, cast

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from thiruwb_torch._released import training as released
from thiruwb_torch._support.files.storage import atomic_write, is_a_url
from thiruwb_torch.detectors.checkpoint import read_checkpoint
from thiruwb_torch.training.logs import MetricsTable
from thiruwb_torch.training.module import DetectorTraining
from thiruwb_torch.training.recipe import Recipe

BEST = "best.ckpt"
LAST = "last.ckpt"


class CheckpointKeeper(Checkpoint):
    """Saves both checkpoints, and stops a run whose best is too long ago.

    The starting weights are the first candidate for the best.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._best_loss = math.inf
        self._best_step = 0
        # What `resume_point` will want to know of this run.
        self.conditions: dict[str, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(DetectorTraining, pl_module)
        is_resumed = trainer.global_step > 0
        best = None
        if trainer.is_global_zero and is_resumed and (self._folder / BEST).exists():
            best = self._validate_the_stored_best(module)
        best = trainer.strategy.broadcast(best)
        if best is None:
            self._validate_the_start(trainer, module)
        else:
            self._best_loss, self._best_step = best

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(DetectorTraining, pl_module)
        _, metrics = module._latest
        self._keep_if_best(trainer, metrics["validation/loss"])
        if is_out_of_patience(module.recipe, trainer.global_step - self._best_step):
            trainer.should_stop = True

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # The table goes first, so that it holds every step of the checkpoint.
        for logger in trainer.loggers:
            if isinstance(logger, MetricsTable):
                logger.write()
        trainer.save_checkpoint(self._folder / LAST, weights_only=False)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["conditions"] = self.conditions
        checkpoint["best_step"] = self._best_step
        states = checkpoint.get("callbacks", {})
        for name in list(states):
            if not _is_plain_data(states[name]):
                warnings.warn(
                    f"the state of {name} holds Python objects, so it is left out of "
                    "checkpoints",
                    stacklevel=1,
                )
                del states[name]

    def _validate_the_stored_best(self, module: DetectorTraining) -> tuple[float, int]:
        """Return the validation loss of the folder's best weights, and their step.

        The stored loss will not do, as another device draws another validation set.
        """
        stored = read_checkpoint(self._folder / BEST)
        current_weights = copy.deepcopy(module.state_dict())
        module.load_state_dict(stored["state_dict"])
        loss = module.validation_loss()
        module.load_state_dict(current_weights)
        return loss, stored["global_step"]

    def _validate_the_start(self, trainer: Trainer, module: DetectorTraining) -> None:
        metrics = trainer.strategy.broadcast(module.validation_metrics())
        module._latest = (trainer.global_step, metrics)
        for logger in trainer.loggers:
            logger.log_metrics(metrics, trainer.global_step)
        self._keep_if_best(trainer, metrics["validation/loss"])

    def _keep_if_best(self, trainer: Trainer, loss: float) -> None:
        """Save the present weights if their loss is the best, and log the best loss."""
        if loss < self._best_loss or not math.isfinite(self._best_loss):
            self._best_loss = loss
            self._best_step = trainer.global_step
            trainer.save_checkpoint(self._folder / BEST, weights_only=False)
        logged = {"validation/best_loss": self._best_loss}
        for logger in trainer.loggers:
            logger.log_metrics(logged, trainer.global_step)


def is_out_of_patience(recipe: Recipe, steps_since_the_best: int) -> bool:
    """Return whether a run has had too many validations without a new best."""
    if recipe.patience is None:
        return False
    return steps_since_the_best >= recipe.patience * recipe.validate_every


def _is_plain_data(state: Any) -> bool:
    """Return whether a state loads without running code, as every checkpoint must."""
    stored = io.BytesIO()
    try:
        torch.save(state, stored)
        stored.seek(0)
        torch.load(stored, weights_only=True)
    # Pickling fails with many kinds of exception.
    except Exception:
        return False
    return True


class AtomicCheckpoints(TorchCheckpointIO):
    """Writes each checkpoint whole or not at all."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        # On Slurm's requeue signal Lightning saves in the middle of a step, and any
        # later run would resume from that unchecked. The requeued job has last.ckpt.
        if Path(path).name.startswith("hpc_ckpt_"):
            return
        if is_a_url(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        # torch's writer would hide a full disk behind an error of its own.
        content = io.BytesIO()
        torch.save(checkpoint, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(Path(path)) as file:
            file.write(content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **options: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(path, *args, **options)
        released.drop_earlier_callbacks(checkpoint)
        return checkpoint
