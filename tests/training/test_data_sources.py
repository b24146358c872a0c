"""Training on mixes of scenarios and on fixed data, from Python and by command."""

import collections
import itertools
import math
import re
import sys

import pytest
import torch
import yaml
from tensorboard.plugins.hparams import metadata
from torch.testing import assert_close

import thiruwb_torch as uwb
from tests.expected import printed, too_few_steps_to_learn, untrained_weights
from tests.helpers import SIGMAS, read_csv, read_events, seeded, small_link, small_scenario, turbo
from tests.training.small_runs import ADAM, RECIPE, SCENARIO, fit, network
from thiruwb_torch.detectors.coverage import coverage_text
from thiruwb_torch.training import DetectorTraining, Mix, Recipe, train

SMALL = "experiment=paper system.symbols=10 training.batch_bits=200 training.validation_batches=1 training.views=false"


def test_a_mix_draws_each_setting_evenly_and_independently():
    settings = {"system.users": "2:4", "channel.model": [1, 3], "system": {"interferer_db": "-1.0:3"}, "snr_db": [3, 5]}
    mix, generator, draws = Mix(uwb.Scenario(), settings | {"system.guard": False}), seeded(), 600
    scenarios, snrs = zip(*(mix(generator) for _ in range(draws)), strict=True)
    counts = collections.Counter(
        (one.system.users, one.channel.taps, one.system.interferer_db > 1) for one in scenarios
    )
    assert set(counts) == set(itertools.product((2, 3, 4), (40, 80), (False, True)))
    assert all(abs(count - draws / 12) < SIGMAS * math.sqrt(draws / 12) for count in counts.values())
    assert (set(snrs), {one.system.guard for one in scenarios}) == ({(3, 5)}, {False})
    assert len({one.system.interferer_db for one in scenarios}) > draws / 2


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"system.userz": [2]}, "no setting"),
        ({"sytem.users": [2]}, "did you mean|settings here"),
        ({"system.users": "0:9"}, "at system.users=0"),
        ({"system.users": "2.0:9"}, "whole number"),
        ({"system.users": "9:2"}, "no range"),
        ({"system.interferer_db": "9.0:2"}, "no range"),
        ({"system.users": []}, "empty"),
        ({"channel.model": [1, 4, 2], "system.chips_per_frame": [250, 60]}, "channel.model=4.*chips_per_frame=60"),
        ({"estimation_rounds": [1, 2]}, "no effect"),
    ],
)
def test_a_mix_is_checked_at_its_ends(settings, named):
    with pytest.raises(uwb.InputError, match=named):
        Mix(uwb.Scenario(), settings)


def users_from(generator):
    return small_scenario(users=int(torch.randint(2, 6, (), generator=generator))), [3, 4]


def own_batches(generator):
    packets = uwb.simulate(small_scenario(users=int(torch.randint(2, 6, (), generator=generator))), 50, generator)
    return packets.observe(4), packets.bits


@pytest.mark.parametrize(
    "source",
    [
        [small_scenario(users=2), (small_scenario(users=5), 3)],
        Mix(SCENARIO, {"system.users": [2, 5], "snr_db": 3}),
        users_from,
        own_batches,
    ],
)
@pytest.mark.filterwarnings("ignore:snr_db is not used")
def test_every_kind_of_distribution_is_trained_on_and_resumes(source, tmp_path):
    for steps in (5, 16):
        fit(tmp_path / "parts", steps, scenario=source)
    fit(tmp_path / "whole", 16, detector := turbo("sic", 3, learn=True), scenario=source)
    assert_close(uwb.load_detector(tmp_path / "parts/last.ckpt").state_dict(), detector.state_dict(), rtol=0, atol=0)
    assert (detector.trained_on["system.users"], detector.trained_on["snr_db"][0] <= 4) == ([2, 5], True)
    with pytest.raises(uwb.InputError, match="source"):
        fit(tmp_path / "whole", 20, scenario=[small_scenario(users=2), small_scenario(users=5)])


