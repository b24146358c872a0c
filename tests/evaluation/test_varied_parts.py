"""`vary` in Python builds each value's parts as the command does."""

import copy
import dataclasses
import inspect
import pickle

import numpy as np
import pytest
import torch

import thiruwb_torch as uwb
from tests.expected import printed, weights_from_elsewhere
from tests.helpers import budget, counts, small_scenario, turbo
from thiruwb_torch._support.description.building import rebuilt
from thiruwb_torch._support.description.objects import describe
from thiruwb_torch.sweeps.arguments import checked_run

OPTIONS = {"stop": budget(400), "block_packets": 50}


class Floored(uwb.PulseDetector):
    def __init__(self, floor=1.0, width=2):
        super().__init__()
        self.register_buffer("offset", torch.tensor(float(floor)))
        self.network = torch.nn.Linear(width, 1)


@dataclasses.dataclass
class Spread(uwb.FlatChannel):
    spread: float = 1.0
    taps: int | None = None

    def __post_init__(self):
        self.taps = self.taps or round(4 * self.spread)


def scenario_of(channel):
    return uwb.Scenario(system=uwb.System(users=2, symbols=4), channel=channel, rake=uwb.Rake())


@pytest.mark.parametrize("kept", [lambda part: part, copy.deepcopy])
@pytest.mark.parametrize(
    ("key", "value", "given", "direct"),
    [
        ("chip_ns", 0.4, uwb.Ieee3a(), uwb.Ieee3a(chip_ns=0.4)),
        ("chip_ns", 0.4, uwb.Ieee3a(taps=30), uwb.Ieee3a(taps=30, chip_ns=0.4)),
        ("model", 4, uwb.Ieee3a(), uwb.Ieee3a(4)),
        ("model", 5, uwb.Ieee4a().fixed(4, 1), uwb.Ieee4a(5).fixed(4, 1)),
        ("seed", 2, uwb.Ieee3a().fixed(4), uwb.Ieee3a().fixed(4, 2)),
    ],
)
def test_a_channel_is_built_again(key, value, given, direct, kept):
    detectors = {"rake": uwb.MrcRake()}
    varied = uwb.vary(scenario_of(kept(given)), detectors, 4, key=f"channel.{key}", values=[value], **OPTIONS).at(value)
    expected = uwb.evaluate(scenario_of(direct), detectors, 4, **OPTIONS)
    assert (varied.rows, varied.config["resolved"]) == (expected.rows, expected.config["resolved"])


def test_python_and_the_command_agree(run_command, tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(6, 12)) * np.exp(-np.arange(12) / 2))
    line = (
        "channel=file channel.path=a.npy channel.layout=rows rake.select=all system.users=2 system.symbols=4 snr_db=4"
    )
    line += (
        " detectors=[sic] stop.max_bits=400 stop.precision=0 block_packets=50 vary.key=channel.taps vary.values=[2,8]"
    )
    assert run_command("eval", *line.split(), "output_dir=out")[0] == 0
    scenario = scenario_of(uwb.load_channel(tmp_path / "a.npy", layout="rows"))
    found = uwb.vary(scenario, {"sic": turbo()}, 4, key="channel.taps", values=[2, 8], **OPTIONS)
    assert found.rows == uwb.load_results(tmp_path / "out").rows


@pytest.mark.parametrize("kept", [lambda part: part, copy.deepcopy, lambda part: pickle.loads(pickle.dumps(part))])
def test_what_follows_from_the_argument_changes_and_what_was_learned_stays(kept):
    detector = uwb.TurboDetector(Floored(), 3, learn=True)
    detector.schedule.scale.data += 0.5
    detector.pulse_detector.note = "set by hand"
    before = describe(detector := kept(detector))
    changed = rebuilt(detector, "floor", 3)
    assert (float(changed.pulse_detector.offset), changed.pulse_detector.note) == (3, "set by hand")
    assert torch.equal(changed.pulse_detector.network.weight, detector.pulse_detector.network.weight)
    assert torch.equal(changed.schedule.scale, detector.schedule.scale)
    for key in ("width", "iterations"):
        with pytest.raises(uwb.InputError, match="would not fit the learned values"):
            rebuilt(detector, key, 4)
    assert describe(detector) == before


def test_derived_fields_and_later_changes():
    assert rebuilt(Spread(), "spread", 3).taps == 12
    detector = turbo()
    detector.start_learning(["scale"])
    assert rebuilt(detector, "iterations", 4).schedule.scale.shape == (4,)
    assert rebuilt(uwb.load_detector(), "damping", 0.2).schedule.scale.equal(uwb.load_detector().schedule.scale)


def test_the_seed_can_be_varied():
    found = uwb.vary(small_scenario(), {"sic": turbo()}, 0, key="seed", values=[1, 2], **OPTIONS)
    assert counts(found.at(2)) == counts(uwb.evaluate(small_scenario(), {"sic": turbo()}, 0, seed=2, **OPTIONS))


@weights_from_elsewhere
@pytest.mark.parametrize(
    ("key", "changes", "detector", "line"),
    [
        (
            "system.interferer_db",
            {"system": uwb.System(users=2, powers_db=[0, 3])},
            turbo(),
            "system.powers_db=[0,1,2,3,4]",
        ),
        ("system.interferer_db", {"system": uwb.System(users=1)}, turbo(), "system.users=1"),
        ("rake.fingers", {"rake": uwb.Rake(select="all")}, turbo(), "rake.select=all"),
        ("iterations", {}, uwb.load_detector(), "detectors=[learned]"),
        (
            "estimation_rounds",
            {"system": uwb.System(pilots=8), "estimation": "pilots"},
            turbo(),
            "system.pilots=8 estimation=pilots",
        ),
        ("detectors.sic.tolerance", {}, turbo(iterations=1), "iterations=1"),
    ],
)
def test_a_setting_without_an_effect_is_refused(key, changes, detector, line, run_command, tmp_path):
    with pytest.raises(uwb.InputError, match=f"{key} has no effect"):
        uwb.vary(uwb.Scenario(**changes), {"sic": detector}, 4, key=key, values=[1, 2])
    code, output = run_command("eval", *line.split(), f"vary.key={key}", "vary.values=[1,2]", "output_dir=out")
    assert (code, f"{key} has no effect" in output, (tmp_path / "out").exists()) == (2, True, False)


@printed("has no effect here")
def test_a_typed_setting_without_an_effect_is_named(run_command):
    output = run_command("eval", "rake.select=all", "rake.fingers=3", "snr_db=4", "stop.max_bits=200")[1]
    assert "warning: rake.fingers has no effect" in output


def test_vary_has_the_defaults_of_evaluate():
    def defaults(function):
        return {name: one.default for name, one in inspect.signature(function).parameters.items()}

    of_a_run = defaults(checked_run) | {"output_dir": None, "progress": None}
    assert of_a_run == defaults(uwb.evaluate) | {"seeds_on_cpu": False}
