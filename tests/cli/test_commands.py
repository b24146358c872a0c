import json
from importlib import metadata

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl

import thiruwb_torch as uwb
from tests.expected import weights_from_elsewhere
from tests.helpers import ROOT, budget, counts, read_csv, read_events, turbo

TINY = ["system.symbols=10", "stop.max_bits=500", "stop.precision=0", "snr_db=4", "output_dir=out"]
# Under a strong tone the cleaners for impulses blank the signal too, and only guess.
SMALL_RUNS = {"coded": "snr_db=-2", "state_evolution": "system.symbols=1", "tone": "vary.values=[-10,0]"}
MY_EXPERIMENT = """---
# @package _global_
defaults:
  - override /detectors: [deaf, rake]
system:
  users: 2
"""
MY_DETECTOR = """
import thiruwb_torch as uwb

class Deaf(uwb.PulseDetector):
    def __init__(self, gain):
        super().__init__()
        self.gain = gain

    def forward(self, observation, prior):
        return self.gain * observation.amplitude * observation.samples
"""


def presets(group):
    return sorted(path.stem for path in (ROOT / "conf" / group).glob("*.yaml"))


def test_the_command_is_the_function(run_command, tmp_path):
    code, output = run_command(
        "eval",
        *(
            "experiment=paper",
            "detectors=[rake,exact,gaussian,sic]",
            "detectors.gaussian.threshold_db=0",
            "channel=cm3",
        ),
        *("rake.fingers=10", "system.users=4", "iterations=3", "snr_db=[4,8]", "seed=0", "stop.precision=0"),
        *("stop.max_bits=4e3", "output_dir=out"),
    )
    assert code == 0, output
    scenario = uwb.Scenario(system=uwb.System(users=4), channel=uwb.Ieee3a(3).fixed(100), rake=uwb.Rake(10))
    detectors = {
        "rake": uwb.MrcRake(),
        "exact": turbo("exact", 3),
        "gaussian": turbo("threshold", 3),
        "sic": turbo("sic", 3),
    }
    assert counts(uwb.load_results(tmp_path / "out")) == counts(
        uwb.evaluate(scenario, detectors, [4, 8], stop=budget(4000))
    )
    assert len(read_csv(tmp_path / "out/results.csv")) == 2 * (1 + 3 * 3 + 1)
    stored = json.loads((tmp_path / "out/results.json").read_text())
    assert (stored["config"]["rake"]["fingers"], stored["versions"]["torch"]) == (10, metadata.version("torch"))
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
    assert "\x1b" not in output
    assert "\r" not in output


@pytest.mark.slow
@weights_from_elsewhere
@pytest.mark.usefixtures("no_reports", "rough_bounds")
@pytest.mark.parametrize(
    "override",
    [
        *(f"experiment={name} {SMALL_RUNS.get(name, '')}".strip() for name in presets("experiment") if name != "hrp"),
        *(f"fec={name} system.symbols=12 snr_db=-2" for name in presets("fec")),
        *(f"modulation={name} system.symbols=24 snr_db=2 detectors=[rake,chip_sic]" for name in presets("modulation")),
        *(f"channel={name}" for name in presets("channel") if name != "file"),
        f"detectors=[{','.join(name for name in presets('detectors') if name != 'subtract')}]",
        "detectors=sic",
    ],
)
def test_every_preset_runs(override, run_command, tmp_path):
    code, output = run_command("eval", *TINY, *override.split(), "block_packets=10")
    assert code == 0, output
    assert all(0 < row.ber < 0.4 for row in uwb.load_results(tmp_path / "out").rows)


@pytest.mark.usefixtures("no_reports", "rough_bounds")
def test_multirun_gives_each_job_a_folder(run_command, tmp_path):
    code, output = run_command("eval", "--multirun", "system.users=2,3", *TINY)
    assert code == 0, output
    assert [uwb.load_results(tmp_path / f"out/{job}").config["system"]["users"] for job in (0, 1)] == [2, 3]


