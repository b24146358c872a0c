"""What training must settle with Slurm and other launchers."""

import contextlib
import os
import pickle
import signal
import threading
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.signals import on_stop_signals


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


def spawns_ranks(trainer: Trainer) -> bool:
    """Whether this process only starts the ranks and waits, as under `ddp_spawn` and `ddp_notebook`."""
    return getattr(trainer.strategy, "_start_method", "popen") != "popen"


def require_picklable(trainer: Trainer, module: LightningModule) -> None:
    if getattr(trainer.strategy, "_start_method", None) == "spawn":
        try:
            pickle.dumps((module, trainer))
        # Pickling fails with many kinds of exception.
        except Exception as error:
            raise InputError(
                f"trainer.strategy=ddp_spawn sends everything to its ranks by pickling, which failed ({error}); define "
                "your functions and classes at the top of a module, or use trainer.strategy=ddp"
            ) from None


class StopOnSignal(Callback):
    """Ends a run after the step that Ctrl-C or SIGTERM arrives in, on all ranks together."""

    def __init__(self) -> None:
        self.is_requested = self._has_stopped = False
        self._sigterm: Any = None
        self._in_a_rank: contextlib.ExitStack | None = None

    def request(self, trainer: Trainer | None = None) -> None:
        self.is_requested = True
        if trainer is not None and spawns_ranks(trainer) and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(signal.SIGTERM)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if spawns_ranks(trainer):
            # A forked rank has inherited its parent's handler. This one lasts until the rank ends.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            self._in_a_rank = contextlib.ExitStack()
            self._in_a_rank.enter_context(on_stop_signals(self.request))
        self._sigterm = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has put its own handler first, which leaves without a checkpoint and with status 0.
        if self._sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._sigterm)

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        has_stepped = (index + 1) % trainer.accumulate_grad_batches == 0
        if has_stepped and trainer.strategy.reduce_boolean_decision(self.is_requested, all=False):
            self._has_stopped = trainer.should_stop = True
            trainer.fit_loop.min_epochs = trainer.fit_loop.epoch_loop.min_steps = None
            # A validation that an unbroken run does not have could choose another best checkpoint.
            if not trainer.is_last_batch:
                trainer.limit_val_batches = 0

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["interrupted"] = self._has_stopped and trainer.global_step < trainer.max_steps
