"""Each option of Lightning's Trainer is honoured, or refused before any work."""

import errno
from pathlib import Path

import fsspec
import pytest
from lightning.pytorch.callbacks import ModelCheckpoint

import thiruwb_torch as uwb
from tests.helpers import budget, small_scenario, turbo
from tests.processes import finish, started_ranks
from thiruwb_torch.training import Recipe, train

pytestmark = pytest.mark.filterwarnings("ignore:no validation beat")
RECIPE = Recipe(batch_bits=90, validation_batches=1, views=False)


def trained(folder, **options):
    return train(small_scenario(), turbo(learn=True), 4, folder, recipe=RECIPE, trainer={"max_steps": 2, **options})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("limit_val_batches", 1),
        ("limit_val_batches", 0.5),
        ("limit_val_batches", 0),
        ("limit_train_batches", 1),
        ("val_check_interval", 1),
        ("check_val_every_n_epoch", 2),
        ("check_val_every_n_epoch", None),
        ("fast_dev_run", True),
        ("overfit_batches", 1),
    ],
)
def test_an_option_that_would_change_the_validation_is_refused_with_its_counterpart(name, value, tmp_path):
    with pytest.raises(uwb.InputError, match=f"trainer.{name} cannot be set; (use|train on)"):
        trained(tmp_path, **{name: value})
    assert not list(tmp_path.iterdir())


def test_values_that_change_nothing_pass(tmp_path):
    harmless = {"limit_val_batches": 1.0, "limit_train_batches": None, "fast_dev_run": False}
    assert trained(tmp_path / "a", **harmless).trained_on == trained(tmp_path / "b").trained_on


def test_a_checkpoint_callback_writes_to_its_url(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trained("run", callbacks=[ModelCheckpoint("memory://thiruwb/own", filename="mine")])
    assert fsspec.filesystem("memory").exists("/thiruwb/own/mine.ckpt")
    assert [path.name for path in tmp_path.iterdir()] == ["run"]


def test_an_output_dir_that_is_a_url_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(uwb.InputError, match="is a URL"):
        trained("memory://thiruwb/run")
    with pytest.raises(uwb.InputError, match="is a URL"):
        uwb.evaluate(small_scenario(), {"a": turbo()}, 4, stop=budget(9), output_dir="memory://thiruwb/run")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_checkpoint_that_cannot_be_written_names_the_file_and_the_cause(tmp_path):
    (tmp_path / ".best.ckpt.partial").symlink_to("/dev/full")
    with pytest.raises(OSError, match=r"best\.ckpt") as raised:
        trained(tmp_path)
    assert raised.value.errno == errno.ENOSPC


def test_a_batch_that_cannot_fit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("thiruwb_torch.training.batches.total_memory", lambda _: 32 * 2**30)
    with pytest.raises(uwb.InputError, match=r"batch_bits=100000000 needs at least 37 GiB, and cpu has 32; lower it"):
        train(uwb.Scenario(), turbo(learn=True), 4, tmp_path, recipe=Recipe(batch_bits=10**8))


@pytest.mark.slow
def test_two_ranks_train_a_network_with_unused_parameters(tmp_path):
    line = ["detectors=[chip_sic]", "+detectors.chip_sic.cleaner={_target_:thiruwb_torch.LearnedCleaner,rounds:0}"]
    line += ["system.symbols=4", "training.batch_bits=20", "training.validation_batches=1", "training.views=false"]
    with started_ranks(
        "train", *line, "trainer.devices=2", "trainer.max_steps=3", "output_dir=out", folder=tmp_path
    ) as ranks:
        ended = [finish(rank) for rank in ranks]
    assert [code for code, _ in ended] == [0, 0], ended
    assert uwb.load_detector(tmp_path / "out/last.ckpt").trained_on["steps"] == 3
