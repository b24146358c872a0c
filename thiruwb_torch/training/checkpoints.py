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

from thiruwb_torch._support.files.storage import atomic_write, is_a_url
from thiruwb_torch.detectors.checkpoint import read_checkpoint
from thiruwb_torch.training.logs import MetricsTable
from thiruwb_torch.training.module import DetectorTraining

BEST, LAST = "best.ckpt", "last.ckpt"


class Keeper(Checkpoint):
    """Saves both checkpoints, and stops a run whose best is too long ago. The start is the first candidate."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._best_loss, self._best_step = folder, math.inf, 0
        self.conditions: dict[str, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module, best = cast(DetectorTraining, pl_module), None
        # The stored best is validated anew, as another device draws another validation set.
        if trainer.is_global_zero and trainer.global_step and (self._folder / BEST).exists():
            stored, current = read_checkpoint(self._folder / BEST), copy.deepcopy(module.state_dict())
            module.load_state_dict(stored["state_dict"])
            best = module.validation_loss(), stored["global_step"]
            module.load_state_dict(current)
        if (best := trainer.strategy.broadcast(best)) is not None:
            self._best_loss, self._best_step = best
            return
        module._latest = trainer.global_step, trainer.strategy.broadcast(module.validation_metrics())
        for logger in trainer.loggers:
            logger.log_metrics(module._latest[1], trainer.global_step)
        self._judge(trainer, module._latest[1]["validation/loss"])

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        module = cast(DetectorTraining, pl_module)
        self._judge(trainer, module._latest[1]["validation/loss"])
        trainer.should_stop |= is_out_of_patience(module, trainer.global_step - self._best_step)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for logger in trainer.loggers:
            if isinstance(logger, MetricsTable):
                logger.write()
        trainer.save_checkpoint(self._folder / LAST, weights_only=False)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(conditions=self.conditions, best_step=self._best_step)
        states = checkpoint.get("callbacks", {})
        for name in [name for name in states if not _is_plain_data(states[name])]:
            warnings.warn(f"the state of {name} holds Python objects, so it is left out of checkpoints", stacklevel=1)
            del states[name]

    def _judge(self, trainer: Trainer, loss: float) -> None:
        if loss < self._best_loss or not math.isfinite(self._best_loss):
            self._best_loss, self._best_step = loss, trainer.global_step
            trainer.save_checkpoint(self._folder / BEST, weights_only=False)
        for logger in trainer.loggers:
            logger.log_metrics({"validation/best_loss": self._best_loss}, trainer.global_step)


def is_out_of_patience(module: DetectorTraining, steps_since_the_best: int) -> bool:
    recipe = module.recipe
    return recipe.patience is not None and steps_since_the_best >= recipe.patience * recipe.validate_every


def _is_plain_data(state: Any) -> bool:
    """Whether it loads without running code, which is the only way that a checkpoint is ever loaded."""
    try:
        torch.save(state, stored := io.BytesIO())
        torch.load(io.BytesIO(stored.getvalue()), weights_only=True)
    # Pickling fails with many kinds of exception.
    except Exception:
        return False
    return True


class AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # On Slurm's requeue signal Lightning saves in the middle of a step, and any later run would resume from that
        # unchecked. The requeued job has last.ckpt.
        if Path(path).name.startswith("hpc_ckpt_"):
            return
        if is_a_url(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        # torch's writer would hide a full disk behind an error of its own.
        torch.save(checkpoint, content := io.BytesIO())
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(Path(path)) as file:
            file.write(content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **options: Any) -> dict[str, Any]:
        checkpoint = super().load_checkpoint(path, *args, **options)
        if "format_version" in checkpoint and "conditions" not in checkpoint:
            # Its callbacks were the toolkit's own, which now keep no state.
            checkpoint.pop("callbacks", None)
        return checkpoint
