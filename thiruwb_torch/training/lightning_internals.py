"""Every use of Lightning's private state. It has no public way to do these things.

tests/training/test_lightning_internals.py fails if a release of Lightning changes one
of them.
"""

import signal
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy


def start_method(trainer: Trainer) -> str:
    """Return how the other ranks are started: "popen", "spawn", "fork" or "forkserver".

    A strategy takes this as an argument, but does not show it.
    """
    return getattr(trainer.strategy, "_start_method", "popen")


def terminate_started_ranks(trainer: Trainer) -> None:
    """Send SIGTERM to the ranks that this process has started.

    Only the strategy's launcher knows their processes, and its class is private.
    """
    if trainer.strategy.launcher is not None:
        trainer.strategy.launcher.kill(signal.SIGTERM)


def set_default_backend(trainer: Trainer, backend: str) -> None:
    """Choose the backend by which the ranks talk, unless the user has chosen one.

    The public way is an argument of the strategy. But a strategy that is given by name,
    or not at all, is built inside the Trainer.
    """
    strategy = trainer.strategy
    if isinstance(strategy, DDPStrategy) and strategy.process_group_backend is None:
        strategy._process_group_backend = backend


def stop_after_this_step(trainer: Trainer) -> None:
    """End the run, even before `min_steps` or `min_epochs`.

    Those overrule `should_stop`, and the Trainer has no setters for them.
    """
    trainer.should_stop = True
    trainer.fit_loop.min_epochs = None
    trainer.fit_loop.epoch_loop.min_steps = None


def resume_with_a_new_epoch(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    """Make a Trainer go on from a checkpoint's step, at the start of a new epoch.

    Lightning would finish the stored epoch first, and count a step short if it was
    stored in the middle of one. So the stored loops are dropped, and the counters are
    set here. `global_step` and `current_epoch` have no setters.
    """
    checkpoint.pop("loops", None)
    steps = checkpoint["global_step"]
    epochs = checkpoint.get("epoch", 0) + 1

    epoch_loop = trainer.fit_loop.epoch_loop
    # This is `trainer.global_step`.
    optimizer_progress = epoch_loop.automatic_optimization.optim_progress.optimizer
    optimizer_progress.step.total.completed = steps
    # This is the step at which loggers record, and what `log_every_n_steps` counts.
    epoch_loop._batches_that_stepped = steps
    # These are `trainer.current_epoch`.
    epoch_progress: Any = trainer.fit_loop.epoch_progress.current
    epoch_progress.processed = epochs
    epoch_progress.completed = epochs
