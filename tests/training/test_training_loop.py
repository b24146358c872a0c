"""The training loop: accumulation, schedules, callbacks, precision and logs."""

import functools
from dataclasses import replace

import pytest
import torch
import yaml
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from tensorboard.plugins.hparams import metadata
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.expected import ignored, too_few_steps_to_learn
from tests.helpers import read_csv, read_events, small_scenario, turbo
from tests.training.small_runs import ADAM, MIX, RECIPE, SCENARIO, UPHILL, cosine, fit, network, parameters
from thiruwb_torch.training import DetectorTraining

SGD = functools.partial(torch.optim.SGD, lr=1.0)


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


def test_gradient_norms_are_logged_before_clipping(tmp_path):
    recipe = replace(RECIPE, calibration=0)
    fit(tmp_path, recipe=recipe, optimizer=SGD, trainer={"max_steps": 1, "gradient_clip_val": 1e-6})
    module = DetectorTraining(SCENARIO, turbo("sic", 3, learn=True), [8, 12], recipe, SGD)
    module._step("training", 0, 0)[0].backward()
    whole = torch.cat([parameter.grad.flatten() for parameter in module.parameters()])
    logged = read_csv(tmp_path / "metrics.csv")[1]
    assert (logged["step"], float(logged["train/gradient_norm"])) == ("1", pytest.approx(whole.norm().item()))
    (of_one,) = read_events(tmp_path / "tensorboard").Scalars("gradient_norm/detector.schedule.scale")
    assert (of_one.step, of_one.value) == (1, pytest.approx(module.detector.schedule.scale.grad.norm().item()))


def test_a_swept_run_is_named_by_its_settings_and_resumes_under_that_name(tmp_path):
    fit(tmp_path, 4, swept={"width": 32, "data": "../a b"})
    (folder,) = (tmp_path / "tensorboard").iterdir()
    plugins = read_events(folder).PluginTagToContent("hparams")
    columns = metadata.parse_experiment_plugin_data(plugins[metadata.EXPERIMENT_TAG]).hparam_infos
    first = {column.name for column in columns if column.differs}
    assert first == {"width", "data", "optimizer.lr", "seed", "trainer.max_steps"}
    fit(tmp_path, 8)
    assert folder.name == "width=32,data=.._a_b"
    assert [point.step for point in read_events(folder).Scalars("train/loss")] == list(range(1, 9))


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


@too_few_steps_to_learn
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


@too_few_steps_to_learn
@ignored("Checkpoint directory .* exists and is not empty")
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


@ignored("smaller than the logging interval|GPU available but not used")
@pytest.mark.filterwarnings("ignore:.*LeafSpec.* is deprecated:FutureWarning:lightning")
@pytest.mark.parametrize("accumulate", [1, 2])
def test_an_own_trainer_gives_the_same_weights(accumulate, tmp_path):
    options = {"max_steps": 6, "gradient_clip_val": 0.1, "accumulate_grad_batches": accumulate}
    fit(tmp_path, trainer=options, scenario=MIX)
    module = DetectorTraining(MIX, turbo("sic", 3, learn=True), [8, 12], RECIPE, ADAM)
    Trainer(**options, accelerator="cpu", default_root_dir=tmp_path / "own", enable_progress_bar=False).fit(module)
    assert_close(dict(module.detector.named_parameters()), parameters(tmp_path / "last.ckpt"), rtol=0, atol=0)
    (found,) = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False).validate(module, verbose=False)
    assert found["validation/loss"] == pytest.approx(module.validation_loss())


@too_few_steps_to_learn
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


@pytest.mark.slow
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


def test_a_table_that_a_spreadsheet_has_saved_is_kept_aside(tmp_path):
    fit(tmp_path, 2)
    (tmp_path / "metrics.csv").write_text(saved := (tmp_path / "metrics.csv").read_text().replace(",", ";"))
    with pytest.warns(UserWarning, match="starts anew"):
        fit(tmp_path, 3)
    assert [path.read_text() for path in tmp_path.glob("metrics.*.csv")] == [saved]
