"""What training must settle with Slurm and other launchers of ranks."""

import contextlib
import os
import pickle
import signal
import threading
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    TorchElasticEnvironment,
)

from thiruwb_torch._support.checks import InputError
from thiruwb_torch._support.signals import on_stop_signals
from thiruwb_torch.training.lightning_internals import (
    start_method,
    stop_after_this_step,
    terminate_started_ranks,
)


def environment_plugins(devices: Any) -> list[Any]:
    """Return the plugin that makes Lightning start the other ranks, if it needs one.

    Under Slurm it leaves that to `srun`, which in a job of one task starts no others.
    """
    is_listed = isinstance(devices, list | tuple)
    has_several_ranks = len(devices) > 1 if is_listed else devices != 1
    is_one_slurm_task = os.environ.get("SLURM_NTASKS") == "1"
    if has_several_ranks and is_one_slurm_task and not TorchElasticEnvironment.detect():
        return [LightningEnvironment()]
    return []


def require_all_ranks(trainer: Trainer) -> None:
    """Refuse to run if a launcher has started too few or too many ranks."""
    wanted = trainer.num_devices * trainer.num_nodes
    environment = getattr(trainer.strategy, "cluster_environment", None)
    # Lightning's own environment starts as many as are wanted.
    if wanted == 1 or not environment or isinstance(environment, LightningEnvironment):
        return
    if not environment.creates_processes_externally:
        return
    started = environment.world_size()
    if started != wanted:
        raise InputError(
            f"trainer.devices × trainer.num_nodes is {wanted}, but the launcher "
            f"started {started} ranks; make them equal (srun --ntasks-per-node, or "
            "torchrun --nproc-per-node)"
        )


def spawns_ranks(trainer: Trainer) -> bool:
    """Return whether the first process only starts the ranks, and waits for them.

    It does under `ddp_spawn` and `ddp_notebook`. Under `ddp` it is itself rank 0.
    """
    return start_method(trainer) != "popen"


def require_picklable(trainer: Trainer, module: LightningModule) -> None:
    """Refuse a run that `ddp_spawn` could not send to its ranks."""
    if start_method(trainer) != "spawn":
        return
    try:
        pickle.dumps((module, trainer))
    # Pickling fails with many kinds of exception.
    except Exception as error:
        raise InputError(
            "trainer.strategy=ddp_spawn sends everything to its ranks by pickling, "
            f"which failed ({error}); define your functions and classes at the top of "
            "a module, or use trainer.strategy=ddp"
        ) from None


class StopOnSignal(Callback):
    """Ends a run on all ranks, after the step in which Ctrl-C or SIGTERM arrives."""

    def __init__(self) -> None:
        self.is_requested = False
        self._has_stopped = False
        self._sigterm_handler: Any = None
        # This keeps a spawned rank's signal handlers in place until the rank ends.
        self._handlers_of_a_rank: contextlib.ExitStack | None = None

    def request(self, trainer: Trainer | None = None) -> None:
        """Ask for the stop, and pass the request on to any ranks that were spawned."""
        self.is_requested = True
        if trainer is not None and spawns_ranks(trainer):
            terminate_started_ranks(trainer)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if spawns_ranks(trainer):
            # A forked rank has inherited its parent's handler.
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            self._handlers_of_a_rank = contextlib.ExitStack()
            self._handlers_of_a_rank.enter_context(on_stop_signals(self.request))
        self._sigterm_handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning has put its own handler first, which would leave without a
        # checkpoint and with status 0.
        is_main_thread = threading.current_thread() is threading.main_thread()
        if self._sigterm_handler is not None and is_main_thread:
            signal.signal(signal.SIGTERM, self._sigterm_handler)

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
    ) -> None:
        has_stepped = (batch_idx + 1) % trainer.accumulate_grad_batches == 0
        if not has_stepped:
            return
        is_requested_on_any_rank = trainer.strategy.reduce_boolean_decision(
            self.is_requested, all=False
        )
        if not is_requested_on_any_rank:
            return
        self._has_stopped = True
        stop_after_this_step(trainer)
        # A validation that an unbroken run does not have could choose another best
        # checkpoint.
        if not trainer.is_last_batch:
            trainer.limit_val_batches = 0

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        has_steps_to_go = trainer.global_step < trainer.max_steps
        checkpoint["interrupted"] = self._has_stopped and has_steps_to_go