@pytest.mark.usefixtures("no_reports", "rough_bounds")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_own_experiment_and_detector(encoding, run_command, tmp_path):
    files = {
        "experiment/mine.yaml": MY_EXPERIMENT,
        "detectors/deaf.yaml": "deaf:\n  _target_: my_detector.Deaf\n  gain: 3\n  label: 'Jürgen'\n",
    }
    for name, content in files.items():
        (tmp_path / "mine" / name).parent.mkdir(parents=True)
        (tmp_path / "mine" / name).write_text(content, encoding=encoding, newline="\r\n")
    (tmp_path / "mine/my_detector.py").write_text(MY_DETECTOR)
    code, output = run_command("eval", "--config-dir", "mine", "experiment=mine", *TINY)
    assert code == 0, output
    results = uwb.load_results(tmp_path / "out")
    assert results.config["system"]["users"] == 2
    assert results.curve("Jürgen")[0].errors == results.curve("rake")[0].errors > 0


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        ("eval", "system.user=3", "system.user is not a setting"),
        ("eval", "+system.user=3", "did you mean users?"),
        ("eval", "+sed=3", "did you mean seed?"),
        ("eval", "channel=CM1", "channel=CM1 does not exist; choose from"),
        ("eval", "detectors=[rake,magic]", "detectors=magic does not exist; choose from"),
        ("eval", "detectors=[]", "detectors must list at least one"),
        ("eval", "detectors.exact.memory_mb=3", "detectors.exact.memory_mb is not a setting"),
        ("eval", "detectors.gaussian.strongest=2", "detectors.gaussian.threshold_db or strongest"),
        ("eval", "detectors.sic._target_=nowhere.Thing", "cannot be imported"),
        ("eval", "system.users=0", "system.users must be a whole number from 1"),
        ("eval", "system.users=1000000", "system.users must be a whole number from 1 to 1,024"),
        ("eval", "system.users=1000 channel.draws=null", "lower system.symbols or system.users"),
        ("eval", "system.users=many", "system.users must be a whole number"),
        ("eval", "system.guard=maybe", "system.guard must be true or false"),
        ("eval", "system=3", "system is a group of settings"),
        ("eval", "system.chips_per_frame=40", "a guard needs system.chips_per_frame (40) above the channel's 40 taps"),
        ("eval", "rake.fingers=41", "rake.fingers=41 exceeds the channel's 40 taps"),
        ("eval", "stop.max_bits=-5", "stop.max_bits must be a whole number"),
        ("eval", "snr_db=[4,nan]", "snr_db must be a finite number"),
        ("eval", "snr_db=[4,8", "lists are written [1,2]"),
        ("eval", "snr_db=4,8", "key=[value1,value2]"),
        ("eval", "iterations=0", "iterations must be a whole number"),
        ("eval", "device=cuda:99", "device=cuda:99 is not available"),
        ("eval", "channel=flat channel.draws=5", "channel.draws applies only"),
        ("eval", "channel=file", "channel.path is required"),
        ("eval", "channel=file channel.path=none.npy", "channel.path none.npy matches no file"),
        ("eval", "output_dir=/dev/null/out", "output_dir /dev/null/out cannot be written"),
        ("eval", "experiment=crowded detectors=[exact]", "Detectors that work at this load: sic"),
        ("eval", "experiment=crowded detectors=[optimal]", "48 coupled bits"),
        ("eval", "detectors=[learned] detectors.learned.checkpoint=none.ckpt", "none.ckpt is not a file"),
        ("paper", "quality=best", "choose from full, quick"),
        ("paper", "rake.fingers=50", "rake.fingers=50 exceeds"),
        ("paper", "stop.precision=2", "stop.precision must be"),
        ("train", "learn=[]", "nothing to learn"),
        ("train", "learn=[dampin]", "learn must be one of"),
        ("train", "detectors=[rake]", "nothing to learn"),
        ("train", "detectors=[sic,ep]", "one detector to train"),
        ("train", "trainer.max_steps=-1", "trainer.max_steps must be"),
        ("train", "optimizer.lr=-1", "optimizer: Invalid learning rate"),
        ("train", "optimizer.lr=nan", "optimizer: Invalid learning rate"),
        ("train", "+trainer.max_stepz=3", "max_stepz"),
        ("train", "stop.max_bits=3", "stop is not a setting of this command"),
        ("inspect", "bits=0", "bits must be a whole number"),
        ("detect", "iterations=2", "capture is required"),
        ("detect", "capture=none.npz", "none.npz is not a file"),
    ],
)
def test_bad_input_gets_one_short_message(command, arguments, message, run_command, tmp_path):
    code, output = run_command(command, *arguments.split())
    assert code == 2
    assert message in output
    assert output.startswith("error: ")
    assert len(output) < 500
    assert not [path for path in tmp_path.rglob("*") if path.is_file() and path.name != ".lock"]


