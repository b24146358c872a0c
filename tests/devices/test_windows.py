"""What Windows does differently, imitated."""

from pathlib import Path

import pytest
import torch

from thiruwb_torch._support.devices import rank_backend
from thiruwb_torch._support.files import storage
from thiruwb_torch.training.trainer import make_trainer


@pytest.mark.parametrize(("refusals", "kept"), [(3, "[2]"), (100, "[1]")])
def test_replacing_a_file_that_is_held_open_is_retried(refusals, kept, tmp_path, monkeypatch):
    path, tries, replace = tmp_path / "a.json", [], Path.replace
    storage.write_json(path, [1])

    def held(self, target):
        tries.append(target)
        if len(tries) <= refusals:
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr(storage.time, "sleep", lambda _: None)
    if kept == "[2]":
        storage.write_json(path, [2])
    else:
        with pytest.raises(PermissionError, match=r"close any program.*a\.json"):
            storage.write_json(path, [2])
    assert ("".join(path.read_text().split()), list(tmp_path.iterdir())) == (kept, [path])


@pytest.mark.parametrize(("has_nccl", "backend"), [(True, "nccl"), (False, "gloo")])
def test_ranks_use_a_backend_that_exists(has_nccl, backend, monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: has_nccl)
    assert (rank_backend(torch.device("cuda")), rank_backend(torch.device("cpu"))) == (backend, "gloo")


def test_lightning_is_told_the_backend(tmp_path):
    trainer = make_trainer(tmp_path, torch.device("cpu"), {"devices": 2, "strategy": "ddp"})
    assert trainer.strategy.process_group_backend == "gloo"
