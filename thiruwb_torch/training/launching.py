"""What training must settle with Slurm and other launchers."""

import os
import signal
import threading
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from thiruwb_torch._support.checks import InputError


def environment_plugins(devices: Any) -> list[Any]:
    """In a Slurm job of one task nobody else starts the other ranks, so Lightning must."""
    several = len(devices) > 1 if isinstance(devices, list | tuple) else devices != 1
    alone = os.environ.get("SLURM_NTASKS") == "1"
    return [LightningEnvironment()] if several and alone and not TorchElasticEnvironment.detect() else []


def require_all_ranks(trainer: Trainer) -> None:
    wanted = trainer.num_devices * trainer.num_nodes
    environment = getattr(trainer.strategy, "cluster_environment", None)
    if wanted > 1 and environment and environment.creates_processes_externally:
        started = wanted if isinstance(environment, LightningEnvironment) else environment.world_size()
        if started != wanted:
            raise InputError(
                f"trainer.devices × trainer.num_nodes is {wanted}, but the launcher started {started} ranks; make "
                "them equal (srun --ntasks-per-node, or torchrun --nproc-per-node)"
            )


class LeaveSigterm(Callback):
    """Hands SIGTERM back to a launcher that had claimed it, as submitit does in order to outlive it."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._handler not in (signal.SIG_DFL, None) and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)