def test_a_detector_that_fails_somewhere_in_a_mix_is_refused_at_once():
    mix = Mix(small_scenario(chips_per_frame=20), {"modulation": [None, uwb.Ppm()]})
    for source, validation in ((mix, None), (SCENARIO, {"ppm": mix})):
        with pytest.raises(uwb.InputError, match="modulation"):
            DetectorTraining(source, network(), 4, RECIPE, ADAM, validation=validation)


def test_named_sets_are_logged_apart_and_choose_the_best(tmp_path):
    sets = {"light": (small_scenario(users=2), 2), "heavy": small_scenario(users=8)}
    best = fit(tmp_path, 12, validation=sets)
    rows = [
        {key: float(row[key]) for key in row if "validation" in key} for row in read_csv(tmp_path / "metrics.csv")[::4]
    ]
    chosen = min(rows, key=lambda row: row["validation/light/loss"] + row["validation/heavy/loss"])
    for name, scenario, snr_db in (("light", sets["light"][0], 2), ("heavy", sets["heavy"], [8, 12])):
        alone = DetectorTraining(scenario, best, snr_db, RECIPE, ADAM).validation_loss()
        assert (
            alone == pytest.approx(chosen[f"validation/{name}/loss"]) == best.trained_on["validation"][f"{name}/loss"]
        )
    with pytest.raises(uwb.InputError, match="name its sets"):
        fit(tmp_path, validation={"=a/b": SCENARIO})


@pytest.fixture
def captures(tmp_path):
    for seed, name in enumerate(("train.npz", "held.npz")):
        link, bits, received = small_link("delays", batch=2, seed=seed, symbols=2000, noise_variance=0.1)
        uwb.save_capture(tmp_path / name, received, link, bits=bits)
    return tmp_path / "train.npz", tmp_path / "held.npz"


@untrained_weights
def test_a_network_learns_from_captures(captures, tmp_path):
    data, held = map(uwb.FixedData, captures)
    recipe = Recipe(batch_bits=5000, validate_every=30)
    best = train(
        data, network(), None, tmp_path / "a", recipe=recipe, validation={"held": held}, trainer={"max_steps": 30}
    )
    results = uwb.evaluate_data(held, {"before": network(), "after": best})
    assert results.ber("after").value == pytest.approx(best.trained_on["validation"]["held/ber"])
    first = read_csv(tmp_path / "a/metrics.csv")[0]
    assert best.trained_on["validation"]["loss"] < 0.8 * float(first["validation/loss"])
    with pytest.raises(uwb.InputError, match=r"source\.samples"):
        train(held, network(), None, tmp_path / "a", recipe=recipe, validation={"held": held})
    with pytest.raises(uwb.InputError, match="snr_db is needed"):
        train(data, network(), None, tmp_path / "b", validation=SCENARIO)


OWN = """
import lightning, thiruwb_torch as uwb

def hinge(llr, bits, margin):
    return (margin - llr[-1] * bits).relu().mean()

def loads(generator, most):
    return uwb.Scenario(system=uwb.System(users=most, symbols=4))

class Counting(lightning.Callback):
    def on_train_end(self, trainer, module):
        print("my callback saw step", trainer.global_step)
"""


