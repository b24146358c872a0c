"""Training that is stopped by a signal or a crash goes on as if unbroken."""

import os
import signal
import socket

import pytest
import torch.distributed as dist
from lightning.pytorch import Callback
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.expected import too_few_steps_to_learn
from tests.helpers import read_csv, watching
from tests.processes import finish, started, wait_for
from tests.training.small_runs import MIX, cosine, fit, parameters
from thiruwb_torch.training import TrainingInterrupted


def same_weights(one, other):
    for name in ("best.ckpt", "last.ckpt"):
        assert_close(parameters(one / name), parameters(other / name), rtol=0, atol=0)


class At(Callback):
    """Does something after a batch of one step."""

    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step + 1 == self.step:
            self.action()


@pytest.mark.parametrize(("number", "step"), [(signal.SIGINT, 6), (signal.SIGTERM, 3), (signal.SIGTERM, 8)])
def test_a_signal_ends_a_step_and_the_run_goes_on_as_if_unbroken(number, step, tmp_path):
    def run(name, *callbacks):
        options = {"max_steps": 11, "accumulate_grad_batches": 2, "callbacks": list(callbacks)}
        fit(tmp_path / name, scenario=MIX, schedule=cosine(11), trainer=options)

    handler = signal.getsignal(number)
    with pytest.raises(TrainingInterrupted) as stopped:
        run("parts", At(step, lambda: signal.raise_signal(number)))
    assert (stopped.value.step, signal.getsignal(number)) == (step, handler)
    run("parts")
    run("whole")
    same_weights(tmp_path / "parts", tmp_path / "whole")
    assert read_csv(tmp_path / "parts/metrics.csv") == read_csv(tmp_path / "whole/metrics.csv")
    assert (
        uwb.load_detector(tmp_path / "parts/last.ckpt").trained_on
        == uwb.load_detector(tmp_path / "whole/last.ckpt").trained_on
    )


def test_each_step_is_logged_once_however_often_the_run_crashes(tmp_path):
    live = watching(tmp_path / "tensorboard")
    for crash in (3, 7, 8, 12):
        with pytest.raises(ZeroDivisionError):
            fit(tmp_path, trainer={"max_steps": 14, "callbacks": [At(crash, lambda: 1 / 0)]})
        assert live("train/loss") == list(range(1, crash))
    with (tmp_path / "metrics.csv").open("a") as file:
        file.write("9,0.")
    fit(tmp_path, 10)
    for steps in (live, watching(tmp_path / "tensorboard")):
        assert (steps("train/loss"), steps("validation/loss")) == (list(range(1, 11)), [0, 4, 8, 10])
    rows = read_csv(tmp_path / "metrics.csv")
    assert [(int(row["step"]), bool(row["validation/ber"])) for row in rows] == [
        (n, n in (0, 4, 8, 10)) for n in range(11)
    ]


LINE = ["experiment=paper", "system.symbols=10", "training.batch_bits=200", "training.validation_batches=1"]
LINE += ["training.views=false", "training.mix={system.users:2:6}", "schedule=constant", "training.validate_every=5"]


@pytest.fixture
def loopback_store():
    """What makes ranks meet at a store that listens only on loopback, where their own would listen everywhere."""

    def environment():
        listener = socket.create_server(("127.0.0.1", 0))
        port = listener.getsockname()[1]
        stores.append(
            dist.TCPStore("127.0.0.1", port, is_master=True, wait_for_workers=False, master_listen_fd=listener.detach())
        )
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
        return meeting | {"TORCHELASTIC_USE_AGENT_STORE": "True", "TORCHELASTIC_RESTART_COUNT": "0"}

    stores = []
    return environment


@too_few_steps_to_learn
@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["ddp_spawn", "ddp"])
def test_two_ranks_that_are_stopped_and_resumed_equal_one_that_accumulates(
    strategy, loopback_store, run_command, tmp_path
):
    def ranks(steps):
        own = ["trainer.devices=2", f"trainer.strategy={strategy}", f"trainer.max_steps={steps}", "output_dir=ranks"]
        return started("train", *LINE, *own, folder=tmp_path, environment=loopback_store())

    with ranks(10**6) as process:
        wait_for(tmp_path / "ranks/last.ckpt", process)
        os.kill(process.pid, signal.SIGTERM)
        code, output = finish(process)
    steps = uwb.load_detector(tmp_path / "ranks/last.ckpt").trained_on["steps"]
    assert (code, f"last.ckpt is at step {steps}." in output, "Traceback" in output) == (130, True, False), output
    with ranks(steps + 7) as process:
        code, output = finish(process)
    assert code == 0, output
    alone = ["+trainer.accumulate_grad_batches=2", f"trainer.max_steps={steps + 7}", "output_dir=alone"]
    assert run_command("train", *LINE, *alone)[0] == 0
    assert_close(
        parameters(tmp_path / "ranks/last.ckpt"), parameters(tmp_path / "alone/last.ckpt"), rtol=1e-3, atol=1e-4
    )
