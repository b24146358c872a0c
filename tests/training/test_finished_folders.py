"""A finished training folder gives its best weights, and refuses other settings."""

import functools
import shutil
from dataclasses import replace

import pytest
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.expected import printed
from tests.helpers import DATA, read_csv, turbo
from tests.training.small_runs import ADAM, MIX, RECIPE, SCENARIO, UPHILL, cosine, fit, network, parameters


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    fit(folder := tmp_path_factory.mktemp("finished"), 4, schedule=cosine(4))
    return folder


def shifted():
    detector = turbo("sic", 3, learn=True)
    detector.schedule.scale.data += 0.1
    return detector


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"optimizer": functools.partial(ADAM, weight_decay=0.1)}, "optimizer.weight_decay was 0"),
        ({"optimizer": functools.partial(ADAM, betas=(0.5, 0.9))}, "optimizer.betas"),
        ({"trainer": {"max_steps": 4, "gradient_clip_val": 5}}, "trainer.gradient_clip_val was 0.1"),
        ({"trainer": {"max_steps": 4, "accumulate_grad_batches": 2}}, "accumulate_grad_batches"),
        ({"trainer": {"max_steps": 4, "precision": 64}}, "precision"),
        ({"trainer": {"max_steps": 2}}, "step 4 was reached"),
        ({"schedule": cosine(400)}, "schedule"),
        ({"schedule": None}, "schedule"),
        ({"detector": shifted()}, "starting weights"),
        ({"recipe": replace(RECIPE, loss=lambda llr, bits: -(llr * bits).mean())}, "training.loss"),
        ({"recipe": replace(RECIPE, validation_seed=1)}, "validation_seed"),
        ({"recipe": replace(RECIPE, patience=1)}, "patience"),
        ({"validation": {"a": SCENARIO}}, "validation"),
        ({"scenario": MIX}, "system"),
    ],
)
def test_a_finished_folder_refuses_other_settings(change, named, finished):
    before = (finished / "last.ckpt").read_bytes()
    with pytest.raises(uwb.InputError, match=named):
        fit(finished, 4, **{"schedule": cosine(4)} | change)
    assert (finished / "last.ckpt").read_bytes() == before


def test_a_finished_folder_says_so_and_gives_its_best(finished):
    with pytest.warns(UserWarning, match="already at step 4"):
        best = fit(finished, 4, schedule=cosine(4), recipe=replace(RECIPE, views=True))
    assert_close(dict(best.named_parameters()), parameters(finished / "best.ckpt"))


@printed("already at step 2")
def test_an_earlier_releases_folder_refuses_another_weight_decay(run_command):
    shutil.copytree(DATA / "formats_v3/training", "out")
    line = "system.symbols=10 training.batch_bits=500 training.validate_every=1 trainer.max_steps=2 output_dir=out"
    assert "weight_decay was 0" in run_command("train", *line.split(), "+optimizer.weight_decay=0.1")[1]
    code, output = run_command("train", *line.split())
    assert (code, "already at step 2" in output, "validation loss of" in output) == (0, True, True), output


def test_going_on_takes_the_weights_that_training_left_but_no_other_checkpoint(finished, tmp_path):
    best = fit(tmp_path, 2, detector := turbo("sic", 3, learn=True))
    fit(tmp_path, 3, best)
    with pytest.raises(uwb.InputError, match="starting weights"):
        fit(tmp_path, 9, start_from=finished / "last.ckpt")
    with pytest.raises(uwb.InputError, match="starting weights"):
        fit(tmp_path, 9, detector)
    fit(tmp_path / "net", 2, network())
    with pytest.warns(UserWarning, match="cannot be verified: the starting weights"):
        fit(tmp_path / "net", 3, type(network())())


def test_the_start_is_scored_and_kept_if_nothing_beats_it(finished, tmp_path):
    with pytest.warns(UserWarning, match="no validation beat the start"):
        best = fit(tmp_path, 8, turbo("sic", 3), schedule=UPHILL, start_from=finished / "best.ckpt")
    assert_close(dict(best.named_parameters()), parameters(finished / "best.ckpt"), rtol=0, atol=0)
    losses = [float(row["validation/loss"]) for row in read_csv(tmp_path / "metrics.csv") if row["validation/loss"]]
    assert best.trained_on["validation"]["loss"] == pytest.approx(losses[0]) == min(losses) < losses[-1]
    with pytest.warns(UserWarning, match="no validation beat"):
        plain = fit(tmp_path / "plain", 4, schedule=UPHILL)
    with pytest.warns(UserWarning, match="never trained"):
        uwb.evaluate(SCENARIO, {"a": plain}, 8, stop=uwb.Stop(0, 1))
