"""Each private name of Lightning that training uses still does what is needed of it."""

import signal
import sys
from types import SimpleNamespace

import pytest
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import DDPStrategy

from thiruwb_torch.training import lightning_internals as internals


def trainer_with(**options):
    return Trainer(accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False, **options)


@pytest.mark.parametrize(
    ("strategy", "method"),
    [
        ("ddp", "popen"),
        ("ddp_spawn", "spawn"),
        pytest.param("ddp_notebook", "fork", marks=pytest.mark.skipif(sys.platform == "win32", reason="no fork")),
    ],
)
def test_a_strategy_tells_how_it_starts_ranks(strategy, method):
    assert internals.start_method(trainer_with(devices=2, strategy=strategy)) == method


def test_the_launcher_signals_its_processes(monkeypatch):
    sent = []
    monkeypatch.setattr("os.kill", lambda *arguments: sent.append(arguments))
    trainer = trainer_with(devices=2, strategy="ddp_spawn")
    trainer.strategy.launcher.procs.append(SimpleNamespace(pid="a rank", is_alive=lambda: True))
    internals.terminate_started_ranks(trainer)
    assert sent == [("a rank", signal.SIGTERM)]


def test_the_backend_is_set_unless_the_user_chose_one():
    by_name = trainer_with(devices=2, strategy="ddp")
    chosen = trainer_with(devices=2, strategy=DDPStrategy(process_group_backend="mpi"))
    for trainer in (by_name, chosen):
        internals.set_default_backend(trainer, "gloo")
    assert by_name.strategy.process_group_backend == "gloo"
    assert chosen.strategy.process_group_backend == "mpi"


def test_a_stop_overrules_the_least_steps_and_epochs():
    trainer = trainer_with(min_steps=5, min_epochs=5)
    internals.stop_after_this_step(trainer)
    assert (trainer.should_stop, trainer.min_steps, trainer.min_epochs) == (True, None, None)


def test_resuming_sets_every_counter():
    trainer = trainer_with()
    checkpoint = {"global_step": 7, "epoch": 2, "loops": {}}
    internals.resume_with_a_new_epoch(trainer, checkpoint)
    assert (trainer.global_step, trainer.current_epoch) == (7, 3)
    assert "loops" not in checkpoint
    # What Lightning itself would store shows that it still counts with these names.
    stored = trainer.fit_loop.state_dict()
    assert stored["epoch_loop.state_dict"] == {"_batches_that_stepped": 7}
    assert stored["epoch_progress"]["current"]["completed"] == 3