@pytest.mark.slow
@too_few_steps_to_learn
@printed("already at step 8")
@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("training.mix={system.users:2:3,channel.model:[1,2]} training.loss=[1,3]", "users 2 to 3.*CM1, .*CM2"),
        ("+training.mix.system.users=[7] +training.mix.channel=[cm3,4a_cm1] training.loss=block", "users 7;.*CM3"),
        ("training.mix=[{system.users:2,snr_db:1},{system.users:3}] schedule=plateau", "users 2 to 3.*snr_db 1 to 16"),
        ("training.mix={_target_:my_parts.loads,most:9} training.loss={_target_:my_parts.hinge,margin:30}", "users 9"),
        ("training.validation={light:{system.users:2},heavy:{system.users:9,snr_db:3}}", r"\(light \S+, heavy"),
        ("training.loss={_target_:thiruwb_torch.training.CrossEntropy,log:true} training.patience=5", "loss of -"),
        ("training.data=[train.npz] training.validation={lab:{data:held.npz}} rake.fingers=3", r"\(lab .*fixed data"),
        ("trainer.callbacks=[{_target_:my_parts.Counting}] +trainer.precision=64", "my callback saw step 8"),
        ("start_from=crowded iterations=5 +trainer.enable_progress_bar=true", "8/8.*loss="),
    ],
)
@pytest.mark.usefixtures("captures")
def test_each_is_a_setting_of_the_command(line, said, run_command, tmp_path):
    (tmp_path / "my_parts.py").write_text(OWN)
    code, output = run_command("train", *SMALL.split(), *line.split(), "trainer.max_steps=8", "output_dir=out")
    assert code == 0, output
    last = coverage_text(uwb.load_detector("out/last.ckpt").trained_on)
    assert re.search(said, output + last, re.DOTALL), output + last
    assert yaml.safe_load((tmp_path / "out/config.yaml").read_text())["schedule"].get("steps", 8) == 8
    code, output = run_command("train", *SMALL.split(), *line.split(), "trainer.max_steps=8", "output_dir=out")
    assert (code, "already at step 8" in output) == (0, True), output


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("training.mix={system.users:0:3}", "training.mix: at system.users=0"),
        ("training.mix=3", "training.mix is a group"),
        ("training.mix={channel:cm9}", "must list presets"),
        ("training.mix={system.users:2} training.data=a.npz", "in place of"),
        ("training.data=a.npz", "a.npz is not a file"),
        ("training.validation=[1]", "training.validation is a group"),
        ("training.loss=[1,2,3]", "3 weights for 2 iterations"),
        ("training.loss={_target_:math.hypot2}", "cannot be imported"),
        ("start_from=overloaded", "not like the one"),
    ],
)
def test_a_mistake_in_them_is_named(line, named, run_command):
    code, output = run_command("train", *SMALL.split(), *line.split(), "output_dir=out")
    assert (code, named in output) == (2, True), output


def test_a_multirun_returns_its_losses_and_ranks_them(run_command, tmp_path):
    (tmp_path / "a_sweeper.py").write_text(
        "from hydra.experimental.callback import Callback\n"
        "class Hears(Callback):\n"
        "    def on_job_end(self, config, job_return, **_):\n"
        "        print('returned', job_return._return_value)\n"
    )
    sys.path.append(str(tmp_path))
    line = "--multirun optimizer.lr=1e-6,0.03,-1 seed=0,1 trainer.max_steps=6 system.users=30 score=all output_dir=out"
    code, output = run_command(
        "train", *line.split(), *SMALL.split(), "+hydra.callbacks.hears._target_=a_sweeper.Hears"
    )
    assert (code, output.count("error: job"), "like for like" in output) == (2, 2, False), output
    losses = [uwb.load_detector(f"out/{job}/best.ckpt").trained_on["validation"]["loss"] for job in range(4)]
    assert all(f"returned {loss}" in output for loss in losses)
    plugins = read_events(tmp_path / "out/3/tensorboard/optimizer.lr=0.03,seed=1").PluginTagToContent("hparams")
    columns = metadata.parse_experiment_plugin_data(plugins[metadata.EXPERIMENT_TAG]).hparam_infos
    assert {"optimizer.lr", "seed"} < {column.name for column in columns if column.differs}
    first, second = read_csv(tmp_path / "out/ranking.csv")
    assert (first["settings"], first["jobs"], second["jobs"]) == ("optimizer.lr=0.03", "2 3", "0 1")
    margin = 12.7062 * abs(losses[2] - losses[3]) / 2
    assert (float(first["loss"]), float(first["loss_margin"])) == pytest.approx((sum(losses[2:]) / 2, margin), rel=1e-4)
