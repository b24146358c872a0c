"""What needs real processes: ranks, SIGKILL, a launcher, and a machine without a compiler."""

import functools
import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import counts, read_csv, turbo
from tests.processes import finish, started, started_ranks, wait_for
from thiruwb_torch.training import DetectorTraining, Recipe

SWEEP = ["detectors=[sic]", "snr_db=[4,8,10]", "stop.precision=0.05", "stop.max_bits=300000", "output_dir=out"]


@functools.cache
def unbroken_counts():
    scenario = uwb.Scenario(channel=uwb.Ieee3a().fixed(100))
    return counts(uwb.evaluate(scenario, {"sic": turbo()}, [4, 8, 10], stop=uwb.Stop(0.05, 300_000)))


@pytest.mark.slow
def test_a_dead_rank_then_two_ranks_give_the_counts_of_one(tmp_path):
    with started_ranks("evaluate", *SWEEP, folder=tmp_path) as (first, second):
        wait_for(tmp_path / "out/state.json", first)
        second.kill()
        code, output = finish(first)
    assert (code, "run the same command again" in output, "Traceback" in output) == (2, True, False), output
    with started_ranks("evaluate", *SWEEP, folder=tmp_path) as ranks:
        (code, output), (other_code, other_output) = map(finish, ranks)
    assert (code, other_code) == (0, 0), output + other_output
    assert "single_user" in output
    assert "single_user" not in other_output
    results = uwb.load_results(tmp_path / "out")
    assert (counts(results), results.timing["ranks"]) == (unbroken_counts(), 2)


@pytest.mark.slow
def test_two_ranks_share_a_varied_sweep(tmp_path):
    settings = ["detectors=[sic]", "snr_db=4", "stop.precision=0", "stop.max_bits=50000", "output_dir=out"]
    with started_ranks("evaluate", *settings, "vary.key=system.users", "vary.values=2:1:3", folder=tmp_path) as ranks:
        outcomes = [finish(rank) for rank in ranks]
    assert [code for code, _ in outcomes] == [0, 0], outcomes
    scenario = uwb.Scenario(channel=uwb.Ieee3a().fixed(100))
    alone = uwb.vary(scenario, {"sic": turbo()}, 4, key="system.users", values=[2, 3], stop=uwb.Stop(0, 50_000))
    assert uwb.load_results(tmp_path / "out").rows == alone.rows


@pytest.mark.slow
def test_a_killed_run_carries_on_without_a_compiler(tmp_path):
    with started("evaluate", *SWEEP, folder=tmp_path) as process:
        wait_for(tmp_path / "out/state.json", process)
    assert not (tmp_path / "out/results.csv").exists()
    no_compiler = {"CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "cache")}
    with started("evaluate", *SWEEP, "compile=true", folder=tmp_path, environment=no_compiler) as process:
        code, output = finish(process)
    assert (code, "leaves everything uncompiled" in output) == (0, True), output
    assert "Progress will pause" in output
    assert counts(uwb.load_results(tmp_path / "out")) == unbroken_counts()


@pytest.mark.slow
def test_the_submitit_preset(run_command, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    code, output = run_command("eval", "--multirun", "cluster=local", *SWEEP)
    assert code == 0, output
    assert counts(uwb.load_results(tmp_path / "out/0")) == unbroken_counts()


@pytest.mark.slow
def test_two_ranks_train_on_their_own_packets_into_one_folder(tmp_path):
    arguments = ["experiment=paper", "system.symbols=10", "training.batch_bits=500", "training.validation_batches=1"]
    arguments += [
        "optimizer=sgd",
        "trainer.gradient_clip_val=0",
        "trainer.max_steps=1",
        "trainer.devices=2",
        "snr_db=3",
    ]
    with started_ranks("train", *arguments, folder=tmp_path) as ranks:
        outcomes = [finish(rank) for rank in ranks]
    assert [code for code, _ in outcomes] == [0, 0], outcomes
    (folder,) = (tmp_path / "runs/train").iterdir()
    assert len(list(folder.rglob("events.*"))) == 1
    # One step of SGD at a rate of 1 subtracts the mean gradient of two different batches.
    scenario = uwb.Scenario(system=uwb.System(symbols=10), channel=uwb.Ieee3a().fixed(100))
    module = DetectorTraining(scenario, turbo("sic_true", learn=True), 3, Recipe(batch_bits=500), torch.optim.SGD)
    losses = [module._step("training", 0, rank)[0] for rank in (0, 1)]
    assert losses[0] != losses[1]
    expected = torch.autograd.grad(-sum(losses) / 2, list(module.parameters()))
    assert_close(tuple(uwb.load_detector(folder / "last.ckpt").parameters()), expected)


def test_the_collector_is_back_on_once_a_command_is_imported():
    lines = (
        "import gc; from thiruwb_torch.cli.launch import _import_for_good",
        "_import_for_good('json'); print(gc.isenabled(), gc.get_freeze_count() > 0)",
    )
    assert subprocess.check_output([sys.executable, "-c", "\n".join(lines)], text=True).split() == ["True", "True"]


@pytest.mark.slow
def test_two_ranks_share_a_comparison(tmp_path):
    line = ("detectors=[amp,optimal]", "scenarios=[users_48]", "output_dir=out")
    with started_ranks("compare", *line, folder=tmp_path) as ranks:
        assert [finish(rank)[0] for rank in ranks] == [0, 0]
    shared = read_csv(tmp_path / "out/comparison.csv")
    alone = uwb.compare({"amp": uwb.Amp(8)}, scenarios="users_48").rows[0]
    assert (int(shared[0]["errors"]), float(shared[0]["ratio_low"])) == (alone.errors, alone.ratio_low)
    assert shared[1]["verdict"] == "refused"
