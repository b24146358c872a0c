"""Training that is extended, moved, requeued or repeated."""

import functools
import shutil
import signal
import sys

import pytest
import torch
from hydra._internal.utils import get_args_parser
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.expected import untrained_weights
from tests.helpers import small_scenario
from tests.training.small_runs import cosine, fit, parameters
from thiruwb_torch.training.trainer import make_trainer

CONSTANT = functools.partial(torch.optim.lr_scheduler.ConstantLR, factor=0.5, total_iters=100)
MY_NETWORK = """
import random
import numpy, torch
import thiruwb_torch as uwb

class Network(uwb.PulseDetector):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(1, 4), torch.nn.Dropout(), torch.nn.Linear(4, 1))
        self.gain = random.random() + numpy.random.rand()

    def forward(self, observation, prior):
        return self.gain * self.layers((observation.amplitude * observation.samples)[..., None])[..., 0]
"""


@pytest.mark.parametrize(
    ("before", "after", "rate"),
    [(cosine(4), CONSTANT, 0.025), (cosine(4), None, 0.05), (CONSTANT, cosine(12), 0.0125), (None, cosine(16), 0.025)],
)
def test_an_extended_run_follows_its_new_schedule(before, after, rate, tmp_path):
    fit(tmp_path, 4, schedule=before)
    early, rates = parameters(tmp_path / "last.ckpt"), []
    fit(tmp_path, 8, schedule=after, after_validation=lambda m: rates.append(m.trainer.optimizers[0].param_groups[0]))
    assert [group["lr"] for group in rates] == pytest.approx([rate])
    assert not torch.equal(early["schedule.scale"], parameters(tmp_path / "last.ckpt")["schedule.scale"])


def test_a_schedule_that_has_run_out_is_named(tmp_path):
    with pytest.warns(UserWarning, match="learning rate is 0 at step 2"):
        fit(tmp_path, 4, schedule=cosine(2))


@pytest.mark.parametrize("move", [shutil.copytree, shutil.move])
def test_a_moved_folder_keeps_its_best_until_it_is_beaten(move, tmp_path):
    fit(tmp_path / "a", 4)
    best = (tmp_path / "a/best.ckpt").read_bytes()
    shutil.copytree(tmp_path / "a", tmp_path / "better")
    move(tmp_path / "a", tmp_path / "b")
    fit(tmp_path / "b", 8, schedule=functools.partial(torch.optim.lr_scheduler.LambdaLR, lr_lambda=lambda _: -3))
    assert (tmp_path / "b/best.ckpt").read_bytes() == best
    assert move is shutil.move or (tmp_path / "a/last.ckpt").exists()
    fit(tmp_path / "better", 8)
    assert torch.load(tmp_path / "better/best.ckpt", weights_only=True)["global_step"] == 8


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for name, value in {"NTASKS": 1, "JOB_ID": 7, "JOB_NAME": "a", "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    requeued = []
    monkeypatch.setattr("lightning.pytorch.trainer.connectors.signal_connector.call", lambda c: requeued.append(c) or 0)
    return requeued


def test_a_requeue_leaves_nothing_for_another_run_to_resume(slurm, tmp_path):
    fit(tmp_path / "first", 4, after_validation=lambda _: signal.raise_signal(signal.SIGUSR1))
    assert slurm == [["scontrol", "requeue", "7"]]
    assert not list(tmp_path.rglob("hpc_ckpt*"))
    shutil.copy(tmp_path / "first/last.ckpt", tmp_path / "hpc_ckpt_1.ckpt")
    steps = []
    fit(tmp_path / "second", 6, scenario=small_scenario(), after_validation=lambda m: steps.append(m.global_step))
    assert steps == [4, 6]


def test_one_slurm_task_starts_its_own_ranks_and_other_counts_are_refused(slurm, monkeypatch, tmp_path):
    def trainer():
        return make_trainer(tmp_path, torch.device("cpu"), {"devices": 2})

    assert not trainer().strategy.cluster_environment.creates_processes_externally
    monkeypatch.setenv("SLURM_NTASKS", "2")
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", "2")
    assert trainer().strategy.cluster_environment.creates_processes_externally
    monkeypatch.setenv("SLURM_NTASKS", "3")
    with pytest.raises(uwb.InputError, match="is 2, but the launcher started 3 ranks"):
        trainer()


def test_training_outlives_a_sigterm_that_a_launcher_has_claimed(tmp_path):
    steps, before = [], signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        fit(tmp_path, 12, after_validation=lambda m: (steps.append(m.global_step), signal.raise_signal(signal.SIGTERM)))
    finally:
        signal.signal(signal.SIGTERM, before)
    assert steps == [4, 8, 12]


def test_another_rank_can_append_its_overrides(run_command):
    assert run_command("train", "seed=1", "--config-dir", ".", "iterations=3", "--cfg", "job")[0] == 0
    parsed = get_args_parser().parse_args([*sys.argv[1:], "hydra.output_subdir=null"])
    assert (parsed.config_dir, parsed.overrides) == (".", ["seed=1", "iterations=3", "hydra.output_subdir=null"])


@untrained_weights
def test_the_seed_decides_a_users_own_network(run_command, tmp_path, monkeypatch):
    monkeypatch.setattr("thiruwb_torch.cli.commands.train._report_progress", None)
    monkeypatch.setattr("thiruwb_torch.sweeps.run.write_sweep_reports", lambda *_: None)
    (tmp_path / "my_network.py").write_text(MY_NETWORK)
    (tmp_path / "detectors").mkdir()
    (tmp_path / "detectors/mine.yaml").write_text("mine:\n  _target_: my_network.Network\n")
    shared = ["--config-dir", ".", "experiment=paper", "system.symbols=5", "snr_db=4"]

    def trained(folder, steps, seed=0):
        settings = [
            f"trainer.max_steps={steps}",
            f"seed={seed}",
            "training.batch_bits=50",
            "schedule=constant",
            "training.views=false",
        ]
        code, output = run_command("train", *shared, "detectors=[mine]", *settings, f"output_dir={folder}")
        assert code == 0, output
        return torch.load(tmp_path / folder / "last.ckpt", weights_only=True)["state_dict"]

    whole, _ = trained("a", 4), trained("b", 2)
    assert_close(trained("b", 4), whole, rtol=0, atol=0)
    first_layer = "detector.pulse_detector.layers.0.weight"
    assert (trained("c", 4, seed=1)[first_layer] - whole[first_layer]).abs().max() > 0.5
    for bits in (100, 200):
        code, output = run_command("eval", *shared, "detectors=[mine]", f"stop.max_bits={bits}", "output_dir=sweep")
        assert code == 0, output
