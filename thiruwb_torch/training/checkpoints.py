"""A training folder's two checkpoints: writing them whole, and resuming from them wherever the folder now is."""

import copy
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from thiruwb_torch._support.description.compare import compare, unknown_values
from thiruwb_torch._support.description.objects import CLASS_CODE
from thiruwb_torch._support.files.storage import atomic_write, require_absent, require_same_run
from thiruwb_torch._support.settings import differences, flattened
from thiruwb_torch.detectors.checkpoint import read_checkpoint
from thiruwb_torch.simulation.description import with_later_settings
from thiruwb_torch.training.module import DetectorTraining

BEST, LAST = "best.ckpt", "last.ckpt"


def checkpoint_callbacks(folder: Path) -> list[Callback]:
    saving: dict[str, Any] = {"dirpath": folder, "enable_version_counter": False, "save_on_train_epoch_end": True}
    best = ModelCheckpoint(filename=Path(BEST).stem, monitor="validation/loss", **saving)
    return [best, ModelCheckpoint(filename=Path(LAST).stem, **saving), _ScoreToBeat(best)]


def resume_point(folder: Path, current: dict[str, Any]) -> Path | None:
    # A run killed between its two first checkpoints has only the best one.
    path = next((path for path in (folder / LAST, folder / BEST) if path.exists()), None)
    if path is None:
        require_absent(folder, "results.json")
        return None
    stored = read_checkpoint(path)
    trained_on, is_partial = stored.get("trained_on"), stored["format_version"] == 1
    now = dict(current["trained_on"])
    if is_partial and trained_on:
        trained_on = with_later_settings(trained_on)
        # Its detector was known only by the plain settings beside this.
        trained_on["detector"] = (
            {} if any(key.endswith(CLASS_CODE) for key, _ in flattened(now["detector"])) else now["detector"]
        )
    changes, doubts = compare(trained_on, now, partial=is_partial)
    changes += differences(stored.get("detector"), current["detector"], "detector")
    require_same_run(folder, changes if is_partial else [*unknown_values(now), *changes])
    if doubts:
        warnings.warn(f"{path} cannot be verified: {'; '.join(doubts[:4])}. Training carries on from it", stacklevel=2)
    return path


class AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        # On Slurm's requeue signal Lightning saves in the middle of a step, and any later run would resume from that
        # unchecked. The requeued job has last.ckpt.
        if not Path(path).name.startswith("hpc_ckpt_"):
            with atomic_write(Path(path)) as file:
                torch.save(checkpoint, file)


class _ScoreToBeat(Callback):
    """Validates the stored best checkpoint anew. Lightning's own record of it is tied to the folder's old path."""

    def __init__(self, saver: ModelCheckpoint) -> None:
        self._saver = saver

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert isinstance(pl_module, DetectorTraining)
        path, loss = Path(str(self._saver.dirpath)) / BEST, None
        if trainer.is_global_zero and path.exists():
            current = copy.deepcopy(pl_module.state_dict())
            pl_module.load_state_dict(read_checkpoint(path)["state_dict"])
            loss = pl_module.validation_loss()
            pl_module.load_state_dict(current)
        if (loss := trainer.strategy.broadcast(loss)) is not None:
            saver, score = self._saver, torch.tensor(loss)
            saver.best_k_models, saver.kth_value, saver.best_model_score = {str(path): score}, score, score
            saver.best_model_path = saver.kth_best_model_path = str(path)