@pytest.mark.parametrize("command", ["eval", "paper", "train", "inspect", "detect"])
def test_help_teaches_the_command(command, run_command):
    code, output = run_command(command, "--help")
    assert code == 0
    assert output.count(f"thiruwb-{command} ") >= 2
    assert "device: auto" in output


def test_help_lists_config_groups_only_for_a_template_that_shows_them(run_command, monkeypatch):
    listed, list_groups = [], ConfigLoaderImpl.list_groups
    monkeypatch.setattr(
        ConfigLoaderImpl, "list_groups", lambda self, parent: listed.append(parent) or list_groups(self, parent)
    )
    assert run_command("eval", "--help")[0] == 0
    assert not listed
    assert "hydra/sweeper: basic" in run_command("eval", "--hydra-help")[1]
    assert listed
    assert "\nquality: " in run_command("eval", "--help", "hydra.help.template='$APP_CONFIG_GROUPS'")[1]


@pytest.mark.rendered
def test_inspect_writes_a_run_for_each_detector(run_command, tmp_path):
    arguments = ["detectors=[lmmse,hybrid]", "snr_db=6", "bits=2000", "output_dir=out"]
    code, output = run_command("inspect", *arguments)
    assert code == 0, output
    steps = {
        run: [point.step for point in read_events(tmp_path / "out" / run).Scalars("by_iteration/ber")]
        for run in ("lmmse_6dB", "hybrid_6dB")
    }
    assert steps == {"lmmse_6dB": [1], "hybrid_6dB": [1, 2]}
    assert "do not see the same signal: all users' fingers (lmmse); own fingers (hybrid)" in output
    assert "already holds" in run_command("inspect", *arguments)[1]


@pytest.mark.pictures
def test_what_is_trained_is_logged_and_can_be_evaluated(run_command, tmp_path):
    small = ["experiment=crowded", "system.users=6"]
    code, output = run_command("train", *small, "training.batch_bits=500", "trainer.max_steps=3", "output_dir=fit")
    assert code == 0, output
    events = read_events(tmp_path / "fit/tensorboard")
    assert len(events.Scalars("train/loss")) == 3
    scale = uwb.load_detector(tmp_path / "fit/last.ckpt").learned_values()["scale"].tolist()
    assert [events.Scalars(f"learned_scale/iteration_{n}")[-1].value for n in range(1, 6)] == pytest.approx(scale)
    assert {"validation/ber", "learned_damping/iteration_5", "by_step/ber/iteration_5"} <= set(events.Tags()["scalars"])
    assert "by_step_views/exit_chart" in events.Tags()["images"]
    assert "by_step_llr_times_bit/feedback/iteration_5" in events.Tags()["histograms"]
    code, output = run_command(
        "eval", *small, "detectors=[sic,learned]", "detectors.learned.checkpoint=fit/best.ckpt", *TINY
    )
    assert code == 0, output
    assert uwb.load_results(tmp_path / "out").curve("learned")[0].iteration == 5


@pytest.mark.usefixtures("rough_bounds")
def test_a_paper_folder_resumes_with_another_budget_of_memory(run_command):
    common = ("paper", "experiment=figure5", "detectors=[gaussian]", *TINY)
    assert run_command(*common, "detectors.gaussian.memory_mb=64")[0] == run_command(*common)[0] == 0
    assert "figure5.seed was 0" in run_command(*common, "seed=1")[1]
