"""A run trains what it was asked to, says when it did not, and logs what happened."""

import functools
import os
import shutil
import signal
import socket
from dataclasses import replace

import pytest
import torch
import torch.distributed as dist
import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from tensorboard.plugins.hparams import metadata
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.helpers import DATA, read_csv, read_events, small_scenario, turbo, watching
from tests.processes import finish, started, wait_for
from tests.training.test_own_networks import network
from tests.training.test_resuming import cosine
from tests.training.test_training import ADAM, RECIPE, SCENARIO, fit, parameters
from thiruwb_torch.training import DetectorTraining, Mix, TrainingInterrupted

SGD = functools.partial(torch.optim.SGD, lr=1.0)
UPHILL = functools.partial(LambdaLR, lr_lambda=lambda _: -3)
MIX = Mix(SCENARIO, {"system.users": "2:6", "system.interferer_db": "0.0:6"})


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


def test_accumulated_batches_differ_and_come_in_whole_groups(tmp_path):
    options = {"max_steps": 3, "accumulate_grad_batches": 3, "gradient_clip_val": 0}
    recipe = replace(RECIPE, validate_every=2, calibration=0)
    fit(tmp_path, recipe=recipe, optimizer=SGD, trainer=options)
    module, losses = DetectorTraining(SCENARIO, turbo("sic", 3, learn=True), [8, 12], recipe, SGD), []
    for step in range(3):
        each = torch.stack([module._step("training", step, place)[0] for place in range(3)])
        assert len(set(each.tolist())) == 3
        module.zero_grad()
        each.mean().backward()
        SGD(module.parameters()).step()
        losses.append(each.mean().item())
    assert_close(parameters(tmp_path / "last.ckpt"), dict(module.detector.named_parameters()))
    assert [float(row["train/loss"]) for row in read_csv(tmp_path / "metrics.csv")[1:]] == pytest.approx(losses)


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


def test_the_detector_is_trained_in_place_unless_it_is_copied(tmp_path):
    detector = turbo("sic", 3, learn=True)
    fit(tmp_path / "a", 4, detector, copy=True)
    assert (detector.schedule.scale.any(), detector.trained_on) == (False, None)
    assert fit(tmp_path / "b", 4, detector) is not detector
    assert_close(dict(detector.named_parameters()), parameters(tmp_path / "a/last.ckpt"))
    assert (detector.trained_on["steps"], detector.trained_on["snr_db"]) == (4, [8, 12])


def test_the_seed_leaves_the_validation_set_alone():
    def loss(seed, **recipe):
        return DetectorTraining(MIX, turbo(learn=True), 8, replace(RECIPE, **recipe), SGD, seed=seed).validation_loss()

    assert loss(0) == loss(1) != loss(0, validation_seed=1)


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


@pytest.mark.pictures
def test_a_folder_holds_its_settings_rates_and_views(tmp_path):
    fit(tmp_path, 4, schedule=cosine(4), recipe=replace(RECIPE, views=True))
    config, events = yaml.safe_load((tmp_path / "config.yaml").read_text()), read_events(tmp_path / "tensorboard")
    assert (config["system"]["users"], config["optimizer"]["lr"], config["trainer"]["max_steps"]) == (6, 0.05, 4)
    rates = [point.value for point in events.Scalars("train/learning_rate")]
    assert rates == pytest.approx([0.05, 0.025 * (1 + 0.5**0.5), 0.025, 0.025 * (1 - 0.5**0.5)])
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(content).hparams["optimizer.lr"].number_value == 0.05
    assert [picture.step for picture in events.Images("by_step_views/wrong_bits")] == [0, 4]
    assert not [
        tag
        for tags in events.Tags().values()
        if isinstance(tags, list)
        for tag in tags
        if tag.startswith(("by_iteration", "views"))
    ]


def test_a_plateau_lowers_the_rate_across_a_resume(tmp_path):
    # No loss is 99 % better than the last, so every validation after the first halves the rate.
    plateau = functools.partial(ReduceLROnPlateau, factor=0.5, patience=0, threshold=0.99)
    fit(tmp_path / "whole", 14, schedule=plateau)
    for steps in (6, 8, 14):
        fit(tmp_path / "parts", steps, schedule=plateau)
    assert_close(parameters(tmp_path / "parts/last.ckpt"), parameters(tmp_path / "whole/last.ckpt"), rtol=0, atol=0)
    rates = [float(row["train/learning_rate"]) for row in read_csv(tmp_path / "parts/metrics.csv")[1:]]
    assert rates == pytest.approx(8 * [0.05] + 4 * [0.025] + 2 * [0.0125])


def test_patience_ends_a_run_and_more_of_it_goes_on(tmp_path):
    def last_step(patience):
        fit(tmp_path, 100, schedule=UPHILL, recipe=replace(RECIPE, patience=patience))
        return uwb.load_detector(tmp_path / "last.ckpt").trained_on["steps"]

    assert last_step(2) == 8
    with pytest.warns(UserWarning, match="already at step 8.*training.patience"):
        assert last_step(2) == 8
    assert last_step(3) == 12


class HoldsAnObject(Callback):
    def state_dict(self):
        return {"held": SCENARIO}


def test_a_users_callbacks_logger_and_bar_run_beside_ours(tmp_path, capsys):
    def run(steps):
        stopping, saver = (
            EarlyStopping("validation/loss", patience=3),
            ModelCheckpoint(tmp_path / "own", every_n_train_steps=3),
        )
        own = {
            "callbacks": [stopping, saver, TQDMProgressBar(), HoldsAnObject()],
            "logger": CSVLogger(tmp_path, version=steps),
        }
        with pytest.warns(UserWarning, match="state of HoldsAnObject"):
            fit(tmp_path / "run", schedule=UPHILL, trainer={"max_steps": steps, **own})
        return uwb.load_detector(tmp_path / "run/last.ckpt").trained_on["steps"]

    assert (run(8), run(100)) == (8, 16)
    assert "Epoch" in capsys.readouterr().out
    theirs = read_csv(tmp_path / "lightning_logs/version_100/metrics.csv")
    assert [int(row["step"]) for row in theirs if row["train/loss"]] == list(range(9, 17))
    assert max(uwb.load_detector(path).trained_on["steps"] for path in (tmp_path / "own").iterdir()) == 15


@pytest.mark.parametrize("accumulate", [1, 2])
def test_an_own_trainer_gives_the_same_weights(accumulate, tmp_path):
    options = {"max_steps": 6, "gradient_clip_val": 0.1, "accumulate_grad_batches": accumulate}
    fit(tmp_path, trainer=options, scenario=MIX)
    module = DetectorTraining(MIX, turbo("sic", 3, learn=True), [8, 12], RECIPE, ADAM)
    Trainer(**options, accelerator="cpu", default_root_dir=tmp_path / "own", enable_progress_bar=False).fit(module)
    assert_close(dict(module.detector.named_parameters()), parameters(tmp_path / "last.ckpt"), rtol=0, atol=0)
    (found,) = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False).validate(module, verbose=False)
    assert found["validation/loss"] == pytest.approx(module.validation_loss())


@pytest.mark.parametrize(
    ("scenario", "make"),
    [
        (SCENARIO, network),
        (
            replace(small_scenario(symbols=12, pilots=4), estimation="turbo", fec=uwb.Convolutional(8)),
            lambda: turbo(learn=True),
        ),
        (small_scenario("delays", True), lambda: uwb.TurboDetector(uwb.ChipCancellation(), learn=True)),
    ],
)
def test_double_precision_trains_on_the_same_packets(scenario, make, tmp_path):
    for bits in (32, 64):
        options = {"trainer": {"max_steps": 2, "precision": bits}, "recipe": replace(RECIPE, views=bits == 64)}
        fit(tmp_path / str(bits), detector=(detector := make()), scenario=scenario, **options)
    assert {one.dtype for one in torch.load(tmp_path / "64/last.ckpt")["state_dict"].values()} == {torch.float64}
    single, double = (
        [float(row["train/loss"]) for row in read_csv(tmp_path / f"{bits}/metrics.csv")[1:]] for bits in (32, 64)
    )
    assert single == pytest.approx(double, rel=1e-3)
    uwb.evaluate(scenario, {"a": detector}, 8, stop=uwb.Stop(0, 1))


def test_a_compiled_detector_is_trained_through_its_wrapper(tmp_path):
    graphs = []
    compiled = torch.compile(turbo("sic", 3, learn=True), backend=lambda graph, _: graphs.append(graph) or graph)
    best = fit(tmp_path / "compiled", 2, compiled, copy=True)
    assert (type(best), bool(graphs)) == (uwb.TurboDetector, True)
    assert_close(best.state_dict(), fit(tmp_path / "plain", 2).state_dict(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"trainer": {"precision": "bf16-mixed"}}, "use 32 or 64"),
        ({"trainer": {"precision": 16}}, "use 32 or 64"),
        ({"trainer": {"callbacks": [print]}}, "trainer.callbacks must be"),
        ({"trainer": {"accumulate_grad_batches": 0}}, "accumulate_grad_batches"),
        ({"trainer": {"max_epochs": 3}}, "use trainer.max_steps"),
        ({"trainer": {"strategy": "ddp_spawn"}, "optimizer": lambda given: ADAM(given)}, "top of a module"),
        ({"optimizer": lambda _: ADAM(turbo(learn=True).parameters())}, "another detector"),
        ({"optimizer": ADAM(turbo(learn=True).parameters())}, "function of the parameters"),
        ({"schedule": functools.partial(ReduceLROnPlateau, mode="max")}, "mode must be min"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(options, named, tmp_path):
    with pytest.raises(uwb.InputError, match=named):
        fit(tmp_path, **options)
    assert not list(tmp_path.glob("*.ckpt"))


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


def test_a_table_that_a_spreadsheet_has_saved_is_kept_aside(tmp_path):
    fit(tmp_path, 2)
    (tmp_path / "metrics.csv").write_text(saved := (tmp_path / "metrics.csv").read_text().replace(",", ";"))
    with pytest.warns(UserWarning, match="starts anew"):
        fit(tmp_path, 3)
    assert [path.read_text() for path in tmp_path.glob("metrics.*.csv")] == [saved]
